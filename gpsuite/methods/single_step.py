"""Single-step solutions without G, its inverse or H: the solver `auto`.

With gamma = G^-1 u2, pedigree BLUP gives the single-step solutions once its right-hand side gains
A22^-1 (G - A22) gamma (Legarra and Ducrocq 2012, equations 9 and 12). GMRES finds the gamma for
which that BLUP's u2 equals G gamma. It works on x = A22 gamma, so that its residual, u2 - G gamma,
is in the units of breeding values. Each step costs one product with G and one rough BLUP.
"""

from dataclasses import dataclass

import numpy as np

from gpsuite import progress
from gpsuite.methods.genomic_relationships import GenomicRelationships
from gpsuite.methods.pedigree_equations import PedigreeEquations
from gpsuite.model.parameters import Solver
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.krylov import ConjugateGradients, Gmres, Operator, norm

CRITERION = "estimated relative error"
import os

_GAIN_PER_CYCLE, _LONGEST_CYCLE = float(os.environ.get("GAIN", 1e-4)), 150
_ROUGHEST = float(os.environ.get("ROUGH", 0.03))
_SAFETY = float(os.environ.get("SAFE", 0.3))


@dataclass(frozen=True)
class Solution:
    unknowns: np.ndarray
    gamma: np.ndarray | None
    convergence: Convergence


def new_convergence(method: str, solver: Solver) -> Convergence:
    return Convergence(method, CRITERION, solver.tolerance, solver.max_iterations)


class Blup:
    """Solves the pedigree equations, or others with the same unknowns, for many right-hand sides."""

    def __init__(
        self, equations: PedigreeEquations, solver: Solver, times: Operator | None = None
    ) -> None:
        self._equations, self._solver, self._times = equations, solver, times or equations.times
        self.smallest_eigenvalue, self.iterations = 1.0, 0
        self.rounding = 1e-6 * np.sqrt(len(equations.right))  # smaller values count as zero
        self.deviation = np.sqrt(equations.model.covariance.diagonal())

    def size(self, unknowns: np.ndarray) -> float:
        """Of the breeding values, each in its genetic standard deviations."""
        return norm(self._equations.genetic_part(unknowns) / self.deviation)

    def solve(
        self, right: np.ndarray, convergence: Convergence, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The error is at most the preconditioned residual over the smallest eigenvalue."""
        state = ConjugateGradients(self._times, right, self._equations.precondition, start)

        def error() -> float:
            self.iterations += 1
            self.smallest_eigenvalue = min(
                self.smallest_eigenvalue, max(state.smallest_eigenvalue(), 1e-7)
            )
            bound = self.size(state.preconditioned) / self.smallest_eigenvalue
            return bound / max(self.size(state.solution), self.rounding)

        return state.until(convergence, error)

    def to_within(
        self, tolerance: float, right: np.ndarray, start: np.ndarray | None
    ) -> np.ndarray:
        return self.solve(right, self._inner(CRITERION, max(tolerance, 1e-14)), start)

    def roughly(self, tolerance: float, right: np.ndarray) -> np.ndarray:
        state = ConjugateGradients(self._times, right, self._equations.precondition)
        first, convergence = state.energy or 1.0, self._inner("relative residual", tolerance)
        state.until(convergence, lambda: np.sqrt(abs(state.energy) / first))
        self.iterations += convergence.iterations
        return state.solution

    def _inner(self, criterion: str, tolerance: float) -> Convergence:
        limit = max(self._solver.max_iterations, Solver().max_iterations)
        return Convergence("pedigree BLUP", criterion, tolerance, limit)


def pedigree_blup(equations: PedigreeEquations, solver: Solver) -> Solution:
    convergence = new_convergence("PCG", solver)
    return Solution(Blup(equations, solver).solve(equations.right, convergence), None, convergence)


def auto(equations: PedigreeEquations, genomic: GenomicRelationships, solver: Solver) -> Solution:
    blup, convergence = Blup(equations, solver), new_convergence("GMRES", solver)
    rows, A22, deviation = genomic.rows, genomic.pedigree, blup.deviation

    def correction(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G gamma, and what the right-hand side gains."""
        genomic_values = genomic.times(A22.solve(x))
        return genomic_values, equations.at_rows(rows, A22.solve(genomic_values - x))

    def times(scaled: np.ndarray) -> np.ndarray:
        genomic_values, gain = correction(scaled * deviation)
        # Later steps weigh less in the solution, so their BLUP may be rougher.
        response = blup.roughly(min(_ROUGHEST, _SAFETY * target / cycle.residual_norm), gain)
        return (genomic_values - equations.genetic_part(response)[rows]) / deviation

    x, unknowns = np.zeros((len(rows), len(deviation))), None
    genomic_values, gain, expected = x, np.zeros(len(equations.right)), 1.0
    with progress.task(convergence.method) as advance:
        while True:
            precision = max(solver.tolerance, expected * _GAIN_PER_CYCLE)
            unknowns = blup.to_within(precision, equations.right + gain, unknowns)
            values = equations.genetic_part(unknowns)[rows]
            size = max(norm(values / deviation), 1e-6 * np.sqrt(values.size))
            cycle = Gmres((values - genomic_values) / deviation)
            error = cycle.residual_norm / size
            if convergence.reached(
                error if precision <= solver.tolerance else max(error, precision)
            ):
                convergence.inner_iterations = blup.iterations
                return Solution(unknowns, A22.solve(x), convergence)
            target = size * max(0.5 * solver.tolerance, error * _GAIN_PER_CYCLE)
            while cycle.residual_norm > target and cycle.steps < _LONGEST_CYCLE:
                cycle.step(times)
                convergence.record(cycle.residual_norm / size)
                advance(convergence.status())
            expected = cycle.residual_norm / size
            if cycle.steps:
                x = x + cycle.solution() * deviation
                genomic_values, gain = correction(x)
