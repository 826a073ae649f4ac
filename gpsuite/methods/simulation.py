"""Related populations under selection, with known true values. docs/simulation.md has the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpsuite import progress
from gpsuite.methods.gene_drop import Loci
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.labels import labels
from gpsuite.model.markers import Markers
from gpsuite.model.scenario import Scenario
from gpsuite.numerics.threads import spans

_BLOCK = 4096
SEASONS = 4


@dataclass(frozen=True)
class Matings:
    """One generation: rows of the parents in the one before, and the seeds of the meioses."""

    parents: np.ndarray
    seeds: np.ndarray

    @classmethod
    def among(
        cls, sires: np.ndarray, dams: np.ndarray, count: int, rng: np.random.Generator
    ) -> "Matings":
        parents = np.column_stack([rng.choice(sires, count), rng.choice(dams, count)])
        return cls(parents, rng.integers(0, 2**64, (count, 2), np.uint64))


@dataclass(frozen=True)
class Base:
    """The few individuals that a population descends from."""

    causal: np.ndarray
    markers: np.ndarray


class Species:
    """The genome, the traits and the common ancestors of all populations."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        rng, length = np.random.default_rng([scenario.seed, 0]), scenario.chromosomes
        self.marker_loci = Loci(
            (np.arange(scenario.markers) + 0.5) * length / scenario.markers, length
        )
        self.causal_loci = Loci(np.sort(rng.uniform(0, length, scenario.qtl)), length)
        founders = Base(
            *(
                loci.founders(scenario.base_size, rng)
                for loci in (self.causal_loci, self.marker_loci)
            )
        )
        self.base = self.drifted(founders, scenario.history, rng)
        self.markers = self._named_markers(rng)
        calls = self.causal_loci.calls(self.base.causal, 0.0, rng)
        self.centre = calls.codes(slice(None), np.arange(scenario.qtl)).mean(axis=0)
        effects = rng.standard_normal((scenario.traits, scenario.qtl))
        values = calls.multiply(self.centre, effects)
        # The base gets exactly the variances asked for; correlations hold in expectation.
        mixing = np.linalg.cholesky(scenario.genetic_covariance())
        deviation = np.maximum((mixing @ values).std(axis=1), 1e-12)
        self.effects = mixing @ effects * (np.sqrt(scenario.heritability) / deviation)[:, None]

    def drifted(self, base: Base, generations: int, rng: np.random.Generator) -> Base:
        everyone = np.arange(self.scenario.base_size)
        for _ in range(generations):
            matings = Matings.among(everyone[0::2], everyone[1::2], len(everyone), rng)
            base = Base(
                self.causal_loci.offspring(base.causal, matings.parents, matings.seeds),
                self.marker_loci.offspring(base.markers, matings.parents, matings.seeds),
            )
        return base

    def true_values(self, causal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.causal_loci.calls(causal, 0.0, rng).multiply(self.centre, self.effects).T

    def _named_markers(self, rng: np.random.Generator) -> Markers:
        chromosome, morgans = np.divmod(self.marker_loci.places, 1.0)
        alleles = labels(["A", "G", "G", "A", "C", "T", "A", "C"]).reshape(4, 2)
        allele, other = alleles[rng.integers(0, 4, len(morgans))].T
        return Markers(
            labels(f"snp{k + 1}" for k in range(len(morgans))),
            labels(str(int(c) + 1) for c in chromosome),
            np.rint(morgans * 1e8).astype(np.int64),
            allele,
            other,
            np.full(len(morgans), np.nan),
        )


class Population:
    """Discrete generations; even rows are male. The last generation has no records."""

    def __init__(self, species: Species, number: int) -> None:
        self.species, self.scenario = species, species.scenario
        self.name = self.scenario.population_names[number]
        self._number = number
        rng = self._stream(0)
        drift = self.scenario.divergence if self.scenario.populations > 1 else 0
        self._base = species.drifted(species.base, drift, rng)
        sizes = np.diff(
            np.linspace(0, self.scenario.individuals, self.scenario.generations + 1, dtype=int)
        )
        self.generation = np.repeat(np.arange(len(sizes)), sizes)
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self._breed(sizes, rng)
        self._record(rng)
        self.genotyped = self._choose_genotyped(rng)

    def _stream(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.scenario.seed, self._number + 1, purpose])

    @cached_property
    def ids(self) -> np.ndarray:
        return labels(f"{self.name}{k + 1}" for k in range(self.scenario.individuals))

    def _breed(self, sizes: np.ndarray, rng: np.random.Generator) -> None:
        scenario, causal = self.scenario, self._base.causal
        sires, dams = np.arange(0, len(causal), 2), np.arange(1, len(causal), 2)
        self._matings: list[Matings] = []
        values, parents = [], []
        for generation in progress.tracked(f"breeding {self.name}", range(len(sizes))):
            size = int(sizes[generation])
            matings = Matings.among(sires, dams, size, rng)
            self._matings.append(matings)
            known = matings.parents + self._starts[generation - 1]
            parents.append(known if generation else np.full((size, 2), -1))
            causal = self.species.causal_loci.offspring(causal, matings.parents, matings.seeds)
            values.append(self.species.true_values(causal, rng))
            merit, accuracy = values[-1][0::2, 0], scenario.selection_accuracy
            noise = rng.standard_normal(len(merit)) * max(merit.std(), 1e-12)
            index = accuracy * merit + np.sqrt(1 - accuracy**2) * noise
            sires = 2 * np.argsort(-index)[: scenario.sires or max(2, round(size**0.5 / 2))]
            dams = np.arange(1, size, 2)
        self.true_values, self.parents = np.vstack(values), np.vstack(parents)

    def _record(self, rng: np.random.Generator) -> None:
        scenario, count = self.scenario, int(self._starts[-2])
        herds = max(1, int(self._starts[1]) // scenario.herd_size)
        generation = self.generation[:count]
        self.herd = generation * herds + rng.integers(0, herds, count)
        self.female = (np.arange(count) - self._starts[generation]) % 2
        self.season, self.age = rng.integers(0, SEASONS, count), rng.integers(20, 37, count)
        self.records = 10.0 + self.true_values[:count] + 0.05 * (self.age[:, None] - 28)
        for levels, deviation in ((self.herd, 1.0), (self.female, 0.5), (self.season, 0.3)):
            self.records += rng.normal(0, deviation, (levels.max() + 1, scenario.traits))[levels]
        root = np.linalg.cholesky(scenario.residual_covariance())
        self.records += rng.standard_normal(self.records.shape) @ root.T
        self.records[rng.random(self.records.shape) < scenario.missing_records] = np.nan

    def _choose_genotyped(self, rng: np.random.Generator) -> np.ndarray:
        """Sires first, then others at random, the younger the likelier."""
        urgency = rng.exponential(size=len(self.generation)) / 2.0**self.generation
        urgency[self.parents[self.generation >= self.scenario.generations // 2, 0]] *= 1e-6
        return np.sort(np.argsort(urgency)[: self.scenario.genotyped or len(urgency)])

    def genotypes(self, since: int = 0) -> Iterator[Genotypes]:
        """Markers are dropped through the genotyped and their ancestors only."""
        loci = self.species.marker_loci
        genotyped = np.zeros(len(self.generation), bool)
        genotyped[self.genotyped] = self.generation[self.genotyped] >= since
        ancestor = np.zeros_like(genotyped)
        for start, stop in zip(self._starts[-2:0:-1], self._starts[:1:-1], strict=True):
            ancestor[self.parents[start:stop][(genotyped | ancestor)[start:stop]]] = True
        haplotypes, row_of = self._base.markers, np.arange(self.scenario.base_size)
        for start, matings in zip(self._starts, self._matings, strict=False):
            here, parents = slice(start, start + len(matings.seeds)), row_of[matings.parents]
            wanted, rng = np.flatnonzero(genotyped[here]), self._stream(1 + int(start))
            for span in spans(len(wanted), _BLOCK):
                rows = wanted[span]
                children = loci.offspring(haplotypes, parents[rows], matings.seeds[rows])
                calls = loci.calls(children, self.scenario.missing_calls, rng)
                yield Genotypes(self.ids[start + rows], self.species.markers, calls)
            kept = ancestor[here]
            haplotypes = loci.offspring(haplotypes, parents[kept], matings.seeds[kept])
            row_of = np.cumsum(kept) - 1
