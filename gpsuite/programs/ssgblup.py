"""gp-ssgblup: pedigree BLUP, GBLUP and single-step GBLUP."""

import numpy as np

from gpsuite.errors import InputError
from gpsuite.methods import single_step, single_step_paper
from gpsuite.methods.absorption import report_confounding
from gpsuite.methods.genomic_relationships import FromMarkers, GenomicRelationships
from gpsuite.methods.pedigree_blup import pedigree_blup
from gpsuite.methods.pedigree_equations import AnimalModel, PedigreeEquations
from gpsuite.methods.reml import animal_models
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.model.result import BreedingValues, Result, Solutions, solutions_of
from gpsuite.model.summary import MarkerEffects, Summary
from gpsuite.numerics import memory
from gpsuite.programs.analysis import Fit, Program
from gpsuite.programs.ssgblup_inputs import SingleStepInputs
from gpsuite.programs.ssgblup_reliability import Errors, planned_errors

_SOLVERS = {
    "auto": single_step.auto,
    "regular": single_step_paper.regular,
    "extended": single_step_paper.extended,
    "iterative": single_step_paper.iterative,
}


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    _check_keys(parameters)
    read = SingleStepInputs(parameters, PROGRAM.name, journal)
    genomic, solver, estimate = read.genomic, parameters.solver, None
    journal.choose("solver", solver.method if genomic else "PCG on the pedigree equations")
    if genomic and solver.method == "regular":
        remedy = "`solver.method: auto` needs no dense matrix."
        memory.require(24 * len(genomic) ** 2, "`solver.method: regular`", remedy)

    def set_up() -> tuple[PedigreeEquations, Errors | None]:
        with journal.stage("equations"):
            equations = PedigreeEquations(read.model())
        report_confounding(equations.absorption, journal)
        return equations, planned_errors(equations.model, genomic, parameters, journal)

    if read.estimating:
        route = animal_models.route(read.variances.adjusted, read.model(), genomic)
        estimate = read.variances.estimation(route, journal)
    ready = None if estimate else set_up()

    def fit() -> Result:
        if estimate:
            estimate()
        equations, errors = ready or set_up()
        with journal.stage("solve"):
            if genomic:
                solution = _SOLVERS[solver.method](equations, genomic, solver)
            else:
                solution = pedigree_blup(equations, solver)
        journal.converged(solution.convergence)
        model, values = equations.model, solution.values
        result = Result(variances=read.variances.components(per_marker=False))
        result.solutions = solutions_of(model.design, equations.other_solutions(values))
        with journal.stage("reliabilities"):
            _add_breeding_values(result, model, values, errors.variances() if errors else ())
        if genomic and solution.gamma is not None:
            result.summary = _summary(parameters, model, genomic, solution.gamma, values)
        return result

    return fit


def _check_keys(parameters: Parameters) -> None:
    settings = parameters.genomic
    sources = [parameters.genotypes, settings.matrix, settings.inverse]
    if sum(map(bool, sources)) > 1:
        raise InputError("Give one of `genotypes`, genomic.matrix and genomic.inverse.")
    if not (parameters.pedigree or any(sources)):
        raise InputError("gp-ssgblup needs `pedigree`, `genotypes` or both. See --example.")
    if parameters.groups and not parameters.pedigree:
        raise InputError("`groups` needs `pedigree`.")
    if not parameters.genotypes and (parameters.marker_weights or settings.frequencies is not None):
        raise InputError("`marker_weights` and genomic.frequencies need `genotypes`.")


def _columns(model: AnimalModel) -> list[tuple[int, str, str]]:
    """Each genetic effect in the model: its column, trait and term."""
    traits, terms = model.design.traits, model.genetic.terms
    fitted = np.flatnonzero(model.genetic.fitted).tolist()
    return [(k, traits[k % len(traits)], terms[k // len(traits)]) for k in fitted]


def _add_breeding_values(
    result: Result, model: AnimalModel, values: np.ndarray, errors: tuple[np.ndarray, ...]
) -> None:
    pedigree = model.relationships.pedigree
    groups, result.ids = pedigree.groups, pedigree.ids[pedigree.groups :]
    for k, trait, term in _columns(model):
        columns = (array[groups:, k] for array in (values, *errors))
        result.breeding_values.append(BreedingValues(trait, term, *columns))
        if groups:
            names = pedigree.ids[:groups]
            result.solutions.append(Solutions(f"{term}_group", trait, names, values[:groups, k]))


def _summary(
    parameters: Parameters,
    model: AnimalModel,
    genomic: GenomicRelationships,
    gamma: np.ndarray,
    values: np.ndarray,
) -> Summary | None:
    """Equation 13. The intercept is the mean of what markers leave of the breeding values."""
    if not isinstance(raw := genomic.raw, FromMarkers):
        return None
    estimates = genomic.scale * raw.effects(gamma)
    intercepts = (values[genomic.rows] - raw.genotypes.times(estimates)).mean(axis=0)
    scale = genomic.scale / raw.genotypes.markers.heterozygosity(raw.weights)
    residual = model.residual.diagonal()
    effects = [
        MarkerEffects(
            trait=trait,
            effect=term,
            estimate=estimates[:, k],
            marker_variance=scale * model.covariance[k, k],
            residual_variance=residual[k % len(residual)],
            contributions=[],
            intercept=float(intercepts[k]),
        )
        for k, trait, term in _columns(model)
    ]
    name, markers = parameters.population or "population", raw.genotypes.markers
    return Summary(name, "effects", markers, raw.weights, len(genomic), effects)


PROGRAM: Program = Program(
    "gp-ssgblup",
    _prepare,
    required=("data", "id", "traits"),
    takes=("random", "pedigree", "groups", "genomic", "qc.parent_conflicts", "structure"),
    solvers=("regular", "extended", "iterative"),
)
