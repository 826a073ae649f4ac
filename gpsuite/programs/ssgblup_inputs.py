"""From gp-ssgblup's files to an animal model and its genomic relationships."""

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.formats.marker_tables import read_frequencies
from gpsuite.formats.matrix_file import read_matrix
from gpsuite.formats.pedigree_file import read_pedigree
from gpsuite.formats.record_files import read_records
from gpsuite.methods.genomic_relationships import FromMarkers, FromMatrix, GenomicRelationships
from gpsuite.methods.pedigree_equations import AnimalModel
from gpsuite.methods.relationships import Relationships
from gpsuite.model.design import Design, Effect
from gpsuite.model.journal import Journal
from gpsuite.model.labels import labels, positions
from gpsuite.model.parameters import Parameters
from gpsuite.model.pedigree import NO_PEDIGREE, Pedigree, is_unknown
from gpsuite.model.records import Records
from gpsuite.programs import inputs
from gpsuite.programs.model_variances import ModelVariances, Source


class SingleStepInputs:
    def __init__(self, parameters: Parameters, program: str, journal: Journal) -> None:
        self._parameters, self._journal = parameters, journal
        self._given = inputs.variances_of(parameters, journal)
        self.estimating = bool(inputs.estimation(parameters, self._given, ["reml"], program))
        with journal.stage("read records"):
            records = read_records(parameters, journal)
            nameless = is_unknown(records.ids.levels)[records.ids.codes]
            records = records.without(nameless, "the ID means unknown", journal)
        with journal.stage("read pedigree"):
            pedigree = NO_PEDIGREE
            if parameters.pedigree:
                pedigree = read_pedigree(parameters.pedigree, parameters.groups, journal)
        with journal.stage("read genotypes"):
            genotyped, raw = self._raw_genomic(pedigree)
        with journal.stage("inbreeding"):
            pedigree = self._completed(pedigree, records, genotyped)
            variance = parameters.groups.variance if parameters.groups else 0.0
            relationships = Relationships.of(pedigree, variance)
            journal.count("inbred individuals", np.count_nonzero(relationships.inbreeding))
        self.genomic: GenomicRelationships | None = None
        if raw:
            with journal.stage("tune G"):
                rows = pedigree.rows_of(genotyped)
                among = relationships.among(rows)
                self.genomic = GenomicRelationships.of(
                    raw, rows, among, parameters.genomic, journal
                )
        with journal.stage("design"):
            structures = inputs.structures_of(parameters, journal)
            self._precisions = {name: matrix.precision() for name, matrix in structures.items()}
            design = Design.of(inputs.of_recorded_traits(records, journal), parameters, structures)
            genetic = design.effect("genetic", parameters.genetic_terms, pedigree.ids)
            self._parts = design, genetic, relationships
            sources = [self._source(genetic)]
            self.variances = ModelVariances(
                self._given,
                parameters,
                records.traits,
                design,
                sources,
                structures,
                self.estimating,
            )

    def _source(self, genetic: Effect) -> Source:
        size, markers = 1.0, None
        if genomic := self.genomic:
            if self.estimating:  # a supplied matrix may have any scale
                size = genomic.scale * genomic.raw.trace() / len(genomic) + genomic.blend
            if isinstance(raw := genomic.raw, FromMarkers):
                markers = raw.genotypes.markers.heterozygosity(raw.weights)
        return Source("genetic", self._parameters.genetic_terms, genetic.incidence, size, markers)

    def model(self) -> AnimalModel:
        """At the variances as they stand."""
        matrices, priors = self.variances.matrices, self.variances.priors(self._precisions)
        return AnimalModel(*self._parts, matrices["genetic"], matrices["residual"], priors)

    def _raw_genomic(
        self, pedigree: Pedigree
    ) -> tuple[np.ndarray, FromMarkers | FromMatrix | None]:
        parameters, journal, settings = self._parameters, self._journal, self._parameters.genomic
        if path := settings.matrix or settings.inverse:
            supplied = read_matrix(path, settings.matrix is None, journal)
            journal.count("genotyped individuals", len(supplied.ids))
            return supplied.ids, FromMatrix(supplied.covariance())
        if parameters.genotypes is None:
            return labels([]), None
        genotypes = inputs.genotypes_of(parameters, journal, pedigree)
        if settings.frequencies is not None:
            frequency = read_frequencies(settings.frequencies, genotypes.markers, journal)
            genotypes = genotypes.centred_at(frequency)
        weights = inputs.marker_weights_of(parameters, genotypes.markers, journal)
        if genotypes.markers.heterozygosity(weights) == 0:
            raise InputError("No marker with a weight has a frequency between 0 and 1.")
        return genotypes.ids, FromMarkers(genotypes, weights)

    def _completed(self, pedigree: Pedigree, records: Records, genotyped: np.ndarray) -> Pedigree:
        """Whoever has a genotype or a record, but no row, joins as a founder."""
        parameters, journal = self._parameters, self._journal
        columns = [records.classes[term.cross or ""] for term in parameters.genetic_terms.values()]
        recorded = np.concatenate(
            [c.levels[np.bincount(c.codes, minlength=len(c.levels)) > 0] for c in columns]
        )
        recorded = recorded[~is_unknown(recorded)]
        related = parameters.pedigree or parameters.genotypes or parameters.genomic.matrix
        if (pedigree.rows_of(genotyped) < pedigree.groups).any() and pedigree.groups:
            clash = genotyped[positions(genotyped, pedigree.ids[: pedigree.groups]) >= 0]
            if len(clash):
                raise InputError(f"{some(clash)} has a genotype, but `groups` makes it a group.")
        for ids, what, file in (
            (genotyped, "genotype", parameters.genotypes),
            (recorded, "record", parameters.data),
        ):
            absent = pedigree.rows_of(ids) < 0
            if len(pedigree) and len(ids) and absent.all():
                raise InputError(
                    f"No individual with a {what} in {file or 'the matrix'} is in "
                    f"{related or 'the matrix'}. The one has {some(ids, 3)}; the other has "
                    f"{some(pedigree.ids, 3)}. IDs are text and must agree exactly."
                )
            new = labels(dict.fromkeys(ids[absent]))
            if len(pedigree):
                lacking = "pedigree row" if parameters.pedigree else "genotype"
                journal.report(
                    "repaired", "individual", new, f"a {what} but no {lacking}, so a founder"
                )
            pedigree = pedigree.with_founders(new)
        journal.count("individuals", len(pedigree) - pedigree.groups)
        if pedigree.groups:
            journal.count("unknown-parent groups", pedigree.groups)
        return pedigree
