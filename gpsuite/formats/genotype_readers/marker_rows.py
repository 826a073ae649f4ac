"""Tables with a marker a row and an individual a column, HapMap among them."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from gpsuite.errors import InputError
from gpsuite.formats import text
from gpsuite.formats.dialect import Dialect, filled_width, split_line
from gpsuite.formats.genotype_readers import letters
from gpsuite.formats.genotype_readers.call_table import is_call, not_a_call, value_of
from gpsuite.formats.genotype_readers.spool import MarkerRow, position_of, transposed
from gpsuite.formats.genotype_source import GenotypeSource
from gpsuite.formats.marker_tables import role_of
from gpsuite.formats.table import fitted_row
from gpsuite.model.journal import Journal
from gpsuite.model.labels import is_missing, labels

_HAPMAP_COLUMNS = 11


def _layout(dialect: Dialect) -> tuple[dict[str, int], int]:
    """The columns that describe a marker, and the first of the individuals."""
    roles = [role_of(name) for name in dialect.names[:_HAPMAP_COLUMNS]]
    if roles[:4] == ["marker", "alleles", "chromosome", "position"] and roles[4:5] == ["other"]:
        first = _HAPMAP_COLUMNS
    else:
        first = next((k for k, role in enumerate(roles) if k and not role), len(roles))
    known = {role: k for k, role in reversed(list(enumerate(roles[:first]))) if role}
    return {"marker": 0} | known, first


def _sample_cells(dialect: Dialect) -> list[str]:
    first = _layout(dialect)[1]
    return [cell for row in dialect.sample[:50] for cell in row[first : first + 500]]


def has_markers_in_rows(dialect: Dialect) -> bool:
    named = [role_of(name) for name in dialect.names[: _layout(dialect)[1]]]
    cells = _sample_cells(dialect)
    calls = sum(is_call(cell) or bool(letters.alleles_of(cell)) for cell in cells) > len(cells) / 2
    return calls and ("marker" in named or {"chromosome", "position"} <= set(named))


def open_marker_rows(
    path: Path, dialect: Dialect, missing: Sequence[float], journal: Journal
) -> GenotypeSource:
    first = _layout(dialect)[1]
    ids = labels(dialect.names[first : filled_width(dialect.names)])
    format = "HapMap" if first == _HAPMAP_COLUMNS else "table with markers in rows"
    return transposed(path, format, ids, _rows(path, dialect, len(ids), missing, journal))


def _rows(
    path: Path, dialect: Dialect, count: int, missing: Sequence[float], journal: Journal
) -> Iterator[MarkerRow]:
    (columns, first), multiple = _layout(dialect), []
    lettered = first == _HAPMAP_COLUMNS or letters.are_letters(_sample_cells(dialect))
    for line, data in islice(enumerate(text.lines(path), 1), dialect.header_line, None):
        if not any(row := split_line(data.decode(), dialect.delimiter)):
            continue
        row = fitted_row(path, line, row, dialect)
        about = labels(row[k] for k in columns.values())
        cell = dict(zip(columns, np.where(is_missing(about), "", about), strict=True)).get
        name, where = row[columns["marker"]], f"line {line}, marker {row[columns['marker']]}"
        texts, which = letters.distinct(pa.array(row[first : first + count]))
        alleles: tuple[str, str] | None = cell("allele", ""), cell("other_allele", "")
        if lettered:
            stated = (
                cell("alleles", "").upper().split("/") if "alleles" in columns else alleles or ()
            )
            alleles, values = _counted(path, where, texts, stated)
        else:
            values = [_number(path, where, each, missing) for each in texts]
        if alleles is None:
            multiple.append(name)
            continue
        place = cell("chromosome", ""), position_of(cell("position", ""))
        yield MarkerRow(name, *place, *alleles, np.array(values)[which])
    journal.report("dropped", "marker", multiple, "multi-allelic")


def _number(path: Path, where: str, cell: str, missing: Sequence[float]) -> float:
    value = value_of(cell)
    if value is None or (abs(value - 0.5) > 1.505 and value not in missing):
        raise not_a_call(path, where, cell)
    return np.nan if value in missing else value


def _counted(
    path: Path, where: str, texts: list[str], stated: Sequence[str]
) -> tuple[tuple[str, str] | None, list[float]]:
    pairs = [letters.alleles_of(each, "-" in stated) for each in texts]
    if None in pairs:
        raise InputError(f"{path}, {where}: '{texts[pairs.index(None)]}' is not a pair of alleles.")
    alleles = letters.counted_and_other({allele for pair in pairs for allele in pair or ()}, stated)
    return alleles, [pair.count(alleles[0]) if pair and alleles else np.nan for pair in pairs]
