"""Absorbing fixed and other random effects: Vandenplas et al. (2018), appendix A1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpsuite.model.design import Design, Effect
from gpsuite.model.journal import Journal
from gpsuite.numerics.sparse_cholesky import SparseCholesky


@dataclass(frozen=True)
class Priors:
    """By random effect: the covariance within a level, and any precision among the levels."""

    covariances: Mapping[str, np.ndarray]
    structures: Mapping[str, sparse.csr_array]


def prior_precision(effects: Sequence[Effect], priors: Priors) -> sparse.csr_array:
    """What effects add to their diagonal blocks of the mixed model equations; fixed ones nothing."""
    blocks = [sparse.csr_array((0, 0))]
    for effect in effects:
        if effect.name in priors.covariances:
            among = priors.structures.get(effect.name, sparse.eye_array(len(effect.levels)))
            blocks.append(sparse.kron(among, np.linalg.inv(priors.covariances[effect.name])))
        else:
            blocks.append(sparse.csr_array((effect.size, effect.size)))
    return sparse.block_diag(blocks, format="csr")


class Absorption:
    """M = R^-1 - R^-1 X C^- X' R^-1, where C = X' R^-1 X + the random effects' precision."""

    def __init__(self, design: Design, residual: np.ndarray, priors: Priors) -> None:
        self.design = design
        self.precision = design.residual_precision(residual)
        incidence = design.incidence(design.effects)
        self.weighted = sparse.csr_array(incidence.T @ self.precision)  # X' R^-1
        self.equations = SparseCholesky(
            sparse.csr_array(self.weighted @ incidence + prior_precision(design.effects, priors))
        )

    def solutions(self, values: np.ndarray) -> np.ndarray:
        """Equation A1.3, for records less their genetic part."""
        return self.equations.solve(self.weighted @ values)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.precision @ values - self.weighted.T @ self.solutions(values)


def report_confounding(design: Design, dependent: np.ndarray, journal: Journal) -> None:
    """`dependent` marks the equations that were set to zero, fixed effects first."""
    first, estimable = 0, 0
    for effect in design.fixed:
        used = np.bincount(effect.incidence.indices, minlength=effect.size) > 0
        zeroed = dependent[first : first + effect.size] & used
        if effect.name != "mean" and len(effect.levels) == 1 and zeroed.any():
            reason = "constant, or confounded with other fixed effects; its solution is set to zero"
            journal.report("suspect", "effect", [effect.name], reason)
        first, estimable = first + effect.size, estimable + int(used.sum() - zeroed.sum())
    name = ", ".join(design.traits) if len(design.traits) < 4 else "all traits"
    journal.count(f"rank of the fixed effects of {name}", estimable)
    if estimable >= len(design.y):
        reason = "there are as many fixed effects as records, so nothing is left to predict from"
        journal.report("suspect", "trait", design.traits, reason)
