"""The analysis behind gp-separate and gp-integrate: SNP-BLUP of records and summaries.

Traits are fitted one at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.formats.record_files import read_records
from gpsuite.methods import integration, snp_blup
from gpsuite.methods.absorption import Absorption, Priors, report_confounding
from gpsuite.methods.evidence import Evidence, OwnRecords
from gpsuite.methods.gls.terms import MarkerTerm
from gpsuite.methods.reml import marker_models
from gpsuite.methods.shared_factor import SharedFactor
from gpsuite.model.alignment import Alignment
from gpsuite.model.design import Design
from gpsuite.model.given_variances import GivenVariances
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.model.result import BreedingValues, Result, solutions_of
from gpsuite.model.summary import Contribution, MarkerEffects, Summary
from gpsuite.model.variances import Components, joined
from gpsuite.numerics import memory
from gpsuite.programs import inputs, warm_start
from gpsuite.programs.marker_plan import Plan, planned
from gpsuite.programs.marker_variances import MarkerVariances
from gpsuite.programs.model_variances import ModelVariances, Source
from gpsuite.programs.partners import Partners


@dataclass(frozen=True)
class _Trait:
    name: str
    number: int
    evidence: Evidence
    contributions: list[Contribution]
    plan: Plan
    absorption: Absorption | None
    individual: np.ndarray  # the genotype behind each own observation
    approximation: str


class MarkerModel:
    def __init__(
        self,
        parameters: Parameters,
        given: GivenVariances,
        estimating: bool,
        summaries: Sequence[Summary],
        journal: Journal,
    ) -> None:
        self._parameters, self._journal = parameters, journal
        self._population = parameters.population or "population"
        self._column = inputs.genetic_column(parameters)
        records = read_records(parameters, journal) if parameters.data else None
        genotypes = inputs.genotypes_of(parameters, journal) if parameters.genotypes else None
        if records is not None and genotypes is not None:
            records = inputs.of_genotyped(records, genotypes, parameters, journal)
        self._records, self._genotypes = records, genotypes
        own_markers = genotypes.markers if genotypes else None
        self._partners = Partners(summaries, own_markers, parameters, journal)
        self._markers = self._partners.markers
        if parameters.share == "chromosome" and (self._markers.chromosome == "").all():
            raise InputError("`share: chromosome` needs chromosomes. Add them with gp-store --map.")
        self._weights = inputs.marker_weights_of(parameters, self._markers, journal)
        self._structures = inputs.structures_of(parameters, journal)
        self._precisions = {name: matrix.precision() for name, matrix in self._structures.items()}
        names = self._trait_names()
        recorded = np.zeros(len(names), bool) if records is None else records.counts() > 0
        heterozygosity = self._markers.heterozygosity(self._weights)
        ones = GivenVariances(dict.fromkeys(["genetic", "residual", *parameters.random], 1.0))
        self._variances = MarkerVariances.of(
            ones if estimating else given, parameters, names, recorded, heterozygosity
        )
        traits = [self._prepared(k, name, recorded[k]) for k, name in enumerate(names)]
        self._traits = [trait for trait in traits if trait]
        self._starts = (
            warm_start.of_markers(parameters.start, self._markers, journal)
            if parameters.start
            else {}
        )
        self._estimations = [self._estimation(t, given, names) for t in self._traits if estimating]

    def _trait_names(self) -> list[str]:
        aliases = self._parameters.trait_aliases
        theirs = [
            [integration.local_name(effects.trait, aliases) for effects in partner.summary.effects]
            for partner in self._partners.each
        ]
        names = list(self._parameters.traits if self._records is None else self._records.traits)
        names = names or list({t.casefold(): t for each in theirs for t in each}.values())
        for partner, offered in zip(self._partners.each, theirs, strict=True):
            if not any(partner.effects_on(name, aliases) for name in names):
                raise InputError(
                    f"{partner.summary.source} is about {some(offered)}, not {some(names)}. If a "
                    f"trait is the same, say so: `trait_aliases: {{{offered[0]}: {names[0]}}}`."
                )
        return names

    def _prepared(self, number: int, name: str, recorded: bool) -> _Trait | None:
        own, absorption, individual = None, None, np.empty(0, int)
        sources: list[tuple[str, Contribution]] = []
        if recorded and self._records is not None and self._genotypes:
            records = self._records.of_traits([number])
            design = Design.of(records, self._parameters, self._structures)
            absorption = self._absorption(design, number)
            report_confounding(absorption, self._journal)
            individual = records.classes[self._column].positions_in(self._genotypes.ids)
            own = OwnRecords(absorption, self._genotypes, individual)
            self._journal.count(f"records of {name}", len(records))
            self._journal.count(f"individuals with records of {name}", own.individuals)
            part = Contribution(
                self._population, records.fingerprint(), len(records), own.individuals
            )
            sources.append((records.source, part))
        shared, approximation = self._shared(name, sources)
        if not sources:
            self._journal.report("dropped", "trait", [name], "no records")
            return None
        integration.check_counted_once(name, sources)
        if own and (imputation := self._partners.own_imputation):
            memory.require(
                8 * own.individuals * (own.markers + 3 * own.individuals),
                "Imputing the own markers",
            )
            places = Alignment.identity(own.markers)
            shared = [
                SharedFactor(own.as_information(), places, len(self._markers), imputation),
                *shared,
            ]
            own = None
        evidence = Evidence(len(self._markers), own, shared)
        plan = planned(name, evidence, self._parameters, self._journal)
        parts = [part for _, part in sources]
        return _Trait(name, number, evidence, parts, plan, absorption, individual, approximation)

    def _absorption(self, design: Design, number: int) -> Absorption:
        residual, random = self._variances.other_than_markers(number)
        return Absorption.of(design, residual, Priors(random, self._precisions))

    def _estimation(
        self, trait: _Trait, given: GivenVariances, names: list[str]
    ) -> Callable[[], tuple[_Trait, Components]]:
        """Plans REML. Its value gives the trait at the estimated variances, and those."""
        assert trait.absorption and self._genotypes
        design = trait.absorption.design
        genotypes = self._genotypes
        scale = self._variances.heterozygosity
        sources, structures = [Source.of_markers("genetic", scale)], self._structures
        variances = ModelVariances(
            given, self._parameters, names, design, sources, structures, True
        )
        term = MarkerTerm(genotypes, self._weights / scale, trait.individual, design.trait)
        route = marker_models.route(variances.adjusted, {"genetic": term}, structures)
        estimate = variances.estimation(
            route, self._journal, f" of {trait.name}" if len(names) > 1 else ""
        )

        def estimated() -> tuple[_Trait, Components]:
            estimate()
            self._variances.adopt(trait.number, variances.matrices)
            absorption = self._absorption(design, trait.number)
            evidence = replace(
                trait.evidence, own=OwnRecords(absorption, genotypes, trait.individual)
            )
            return replace(trait, absorption=absorption, evidence=evidence), variances.components(
                True
            )

        return estimated

    def _shared(
        self, name: str, sources: list[tuple[str, Contribution]]
    ) -> tuple[list[SharedFactor], str]:
        """The summaries' factors, and what keeps them from being exact."""
        shared, approximations = [], ["imputed markers"] if self._partners.imputations else []
        for partner in self._partners.each:
            summary = partner.summary
            effects = partner.effects_on(name, self._parameters.trait_aliases)
            if effects is None:
                self._journal.report("suspect", "trait", [name], f"not in {summary.source}")
                continue
            approximation = self._partners.approximation(summary, effects)
            shared += self._partners.factors(approximation)
            approximations += (
                [f"{summary.population}: {approximation.name}"] if approximation.name else []
            )
            sources += [(summary.source, part) for part in effects.contributions]
        return shared, "; ".join(approximations)

    def fit(self) -> Result:
        result = Result(variances=self._variances.components([t.number for t in self._traits]))
        if self._estimations:
            found = [self._estimations.pop(0)() for _ in self._traits]
            self._traits, result.variances = [t for t, _ in found], joined([v for _, v in found])
        effects = [self._fitted(trait, result) for trait in self._traits]
        genotyped = sum(partner.summary.genotyped for partner in self._partners.each)
        if self._genotypes:
            result.ids, genotyped = self._genotypes.ids, genotyped + len(self._genotypes.ids)
        result.summary = Summary(
            self._population,
            self._parameters.share,
            self._markers,
            self._weights,
            genotyped,
            effects,
        )
        names = self._partners.imputations
        self._partners.add_own_sets(
            result, [(name, f"{name}:{e.trait}", e) for name in names for e in effects]
        )
        return result

    def _fitted(self, trait: _Trait, result: Result) -> MarkerEffects:
        share, effect = self._parameters.share, next(iter(self._parameters.genetic_terms))
        variance = float(self._variances.marker[trait.number])
        prior, solver = variance * self._weights, self._parameters.solver
        fit = snp_blup.solve(
            trait.evidence,
            prior,
            trait.plan.method,
            share == "pec",
            solver,
            self._starts.get(trait.name.casefold()),
        )
        if fit.convergence:
            self._journal.converged(fit.convergence)
        if genotypes := self._genotypes:
            own = Alignment.identity(genotypes.shape[1])
            imputation = self._partners.own_imputation
            ebv = genotypes.times(
                own.to_source(imputation.on_own_markers(fit.effects) if imputation else fit.effects)
            )
            errors: tuple[np.ndarray, ...] = ()
            if fit.pec and trait.plan.reliability:
                errors = (
                    fit.pec.of_individuals(
                        imputation.of_genotypes(genotypes, self._markers),
                        Alignment.identity(len(prior)),
                    )
                    if imputation
                    else fit.pec.of_individuals(genotypes, own)
                )
            result.breeding_values.append(BreedingValues(trait.name, effect, ebv, *errors))
            if absorption := trait.absorption:
                solution = absorption.solutions(absorption.design.y - ebv[trait.individual])
                result.solutions += solutions_of(absorption.design, solution)
        blocks = []
        if fit.pec and share == "chromosome":
            blocks = fit.pec.by_chromosome(self._markers.chromosome)
        return MarkerEffects(
            trait=trait.name,
            effect=effect,
            estimate=fit.effects,
            marker_variance=variance,
            residual_variance=float(self._variances.residual[trait.number]),
            contributions=trait.contributions,
            pev=fit.pec.diagonal() if fit.pec else None,
            information=fit.information,
            pec_blocks=blocks,
            approximation=trait.approximation,
        )
