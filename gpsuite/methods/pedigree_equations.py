"""The mixed model equations of pedigree BLUP: equation 9 of Legarra and Ducrocq (2012).

Fixed and other random effects are absorbed. Where their factor would fill in too much, only the
largest is, and the others follow the genetic effects in the vector of unknowns.
"""

from dataclasses import dataclass
from operator import call

import numpy as np
from scipy import sparse

from gpsuite.methods.absorption import Priors, prior_precision
from gpsuite.methods.pedigree_sweeps import GeneticPrior, IncompleteFactor
from gpsuite.methods.relationships import Relationships
from gpsuite.model.design import Design, Effect
from gpsuite.numerics import sparse_cholesky
from gpsuite.numerics.sparse_blocks import block_diagonal, diagonal_blocks, narrowed
from gpsuite.numerics.sparse_cholesky import SparseCholesky, TooMuchFill
from gpsuite.numerics.threads import in_parallel


@dataclass(frozen=True)
class AnimalModel:
    design: Design
    genetic: Effect
    relationships: Relationships
    covariance: np.ndarray  # G0
    residual: np.ndarray
    priors: Priors

    @property
    def genetic_prior(self) -> GeneticPrior:
        return GeneticPrior(self.relationships, np.linalg.inv(self.covariance))


class PedigreeEquations:
    def __init__(self, model: AnimalModel) -> None:
        self.model, self.prior, design = model, model.genetic_prior, model.design
        self.shape = len(model.relationships), len(model.covariance)
        self._genetic_size = model.genetic.size
        precision = design.residual_precision(model.residual)
        largest = sorted(design.effects, key=lambda effect: effect.size)[-1:]
        for self._absorbed in (
            design.effects,
            [e for e in largest if e.name not in model.priors.structures],
            [],
        ):
            incidence = design.incidence(self._absorbed)
            weighted = sparse.csr_array(incidence.T @ precision)
            matrix = weighted @ incidence + prior_precision(self._absorbed, model.priors)
            try:
                self._factor = SparseCholesky(sparse.csr_array(matrix), sparse_cholesky.QUICK_TAIL)
                break
            except TooMuchFill:
                continue
        self._kept = [e for e in design.effects if not any(e is other for other in self._absorbed)]
        unknowns = design.incidence([model.genetic, *self._kept])
        self._links = narrowed(unknowns.T @ weighted.T)
        kept_prior = [
            sparse.csr_array((self._genetic_size,) * 2),
            prior_precision(self._kept, model.priors),
        ]
        self._direct = narrowed(unknowns.T @ (precision @ unknowns) + sparse.block_diag(kept_prior))
        self._absorbed_right = weighted @ design.y
        explained = self._links @ self._factor.solve(self._absorbed_right)
        self.right = unknowns.T @ (precision @ design.y) - explained
        self._data_blocks = self._approximate_data(sparse.csr_array(matrix))
        diagonal = self._direct.diagonal()[self._genetic_size :]
        self._kept_inverse = np.divide(1.0, diagonal, np.zeros(len(diagonal)), where=diagonal > 0)
        self._incomplete = IncompleteFactor(self.prior, self._data_blocks.copy())

    def _approximate_data(self, absorbed: sparse.csr_array) -> np.ndarray:
        """Each individual's own block, less what the largest absorbed effect takes from it."""
        genetic, width = slice(self._genetic_size), self.shape[1]
        blocks = diagonal_blocks(self._direct, width, self.shape[0])
        sizes = [e.size * (e.name not in self.model.priors.structures) for e in self._absorbed]
        if any(sizes):
            effect = self._absorbed[at := int(np.argmax(sizes))]
            first = sum(other.size for other in self._absorbed[:at])
            span = slice(first, first + effect.size)
            own = diagonal_blocks(absorbed[span, span], effect.width, len(effect.levels))
            links = self._links[genetic, span]
            inverse = block_diagonal(np.linalg.pinv(own, 1e-10, hermitian=True))
            blocks -= diagonal_blocks(
                sparse.csr_array(links @ inverse), width, self.shape[0], links
            )
        return blocks

    def strengthen_preconditioner(self, rows: np.ndarray, diagonal: np.ndarray) -> None:
        """For equations whose relationship inverse has this much more on its diagonal."""
        blocks = self._data_blocks.copy()
        blocks[rows] += diagonal[:, None, None] * self.prior.precision
        self._incomplete = IncompleteFactor(self.prior, blocks)

    @property
    def dependent(self) -> np.ndarray | None:
        return None if self._kept else self._factor.dependent

    def genetic_part(self, unknowns: np.ndarray) -> np.ndarray:
        """A view: individuals by effects."""
        return unknowns[: self._genetic_size].reshape(self.shape)

    def at_rows(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The right-hand side of a change `values` in A^-1 u at some individuals."""
        right = np.zeros(len(self.right))
        self.genetic_part(right)[rows] = values @ self.prior.precision
        return right

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        def unabsorbed() -> np.ndarray:
            product = self._direct @ unknowns
            self.prior.add_times(unknowns, product)
            return product

        def explained() -> np.ndarray:
            return self._links @ self._factor.solve(self._links.T @ unknowns)

        parts = unabsorbed, explained
        product, less = in_parallel(call, parts) if len(unknowns) > 50_000 else map(call, parts)
        return np.subtract(product, less, out=product)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        values = residual.copy()
        self._incomplete.solve_in_place(values)
        values[self._genetic_size :] *= self._kept_inverse
        return values

    def other_solutions(self, unknowns: np.ndarray) -> np.ndarray:
        """Those of the design's effects, in its order."""
        absorbed = self._factor.solve(self._absorbed_right - self._links.T @ unknowns)
        effects = [*self._absorbed, *self._kept]
        joined = np.concatenate([absorbed, unknowns[self._genetic_size :]])
        parts = np.split(joined, np.cumsum([effect.size for effect in effects], dtype=int))
        by_name = {effect.name: part for effect, part in zip(effects, parts, strict=False)}
        return np.concatenate([np.empty(0), *(by_name[e.name] for e in self.model.design.effects)])
