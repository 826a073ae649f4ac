"""Many solves with one sparse semi-definite matrix."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.krylov import conjugate_gradients
from gpsuite.numerics.sparse_cholesky import SparseCholesky, TooMuchFill

QUICK_TAIL = 8000  # a larger dense part makes each solve slower than iterating


class SparseSolver:
    """A factor where that stays sparse enough, and otherwise iterations to nearly full precision."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self.factor: SparseCholesky | None = None
        with suppress(TooMuchFill):
            self.factor = SparseCholesky(matrix, QUICK_TAIL)

    def solve(self, right: np.ndarray) -> np.ndarray:
        if self.factor:
            return self.factor.solve(right)
        diagonal = self._matrix.diagonal()
        scale = np.divide(1.0, np.sqrt(diagonal), np.zeros(len(diagonal)), where=diagonal > 0)
        scale = scale if right.ndim == 1 else scale[:, None]
        convergence = Convergence("PCG on sparse equations", "relative residual", 1e-12, 100_000)

        def times(values: np.ndarray) -> np.ndarray:
            # The ridge keeps rounding from growing along confounded effects.
            return scale * (self._matrix @ (scale * values)) + 1e-13 * values

        return scale * conjugate_gradients(
            times, np.ascontiguousarray(scale * right), convergence, resumable=False
        )
