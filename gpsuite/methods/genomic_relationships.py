"""G = (1 - blend)(a + b G0) + blend A22, in products or as a matrix."""

from dataclasses import dataclass

import numpy as np

from gpsuite.errors import InputError
from gpsuite.methods.relationships import Relationships, SubRelationships
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Genomic
from gpsuite.numerics import dense
from gpsuite.numerics.krylov import Operator


@dataclass(frozen=True)
class FromMarkers:
    """G0 = Z diag(weights) Z' / 2 sum(weights p (1 - p))."""

    genotypes: Genotypes
    weights: np.ndarray

    @property
    def scaled_weights(self) -> np.ndarray:
        return self.weights / self.genotypes.markers.heterozygosity(self.weights)

    def effects(self, gamma: np.ndarray) -> np.ndarray:
        return self.scaled_weights[:, None] * self.genotypes.transposed_times(gamma)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.genotypes.times(self.effects(values))

    def trace(self) -> float:
        return float(self.genotypes.marker_squares() @ self.scaled_weights)

    def matrix(self) -> np.ndarray:
        return dense.mirror(self.genotypes.gram(self.scaled_weights))


@dataclass(frozen=True)
class FromMatrix:
    values: np.ndarray

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.values @ values

    def trace(self) -> float:
        return float(self.values.trace())

    def matrix(self) -> np.ndarray:
        return self.values.copy(order="F")


@dataclass(frozen=True)
class GenomicRelationships:
    """G = constant + scale G0 + blend A22. Groups are in `pedigree`, but not in the A22 of G."""

    raw: FromMarkers | FromMatrix
    rows: np.ndarray  # of the genotyped in the pedigree
    pedigree: SubRelationships
    constant: float
    scale: float
    blend: float

    @classmethod
    def of(
        cls,
        raw: FromMarkers | FromMatrix,
        rows: np.ndarray,
        pedigree: SubRelationships,
        settings: Genomic,
        journal: Journal,
    ) -> "GenomicRelationships":
        a, b = _tuning(raw, pedigree.without_groups()) if settings.tune else (0.0, 1.0)
        kept = 1.0 - settings.blend
        journal.choose("G", f"{kept:g} ({a:.6g} + {b:.6g} G0) + {settings.blend:g} A22")
        if a < 0:
            reason = (
                "tuning subtracts a constant, which can leave G indefinite; check the frequencies"
            )
            journal.report("suspect", "matrix", ["G"], reason)
        return cls(raw, rows, pedigree, kept * a, kept * b, settings.blend)

    def __len__(self) -> int:
        return len(self.rows)

    def times(self, values: np.ndarray) -> np.ndarray:
        polygenic = self.blend * self._plain_pedigree.times(values)
        return self.constant * values.sum(axis=0) + self.scale * self.raw.times(values) + polygenic

    def single_step(
        self, A: Relationships, values: np.ndarray, G: Operator | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """H @ values, and G^-1 times its genotyped rows.

        H = A + A[:, 2] A22^-1 (G - A22) A22^-1 A[2, :], with 2 the genotyped.
        """
        product = A.times(slice(None), values)
        gamma = self.pedigree.solve(by_pedigree := product[self.rows])
        product += A.times(self.rows, self.pedigree.solve((G or self.times)(gamma) - by_pedigree))
        return product, gamma

    def matrix(self) -> np.ndarray:
        matrix = self.raw.matrix()
        matrix *= self.scale
        matrix += self.constant
        polygenic = self._plain_pedigree.matrix()
        matrix += np.multiply(polygenic, self.blend, out=polygenic)
        return matrix

    @property
    def _plain_pedigree(self) -> SubRelationships:
        return self.pedigree.without_groups()


def _tuning(raw: FromMarkers | FromMatrix, pedigree: SubRelationships) -> tuple[float, float]:
    """The a and b that give a + b G0 the mean diagonal and mean off-diagonal of A22."""
    size, ones = len(pedigree), np.ones((len(pedigree), 1))

    def means(trace: float, total: float) -> tuple[float, float]:
        return trace / size, (total - trace) / max(1, size * (size - 1))

    g_diagonal, g_other = means(raw.trace(), raw.times(ones).sum())
    a_trace = size + pedigree.ancestry.inbreeding[pedigree.rows].sum()
    a_diagonal, a_other = means(a_trace, pedigree.times(ones).sum())
    if size < 2 or g_diagonal - g_other < 1e-9:
        raise InputError(
            "G cannot be tuned: the genotyped do not differ. Set `genomic: {tune: false}`."
        )
    b = (a_diagonal - a_other) / (g_diagonal - g_other)
    return a_diagonal - b * g_diagonal, b
