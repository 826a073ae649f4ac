"""A symmetric matrix as lines `id id value`: one triangle, with or without a header."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

from gpsuite.errors import InputError, some
from gpsuite.formats.dialect import sniff
from gpsuite.formats.table import read_rows
from gpsuite.model.journal import Journal
from gpsuite.model.labels import Factor
from gpsuite.model.supplied_matrix import SuppliedMatrix


def read_matrix(path: Path, is_inverse: bool, journal: Journal) -> SuppliedMatrix:
    dialect = sniff(path)
    if len(dialect.names) != 3:
        raise InputError(
            f"{path} must have lines `id id value`; it has {len(dialect.names)} columns."
        )
    if not any(c.isalpha() and c not in "eEdD" for c in dialect.names[2]):
        dialect = replace(dialect, header_line=dialect.header_line - 1, names=["id", "id", "value"])
    table = read_rows(path, dialect)
    journal.read(path)
    ids, values = Factor.of(pa.concat_arrays(table.columns[:2])), table.numbers(2)
    if np.isnan(values).any():
        raise table.fault(int(np.argmax(np.isnan(values))), 2, "the value is missing.")
    size, (low, high) = len(ids.levels), np.sort(ids.codes.reshape(2, -1), axis=0).astype(np.int64)
    _, first, entry = np.unique(high * size + low, return_index=True, return_inverse=True)
    if len(
        clash := np.flatnonzero(~np.isclose(values, values[first[entry]], rtol=1e-6, atol=1e-12))
    ):
        earlier = table.lines[first[entry[clash[0]]]]
        raise table.fault(clash[0], 2, f"line {earlier} has another value for the same pair.")
    lower = sparse.csr_array((values[first], (high[first], low[first])), shape=(size, size))
    if (bad := lower.diagonal() <= 0).any():
        raise InputError(f"{path} has no positive diagonal for {some(ids.levels[bad])}.")
    entries = sparse.csr_array(lower + sparse.tril(lower, -1).T)
    return SuppliedMatrix(str(path), ids.levels, entries, is_inverse)
