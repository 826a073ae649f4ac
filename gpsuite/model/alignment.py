"""Matching two sets of markers by name and allele."""

from dataclasses import dataclass

import numpy as np

from gpsuite.errors import InputError
from gpsuite.model.journal import Journal
from gpsuite.model.labels import positions
from gpsuite.model.markers import Markers

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_TELLING = 0.15  # a frequency this far from a half says which allele is the common one
_FEWEST_TELLING = 20


@dataclass(frozen=True)
class Alignment:
    """For each source marker its place in the target, and +1, or -1 if it counts the other allele.

    A marker that is absent from the target or cannot be matched has place -1 and sign 0.
    """

    place: np.ndarray
    sign: np.ndarray

    @classmethod
    def identity(cls, count: int) -> "Alignment":
        return cls(np.arange(count), np.ones(count))

    @property
    def matched(self) -> np.ndarray:
        return self.sign != 0

    def unsigned(self) -> "Alignment":
        """For values that are the same whichever allele is counted."""
        return Alignment(self.place, abs(self.sign))

    def is_identity(self, target_size: int) -> bool:
        return np.array_equal(self.place, np.arange(target_size)) and bool((self.sign > 0).all())

    def to_target(self, values: np.ndarray, target_size: int) -> np.ndarray:
        """Signed values, a row per source marker, in the target's order; zero where absent."""
        moved, matched = np.zeros((target_size, *values.shape[1:])), self.matched
        moved[self.place[matched]] = (self.sign[matched] * values[matched].T).T
        return moved

    def to_source(self, values: np.ndarray) -> np.ndarray:
        return (self.sign * values[self.place].T).T

    def frequency_to_target(self, frequency: np.ndarray, target_size: int) -> np.ndarray:
        moved, matched = np.full(target_size, np.nan), self.matched
        moved[self.place[matched]] = np.where(self.sign > 0, frequency, 1.0 - frequency)[matched]
        return moved


def align(source: Markers, target: Markers, names: tuple[str, str], journal: Journal) -> Alignment:
    """`names` says in messages where the source and the target come from."""
    place = positions(source.name, target.name)
    common = np.flatnonzero(place >= 0)
    ours, theirs = source.take(common), target.take(place[common])
    pair = f"{names[0]} and {names[1]}"
    first, second = _upper(ours.allele), _upper(ours.other_allele)
    wanted = _upper(theirs.allele), _upper(theirs.other_allele)
    unnamed = ((first == "") & (second == "")) | ((wanted[0] == "") & (wanted[1] == ""))
    if 2 * unnamed.sum() < len(unnamed):
        # Among named markers, one without alleles is constant in its file, for either of them.
        unnamed &= (first == "") & (second == "") & (wanted[0] == "") & (wanted[1] == "")
    sign = np.where(unnamed, 1.0, _orientation(first, second, *wanted))
    turned = _orientation(_other_strand(first), _other_strand(second), *wanted)
    palindromic = (first != "") & (_other_strand(first) == second)
    flipped = (sign == 0) & (turned != 0)
    sign[flipped] = turned[flipped]
    journal.report("dropped", "marker", ours.name[sign == 0], f"alleles differ between {pair}")
    journal.report("repaired", "marker", ours.name[flipped], f"other strand between {pair}")
    swapped = (sign < 0) & ~flipped
    journal.report("repaired", "marker", ours.name[swapped], f"alleles swapped between {pair}")

    agreement = _frequency_agreement(sign * (ours.frequency - 0.5), theirs.frequency - 0.5)
    doubtful = palindromic & ~unnamed & (sign != 0)
    if flipped.any():
        # Letters cannot show the strand of A/T and C/G markers; their frequencies together can.
        telling = agreement[doubtful & (agreement != 0)]
        reason = f"A/T or C/G, and strands differ between {pair}"
        if len(telling) >= _FEWEST_TELLING and np.mean(telling < 0) <= 0.02:
            reason += "; frequencies support the letters"
            journal.report("suspect", "marker", ours.name[doubtful], reason)
        else:
            journal.report("dropped", "marker", ours.name[doubtful], reason)
            sign[doubtful] = 0.0
    if unnamed.any():
        _check_unnamed(ours.name[unnamed], agreement[unnamed], pair, journal)

    signs = np.zeros(len(source))
    signs[common] = sign
    return Alignment(np.where(signs != 0, place, -1), signs)


def _upper(alleles: np.ndarray) -> np.ndarray:
    return np.array([allele.upper() for allele in alleles], dtype=object)


def _other_strand(alleles: np.ndarray) -> np.ndarray:
    return np.array([_COMPLEMENT.get(allele, allele and "?") for allele in alleles], dtype=object)


def _orientation(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """+1 where a/b is c/d, -1 where it is d/c, else 0. A monomorphic marker may name one allele."""

    def same(x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        compatible = ((x == u) | (x == "") | (u == "")) & ((y == v) | (y == "") | (v == ""))
        return compatible & (((x == u) & (x != "")) | ((y == v) & (y != "")))

    return np.where(same(a, b, c, d), 1.0, np.where(same(a, b, d, c), -1.0, 0.0))


def _frequency_agreement(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """From frequencies less a half: +1 for the same common allele, -1 for another, 0 in doubt."""
    return np.where((abs(ours) > _TELLING) & (abs(theirs) > _TELLING), np.sign(ours * theirs), 0.0)


def _check_unnamed(names: np.ndarray, agreement: np.ndarray, pair: str, journal: Journal) -> None:
    telling = agreement[agreement != 0]
    opposed = float(np.mean(telling < 0)) if len(telling) >= _FEWEST_TELLING else 0.0
    if opposed > 0.8:
        raise InputError(
            f"{pair} seem to count opposite alleles: they do not both name them, and the common "
            f"allele differs at {opposed:.0%} of the markers. Name the alleles with gp-store --map."
        )
    if opposed > 0.2:
        reason = f"{pair} do not both name the counted allele, and the frequencies are opposite"
        journal.report("suspect", "marker", names[agreement < 0], reason)
    journal.choose(f"alleles of {pair}", f"not named at {len(names):,} markers; taken as the same")
