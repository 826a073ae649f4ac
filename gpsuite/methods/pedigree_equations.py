"""The mixed model equations of pedigree BLUP: equation 9 of Legarra and Ducrocq (2012).

Fixed and other random effects are absorbed. Where their factor would fill in too much, only the
largest is, and the others follow the genetic effects in the vector of unknowns.
"""

from dataclasses import dataclass
from itertools import takewhile
from operator import call

import numpy as np
from scipy import sparse

from gpsuite.methods.absorption import Absorption, Priors, prior_precision
from gpsuite.methods.pedigree_sweeps import GeneticPrior, IncompleteFactor
from gpsuite.methods.relationships import Relationships
from gpsuite.model.design import Design, Effect
from gpsuite.numerics.krylov import dot
from gpsuite.numerics.sparse_blocks import absorbed_blocks, diagonal_blocks, with_short_indices
from gpsuite.numerics.threads import in_parallel


@dataclass(frozen=True)
class AnimalModel:
    design: Design
    genetic: Effect
    relationships: Relationships
    covariance: np.ndarray  # Sigma, the genetic covariance
    residual: np.ndarray
    priors: Priors
    reference: Relationships  # for A22 and reliabilities; differs only as BLUPF90's do

    @property
    def is_consistent(self) -> bool:
        """Whether A22 is a block of A, so that H has its usual closed form."""
        return self.reference is self.relationships

    @property
    def has_fixed_groups(self) -> bool:
        return self.reference.pedigree is not self.relationships.pedigree

    @property
    def genetic_prior(self) -> GeneticPrior:
        return GeneticPrior(self.relationships, np.linalg.inv(self.covariance))


class PedigreeEquations:
    def __init__(self, model: AnimalModel) -> None:
        self.model, self.prior, design = model, model.genetic_prior, model.design
        self.shape = len(model.relationships), len(model.covariance)
        self._genetic_size = model.genetic.size
        self.absorption = self._quick = Absorption.of(design, model.residual, model.priors)
        largest = [e for e in design.effects if e.name not in model.priors.structures]
        largest = sorted(largest, key=lambda effect: effect.size)[-1:]
        precision = self.absorption.precision
        if self.absorption.solver.factor is None:
            self._quick = Absorption(design, precision, model.priors, largest)
        kept = [e for e in design.effects if not any(e is other for other in self._quick.effects)]
        self._kept, unknowns = kept, design.incidence([model.genetic, *kept])
        self._links = self._quick.links(unknowns)
        priors = [sparse.csr_array((self._genetic_size,) * 2), prior_precision(kept, model.priors)]
        self._direct = with_short_indices(
            unknowns.T @ (precision @ unknowns) + sparse.block_diag(priors)
        )
        self.right = self.right_of(design.y)
        self._data_blocks = diagonal_blocks(self._direct, self.shape[1], self.shape[0])
        for effect in largest:
            self._data_blocks -= self._taken_by(effect)
        diagonal = self._direct.diagonal()[self._genetic_size :]
        self._kept_inverse = np.divide(1.0, diagonal, np.zeros(len(diagonal)), where=diagonal > 0)
        self._incomplete = IncompleteFactor(self.prior, self._data_blocks.copy())

    def right_of(self, y: np.ndarray) -> np.ndarray:
        # Less the fixed part, so that kept effects start near their solutions.
        weighted = self._quick.times(self.absorption.adjusted(y)[0])
        return np.concatenate([e.incidence.T @ weighted for e in (self.model.genetic, *self._kept)])

    def _taken_by(self, effect: Effect) -> np.ndarray:
        """What absorbing this effect alone takes from each individual's own block."""
        first = sum(e.size for e in takewhile(lambda e: e is not effect, self._quick.effects))
        span = slice(first, first + effect.size)
        own = diagonal_blocks(self._quick.matrix[span, span], effect.width, len(effect.levels))
        return absorbed_blocks(self._links[: self._genetic_size, span], own, self.shape[1])

    def strengthen_preconditioner(self, rows: np.ndarray, diagonal: np.ndarray) -> None:
        """For equations whose relationship inverse has this much more on its diagonal."""
        blocks = self._data_blocks.copy()
        blocks[rows] += diagonal[:, None, None] * self.prior.precision
        self._incomplete = IncompleteFactor(self.prior, blocks)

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
            return self._links @ self._quick.solver.solve(self._links.T @ unknowns)

        parts = unabsorbed, explained
        product, less = in_parallel(call, parts) if len(unknowns) > 50_000 else map(call, parts)
        return np.subtract(product, less, out=product)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        values = residual.copy()
        self._incomplete.solve_in_place(values)
        values[self._genetic_size :] *= self._kept_inverse
        return values

    def level_eigenvalue(self) -> float:
        """The Rayleigh quotient of a shift of all breeding values, under the preconditioner.

        Fixed effects take up such a shift, so this slowest error hardly shows in a residual.
        """
        quotients = [1.0]
        for effect in range(self.shape[1]):
            right = np.zeros(len(self.right))
            self.genetic_part(right)[:] = self._data_blocks[:, :, effect]
            shift = self.precondition(right)
            if (size := dot(shift, right)) > 0:
                quotients.append(dot(shift, self.times(shift)) / size)
        return min(quotients)

    def other_solutions(self, values: np.ndarray) -> np.ndarray:
        """Those of the design's effects, given the breeding values."""
        model = self.model
        return self.absorption.solutions(model.design.y - model.genetic.incidence @ values.ravel())
