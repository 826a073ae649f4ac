"""The paper's algorithm: build V, factor it once, and solve back for the marker effects."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse

from gpsuite import progress
from gpsuite.methods.gls.terms import MarkerTerm, TermFit
from gpsuite.methods.reml.adjusted import Adjusted
from gpsuite.methods.reml.on_records import Incidences, Kernel, OnRecords, Part, Projection
from gpsuite.methods.reml.problem import Matrices
from gpsuite.model.design import Design
from gpsuite.model.supplied_matrix import SuppliedMatrix
from gpsuite.numerics.threads import spans
from gpsuite.numerics.triangle import Triangle

_COLUMNS_AT_ONCE = 512


def memory_needed(design: Design) -> float:
    records, fixed = len(design.y), sum(len(effect.levels) for effect in design.fixed)
    return Triangle.memory(records) + 8.0 * records * (3 * _COLUMNS_AT_ONCE + 5 * fixed)


def likelihood(
    adjusted: Adjusted, terms: Mapping[str, MarkerTerm], structures: Mapping[str, SuppliedMatrix]
) -> OnRecords:
    """Observations stand population after population. Each term's kernel is kept."""
    design, order = adjusted.design, np.argsort(adjusted.design.trait, kind="stable")
    count = len(design.traits)
    ends = np.cumsum([0, *np.bincount(design.trait)]).tolist()
    groups = [slice(*pair) for pair in pairwise(ends)]
    residuals = design.residual_incidence()[order]
    parts: dict[str, Part] = {
        "residual": Incidences(residuals, sparse.diags_array(1.0 / design.records.weights))
    }
    for effect in (effect for effect in design.random if len(effect.levels)):
        matrix = structures.get(effect.name)
        among = (
            sparse.csr_array(matrix.covariance())
            if matrix
            else sparse.eye_array(len(effect.levels))
        )
        parts[effect.name] = Incidences(effect.incidence[order], among)
    for name, term in terms.items():
        parts[name] = Kernel(kernel := Triangle(groups))
        term.by_population().add_gram(kernel, term.weights, np.ones((count, count)))
    return OnRecords(adjusted.y[order], adjusted.fixed[order].toarray(), groups, parts)


def solve(
    adjusted: Adjusted,
    terms: Mapping[str, MarkerTerm],
    structures: Mapping[str, SuppliedMatrix],
    matrices: Matrices,
    marker_pev: bool,
    value_pev: bool,
) -> dict[str, TermFit]:
    model = likelihood(adjusted, {}, structures)
    V = model.covariance(matrices)  # steps 2 and 3
    for name, term in terms.items():
        term.by_population().add_gram(V, term.weights, matrices[name])  # step 4
    projection = Projection(V, model.fixed, model.y)  # steps 5 to 7a
    y_c = np.empty(len(model.y))
    y_c[np.argsort(adjusted.design.trait, kind="stable")] = projection.of_y
    P = projection.matrix() if marker_pev or value_pev else None
    return {
        name: TermFit(
            matrices[name] @ term.weighted_sums(y_c),  # step 7b, times the covariances
            _marker_pev(P, term, matrices[name]) if P and marker_pev else None,
            _value_pev(P, term, matrices[name]) if P and value_pev else None,
        )
        for name, term in terms.items()
    }


def _explained(P: Triangle, columns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """c'Pc per population, where c is a column times that population's covariance with each row's."""
    return np.einsum("ka,jab,kb->kj", covariance, P.forms(columns), covariance, optimize=True)


def _marker_pev(P: Triangle, term: MarkerTerm, covariance: np.ndarray) -> np.ndarray:
    pev, observed = np.outer(covariance.diagonal(), term.weights), term.by_population()
    for span in progress.tracked("PEV of markers", spans(len(term.weights), _COLUMNS_AT_ONCE)):
        pev[:, span] -= _explained(P, observed.block(markers=span) * term.weights[span], covariance)
    return np.maximum(pev, 0.0)


def _value_pev(P: Triangle, term: MarkerTerm, covariance: np.ndarray) -> np.ndarray:
    pev = np.outer(covariance.diagonal(), term.genotypes.squares(term.weights))
    observed = term.by_population()
    for span in progress.tracked("PEV of individuals", spans(pev.shape[1], _COLUMNS_AT_ONCE)):
        weighted = term.genotypes.block(individuals=span) * term.weights
        pev[:, span] -= _explained(P, np.ascontiguousarray(observed.times(weighted.T)), covariance)
    return np.maximum(pev, 0.0)
