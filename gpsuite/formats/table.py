"""The one table reader. Columns stay text until someone asks for numbers."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from gpsuite.errors import InputError, nearest
from gpsuite.formats import numbers, text
from gpsuite.formats.dialect import DELIMITERS, SPACES, Dialect, filled_width, sniff, split_rows
from gpsuite.model.labels import Factor, to_arrow
from gpsuite.numerics.threads import spans


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    decimal: numbers.Decimal | None  # what the file as a whole shows
    stated_decimal: numbers.Decimal | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def _matching(self, name: str) -> list[int]:
        exact = [k for k, other in enumerate(self.names) if other == name]
        folded = name.casefold()
        return exact or [k for k, n in enumerate(self.names) if n.casefold().lstrip("# ") == folded]

    def has(self, name: str) -> bool:
        return bool(self._matching(name))

    def index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        matches = self._matching(column)
        if not matches:
            several = "," in column and all(self.has(part.strip()) for part in column.split(","))
            hint = f"Write a list as [{column}]." if several else nearest(column, self.names)
            raise InputError(f"{self.source} has no column '{column}'. {hint}")
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns '{column}'. Rename them.")
        return matches[0]

    def texts(self, column: str | int) -> np.ndarray:
        return self.columns[self.index(column)].to_numpy(zero_copy_only=False)

    def holds(self, column: str | int, texts: np.ndarray) -> bool:
        """Whether any of the texts stands in the column."""
        found = pc.is_in(self.columns[self.index(column)], value_set=to_arrow(texts[texts != ""]))
        return bool(pc.any(found).as_py())

    def factor(self, column: str | int) -> Factor:
        return Factor.of(self.columns[self.index(column)])

    def numbers(
        self, column: str | int, missing: Iterable[str] = (), advice: str = ""
    ) -> np.ndarray:
        """NaN where missing. `advice` follows the complaint about a cell of text."""
        at = self.index(column)
        try:
            return numbers.parse(self.columns[at], list(missing), self.stated_decimal, self.decimal)
        except numbers.NumberError as error:
            is_text = any(map(str.isalpha, str(self.columns[at][error.row])))
            raise self.fault(error.row, at, f"{error}{advice * is_text}") from None

    def fault(self, row: int, column: str | int, problem: str) -> InputError:
        name = self.names[self.index(column)]
        return InputError(f"{self.source}, line {self.lines[row]}, column '{name}': {problem}")


def read_table(path: Path, expected: Sequence[str] = ()) -> Table:
    return read_rows(path, sniff(path, expected))


def read_rows(path: Path, dialect: Dialect) -> Table:
    """Everything below the dialect's header line."""
    data, start = text.read_text(path), 0
    for _ in range(dialect.header_line):
        start = data.index(b"\n", start) + 1
    body = data[start:]
    del data
    if not len(table := _rows_of(path, body, dialect)):
        raise InputError(f"{path} has a header but no rows.")
    return table


def row_batches(path: Path, dialect: Dialect) -> Iterator[Table]:
    """The same in bounded memory, for a table without line breaks in its cells."""
    before = 0
    for chunk in text.chunks(path):
        skipped, count = max(0, dialect.header_line - before), chunk.count(b"\n")
        if skipped < count:
            body = chunk.split(b"\n", skipped)[-1]
            if len(table := _rows_of(path, body, replace(dialect, header_line=before + skipped))):
                yield table
        before += count


def _rows_of(path: Path, body: bytes, dialect: Dialect) -> Table:
    columns, lines = _regular(body, dialect.delimiter, len(dialect.names)) or _irregular(
        path, body, dialect
    )
    filled = np.zeros(len(lines), bool)
    for column in columns:
        filled |= pc.binary_length(column).to_numpy() > 0
    if not filled.all():
        columns, lines = [column.filter(filled) for column in columns], lines[filled]
    decimal = numbers.decimal_mark(dialect.sample)
    return Table(str(path), dialect.names, columns, lines + dialect.header_line, decimal)


def _regular(body: bytes, delimiter: str, width: int) -> tuple[list[pa.Array], np.ndarray] | None:
    """Arrow reads the table if each line is a row of the right width."""
    if delimiter == SPACES:
        if b'"' in body:
            return None
        body = body.replace(b"\t", b" ")
        if any(gap in body for gap in (b"  ", b" \n", b"\n ")) or body.startswith(b" "):
            body = b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    elif b'"' in body and re.search(rb'(?m)(^|%s) +"' % re.escape(delimiter).encode(), body):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(body),
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 23),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if table.num_rows != body.count(b"\n") or pc.any(pc.ends_with(columns[-1], "\n")).as_py():
        return None
    return [pc.utf8_trim_whitespace(column) for column in columns], np.arange(1, table.num_rows + 1)


def _irregular(path: Path, body: bytes, dialect: Dialect) -> tuple[list[pa.Array], np.ndarray]:
    width, rows, lines = len(dialect.names), [], []
    source = io.StringIO(body.decode()).readlines()
    for line, row in split_rows(source, dialect.delimiter):
        if not any(row) or (row[0].startswith("#") and len(row) != width):
            continue
        if source[line - 1].count('"') % 2 and any("\n" in field for field in row):
            _check_quote(path, line + dialect.header_line, row, dialect)
        rows.append(fitted_row(path, line + dialect.header_line, row, dialect))
        lines.append(line)
    columns = [
        pa.chunked_array(
            [[row[k] for row in rows[part]] for part in spans(len(rows), 1 << 16)],
            pa.large_string(),
        ).combine_chunks()
        for k in range(width)
    ]
    return columns, np.array(lines, np.int64)


def _check_quote(path: Path, line: int, row: list[str], dialect: Dialect) -> None:
    """A cell may hold line breaks, but a stray quote must not swallow the rows below it."""
    for field in row:
        for inner in field.split("\n")[1:]:
            if inner.count(dialect.delimiter) >= len(dialect.names) - 1:
                raise InputError(f"{path}, line {line}: a quotation mark opens and does not close.")


def fitted_row(path: Path, line: int, row: list[str], dialect: Dialect) -> list[str]:
    """The row at the header's width. Only empty fields may be added or cut."""
    width = len(dialect.names)
    if len(row) >= filled_width(dialect.names) and filled_width(row) <= width:
        return row[:width] + [""] * (width - len(row))
    remedy = "Write NA for a missing value."
    if len(row) > width:
        remedy = "Put quotes around a value that holds the delimiter, such as a decimal comma."
    raise InputError(
        f"{path}, line {line}: {len(row)} fields separated by {DELIMITERS[dialect.delimiter]}, but "
        f"the header on line {dialect.header_line} has {width}. {remedy}"
    )
