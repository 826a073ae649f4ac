"""Calls written as alleles, such as AG, A/G or R."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpsuite.model.labels import MISSING_WORDS

MISSING_ALLELES = ("0", "N", "-", ".", "?", "")
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_IUPAC["H"] = "AB"  # as in mapping populations; IUPAC's three bases are no call
_PAIR = re.compile(r"([A-DGINT+.?0-])[/|:_ ]?([A-DGINT+.?0-])")


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different texts, and for each cell the number of its own."""
    coded = pc.dictionary_encode(cells)
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


@lru_cache(4096)
def alleles_of(cell: str, gaps: bool = False) -> tuple[str, ...] | None:
    """Two alleles, none for a missing call, or None for other text. With `gaps`, - is an allele."""
    if cell.lower() in MISSING_WORDS or cell.upper() == "NC":
        return ()
    cell = cell.upper()
    if gaps and cell == "0":  # TASSEL's heterozygous insertion
        return "+", "-"
    found = _PAIR.fullmatch(_IUPAC.get(cell, cell * 2) if len(cell) == 1 else cell)
    if not found:
        return None
    pair = found.groups()
    return () if any(a in MISSING_ALLELES and not (gaps and a == "-") for a in pair) else pair


def are_letters(cells: Sequence[str]) -> bool:
    pairs = [alleles_of(cell) for cell in cells]
    return any(pairs) and sum(pair is not None for pair in pairs) >= 0.8 * len(pairs)


def counted_and_other(seen: Collection[str], stated: Sequence[str] = ()) -> tuple[str, str] | None:
    """The stated alleles if they cover those seen, else the later in the alphabet first; None for three."""
    if len(stated) == 2 and set(seen) <= set(stated):
        return stated[0], stated[1]
    ordered = [*sorted(seen, reverse=True), "", ""]
    return None if len(seen) > 2 else (ordered[0], ordered[1])
