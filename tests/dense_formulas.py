"""Slow, obvious twins of the methods. Nothing here imports gpsuite."""

from dataclasses import dataclass

import numpy as np


def centred(calls):
    """Z, and the frequencies; NaN is a missing call."""
    called = (~np.isnan(calls)).sum(axis=0)
    mean = np.nansum(calls, axis=0) / np.maximum(called, 1)
    return np.nan_to_num(calls - mean), mean / 2


def indicators(values, levels=None):
    levels = list(dict.fromkeys(values)) if levels is None else levels
    return np.array([[value == level for level in levels] for value in values], float)


@dataclass
class Blup:
    effects: np.ndarray
    pec: np.ndarray
    fixed_part: np.ndarray  # X b, which is estimable
    projected: np.ndarray  # P y


def blup(y, X, Z, G, R):
    """Generalised least squares with the explicit V = Z G Z' + R."""
    inverse = np.linalg.inv(Z @ G @ Z.T + R)
    left, sizes, _ = np.linalg.svd(X, full_matrices=False)
    X = left[:, sizes > 1e-9 * sizes.max(initial=0)]
    hat = X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    P = inverse - inverse @ hat
    return Blup(G @ Z.T @ P @ y, G - G @ Z.T @ P @ Z @ G, hat @ y, P @ y)
