"""Solving the pedigree equations to a stated error, alone or inside a single-step solver."""

from dataclasses import dataclass

import numpy as np

from gpsuite.methods.pedigree_equations import PedigreeEquations
from gpsuite.model.parameter_sections import Solver
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.krylov import ConjugateGradients, Operator, norm

CRITERION = "estimated relative error"


@dataclass(frozen=True)
class Solution:
    values: np.ndarray  # individuals by genetic effects
    gamma: np.ndarray | None  # G^-1 u2
    convergence: Convergence


@dataclass(frozen=True)
class Start:
    """From an earlier evaluation: its values, and its (A22^-1 - G^-1) u2."""

    values: np.ndarray
    offsets: np.ndarray

    def unknowns(self, equations: PedigreeEquations) -> np.ndarray:
        return np.pad(self.values.ravel(), (0, len(equations.right) - self.values.size))


def new_convergence(method: str, solver: Solver) -> Convergence:
    return Convergence(method, CRITERION, solver.tolerance, solver.max_iterations)


class Blup:
    """Solves the pedigree equations, or others with the same unknowns, for many right-hand sides."""

    def __init__(
        self, equations: PedigreeEquations, solver: Solver, times: Operator | None = None
    ) -> None:
        self._equations, self._solver, self._times = equations, solver, times or equations.times
        # Fixed groups leave the base of the breeding values open, so an error along it is none.
        fixed = equations.model.has_fixed_groups
        self._floor, self.iterations = 1e-4 if fixed else 1e-7, 0
        self.smallest_eigenvalue = max(equations.level_eigenvalue(), self._floor * fixed)
        self.rounding = 1e-6 * np.sqrt(len(equations.right))  # smaller values count as zero
        self.deviation = np.sqrt(equations.model.covariance.diagonal())

    def size(self, unknowns: np.ndarray) -> float:
        """Of the breeding values, each in its genetic standard deviations."""
        return norm(self._equations.genetic_part(unknowns) / self.deviation)

    def solve(
        self,
        right: np.ndarray,
        convergence: Convergence,
        start: np.ndarray | None = None,
        resumable: bool = True,
    ) -> np.ndarray:
        """The error is at most the preconditioned residual over the smallest eigenvalue."""
        state = ConjugateGradients(
            self._times,
            right,
            self._equations.precondition,
            start,
            self._equations.model.is_consistent,
        )

        def error() -> float:
            self.iterations += 1
            self.smallest_eigenvalue = min(
                self.smallest_eigenvalue, max(state.smallest_eigenvalue(), self._floor)
            )
            bound = self.size(state.preconditioned) / self.smallest_eigenvalue
            return bound / max(self.size(state.solution), self.rounding)

        return state.until(convergence, error, resumable)

    def to_within(
        self, tolerance: float, right: np.ndarray, start: np.ndarray | None
    ) -> np.ndarray:
        limit = max(self._solver.max_iterations, Solver().max_iterations)
        convergence = Convergence("pedigree BLUP", CRITERION, max(tolerance, 1e-14), limit)
        return self.solve(right, convergence, start, resumable=False)


def pedigree_blup(equations: PedigreeEquations, solver: Solver, start: Start | None) -> Solution:
    convergence = new_convergence("PCG", solver)
    unknowns = Blup(equations, solver).solve(
        equations.right, convergence, start.unknowns(equations) if start else None
    )
    return Solution(equations.genetic_part(unknowns), None, convergence)
