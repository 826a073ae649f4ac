"""The likelihood through V, the dense covariance of the records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular

from gpsuite.methods.reml.problem import Entry, Evaluation, Matrices, log_likelihood
from gpsuite.numerics import dense
from gpsuite.numerics.threads import spans


class Part(Protocol):
    """A part of V that is linear in one covariance matrix: the sum of matrix[a, b] V_ab."""

    def add_to(self, total: np.ndarray, matrix: np.ndarray) -> None: ...

    def traces(self, other: np.ndarray) -> np.ndarray:
        """tr(other V_ab), as [a, b]."""

    def images(self, vector: np.ndarray) -> np.ndarray:
        """V_ab @ vector, as [a, b, record]."""


@dataclass(frozen=True)
class Kernel:
    """V_ab is the block of a dense symmetric matrix between two groups of records."""

    matrix: np.ndarray
    groups: Sequence[slice]

    def add_to(self, total: np.ndarray, matrix: np.ndarray) -> None:
        group = np.repeat(np.arange(len(matrix)), [rows.stop - rows.start for rows in self.groups])
        for span in spans(len(total), 256):
            total[:, span] += self.matrix[:, span] * matrix[:, group[span]][group]

    def traces(self, other: np.ndarray) -> np.ndarray:
        return np.array(
            [
                [np.einsum("ij,ij->", self.matrix[a, b], other[a, b]) for b in self.groups]
                for a in self.groups
            ]
        )

    def images(self, vector: np.ndarray) -> np.ndarray:
        images = np.zeros((len(self.groups), len(self.groups), len(vector)))
        for b, columns in enumerate(self.groups):
            product = self.matrix[:, columns] @ vector[columns]
            for a, rows in enumerate(self.groups):
                images[a, b, rows] = product[rows]
        return images


class Incidences:
    """V_ab = Z_a K Z_b', for a random effect whose levels have the covariance K."""

    def __init__(self, columns: Sequence[sparse.csr_array], among: sparse.csr_array) -> None:
        self._blocks = [[sparse.coo_array(a @ among @ b.T) for b in columns] for a in columns]

    def add_to(self, total: np.ndarray, matrix: np.ndarray) -> None:
        for a, b in zip(*np.nonzero(matrix), strict=True):
            block = self._blocks[a][b]
            total[block.row, block.col] += matrix[a, b] * block.data

    def traces(self, other: np.ndarray) -> np.ndarray:
        return np.array([[other[b.row, b.col] @ b.data for b in row] for row in self._blocks])

    def images(self, vector: np.ndarray) -> np.ndarray:
        return np.array([[np.atleast_1d(block @ vector) for block in row] for row in self._blocks])


@dataclass(frozen=True)
class OnRecords:
    y: np.ndarray
    fixed: np.ndarray  # X, of full rank
    parts: Mapping[str, Part]
    known: float = 0.0  # on the diagonal of V

    def __call__(self, matrices: Matrices, entries: Sequence[Entry]) -> Evaluation:
        total = dense.add_to_diagonal(dense.zeros(len(self.y)), self.known)
        for name, part in self.parts.items():
            part.add_to(total, matrices[name])
        root = dense.cholesky(total)
        solved = cho_solve((root, True), np.column_stack([self.y, self.fixed]), check_finite=False)
        small = np.linalg.cholesky(self.fixed.T @ solved[:, 1:])
        explained = solve_triangular(small, solved[:, 1:].T, lower=True).T  # P = V^-1 - E E'
        projected = solved[:, 0] - explained @ (explained.T @ self.y)
        determinants = 2.0 * (np.log(root.diagonal()).sum() + np.log(small.diagonal()).sum())

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            projection = lapack.dpotri(root, lower=1, overwrite_c=1)[0]
            dense.add_gram(projection, explained, -1.0)
            dense.mirror(projection)
            traces = {name: part.traces(projection) for name, part in self.parts.items()}
            images = {name: part.images(projected) for name, part in self.parts.items()}
            working = np.array(
                [images[n][i, j] + (i != j) * images[n][j, i] for n, i, j in entries]
            )
            expected = np.array([(1 + (i != j)) * traces[n][i, j] for n, i, j in entries])
            return (working @ projected - expected) / 2.0, working @ projection @ working.T / 2.0

        freedom = len(self.y) - self.fixed.shape[1]
        return Evaluation(log_likelihood(freedom, determinants, self.y @ projected), derivatives)
