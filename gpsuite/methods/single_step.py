"""Single-step solutions without G, its inverse or H: the solver `auto`.

Conjugate gradients solve V x = y on the records, with V = W (H (x) Sigma) W' + R and other effects
absorbed; then u = (H (x) Sigma) W' x. The preconditioner is V^-1 of the pedigree model, from a few
steps of pedigree BLUP. It already knows the large families, which slow the other formulations
down, and since V itself is exact, a rough BLUP costs iterations but no accuracy.
"""

from dataclasses import dataclass, fields

import numpy as np

from gpsuite.errors import InputError
from gpsuite.methods.genomic_relationships import COARSE_ERROR, GenomicRelationships
from gpsuite.methods.pedigree_blup import Blup, Solution, Start, new_convergence
from gpsuite.methods.pedigree_equations import PedigreeEquations
from gpsuite.model.parameter_sections import Solver
from gpsuite.numerics.krylov import ConjugateGradients, add_scaled, dot

_ROUGHNESS, _MOST_INNER_STEPS = 1e-2, 200
_START_TOLERANCE = 1e-6
_STEPS_AHEAD = 3  # the error is about the sum of the next steps, and so below that of the last


@dataclass(frozen=True)
class _Direction:
    """A change of x, and what changes with it."""

    x: np.ndarray
    residuals: np.ndarray  # R x, apart from fixed effects
    values: np.ndarray
    gamma: np.ndarray
    image: np.ndarray  # V x
    curvature: float


def auto(
    equations: PedigreeEquations, genomic: GenomicRelationships, solver: Solver, start: Start | None
) -> Solution:
    convergence, blup = new_convergence("PCG on the records", solver), Blup(equations, solver)
    coarse = genomic.coarse()
    absorption, incidence = equations.absorption, equations.model.genetic.incidence
    values, gamma = np.zeros(equations.shape), np.zeros((len(genomic), equations.shape[1]))
    remainder, previous, steps = equations.model.design.y, None, [np.inf]
    with convergence.loop() as loop:
        if convergence.converged:
            return Solution(loop.resumed["values"], loop.resumed["gamma"], convergence)
        if kept := loop.resumed:
            values = kept["values"]
            gamma = kept["gamma"]
            remainder = kept["remainder"]
            steps = list(kept["steps"])
            previous = _Direction(*(kept[f"last_{field.name}"] for field in fields(_Direction)))
        elif start:
            first = _from_earlier(start, blup, equations, genomic)
            values, gamma, remainder = first.values, first.gamma, remainder - first.image
        while True:
            remainder, weighted = absorption.adjusted(remainder)
            lacking, inner = _rough_blup(
                equations, incidence.T @ weighted, dot(remainder, weighted)
            )
            convergence.inner_iterations += inner
            error = max(blup.size(lacking), sum(steps[-_STEPS_AHEAD:]))
            if convergence.reached(min(1.0, error / max(blup.size(values.ravel()), blup.rounding))):
                loop.hold(values=values, gamma=gamma)
                return Solution(values, gamma, convergence)
            residuals, x = absorption.adjusted(remainder - incidence @ lacking)
            if previous:  # conjugate to the last direction even though the preconditioner varies
                ratio = -dot(x, previous.image) / previous.curvature
                add_scaled(x, ratio, previous.x)
                add_scaled(residuals, ratio, previous.residuals)
            # Later steps are smaller, and so may be less exact.
            rough = convergence.history[-1] * COARSE_ERROR < 0.1 * solver.tolerance
            previous = direction = _along(x, residuals, equations, coarse if rough else genomic)
            length = dot(x, remainder) / direction.curvature
            add_scaled(values, length, direction.values)
            add_scaled(gamma, length, direction.gamma)
            add_scaled(remainder, -length, direction.image)
            steps.append(abs(length) * blup.size(direction.values.ravel()))
            last = {f"last_{name}": value for name, value in vars(direction).items()}
            loop.next(values=values, gamma=gamma, remainder=remainder, steps=steps, **last)


def _from_earlier(
    start: Start, blup: Blup, equations: PedigreeEquations, genomic: GenomicRelationships
) -> _Direction:
    """The x of pedigree BLUP, with what genotypes added to the earlier evaluation's equations."""
    model, right = equations.model, equations.right + equations.at_rows(genomic.rows, start.offsets)
    values = equations.genetic_part(
        blup.to_within(_START_TOLERANCE, right, start.unknowns(equations))
    )
    residuals, x = equations.absorption.adjusted(
        model.design.y - model.genetic.incidence @ values.ravel()
    )
    return _along(x, residuals, equations, genomic)


def _rough_blup(
    equations: PedigreeEquations, right: np.ndarray, total: float
) -> tuple[np.ndarray, int]:
    """Pedigree BLUP of records whose weighted sum of squares is `total`, and the steps it took."""
    padded = np.pad(right, (0, len(equations.right) - len(right)))
    state, steps = ConjugateGradients(equations.times, padded, equations.precondition), 0
    first = state.energy
    # What the BLUP leaves of the records is the output, so its error must be small beside that too.
    while steps < _MOST_INNER_STEPS and state.energy > _ROUGHNESS**2 * max(
        0.0, min(first, total - dot(padded, state.solution))
    ):
        state.step()
        steps += 1
    return state.solution[: len(right)], steps


def _along(
    x: np.ndarray,
    residuals: np.ndarray,
    equations: PedigreeEquations,
    genomic: GenomicRelationships,
) -> _Direction:
    model = equations.model
    sums = (model.genetic.incidence.T @ x).reshape(equations.shape)
    sums = sums * model.covariance if len(model.covariance) == 1 else sums @ model.covariance
    values, gamma = genomic.single_step(model.relationships, sums)
    image = residuals + model.genetic.incidence @ values.ravel()
    curvature = dot(x, image)
    if curvature < -1e-6 * abs(dot(x, residuals)) - 1e-20:
        raise InputError(
            "G is not positive semi-definite. Check the frequencies or the matrix given."
        )
    return _Direction(x, residuals, values, gamma, image, curvature if curvature > 0 else np.inf)
