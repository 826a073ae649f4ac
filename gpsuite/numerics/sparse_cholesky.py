"""A rank-revealing factorisation of a sparse semi-definite matrix, and its selected inverse.

No library with wheels offers one. Each stage eliminates many unconnected equations of low
degree at once; what has filled in goes to LAPACK.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from gpsuite.numerics import dense, elimination, memory

# An equation that keeps less than this share of its diagonal depends on the others.
SMALLEST_PIVOT = 1e-9
_DENSE_SIZE, _DENSE_FILL = 64, 0.08


class TooMuchFill(Exception):
    """The dense part would be larger than was allowed."""


class DenseBlock(NamedTuple):
    """A symmetric matrix that adds to some rows and columns of a sparse one."""

    rows: np.ndarray
    values: np.ndarray


class SparseCholesky:
    """Solves A x = b for b in the range of A; dependent equations get the solution zero.

    In the order of elimination A = L D L' with sparse columns of L, and then a dense tail.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        largest_tail: float = np.inf,
        block: DenseBlock | None = None,
    ) -> None:
        diagonal, self._block_rows = matrix.diagonal(), block.rows if block else np.empty(0, int)
        if block:
            diagonal[block.rows] += block.values.diagonal()
        scale = np.divide(1.0, np.sqrt(abs(diagonal)), np.ones(len(diagonal)), where=diagonal != 0)
        rest, smallest = _Rest(matrix, scale, self._block_rows), _DENSE_SIZE + len(self._block_rows)
        most_entries = 2 * (matrix.nnz + _DENSE_FILL * largest_tail**2)
        while rest.size > smallest and len(rest.values) < _DENSE_FILL * rest.size**2:
            memory.require(36 * len(rest.values), f"Factoring {len(diagonal):,} equations")
            rest.eliminate_some()
            if len(rest.values) > most_entries:
                raise TooMuchFill
        if rest.size > largest_tail:
            raise TooMuchFill
        memory.require(16 * rest.size**2, f"The dense part of {len(diagonal):,} equations")
        last = rest.as_dense()
        if block:
            at, own = np.searchsorted(rest.left, block.rows), scale[block.rows]
            for column, values, factor in zip(at, block.values, own, strict=True):
                last[at, column] += factor * own * values
        tail = dense.PivotedCholesky.of(last, SMALLEST_PIVOT)
        self._tail = np.asfortranarray(tail.lower[: tail.rank])
        self._order = np.concatenate([*rest.eliminated, rest.left[tail.order]])
        self._place = np.argsort(self._order).astype(np.int32)
        self._scale = scale[self._order]
        self._inverse_pivots = np.concatenate([np.empty(0), *rest.inverse_pivots])
        self._lower = rest.factor(self._place)
        independent = [self._inverse_pivots > 0, np.arange(rest.size) < tail.rank]
        self.dependent = ~np.concatenate(independent)[self._place]
        pivots = np.concatenate(
            [1.0 / self._inverse_pivots[independent[0]], self._tail.diagonal() ** 2]
        )
        # Of the independent equations.
        self.log_determinant = float(
            np.log(pivots).sum() - 2.0 * np.log(scale[~self.dependent]).sum()
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        work = np.ascontiguousarray((right[:, None] if right.ndim == 1 else right)[self._order])
        work *= self._scale[:, None]
        elimination.forward(*self._lower, self._inverse_pivots, work)
        tail, rank = work[len(self._inverse_pivots) :], len(self._tail)
        if rank:
            tail[:rank] = cho_solve((self._tail, True), tail[:rank], check_finite=False)
        tail[rank:] = 0.0
        elimination.backward(*self._lower, work)
        work *= self._scale[:, None]
        return work[self._place].reshape(right.shape)

    @cached_property
    def _tail_inverse(self) -> np.ndarray:
        size, rank = len(self._order) - len(self._inverse_pivots), len(self._tail)
        memory.require(16 * size**2 + 8 * len(self._lower[2]), "The selected inverse")
        inverse = dense.inverse_from_factor(self._tail.copy(order="F"))
        return inverse if rank == size else np.asfortranarray(np.pad(inverse, (0, size - rank)))

    def inverse_of_block(self) -> np.ndarray:
        place = self._place[self._block_rows]
        inverse = self._tail_inverse[np.ix_(*[place - len(self._inverse_pivots)] * 2)]
        inverse *= self._scale[place]
        return np.multiply(inverse, self._scale[place, None], out=inverse)

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Entries of the inverse, where the matrix has an entry or on the diagonal (Takahashi)."""
        tail = self._tail_inverse
        i, j = self._place[rows], self._place[columns]
        found = elimination.selected_inverse(*self._lower, self._inverse_pivots, tail.T, i, j)
        return self._scale[i] * found * self._scale[j]


class _Rest:
    """The equations not yet eliminated. Entries that cancel to zero stay, for the inverse."""

    def __init__(self, matrix: sparse.csr_array, scale: np.ndarray, kept: np.ndarray) -> None:
        self._eligible = np.ones(len(scale), bool)
        self._eligible[kept] = False
        self.starts, self.columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        self.values = matrix.data * np.repeat(scale, np.diff(self.starts)) * scale[self.columns]
        self.left = np.arange(len(scale))
        self.eliminated: list[np.ndarray] = []
        self.inverse_pivots: list[np.ndarray] = []
        self._multipliers = [(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0))]

    @property
    def size(self) -> int:
        return len(self.left)

    def as_dense(self) -> np.ndarray:
        arrays = self.values, self.columns, self.starts
        return sparse.csr_array(arrays, shape=(self.size,) * 2).toarray(order="F")

    def eliminate_some(self) -> None:
        degree, eligible = np.diff(self.starts), self._eligible[self.left]
        limit = max(1.5 * degree[eligible].min() + 2, np.quantile(degree[eligible], 0.3))
        candidates = np.flatnonzero((degree <= limit) & eligible)
        candidates = candidates[np.argsort(degree[candidates], kind="stable")]
        chosen = elimination.unconnected(self.starts, self.columns, candidates)
        arrays = self.starts, self.columns, self.values
        inverse, counts, rows, values = elimination.multipliers(*arrays, chosen, SMALLEST_PIVOT)
        self.eliminated.append(self.left[chosen])
        self.inverse_pivots.append(inverse[chosen])
        self._multipliers.append((counts, self.left[rows].astype(np.int32), values))
        self.starts, self.columns, self.values = elimination.complement(*arrays, chosen, inverse)
        self.left = self.left[~chosen]

    def factor(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sparse columns of L, with rows sorted and numbered by their place."""
        counts, rows, values = map(np.concatenate, zip(*self._multipliers, strict=True))
        starts = np.concatenate([[0], np.cumsum(counts)])
        lower = sparse.csr_array((values, place[rows], starts), shape=(len(counts), len(place)))
        lower.sort_indices()
        return starts, lower.indices.astype(np.int32, copy=False), lower.data
