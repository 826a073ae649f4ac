"""Tables with a row per marker: maps and weights."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.formats import text
from gpsuite.formats.genotype_source import are_numbered, check_marker_names
from gpsuite.formats.positional import read_fields
from gpsuite.formats.table import Table, read_table
from gpsuite.model.alignment import align
from gpsuite.model.journal import Journal
from gpsuite.model.labels import is_missing, positions
from gpsuite.model.markers import UNKNOWN_POSITION, Markers

_MAP_COLUMNS = ("chromosome", "position", "allele", "other_allele")


_ROLES = {
    "marker": "marker markers markername snp snps snpid snpname rs rsid locus loci variant variantid",
    "chromosome": "chromosome chrom chr",
    "position": "position pos bp",
    "allele": "allele counted countedallele a1",
    "other_allele": "otherallele a2",
    "alleles": "alleles",
    "other": "cm strand ref alt",
}


def role_of(name: str) -> str:
    """What a column says about a marker, under any of its usual names; empty if nothing."""
    plain = re.sub("[^a-z0-9]", "", name.casefold())
    return next((role for role, names in _ROLES.items() if plain in names.split()), "")


def _marker_table(path: Path, journal: Journal) -> Table:
    if (
        (first := text.first_lines(path)[0].split())[:3]
        and len(first) in (3, 4)
        and all(map(str.isdigit, first[:3]))
    ):
        table = read_fields(path, [4 if len(first) == 4 else 1, 2, 3], journal)  # BLUPF90's chrinfo
        return replace(
            table, names=["marker" if len(first) == 4 else "number", "chromosome", "position"]
        )
    table = read_table(path, ["marker", "snp_id", "weight", "frequency", *_MAP_COLUMNS])
    journal.read(path)
    names = [
        n if table.has(role_of(n)) or role_of(n) in ("", "other") else role_of(n)
        for n in table.names
    ]
    return replace(table, names=names)


def _rows_of(path: Path, markers: Markers, journal: Journal) -> tuple[Table, np.ndarray]:
    table = _marker_table(path, journal)
    if are_numbered(markers) and len(table) == len(markers) and not table.holds(0, markers.name):
        return table, np.arange(len(table))
    if are_numbered(markers) and not (table.has("marker") and table.holds("marker", markers.name)):
        raise InputError(
            f"{path} has {len(table):,} rows, for {len(markers):,} markers without names."
        )
    names = table.texts("marker")
    check_marker_names(path, names)
    rows = positions(markers.name, names)
    if (rows < 0).any():
        absent = markers.name[rows < 0]
        raise InputError(f"{path} lacks {len(absent):,} marker(s): {some(absent)}. List every one.")
    return table, rows


def read_marker_weights(path: Path, markers: Markers, journal: Journal) -> np.ndarray:
    table, rows = _rows_of(path, markers, journal)
    weights = table.numbers("weight")[rows]
    if len(bad := np.flatnonzero(~(weights >= 0))):
        raise table.fault(rows[bad[0]], "weight", "a weight must be zero or positive.")
    if not weights.any():
        raise InputError(f"{path} gives every marker the weight zero.")
    return weights


def read_frequencies(source: float | Path, markers: Markers, journal: Journal) -> np.ndarray:
    """Of the counted alleles. The table's `allele`, if it has one, says whose frequency it gives."""
    if not isinstance(source, Path):
        return np.full(len(markers), source)
    table, rows = _rows_of(source, markers, journal)
    frequency = table.numbers("frequency")[rows]
    if len(bad := np.flatnonzero(~((frequency >= 0) & (frequency <= 1)))):
        raise table.fault(rows[bad[0]], "frequency", "a frequency must lie from 0 to 1.")
    if not table.has("allele"):
        return frequency
    alleles = table.texts("allele")[rows]
    named = replace(Markers.named(markers.name), allele=np.where(is_missing(alleles), "", alleles))
    sign = align(named, markers, (source.name, "the genotypes"), journal).sign
    if len(bad := np.flatnonzero(sign == 0)):
        raise table.fault(rows[bad[0]], "allele", "the genotypes do not have this allele.")
    return np.where(sign > 0, frequency, 1.0 - frequency)


def markers_in(table: Table, names: str | int) -> Markers:
    """A marker per row, with whichever of the usual columns the table has."""
    known = {}
    for column in filter(table.has, _MAP_COLUMNS):
        if column == "position":
            places = np.nan_to_num(table.numbers(column), nan=UNKNOWN_POSITION)
            if len(bad := np.flatnonzero((places != np.rint(places)) | (abs(places) > 2**62))):
                raise table.fault(
                    bad[0], column, "a position is a whole number of base pairs, without grouping."
                )
            known[column] = places.astype(np.int64)
        else:
            texts = table.texts(column)
            known[column] = np.where(is_missing(texts) | (texts == "0"), "", texts)
    if table.has("frequency"):
        known["frequency"] = table.numbers("frequency")
    return replace(Markers.named(table.texts(names)), **known)


def with_map(path: Path, markers: Markers, journal: Journal) -> Markers:
    """The markers with whichever of chromosome, position and alleles the map has."""
    table, rows = _rows_of(path, markers, journal)
    listed = markers_in(table, "marker" if table.has("marker") else 0).take(rows)
    known = {column: getattr(listed, column) for column in filter(table.has, _MAP_COLUMNS)}
    if are_numbered(markers) and table.has("marker"):
        check_marker_names(path, listed.name)
        known["name"] = listed.name
    if not known:
        raise InputError(f"{path} needs one or more of the columns {', '.join(_MAP_COLUMNS)}.")
    for column in ("allele", "other_allele"):
        old = getattr(markers, column)
        if column in known and (clash := (old != "") & (old != known[column])).any():
            raise InputError(
                f"{path} names other alleles than the genotype file at {some(markers.name[clash])}. "
                "Remove its allele columns."
            )
    return replace(markers, **known)
