"""Krylov solvers on operators given as functions."""

from collections.abc import Callable

import numpy as np

from gpsuite import progress
from gpsuite.numerics.convergence import Convergence

Operator = Callable[[np.ndarray], np.ndarray]


def dot(left: np.ndarray, right: np.ndarray) -> float:
    # Not BLAS, whose threads would keep spinning on the cores that the next kernel needs.
    return float(np.einsum("i,i->", left.ravel(), right.ravel()))


def norm(vector: np.ndarray) -> float:
    return float(np.sqrt(dot(vector, vector)))


def conjugate_gradients(
    times: Operator,
    right: np.ndarray,
    convergence: Convergence,
    precondition: Operator = np.copy,
) -> np.ndarray:
    """Solve a positive definite system until the relative residual meets the tolerance."""
    solution, residual, size = np.zeros_like(right), right.copy(), norm(right)
    if size == 0.0:
        convergence.reached(0.0)
        return solution
    direction = precondition(residual)
    energy = dot(residual, direction)
    with progress.task(convergence.method) as advance:
        while True:
            image = times(direction)
            step = energy / dot(direction, image)
            solution += step * direction
            residual -= step * image
            if convergence.reached(norm(residual) / size):
                return solution
            advance(convergence.status())
            preconditioned = precondition(residual)
            energy, previous = dot(residual, preconditioned), energy
            direction *= energy / previous
            direction += preconditioned
