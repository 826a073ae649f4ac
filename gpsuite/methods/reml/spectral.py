"""One genetic and one residual variance: after one decomposition the records are independent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from gpsuite.methods.reml.adjusted import Adjusted
from gpsuite.methods.reml.problem import Entry, Evaluation, Matrices, log_likelihood
from gpsuite.numerics import dense
from gpsuite.numerics.threads import spans


def memory_needed(size: int) -> float:
    return 24.0 * size**2


@dataclass(frozen=True)
class Spectral:
    """`counts[i]` contrasts have the variance genetic * eigenvalues[i] + residual."""

    eigenvalues: np.ndarray
    squares: np.ndarray
    counts: np.ndarray
    constant: float

    @classmethod
    def of_records(cls, adjusted: Adjusted, kernel: np.ndarray) -> "Spectral":
        """Overwrites `kernel`, the genetic covariance of the records at a variance of 1."""
        root = np.sqrt(adjusted.weights)
        for side in (kernel, kernel.T):
            for span in spans(len(kernel), 256):
                side[:, span] = root[:, None] * adjusted.residuals(side[:, span])
        return cls._completed(adjusted, *_spectrum(kernel, root * adjusted.y))

    @classmethod
    def of_effects(
        cls, adjusted: Adjusted, information: np.ndarray, right: np.ndarray
    ) -> "Spectral":
        """From B'MB and B'My, where the genetic part of the records is B x and var(x) = I."""
        values, squares = _spectrum(information, right)
        return cls._completed(adjusted, values, squares / values)

    @classmethod
    def _completed(cls, adjusted: Adjusted, values: np.ndarray, squares: np.ndarray) -> "Spectral":
        """All other contrasts have the residual variance alone."""
        rest = adjusted.freedom.sum() - len(values)
        left = max(0.0, adjusted.weights @ adjusted.y**2 - squares.sum()) if rest else 0.0
        counts = np.append(np.ones(len(values)), rest)
        return cls(
            np.append(values, 0), np.append(squares, left), counts, adjusted.log_determinants
        )

    def __call__(self, matrices: Matrices, entries: Sequence[Entry]) -> Evaluation:
        variance = matrices["genetic"].item() * self.eigenvalues + matrices["residual"].item()
        ratio = self.squares / variance

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            slope = {"genetic": self.eigenvalues / variance, "residual": 1.0 / variance}
            slopes = np.array([slope[entry.name] for entry in entries])
            return slopes @ (ratio - self.counts) / 2.0, (slopes * ratio) @ slopes.T / 2.0

        determinants = self.constant + self.counts @ np.log(variance)
        return Evaluation(log_likelihood(self.counts.sum(), determinants, ratio.sum()), derivatives)


def _spectrum(matrix: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive eigenvalues, and the squares of the vector along their eigenvectors.

    With the vector as a border, the reduction to tridiagonal form turns it into the first axis, so
    no eigenvector has to be turned back.
    """
    bordered = dense.zeros(len(matrix) + 1)
    bordered[1:, 1:], bordered[1:, 0] = matrix, vector
    room = int(lapack.dsytrd_lwork(len(bordered), lower=1)[0])
    diagonal, beside = lapack.dsytrd(bordered, lower=1, lwork=room, overwrite_a=1)[1:3]
    del bordered
    values, vectors = eigh_tridiagonal(diagonal[1:], beside[1:])
    kept = values > 1e-11 * values.max()
    return values[kept], (beside[0] * vectors[0, kept]) ** 2
