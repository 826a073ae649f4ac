"""The one design builder: from records and terms to sparse incidence matrices.

Rows are observations, ordered by record. An effect has `width` equations per level: term by
term, traits within terms, which is also the order of its covariance matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from gpsuite.errors import InputError, some
from gpsuite.model.labels import Factor, is_missing, labels, positions, repeated
from gpsuite.model.parameter_sections import Term
from gpsuite.model.parameters import Parameters
from gpsuite.model.records import Records, fitted_traits
from gpsuite.model.supplied_matrix import SuppliedMatrix


@dataclass(frozen=True)
class Effect:
    name: str
    terms: list[str]
    levels: np.ndarray
    fitted: np.ndarray  # terms by traits
    incidence: sparse.csr_array
    origin: float = 0.0  # subtracted from a covariate

    @property
    def width(self) -> int:
        return self.fitted.size

    @property
    def size(self) -> int:
        return self.incidence.shape[1]


@dataclass(frozen=True)
class Design:
    records: Records
    record: np.ndarray
    trait: np.ndarray
    y: np.ndarray
    fixed: list[Effect]
    random: list[Effect]

    @classmethod
    def of(
        cls, records: Records, parameters: Parameters, structures: Mapping[str, SuppliedMatrix]
    ) -> "Design":
        """`structures` has the matrices of those random effects whose levels are correlated."""
        design = cls(records, *records.observations(), [], [])
        fixed = [design._mean()] if parameters.mean else []
        absent = ("0",) if parameters.positional else ()
        for name, term in parameters.fixed.items():
            # A covariate far from zero, such as a date, would look confounded with the mean.
            shifted = parameters.mean and not term.cross and term.legendre is None and not term.plus
            origin = design._centre_of(term) if shifted else 0.0
            fixed.append(design.effect(name, {name: term}, design._levels([term], absent), origin))
        parents, random = {t.cross for t in parameters.genetic.values()} - {parameters.id}, []
        for name, term in parameters.random.items():
            terms, unknown = term.terms(name), term.cross in parents or name in structures
            levels = design._levels(list(terms.values()), ("0",) if unknown else absent)
            if structure := structures.get(name):
                if (lacking := positions(levels, structure.ids) < 0).any():
                    raise InputError(
                        f"{structure.source} lacks {some(levels[lacking])}, which {records.source} has "
                        f"in the column '{term.cross}'."
                    )
                levels = structure.ids
            random.append(design.effect(name, terms, levels))
        return replace(design, fixed=fixed, random=random)

    @property
    def traits(self) -> tuple[str, ...]:
        return self.records.traits

    @property
    def effects(self) -> list[Effect]:
        return [*self.fixed, *self.random]

    def incidence(self, effects: Sequence[Effect]) -> sparse.csr_array:
        blocks = [effect.incidence for effect in effects] or [sparse.csr_array((len(self.y), 0))]
        return sparse.hstack(blocks, format="csr")

    def effect(
        self, name: str, terms: dict[str, Term], levels: np.ndarray, origin: float = 0.0
    ) -> Effect:
        """Terms that share given levels. A record whose level is not among them lacks the term."""
        names = [each for term_name, term in terms.items() for each in term.names(term_name)]
        size, fitted = len(self.traits), list[np.ndarray]()
        rows, columns, values = [], [], []
        for term_name, term in terms.items():
            for part in term.parts:
                level = self._classes(part).positions_in(levels)[self.record]
                present = np.flatnonzero(
                    fitted_traits(part, self.traits)[self.trait] & (level >= 0)
                )
                for order, regressor in enumerate(
                    self._regressors(term_name, part, present).T, len(fitted)
                ):
                    rows.append(present)
                    columns.append(
                        (level[present] * len(names) + order) * size + self.trait[present]
                    )
                    values.append(regressor - origin)
            fitted += [fitted_traits(term, self.traits)] * len(term.names(term_name))
        shape = len(self.y), len(levels) * len(names) * size
        index = np.int32 if max(shape) < 2**31 else np.int64
        places = np.concatenate(rows, dtype=index), np.concatenate(columns, dtype=index)
        incidence = sparse.csr_array((np.concatenate(values), places), shape=shape)
        return Effect(name, names, levels, np.array(fitted), incidence, origin)

    def residual_incidence(self) -> sparse.csr_array:
        """The residuals as an effect whose levels are the records."""
        count, width = len(self.y), len(self.traits)
        entries = np.ones(count), self.record * width + self.trait, np.arange(count + 1)
        return sparse.csr_array(entries, shape=(count, len(self.records) * width))

    def residual_precision(self, residual: np.ndarray) -> sparse.csr_array:
        """R^-1: for each record the inverse of its observed traits' block, times its weight."""
        weights = self.records.weights[self.record]
        if np.count_nonzero(residual) == len(residual) or self.records.group is not None:
            return sparse.diags_array(weights / residual.diagonal()[self.trait], format="csr")
        observed = ~np.isnan(self.records.values)
        first = np.searchsorted(self.record, np.arange(len(observed)))
        packed = np.packbits(observed, axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
        rows, columns, values = [], [], []
        pattern = np.unique(keys, return_inverse=True)[1]
        by_pattern = np.argsort(pattern, kind="stable")
        for members in np.split(by_pattern, np.cumsum(np.bincount(pattern))[:-1]):
            traits = np.flatnonzero(observed[members[0]])
            i, j = np.indices((len(traits), len(traits))).reshape(2, -1)
            inverse = np.linalg.inv(residual[np.ix_(traits, traits)])
            rows.append((first[members, None] + i).ravel())
            columns.append((first[members, None] + j).ravel())
            values.append(np.outer(self.records.weights[members], inverse.ravel()).ravel())
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(len(self.y), len(self.y)))

    def split(self, solution: np.ndarray) -> list[np.ndarray]:
        """Solutions of `effects`, each as [level, term, trait], with covariates from zero again."""
        ends = np.cumsum([effect.size for effect in self.effects], dtype=int)
        parts = [
            solution[end - effect.size : end].reshape(-1, *effect.fitted.shape).copy()
            for effect, end in zip(self.effects, ends, strict=True)
        ]
        for effect, part in zip(self.effects, parts, strict=True):
            if effect.origin:
                parts[0] -= effect.origin * part
        return parts

    def _mean(self) -> Effect:
        count, size = len(self.y), len(self.traits)
        incidence = sparse.csr_array(
            (np.ones(count), self.trait, np.arange(count + 1)), (count, size)
        )
        return Effect("mean", ["mean"], labels(["1"]), np.ones((1, size), bool), incidence)

    def _classes(self, term: Term) -> Factor:
        if term.cross is None:
            return Factor(labels(["1"]), np.zeros(len(self.records), np.int32))
        return self.records.classes[term.cross]

    def _levels(self, terms: list[Term], unknown: tuple[str, ...]) -> np.ndarray:
        """Those that the records have, in their order."""
        factors = {
            part.cross: self._classes(part) for term in terms for part in term.parts
        }.values()
        levels = np.concatenate(
            [f.levels[np.bincount(f.codes, minlength=len(f.levels)) > 0] for f in factors]
        )
        levels = levels[~repeated(levels)] if len(factors) > 1 else levels
        return levels[~is_missing(levels) & ~np.isin(levels, labels(unknown))]

    def _covariate(self, term: Term) -> np.ndarray:
        assert term.cov is not None
        return self.records.covariates[term.cov][self.record]

    def _centre_of(self, term: Term) -> float:
        values = self._covariate(term)[fitted_traits(term, self.traits)[self.trait]]
        # The median is one of the values, so a constant covariate becomes exactly zero.
        return float(np.median(values)) if len(values) else 0.0

    def _regressors(self, name: str, term: Term, rows: np.ndarray) -> np.ndarray:
        if term.cov is None:
            return np.ones((len(rows), 1))
        values = self._covariate(term)[rows]
        if term.legendre is None or term.range is None:
            return values[:, None]
        low, high = term.range
        if len(outside := np.flatnonzero((values < low) | (values > high))):
            line = self.records.lines[self.record[rows[outside[0]]]]
            raise InputError(
                f"{self.records.source}, line {line}: {term.cov} is {values[outside[0]]:g}, outside "
                f"the range [{low:g}, {high:g}] of '{name}'. Widen the range or remove the "
                f"{len(outside):,} such record(s)."
            )
        polynomials = legendre.legvander(2.0 * (values - low) / (high - low) - 1.0, term.legendre)
        return polynomials * np.sqrt(np.arange(term.legendre + 1) + 0.5)
