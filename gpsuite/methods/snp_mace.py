"""Correlated marker effects per population: Jighly et al., equation 11.

Arrays have a row per population. The prior is a matrix per marker, so that it may be singular
and markers may have weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpsuite import progress
from gpsuite.methods.evidence import Evidence
from gpsuite.model.parameter_sections import Solver
from gpsuite.numerics import dense
from gpsuite.numerics.convergence import Convergence
from gpsuite.numerics.krylov import conjugate_gradients
from gpsuite.numerics.threads import spans

_TILE = 512


@dataclass(frozen=True)
class MaceFit:
    effects: np.ndarray
    pev: np.ndarray | None = None
    convergence: Convergence | None = None


def prior_of(covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Equation 9, as [marker, population, population]."""
    roots = np.sqrt(weights.T)
    return covariance * roots[:, :, None] * roots[:, None, :]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("jkl,lj->kj", matrices, vectors)


def _narrowed(prior: np.ndarray, evidence: Sequence[Evidence]) -> np.ndarray:
    """(prior^-1 + the diagonal parts of L)^-1."""
    diagonal = np.array([each.diagonal() for each in evidence]).T
    if not diagonal.any():
        return prior
    return np.linalg.solve(np.eye(len(evidence)) + prior * diagonal[:, None, :], prior)


def direct_memory(evidence: Sequence[Evidence]) -> float:
    rows, markers = sum(each.rows for each in evidence), evidence[0].markers
    return 8.0 * (
        rows * (rows + markers)
        + 3 * min(rows, _TILE) * (markers + rows)
        + 4 * markers * len(evidence) ** 2
    )


def iterate(evidence: Sequence[Evidence], prior: np.ndarray, solver: Solver) -> MaceFit:
    """PCG with the prior as preconditioner. Factors that do not fit are read on every pass."""
    evidence = [each.in_memory_if_it_fits() for each in evidence]
    values, vectors = np.linalg.eigh(_narrowed(prior, evidence))
    root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
    turned = root.transpose(0, 2, 1)

    def times(x: np.ndarray) -> np.ndarray:
        pairs = zip(evidence, _times(root, x), strict=True)
        return np.ascontiguousarray(
            x + _times(turned, np.array([each.information_times(a) for each, a in pairs]))
        )

    right = _times(
        turned, np.array([each.right_hand_side() + each.remainder() for each in evidence])
    )
    convergence = Convergence("PCG", "relative residual", solver.tolerance, solver.max_iterations)
    solution = conjugate_gradients(times, np.ascontiguousarray(right), convergence)
    return MaceFit(_times(root, solution), None, convergence)


class PseudoRecords:
    """z_k = F_k a_k + e for all populations, solved on the side of the records."""

    def __init__(self, evidence: Sequence[Evidence]) -> None:
        self._evidence = evidence
        ends = np.cumsum([0, *(each.rows for each in evidence)]).tolist()
        self.groups = [slice(*pair) for pair in pairwise(ends)]
        self._factors = [each.shared_matrix() for each in evidence]
        self.values = np.concatenate([each.shared_pseudo_records() for each in evidence])

    def _pairs(self) -> Iterator[tuple[int, int, slice]]:
        """Tiles of the lower triangle: rows of population k against population l."""
        for k, factor in enumerate(self._factors):
            for other in range(k + 1):
                yield from ((k, other, rows) for rows in spans(len(factor), _TILE))

    def gram(self, prior: np.ndarray) -> np.ndarray:
        """The lower triangle of the covariance of F a."""
        total = dense.zeros(len(self.values))
        for k, other, rows in progress.tracked(
            "covariances of pseudo-records", list(self._pairs())
        ):
            variances = prior[:, k, other]
            theirs = self._factors[other]
            parts = self._evidence[k].shared
            block = total[self.groups[k], self.groups[other]][rows]
            if (
                k == other
                and len(parts) == 1
                and (eigenvalues := parts[0].eigenvalues) is not None
                and not np.ptp(variances)
            ):
                np.fill_diagonal(block[:, rows], variances[0] * eigenvalues[rows])
            elif variances.any():
                theirs = theirs[: rows.stop] if k == other else theirs
                block[:, : len(theirs)] = (self._factors[k][rows] * variances) @ theirs.T
        return total

    def solve(self, prior: np.ndarray, gram: np.ndarray | None = None) -> MaceFit:
        """a = m + G F' V^-1 (z - F m), where m is what the remainders alone would give."""
        prior = _narrowed(prior, self._evidence)
        mean = _times(prior, np.array([each.remainder() for each in self._evidence]))
        gram = self.gram(prior) if gram is None else gram
        inverse = dense.inverse(dense.add_to_diagonal(gram, 1.0)) if len(gram) else gram
        fitted = np.concatenate([factor @ a for factor, a in zip(self._factors, mean, strict=True)])
        weights = inverse @ (self.values - fitted)
        sums = [
            weights[rows] @ factor for rows, factor in zip(self.groups, self._factors, strict=True)
        ]
        explained = np.einsum("jak,jkl,jla->aj", prior, self._forms(inverse), prior, optimize=True)
        pev = np.maximum(prior.diagonal(axis1=1, axis2=2).T - explained, 0.0)
        return MaceFit(mean + _times(prior, np.array(sums)), pev)

    def _forms(self, inverse: np.ndarray) -> np.ndarray:
        """f_k' (V^-1)_kl f_l for each marker's columns f, from the lower triangle alone."""
        forms = np.zeros((self._evidence[0].markers, len(self.groups), len(self.groups)))
        for k, other, rows in progress.tracked("prediction error variances", list(self._pairs())):
            block, theirs = inverse[self.groups[k], self.groups[other]][rows], self._factors[other]
            if k == other:
                block, theirs = block[:, : rows.stop].copy(), theirs[: rows.stop]
                block[:, rows] /= 2.0
            forms[:, k, other] += np.einsum("ij,ij->j", self._factors[k][rows], block @ theirs)
        return forms + forms.transpose(0, 2, 1)
