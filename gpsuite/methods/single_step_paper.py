"""The three solvers of Legarra and Ducrocq (2012). gamma = G^-1 u2 and phi = A22^-1 u2."""

import numpy as np

from gpsuite.errors import InputError, NotConvergedError
from gpsuite.methods.genomic_relationships import GenomicRelationships
from gpsuite.methods.pedigree_blup import Blup, Solution, Start, new_convergence
from gpsuite.methods.pedigree_equations import PedigreeEquations
from gpsuite.model.journal import log
from gpsuite.model.parameter_sections import Solver
from gpsuite.numerics import dense
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.krylov import ConjugateGradients, bicgstab, dot, norm

_FIRST_RELAXATION, _LOWERING = 0.7, 0.75
_SLOWEST_RATE = 0.02  # an update shows only this share of an error along the largest part of G


def _singular() -> InputError:
    return InputError(
        "G is singular, and this solver.method needs its inverse. Raise genomic.blend, or use "
        "`solver.method: auto`."
    )


def regular(
    equations: PedigreeEquations, genomic: GenomicRelationships, solver: Solver, start: Start | None
) -> Solution:
    """Equation 3 by PCG, with explicit inverses."""
    rows = genomic.rows
    try:
        inverse = dense.inverse_and_determinant(genomic.matrix())[0]
    except np.linalg.LinAlgError:
        raise _singular() from None
    inverse -= dense.inverse(genomic.A22.matrix())
    equations.strengthen_preconditioner(rows, np.maximum(inverse.diagonal(), 0.0))

    def times(unknowns: np.ndarray) -> np.ndarray:
        values = equations.genetic_part(unknowns)[rows]
        return equations.times(unknowns) + equations.at_rows(rows, inverse @ values)

    convergence = new_convergence("PCG", solver)
    unknowns = Blup(equations, solver, times).solve(
        equations.right, convergence, start.unknowns(equations) if start else None
    )
    values = equations.genetic_part(unknowns)[rows]
    return Solution(
        equations.genetic_part(unknowns), inverse @ values + genomic.A22.solve(values), convergence
    )


def extended(
    equations: PedigreeEquations, genomic: GenomicRelationships, solver: Solver, start: Start | None
) -> Solution:
    """Equation 4 by BiCGstab.

    The unknowns are u, A22 phi and A22 gamma, and the first rows are preconditioned, so that every
    unknown and residual is in genetic standard deviations.
    """
    rows, A22, blup = genomic.rows, genomic.A22, Blup(equations, solver)
    count, shape = len(equations.right), (2, len(rows), equations.shape[1])
    scale = np.ones(count + np.prod(shape))
    equations.genetic_part(scale)[:] = scale[count:].reshape(shape)[:] = blup.deviation

    def times(scaled: np.ndarray) -> np.ndarray:
        vector = scaled * scale
        unknowns, (for_phi, for_gamma) = vector[:count], vector[count:].reshape(shape)
        phi, gamma = A22.solve(for_phi), A22.solve(for_gamma)
        first = equations.precondition(
            equations.times(unknowns) + equations.at_rows(rows, gamma - phi)
        )
        # The first rows' change of u2 is passed on, as in a block Gauss-Seidel sweep.
        values = equations.genetic_part(unknowns - first)[rows]
        return (
            np.concatenate([first, for_phi - values, genomic.times(gamma) - values], None) / scale
        )

    first = equations.precondition(equations.right)
    values = equations.genetic_part(first)[rows]
    right = np.concatenate([first, values, values], None) / scale
    blup.to_within(1e-2, equations.right, None)  # shows how far a residual understates the error
    convergence = new_convergence("BiCGstab", solver)
    with convergence.loop() as loop:
        begin = loop.resumed.get("solution")
        if start and begin is None:
            own = start.values[rows]
            begin = (
                np.concatenate(
                    [start.unknowns(equations), own, own - A22.times(start.offsets)], None
                )
                / scale
            )
        for solution, residual in bicgstab(times, right, begin):
            size = max(blup.size(solution * scale), blup.rounding)
            if convergence.reached(
                norm(residual) / blup.smallest_eigenvalue / _SLOWEST_RATE / size
            ):
                break
            loop.next(solution=solution)
    vector = solution * scale
    return Solution(
        equations.genetic_part(vector), A22.solve(vector[count:].reshape(shape)[1]), convergence
    )


def iterative(
    equations: PedigreeEquations, genomic: GenomicRelationships, solver: Solver, start: Start | None
) -> Solution:
    """Equations 9 and 10 by successive under-relaxation."""
    rows, blup = genomic.rows, Blup(equations, solver)
    convergence = new_convergence("under-relaxation", solver)
    relaxation = _Relaxation(solver.relaxation)
    unknowns = latest = blup.to_within(1e-2, equations.right, None)
    gamma = difference = np.zeros((len(rows), equations.shape[1]))  # phi - gamma, relaxed
    change = 1.0
    if start:
        unknowns = latest = start.unknowns(equations)
        difference = start.offsets
    with convergence.loop() as loop:
        if kept := loop.resumed:
            unknowns, latest, gamma, difference = (
                kept[name] for name in ("unknowns", "latest", "gamma", "difference")
            )
            change, relaxation.factor = float(kept["change"]), float(kept["factor"])
        while True:
            values, omega = equations.genetic_part(unknowns)[rows], relaxation.factor
            phi = genomic.A22.solve(values)  # equation 10
            gamma = _solve_genomic(genomic, values / blup.deviation, gamma, 1e-3 * change)
            difference = difference + omega * (phi - gamma * blup.deviation - difference)
            right = equations.right + equations.at_rows(rows, difference)
            latest = blup.to_within(1e-2 * change, right, latest)  # equation 9
            update = latest - unknowns
            unknowns = unknowns + omega * update
            change = min(1.0, blup.size(update) / max(blup.size(unknowns), blup.rounding))
            relaxation.observe(equations.genetic_part(update)[rows] / blup.deviation)
            if convergence.reached(change / _SLOWEST_RATE):
                break
            loop.next(
                unknowns=unknowns, latest=latest, gamma=gamma, difference=difference, change=change,
                factor=relaxation.factor,
            )  # fmt: skip
    log.info(f"relaxation factor: {relaxation.factor:.3g}")
    convergence.inner_iterations = blup.iterations
    return Solution(equations.genetic_part(unknowns), gamma * blup.deviation, convergence)


def _solve_genomic(
    genomic: GenomicRelationships, values: np.ndarray, start: np.ndarray, tolerance: float
) -> np.ndarray:
    state = ConjugateGradients(genomic.times, values, genomic.A22.solve, start)
    convergence = Convergence(
        "PCG on G", "relative residual", max(tolerance, 1e-14), 1000 + 5 * values.size
    )
    try:
        return state.until(
            convergence, lambda: norm(state.residual) / (norm(values) or 1.0), resumable=False
        )
    except (InputError, NotConvergedError):
        raise _singular() from None


class _Relaxation:
    """Lowers a factor that is not fixed when updates swing back and forth without dying down."""

    def __init__(self, fixed: float | None) -> None:
        self.factor, self._fixed, self._swings = fixed or _FIRST_RELAXATION, bool(fixed), 0
        self._previous: np.ndarray | None = None

    def observe(self, update: np.ndarray) -> None:
        previous, self._previous = self._previous, update
        swings = (
            previous is not None
            and dot(update, previous) < 0
            and norm(update) > (1.0 if self._fixed else 0.85) * norm(previous)
        )
        self._swings = self._swings + 1 if swings else 0
        if self._fixed and self._swings == 10:
            raise NotConvergedError(
                f"The iterations diverge at solver.relaxation {self.factor:g}. Lower or remove it."
            )
        if not self._fixed and self._swings == 2:
            self.factor, self._swings = _LOWERING * self.factor, 0
