"""Krylov solvers on operators given as functions. Callers decide what is close enough."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

from gpsuite import progress
from gpsuite.errors import InputError
from gpsuite.numerics import sparse_cholesky
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.jit import summing_kernel
from gpsuite.numerics.sparse_cholesky import SparseCholesky, TooMuchFill

Operator = Callable[[np.ndarray], np.ndarray]


# Not BLAS, whose threads would keep spinning on the cores that the next kernel needs.
@summing_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@summing_kernel
def _combine(keep: float, target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] = keep * target[k] + factor * source[k]


def dot(left: np.ndarray, right: np.ndarray) -> float:
    return _dot(left.ravel(), right.ravel())


def norm(vector: np.ndarray) -> float:
    return float(np.sqrt(dot(vector, vector)))


def _add(target: np.ndarray, factor: float, source: np.ndarray, keep: float = 1.0) -> None:
    _combine(keep, target.reshape(-1, copy=False), factor, source.ravel())


class ConjugateGradients:
    """The state of preconditioned conjugate gradients on a positive semi-definite system."""

    def __init__(
        self,
        times: Operator,
        right: np.ndarray,
        precondition: Operator = np.copy,
        start: np.ndarray | None = None,
    ) -> None:
        self._times, self._precondition = times, precondition
        self.solution = np.zeros(right.shape) if start is None else start.copy()
        self.residual = (
            right.copy() if start is None else np.ascontiguousarray(right - times(start))
        )
        self.preconditioned = precondition(self.residual)
        self.energy = dot(self.residual, self.preconditioned)
        self._direction = self.preconditioned.copy()
        self._steps: list[float] = []
        self._ratios: list[float] = []

    def step(self) -> None:
        if self.energy <= 0.0:
            return
        image = self._times(self._direction)
        curvature = dot(self._direction, image)
        if curvature <= 0.0:
            raise InputError(
                "The equations are not positive definite. Check the matrices supplied."
            )
        step, previous = self.energy / curvature, self.energy
        _add(self.solution, step, self._direction)
        _add(self.residual, -step, image)
        self.preconditioned = self._precondition(self.residual)
        self.energy = dot(self.residual, self.preconditioned)
        _add(self._direction, 1.0, self.preconditioned, keep=self.energy / previous)
        self._steps.append(step)
        self._ratios.append(self.energy / previous)

    def smallest_eigenvalue(self) -> float:
        """Of the preconditioned matrix, as far as the iterations have seen (Lanczos)."""
        if not self._steps:
            return 1.0
        inverse, ratios = 1.0 / np.array(self._steps), np.array(self._ratios[:-1])
        diagonal = inverse + np.append(0.0, ratios * inverse[:-1])
        beside = np.sqrt(abs(ratios)) * inverse[:-1]
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])

    def until(self, convergence: Convergence, measure: Callable[[], float]) -> np.ndarray:
        with progress.task(convergence.method) as advance:
            while True:
                self.step()
                if convergence.reached(measure()):
                    return self.solution
                advance(convergence.status())


def conjugate_gradients(
    times: Operator, right: np.ndarray, convergence: Convergence, precondition: Operator = np.copy
) -> np.ndarray:
    """Solve until the relative residual meets the tolerance."""
    solver, size = ConjugateGradients(times, right, precondition), norm(right) or 1.0
    return solver.until(convergence, lambda: norm(solver.residual) / size)


def positive_solver(matrix: sparse.csr_array) -> Operator:
    """A factor where it stays sparse enough, and otherwise iterations to full precision."""
    try:
        return SparseCholesky(matrix, sparse_cholesky.QUICK_TAIL).solve
    except TooMuchFill:
        inverse = 1.0 / matrix.diagonal()[:, None]

    def solve(right: np.ndarray) -> np.ndarray:
        convergence = Convergence("PCG on the ancestors", "relative residual", 1e-13, 100_000)
        return conjugate_gradients(matrix.__matmul__, right, convergence, inverse.__mul__)

    return solve


class Gmres:
    """GMRES from zero. The operator may change from step to step, and so may be inexact."""

    def __init__(self, right: np.ndarray) -> None:
        self.residual_norm = self._size = norm(right)
        self._basis = [np.ascontiguousarray(right / (self._size or 1.0))]
        self._columns: list[np.ndarray] = []
        self._triangle, self._rotated = np.empty((0, 0)), np.empty(0)

    @property
    def steps(self) -> int:
        return len(self._columns)

    def step(self, times: Operator) -> None:
        image = np.array(times(self._basis[-1]), order="C")
        column = np.empty(len(self._basis) + 1)
        for k, vector in enumerate(self._basis):
            column[k] = dot(vector, image)
            _add(image, -column[k], vector)
        column[-1] = norm(image)
        self._basis.append(image / (column[-1] or 1.0))
        self._columns.append(column)
        hessenberg = np.zeros((self.steps + 1, self.steps))
        for k, entries in enumerate(self._columns):
            hessenberg[: k + 2, k] = entries
        orthogonal, triangle = np.linalg.qr(hessenberg, mode="complete")
        rotated = self._size * orthogonal[0]
        self._triangle, self._rotated = triangle[:-1], rotated[:-1]
        self.residual_norm = abs(float(rotated[-1]))

    def solution(self) -> np.ndarray:
        total = np.zeros_like(self._basis[0])
        weights = np.linalg.lstsq(self._triangle, self._rotated)[0]
        for weight, vector in zip(weights, self._basis, strict=False):
            _add(total, weight, vector)
        return total


def bicgstab(times: Operator, right: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Solution and residual after each iteration (van der Vorst 1992), restarted at a breakdown."""
    solution, residual = np.zeros(right.shape), right.copy()
    while True:
        shadow, direction = residual.copy(), residual.copy()
        rho = dot(shadow, residual)
        while abs(rho) > 1e-10 * norm(shadow) * norm(residual):
            image = times(direction)
            alpha = rho / dot(shadow, image)
            half = residual - alpha * image
            second = times(half)
            omega = dot(second, half) / (dot(second, second) or 1.0)
            solution += alpha * direction + omega * half
            residual = half - omega * second
            yield solution, residual
            if omega == 0.0:
                break
            rho, previous = dot(shadow, residual), rho
            direction = residual + (rho / previous) * (alpha / omega) * (direction - omega * image)
        residual = right - times(solution)
        yield solution, residual
