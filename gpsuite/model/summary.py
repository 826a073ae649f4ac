"""A summary: what a population knows about markers, without any individual's ID or record."""

from dataclasses import dataclass, field

import numpy as np

from gpsuite.model.alignment import Alignment
from gpsuite.model.markers import Markers
from gpsuite.model.parameters import ShareLevel


@dataclass(frozen=True)
class Information:
    """L = F'F and r = F'z, where L = PEC^-1 - prior^-1 and r = PEC^-1 a.

    Column k of `factor` belongs to marker columns[k]. Neither depends on the prior, so both can
    be added up over populations. `eigenvalues` is set when the rows of F are orthogonal.
    """

    factor: np.ndarray
    pseudo_records: np.ndarray
    columns: np.ndarray
    eigenvalues: np.ndarray | None = None

    def placed_by(self, markers: Alignment) -> Alignment:
        """Where the factor's columns go, given where the markers go."""
        return Alignment(markers.place[self.columns], markers.sign[self.columns])


@dataclass(frozen=True)
class PecBlock:
    markers: np.ndarray
    pec: np.ndarray


@dataclass(frozen=True)
class Contribution:
    """One population's part in a trait; the fingerprint recognises its records under any name."""

    population: str
    fingerprint: str
    records: int
    individuals: int


@dataclass(frozen=True)
class MarkerEffects:
    trait: str
    effect: str
    estimate: np.ndarray
    marker_variance: float
    residual_variance: float  # NaN without own records
    contributions: list[Contribution]
    intercept: float = 0.0
    pev: np.ndarray | None = None
    information: Information | None = None
    pec_blocks: list[PecBlock] = field(default_factory=list)


@dataclass(frozen=True)
class Summary:
    """Breeding values are intercept + (calls - 2 markers.frequency) @ estimate."""

    population: str
    share: ShareLevel
    markers: Markers
    marker_weights: np.ndarray
    genotyped: int  # individuals behind the frequencies
    effects: list[MarkerEffects]
    source: str = ""  # the file it was read from

    def prior(self, effects: MarkerEffects) -> np.ndarray:
        """The variance of each marker's effect."""
        return effects.marker_variance * self.marker_weights
