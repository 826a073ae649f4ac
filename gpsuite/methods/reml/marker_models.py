"""Choosing the cheapest likelihood of a model with marker effects."""

from collections.abc import Mapping

import numpy as np

from gpsuite.methods.gls import selection_index
from gpsuite.methods.gls.marker_equations import Regression
from gpsuite.methods.gls.terms import MarkerTerm
from gpsuite.methods.reml import spectral
from gpsuite.methods.reml.adjusted import Adjusted
from gpsuite.methods.reml.on_equations import OnEquations, other_effects
from gpsuite.methods.reml.on_markers import OnMarkers
from gpsuite.methods.reml.problem import Likelihood, Route
from gpsuite.model.supplied_matrix import SuppliedMatrix
from gpsuite.numerics import dense
from gpsuite.numerics.triangle import Triangle

_RECORDS_PER_EFFECT = 2.0  # at which V and the marker equations cost about the same


def route(
    adjusted: Adjusted, terms: Mapping[str, MarkerTerm], structures: Mapping[str, SuppliedMatrix]
) -> Route:
    design, records = adjusted.design, len(adjusted.y)
    effects = len(design.traits) * sum(term.rank for term in terms.values())
    plain = len(terms) == len(design.traits) == 1 and not design.random

    def compact() -> dict[str, MarkerTerm]:
        return {name: term.compact() for name, term in terms.items()}

    def of_records() -> Likelihood:
        term = terms["genetic"]
        kernel = dense.mirror(term.observed[0].gram(term.weights))
        return spectral.Spectral.of_records(adjusted, kernel)

    def of_effects() -> Likelihood:
        B, weights = Regression(compact(), {"genetic": np.eye(1)}), adjusted.weights[:, None]
        right = B.transposed_times(weights * adjusted.y[:, None])[:, 0]
        information = B.information(lambda values: weights * adjusted.residuals(values))
        return spectral.Spectral.of_effects(adjusted, information, right)

    def on_markers() -> Likelihood:
        precisions = {name: matrix.precision() for name, matrix in structures.items()}
        return OnMarkers(OnEquations(adjusted, other_effects(design, precisions)), compact())

    if plain:
        smaller = min(records, 1.5 * effects)
        build = of_records if smaller == records else of_effects
        return Route("one eigendecomposition", spectral.memory_needed(int(smaller)), build)
    if records > _RECORDS_PER_EFFECT * effects:
        return Route("the marker equations", 24.0 * effects**2, on_markers)
    needed = selection_index.memory_needed(design) + len(terms) * Triangle.memory(records)
    return Route("V", needed, lambda: selection_index.likelihood(adjusted, terms, structures))
