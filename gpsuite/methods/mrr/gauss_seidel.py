"""The paper's solvers: Gauss-Seidel with residual updates, equation 2 and appendix E."""

import numpy as np

from gpsuite.methods.mrr.estimation import Estimator, Variances
from gpsuite.methods.mrr.regressors import DenseMarkers
from gpsuite.methods.mrr.trials import Trials
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.jit import summing_kernel

_WINDOW = 8  # iterations over which the rate of convergence is judged


def gauss_seidel(
    trials: Trials,
    regressors: DenseMarkers,
    variances: Variances,
    estimator: Estimator | None,
    convergence: Convergence,
    rng: np.random.Generator | None,
    full_conditional: bool,
) -> tuple[np.ndarray, Variances]:
    """Markers are visited in their own order, or with `rng` in a new one each time."""
    columns = np.ascontiguousarray(regressors.matrix.T)
    weights = trials.weights.astype(columns.dtype)
    squares = np.hstack([weights @ np.square(z) for _, z in regressors.blocks()]).T.astype(
        float, order="C"
    )
    effects, values = np.zeros(squares.shape), np.zeros(trials.shape)
    order, changes = np.arange(len(columns)), []
    with convergence.loop() as loop:
        if kept := loop.resumed:
            effects, values, changes = kept["effects"], kept["values"], list(kept["changes"])
            variances = Variances.of(kept["variances"])
        while True:
            order = order if rng is None else rng.permutation(order)
            residuals = (trials.sums - trials.absorbed(values)).astype(columns.dtype)
            before, precision = effects.copy(), np.linalg.inv(variances.genetic)
            _sweep(columns, order, weights, squares, 1.0 / variances.residual, precision,
                   full_conditional, residuals, effects)  # fmt: skip
            values += regressors.times((effects - before).T)
            units = 1.0 / variances.genetic.diagonal() if estimator is None else 1.0
            change = float(
                np.sum(units * (effects - before) ** 2) / (np.sum(units * effects**2) or 1.0)
            )
            if estimator:
                updated = estimator.updated(effects.T, variances)
                change = max(change, updated.distance(variances))
                variances = estimator.relaxed(variances, updated)
            changes.append(np.sqrt(change))
            error = _remaining(changes)
            if convergence.reached(error**2 if estimator else error):
                return effects.T, variances
            loop.next(effects=effects, values=values, changes=changes, variances=variances.flat())


def _remaining(changes: list[float]) -> float:
    """The sum of the changes to come, if they go on shrinking as they lately did."""
    recent = changes[-max(_WINDOW, len(changes) // 4) :]
    if len(recent) < 2 or not min(recent):
        return recent[-1]
    rate = (recent[-1] / recent[0]) ** (1.0 / (len(recent) - 1))
    return recent[-1] / max(1.0 - rate, 1e-3)


@summing_kernel
def _sweep(
    columns: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
    residual_precision: np.ndarray,
    precision: np.ndarray,
    full_conditional: bool,
    residuals: np.ndarray,
    effects: np.ndarray,
) -> None:
    """`residuals` are weighted. One pass takes off the last marker's change and meets the next."""
    count = len(precision)
    change, gradient = np.zeros(count, residuals.dtype), np.empty(count)
    matrix, last = np.empty((count, count)), order[0]
    for marker in order:
        for k in range(count):
            along = _update_and_dot(
                residuals[k], weights[k], columns[last], change[k], columns[marker]
            )
            gradient[k] = residual_precision[k] * along - _dot(precision[k], effects[marker], count)
        if full_conditional:
            for k in range(count):
                pivot = precision[k, k] + residual_precision[k] * squares[marker, k]
                gradient[k] = (gradient[k] - _dot(precision[k], gradient, k)) / pivot
        else:
            for k in range(count):
                for other in range(k + 1):
                    matrix[k, other] = precision[k, other]
                matrix[k, k] += residual_precision[k] * squares[marker, k]
            _solve_in_place(matrix, gradient)
        for k in range(count):
            change[k] = gradient[k]
            effects[marker, k] += change[k]
        last = marker


@summing_kernel
def _update_and_dot(
    residuals: np.ndarray, weights: np.ndarray, last: np.ndarray, change: float, column: np.ndarray
) -> float:
    total = change - change  # a zero of the arrays' precision
    for i in range(len(residuals)):
        residuals[i] -= weights[i] * last[i] * change
        total += residuals[i] * column[i]
    return total


@summing_kernel
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@summing_kernel
def _solve_in_place(matrix: np.ndarray, right: np.ndarray) -> None:
    """Cholesky on the lower triangle; the diagonal keeps the inverse pivots."""
    for i in range(len(right)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row, matrix[j], j)) * matrix[j, j]
        row[i] = 1.0 / np.sqrt(row[i] - _dot(row, row, i))
        right[i] = (right[i] - _dot(row, right, i)) * row[i]
    for i in range(len(right) - 1, -1, -1):
        right[i] *= matrix[i, i]
        for j in range(i):
            right[j] -= matrix[i, j] * right[i]
