"""What records and summaries say about marker effects, as pseudo-records z = F a + e, var(e) = I.

L = F'F and r = F'z are the data's part of equations A1.5 and 5 of Vandenplas et al. (2018).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from gpsuite import progress
from gpsuite.methods.absorption import Absorption
from gpsuite.methods.shared_factor import SharedFactor
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.summary import Information
from gpsuite.numerics import dense
from gpsuite.numerics.packed_matrix import PackedMatrix
from gpsuite.numerics.threads import spans

_SMALLEST_PIVOT = 1e-10
_BLOCK_ELEMENTS = 1 << 25
_FEW_EFFECTS = 0.1  # per individual, up to which they are absorbed after the products


class OwnRecords:
    """L = W'SW and r = W's, with S and s the absorbed records summed by individual."""

    def __init__(
        self, absorption: Absorption, genotypes: Genotypes, individual: np.ndarray
    ) -> None:
        """`individual` is the row of `genotypes` behind each observation."""
        recorded, row = np.unique(individual, return_inverse=True)
        self.genotypes = genotypes.take(recorded)
        incidence = sparse.csr_array((np.ones(len(row)), row, np.arange(len(row) + 1)))
        self._solver = absorption.solver
        self._weights = (incidence.T @ absorption.precision @ incidence).diagonal()
        self._links = absorption.links(incidence)
        self.sums = incidence.T @ absorption.times(absorption.design.y)

    @property
    def individuals(self) -> int:
        return self.genotypes.shape[0]

    @property
    def markers(self) -> int:
        return self.genotypes.shape[1]

    def absorbed(self, values: np.ndarray) -> np.ndarray:
        """S @ values."""
        explained = self._links @ self._solver.solve(self._links.T @ values)
        return (self._weights * values.T).T - explained

    def whitened(self) -> tuple["Whitening", np.ndarray]:
        """T and z with T'T = S and T'z = s, so that F = T W."""
        scale = np.sqrt(self._weights)
        matrix = dense.zeros(self.individuals)
        for span in spans(self.individuals, 512):
            unit = dense.unit_columns(self.individuals, span)
            matrix[:, span] = self.absorbed(unit / scale[span]) / scale[:, None]
        root = dense.PivotedCholesky.of(matrix, _SMALLEST_PIVOT)
        pseudo_records = root.half_solve(self.sums / scale)
        matrix *= scale[root.order, None]  # the factor lies in the matrix's first columns
        matrix[:, root.rank :] = 0.0
        return Whitening(matrix, root.rank, self.genotypes.take(root.order)), pseudo_records

    def as_information(self) -> Information:
        whitening, pseudo_records = self.whitened()
        mixing = whitening.transposed_times(np.eye(whitening.rank))
        factor = whitening.genotypes.transposed_times(mixing).T
        return Information(factor, pseudo_records, np.arange(self.markers))

    def add_information(self, total: np.ndarray) -> None:
        """Add L to the lower triangle."""
        calls, few = self.genotypes.calls, self._links.shape[1] < _FEW_EFFECTS * self.individuals
        if few and isinstance(calls, PackedMatrix) and calls.has_integer_gram(self._weights):
            own = total[: self.markers, : self.markers]
            calls.add_cross_products(self.genotypes.markers.centre, self._weights[0], own)
            self._subtract_absorbed(own)
            return
        blocks = spans(self.markers, min(1024, _BLOCK_ELEMENTS // self.individuals))
        for span in progress.tracked("marker equations", blocks):
            absorbed = self.absorbed(self.genotypes.block(markers=span))
            below = self.genotypes.transposed_times(absorbed, first_marker=span.start)
            total[span.start : self.markers, span] += below

    def _subtract_absorbed(self, total: np.ndarray) -> None:
        """What absorbing the other effects takes from W'R^-1 W."""
        crossed = np.empty((self.markers, self._links.shape[1]))
        for span in spans(crossed.shape[1], 256):
            crossed[:, span] = self.genotypes.transposed_times(self._links[:, span].toarray())
        for span in spans(self.markers if crossed.size else 0, 256):
            solved = self._solver.solve(crossed[span].T)
            total[span.start :, span] -= (solved.T @ crossed[span.start :].T).T


@dataclass(frozen=True)
class Whitening:
    """F = T W, with the individuals in the order that makes T' lower triangular."""

    lower: np.ndarray  # square: T', then columns of zeros
    rank: int
    genotypes: Genotypes

    def times(self, values: np.ndarray) -> np.ndarray:
        """T @ values."""
        return blas.dtrmm(1.0, self.lower, values, lower=1, trans_a=1)[: self.rank]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(self.lower), values.shape[1]), order="F")
        padded[: self.rank] = values
        return blas.dtrmm(1.0, self.lower, padded, lower=1, overwrite_b=1)

    def gram(self, variances: np.ndarray) -> np.ndarray:
        """The lower triangle of T W diag(variances) W' T'."""
        inner = self.genotypes.gram(variances)
        both_sides = lapack.dsygst(inner, self.lower, itype=2, lower=1, overwrite_a=1)[0]
        return both_sides[: self.rank, : self.rank]


@dataclass(frozen=True)
class Evidence:
    """Own records, whose markers come first, and summaries."""

    markers: int
    own: OwnRecords | None
    shared: list[SharedFactor]

    @property
    def shared_rows(self) -> int:
        return sum(part.rows for part in self.shared)

    @property
    def rows(self) -> int:
        return self.shared_rows + (self.own.individuals if self.own else 0)

    def in_memory_if_it_fits(self) -> "Evidence":
        return replace(self, shared=[part.in_memory_if_it_fits() for part in self.shared])

    def diagonal(self) -> np.ndarray:
        """What approximate summaries add to L beside F'F."""
        return sum((part.diagonal() for part in self.shared), np.zeros(self.markers))

    def remainder(self) -> np.ndarray:
        """What they add to r beside F'z."""
        return sum((part.remainder() for part in self.shared), np.zeros(self.markers))

    def right_hand_side(self) -> np.ndarray:
        """F'z."""
        total = sum((part.right_hand_side() for part in self.shared), np.zeros(self.markers))
        if self.own:
            total[: self.own.markers] += self.own.genotypes.transposed_times(self.own.sums)
        return total

    def information_times(self, effects: np.ndarray) -> np.ndarray:
        """F'F @ effects."""
        total = sum(
            (part.information_times(effects) for part in self.shared), np.zeros(self.markers)
        )
        if own := self.own:
            values = own.absorbed(own.genotypes.times(effects[: own.markers]))
            total[: own.markers] += own.genotypes.transposed_times(values)
        return total

    def information_matrix(self) -> np.ndarray:
        """The lower triangle of F'F."""
        total = dense.zeros(self.markers)
        if self.own:
            self.own.add_information(total)
        for part in self.shared:
            part.add_information(total)
        return total

    def shared_matrix(self) -> np.ndarray:
        """The summaries' rows of F."""
        matrix, first = np.empty((self.shared_rows, self.markers)), 0
        for part in self.shared:
            for rows, block in part.row_blocks():
                matrix[first + rows.start : first + rows.stop] = block
            first += part.rows
        return matrix

    def shared_pseudo_records(self) -> np.ndarray:
        return np.concatenate([[], *(part.information.pseudo_records for part in self.shared)])


class StackedRows:
    """F and z of all the evidence, one part above the other. T W is never formed."""

    def __init__(self, evidence: Evidence) -> None:
        self._markers = evidence.markers
        self._own: Whitening | None
        self._own, z = evidence.own.whitened() if evidence.own else (None, np.empty(0))
        self._split, self._shared = len(z), evidence.shared_matrix()
        self.pseudo_records = np.concatenate([z, evidence.shared_pseudo_records()])

    def gram(self, variances: np.ndarray) -> np.ndarray:
        """The lower triangle of F diag(variances) F'."""
        split, deviation = self._split, np.sqrt(variances)
        total = dense.zeros(len(self.pseudo_records))
        blocks = (self._shared[:, s] * deviation[s] for s in spans(self._markers, 2048))
        total[split:, split:] = dense.gram(len(self._shared), blocks)
        if own := self._own:
            markers = own.genotypes.shape[1]
            total[:split, :split] = own.gram(variances[:markers])
            for rows in spans(len(self._shared), 512):
                weighted = self._shared[rows, :markers] * variances[:markers]
                crossed = own.times(own.genotypes.times(weighted.T))
                total[split + rows.start : split + rows.stop, :split] = crossed.T
        return total

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """weights @ F."""
        if self._own is None:
            return weights @ self._shared
        mixed = self._own.transposed_times(weights[:, : self._split].T)
        rows = self._own.genotypes.transposed_times(mixed).T
        if rows.shape[1] < self._markers:
            rows = np.pad(rows, [(0, 0), (0, self._markers - rows.shape[1])])
        for span in spans(len(rows) if len(self._shared) else 0, 512):
            rows[span] += weights[span, self._split :] @ self._shared
        return rows
