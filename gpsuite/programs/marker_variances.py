"""The variances of a marker model whose traits are independent."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpsuite.errors import InputError
from gpsuite.model.given_variances import GivenVariances
from gpsuite.model.parameters import Parameters
from gpsuite.model.records import fitted_rows
from gpsuite.model.variances import Component, component_labels, with_ratios


@dataclass(frozen=True)
class MarkerVariances:
    """NaN stands where a trait has no records of its own, or lacks a random effect."""

    traits: list[str]
    heterozygosity: float
    marker: np.ndarray
    residual: np.ndarray
    random: dict[str, Component]

    @classmethod
    def of(
        cls,
        given: GivenVariances,
        parameters: Parameters,
        traits: list[str],
        recorded: np.ndarray,
        heterozygosity: float,
    ) -> "MarkerVariances":
        def independent(name: str, labels: list[str], used: np.ndarray) -> np.ndarray:
            trait = np.arange(len(labels)) % len(traits)
            same = trait[:, None] == trait
            matrix = given.matrix(name, labels, used) if used.any() else np.eye(len(labels))
            if matrix[~same].any():
                raise InputError(
                    f"variances.{name} has covariances between traits, and this program fits one "
                    "trait at a time. Give a list of variances, or use a multi-trait program."
                )
            return np.where(same & np.outer(used, used), matrix, np.nan)

        scale = given.scale_of()
        with_summaries = bool(parameters.summaries)
        marker = independent(scale, traits, recorded | with_summaries).diagonal()
        random = {}
        for name, term in parameters.random.items():
            labels = component_labels(term.terms(name), traits)
            used = fitted_rows(term.terms(name), tuple(traits)) & np.resize(recorded, len(labels))
            random[name] = Component(labels, independent(name, labels, used))
        return cls(
            traits,
            heterozygosity,
            marker / (1.0 if scale == "marker" else heterozygosity),
            independent("residual", traits, recorded).diagonal().copy(),
            random,
        )

    def other_than_markers(self, trait: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The residual and the random effects of one trait."""
        rows = slice(trait, None, len(self.traits))
        blocks = {name: component.matrix[rows, rows] for name, component in self.random.items()}
        random = {n: np.eye(len(b)) if np.isnan(b).any() else b for n, b in blocks.items()}
        return self.residual[[trait], None], random

    def adopt(self, trait: int, matrices: Mapping[str, np.ndarray]) -> None:
        """Take over the estimates of one trait."""
        self.marker[trait] = matrices["genetic"].item() / self.heterozygosity
        self.residual[trait], rows = (
            matrices["residual"].item(),
            slice(trait, None, len(self.traits)),
        )
        for name, component in self.random.items():
            component.matrix[rows, rows] = matrices[name]

    def components(self, fitted: list[int]) -> dict[str, Component]:
        names, genetic = [self.traits[k] for k in fitted], self.marker * self.heterozygosity
        columns = {"genetic": genetic, "marker": self.marker, "residual": self.residual}
        own = {key: Component.diagonal(names, values[fitted]) for key, values in columns.items()}
        return with_ratios(own | self.random, self.traits)
