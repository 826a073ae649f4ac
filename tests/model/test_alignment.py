from dataclasses import replace

import numpy as np
import pytest

from gpsuite.errors import InputError
from gpsuite.model.alignment import align
from gpsuite.model.journal import Journal
from gpsuite.model.labels import labels
from gpsuite.model.markers import Markers


def markers(pairs, frequency=np.nan):
    first, second = (labels(pair[k].strip("-") for pair in pairs) for k in range(2))
    named = Markers.named(labels(f"m{k}" for k in range(len(pairs))))
    return replace(named, allele=first, other_allele=second).with_frequency(
        np.full(len(pairs), frequency)
    )


def signs(source, target):
    return align(source, target, ("ours", "theirs"), Journal()).sign.tolist()


@pytest.mark.parametrize(
    ("ours", "theirs", "sign"),
    [("AG", "AG", 1), ("ag", "GA", -1), ("TC", "AG", 1), ("CT", "AG", -1), ("AC", "AG", 0),
     ("AT", "TA", -1), ("-G", "AG", 1), ("-A", "AG", -1), ("--", "AG", 1), ("AB", "BA", -1),
     ("12", "AG", 0), ("AB", "TG", 0)],
)  # fmt: skip
def test_one_marker(ours, theirs, sign):
    assert signs(markers([ours]), markers([theirs])) == [sign]


def test_palindromes_survive_a_strand_difference_only_if_frequencies_vouch_for_them():
    ours, theirs = ["TC"] + ["AT"] * 30, ["AG"] + ["AT"] * 30
    assert signs(markers(ours), markers(theirs)) == [1] + [0] * 30
    assert signs(markers(ours, 0.2), markers(theirs, 0.2)) == [1] * 31
    assert signs(markers(ours, 0.2), markers(theirs, [0.2] * 16 + [0.8] * 15)) == [1] + [0] * 30


def test_unnamed_alleles_with_opposite_frequencies_are_refused():
    with pytest.raises(InputError, match="opposite alleles"):
        signs(markers(["--"] * 30, 0.2), markers(["AG"] * 30, 0.8))
