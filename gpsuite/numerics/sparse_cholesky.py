"""A rank-revealing factorisation of a sparse semi-definite matrix.

No library with wheels offers one. Each stage eliminates many unconnected equations of low
degree at once, with one sparse product; what has filled in goes to LAPACK.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from gpsuite.numerics import memory
from gpsuite.numerics.dense import PivotedCholesky
from gpsuite.numerics.jit import kernel

# An equation that keeps less than this share of its diagonal depends on the others.
SMALLEST_PIVOT = 1e-9
_DENSE_SIZE, _DENSE_FILL = 64, 0.08


@dataclass(frozen=True)
class _Stage:
    pivots: np.ndarray
    inverse_pivots: np.ndarray
    neighbours: np.ndarray
    multipliers: sparse.csr_array  # neighbours by pivots


class SparseCholesky:
    """Solves A x = b for b in the range of A; dependent equations get the solution zero."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        diagonal = matrix.diagonal()
        self._scale = np.divide(1.0, np.sqrt(diagonal), np.zeros(len(diagonal)), where=diagonal > 0)
        scaling = sparse.diags_array(self._scale)
        rest, left = sparse.csr_array(scaling @ matrix @ scaling), np.arange(len(diagonal))
        self._stages: list[_Stage] = []
        self.dependent = np.ones(len(diagonal), bool)
        while len(left) > _DENSE_SIZE and rest.nnz < _DENSE_FILL * len(left) ** 2:
            rest, left = self._eliminate(rest, left)
        memory.require(16 * len(left) ** 2, f"The dense part of {len(diagonal):,} equations")
        tail = PivotedCholesky.of(rest.toarray(order="F"), SMALLEST_PIVOT)
        self._tail = left[tail.order[: tail.rank]]
        self._tail_factor = np.asfortranarray(tail.lower[: tail.rank])
        self.dependent[self._tail] = False

    def _eliminate(
        self, rest: sparse.csr_array, left: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        degree = np.diff(rest.indptr)
        limit = max(2 * degree.min() + 2, np.quantile(degree, 0.3))
        candidates = np.flatnonzero(degree <= limit)
        candidates = candidates[np.argsort(degree[candidates], kind="stable")]
        chosen = _unconnected(rest.indptr, rest.indices, candidates)
        pivots = rest.diagonal()[chosen]
        independent = pivots > SMALLEST_PIVOT
        inverse = np.divide(1.0, pivots, np.zeros(len(pivots)), where=independent)
        rows = rest[~chosen]
        links = rows[:, chosen]
        multipliers = sparse.csr_array(links @ sparse.diags_array(inverse))
        touched = np.diff(multipliers.indptr) > 0
        self._stages.append(
            _Stage(left[chosen], inverse, left[~chosen][touched], multipliers[touched])
        )
        self.dependent[left[chosen]] = ~independent
        return sparse.csr_array(rows[:, ~chosen] - multipliers @ links.T), left[~chosen]

    def solve(self, right: np.ndarray) -> np.ndarray:
        scale = self._scale[:, None]
        work = scale * (right[:, None] if right.ndim == 1 else right)
        for stage in self._stages:
            work[stage.neighbours] -= stage.multipliers @ work[stage.pivots]
        solution = np.zeros_like(work)
        if len(self._tail):
            factor = (self._tail_factor, True)
            solution[self._tail] = cho_solve(factor, work[self._tail], check_finite=False)
        for stage in reversed(self._stages):
            solution[stage.pivots] = (
                stage.inverse_pivots[:, None] * work[stage.pivots]
                - stage.multipliers.T @ solution[stage.neighbours]
            )
        solution *= scale
        return solution.reshape(right.shape)


@kernel
def _unconnected(starts: np.ndarray, columns: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    chosen, blocked = np.zeros(len(starts) - 1, np.bool_), np.zeros(len(starts) - 1, np.bool_)
    for row in candidates:
        if not blocked[row]:
            chosen[row] = True
            for column in columns[starts[row] : starts[row + 1]]:
                blocked[column] = True
    return chosen
