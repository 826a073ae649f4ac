"""Tables with a row per marker: maps and weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.formats.genotype_source import check_marker_names
from gpsuite.formats.table import Table, read_table
from gpsuite.model.alignment import align
from gpsuite.model.journal import Journal
from gpsuite.model.labels import is_missing, positions
from gpsuite.model.markers import UNKNOWN_POSITION, Markers

_MAP_COLUMNS = ("chromosome", "position", "allele", "other_allele")


def _rows_of(path: Path, markers: Markers, journal: Journal) -> tuple[Table, np.ndarray]:
    table = read_table(path, ["marker", "weight", "frequency", *_MAP_COLUMNS])
    journal.read(path)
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
            known[column] = np.nan_to_num(table.numbers(column), nan=UNKNOWN_POSITION).astype(
                np.int64
            )
        else:
            texts = table.texts(column)
            known[column] = np.where(is_missing(texts), "", texts)
    if table.has("frequency"):
        known["frequency"] = table.numbers("frequency")
    return replace(Markers.named(table.texts(names)), **known)


def with_map(path: Path, markers: Markers, journal: Journal) -> Markers:
    """The markers with whichever of chromosome, position and alleles the map has."""
    table, rows = _rows_of(path, markers, journal)
    listed = markers_in(table, "marker").take(rows)
    known = {column: getattr(listed, column) for column in filter(table.has, _MAP_COLUMNS)}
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
