"""Passes over a sorted pedigree with k correlated effects per individual."""

from dataclasses import dataclass

import numpy as np

from gpsuite.methods.relationships import Relationships
from gpsuite.model.pedigree import UNKNOWN
from gpsuite.numerics.jit import summing_kernel
from gpsuite.numerics.sparse_blocks import invert_small
from gpsuite.numerics.vector_emitter import Width


@dataclass(frozen=True)
class GeneticPrior:
    """The precision A^-1 (x) Sigma^-1."""

    relationships: Relationships
    precision: np.ndarray  # Sigma^-1

    @property
    def width(self) -> Width:
        return (0,) * len(self.precision)

    def add_times(self, values: np.ndarray, out: np.ndarray) -> None:
        parents, mendelian = self.relationships.pedigree.parents, self.relationships.mendelian
        _add_precision(self.width, parents, mendelian, self.precision, values, out)


class IncompleteFactor:
    """Of the prior's precision plus a block of data precision per individual.

    Individuals are eliminated from the youngest to the oldest, and the fill between mates is left
    out. For selfing there is none to leave out.
    """

    def __init__(self, prior: GeneticPrior, data: np.ndarray) -> None:
        """Overwrites data[individual, k, k] with the inverse pivots."""
        relationships = prior.relationships
        self._pedigree = (
            prior.width,
            relationships.pedigree.parents,
            relationships.mendelian,
            prior.precision,
        )
        self._inverse_pivots = data
        _factor(*self._pedigree, data)

    def solve_in_place(self, values: np.ndarray) -> None:
        _solve(*self._pedigree, self._inverse_pivots, values)


@summing_kernel
def _add_precision(
    width: Width,
    parents: np.ndarray,
    mendelian: np.ndarray,
    precision: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    k = len(width)
    sampling = np.empty(k)
    for row in range(len(parents)):
        sire, dam, weight = parents[row, 0], parents[row, 1], 1.0 / mendelian[row]
        for a in range(k):
            value = values[row * k + a]
            if sire != UNKNOWN:
                value -= 0.5 * values[sire * k + a]
            if dam != UNKNOWN:
                value -= 0.5 * values[dam * k + a]
            sampling[a] = weight * value
        for a in range(k):
            value = 0.0
            for b in range(k):
                value += precision[a, b] * sampling[b]
            out[row * k + a] += value
            if sire != UNKNOWN:
                out[sire * k + a] -= 0.5 * value
            if dam != UNKNOWN:
                out[dam * k + a] -= 0.5 * value


@summing_kernel
def _factor(
    width: Width,
    parents: np.ndarray,
    mendelian: np.ndarray,
    precision: np.ndarray,
    blocks: np.ndarray,
) -> None:
    k = len(width)
    data, passed = np.empty((k, k)), np.empty((k, k))
    for row in range(len(parents) - 1, -1, -1):
        block, weight = blocks[row], 1.0 / mendelian[row]
        for a in range(k):
            for b in range(k):
                data[a, b] = block[a, b]
                block[a, b] += weight * precision[a, b]
        invert_small(block, k)
        # What the data say about the parent average: prior (prior + data)^-1 data.
        for a in range(k):
            for b in range(k):
                passed[a, b] = 0.0
                for c in range(k):
                    passed[a, b] += block[a, c] * data[c, b]
        share = weight * (0.5 if parents[row, 0] == parents[row, 1] else 0.25)
        for side in range(2):
            parent = parents[row, side]
            if parent != UNKNOWN:
                for a in range(k):
                    for b in range(k):
                        for c in range(k):
                            blocks[parent, a, b] += share * precision[a, c] * passed[c, b]


@summing_kernel
def _solve(
    width: Width,
    parents: np.ndarray,
    mendelian: np.ndarray,
    precision: np.ndarray,
    inverse_pivots: np.ndarray,
    values: np.ndarray,
) -> None:
    k = len(width)
    first, second = np.empty(k), np.empty(k)
    for row in range(len(parents) - 1, -1, -1):
        sire, dam, weight = parents[row, 0], parents[row, 1], 0.5 / mendelian[row]
        for a in range(k):
            value = 0.0
            for b in range(k):
                value += inverse_pivots[row, a, b] * values[row * k + b]
            first[a] = value
        for a in range(k):
            values[row * k + a], value = first[a], 0.0
            for b in range(k):
                value += precision[a, b] * first[b]
            if sire != UNKNOWN:
                values[sire * k + a] += weight * value
            if dam != UNKNOWN:
                values[dam * k + a] += weight * value
    for row in range(len(parents)):
        sire, dam, weight = parents[row, 0], parents[row, 1], 0.5 / mendelian[row]
        for a in range(k):
            value = values[sire * k + a] if sire != UNKNOWN else 0.0
            first[a] = weight * (value + (values[dam * k + a] if dam != UNKNOWN else 0.0))
        for a in range(k):
            value = 0.0
            for b in range(k):
                value += precision[a, b] * first[b]
            second[a] = value
        for a in range(k):
            value = 0.0
            for b in range(k):
                value += inverse_pivots[row, a, b] * second[b]
            values[row * k + a] += value
