"""The records that a model needs, from a table or a phenotype store."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpsuite.errors import InputError
from gpsuite.formats import container, phenotype_store, positional
from gpsuite.formats.table import Table, read_table
from gpsuite.model.journal import Journal
from gpsuite.model.labels import Factor, labels
from gpsuite.model.parameters import Parameters
from gpsuite.model.records import Records, split_by, usable

_USUAL_CODES = (-9.0, -99.0, -999.0, -9999.0, -99999.0)


def read_any_table(path: Path, expected: Sequence[str], journal: Journal) -> Table:
    if container.is_hdf5(path):
        return phenotype_store.read_store(path, journal)
    table = read_table(path, expected)
    journal.read(path)
    return table


def read_records(parameters: Parameters, journal: Journal) -> Records:
    assert parameters.data is not None
    if parameters.positional:
        table = positional.read_data(parameters, journal)
    else:
        table = read_any_table(parameters.data, [parameters.id or "", *parameters.traits], journal)
    table = replace(table, stated_decimal=parameters.decimal or table.stated_decimal)
    journal.count("rows of data", len(table))
    # A covariate or a class may well be 0, even where 0 marks a missing trait.
    codes = [
        code for code in parameters.missing if code.strip("+-0.") and not parameters.positional
    ]
    ids = (
        table.factor(parameters.id)
        if parameters.id
        else Factor(labels(["record"]), np.zeros(len(table), np.int32))
    )
    crossed = [term.cross for term in parameters.terms if term.cross]
    crossed += [parameters.by.column] if parameters.by else []
    classes = {
        name: ids
        if parameters.id and table.index(name) == table.index(parameters.id)
        else _classes(table, name, codes)
        for name in dict.fromkeys(crossed)
    }
    covariates = {term.cov: table.numbers(term.cov, codes) for term in parameters.terms if term.cov}
    values = np.column_stack(
        [table.numbers(name, parameters.missing) for name in parameters.traits]
    )
    weights = _weights(table, parameters.weight, codes)
    records = Records(
        table.source,
        table.lines,
        ids,
        tuple(parameters.traits),
        values,
        weights,
        classes,
        covariates,
    )
    for name, column in (*zip(parameters.traits, values.T, strict=True), *covariates.items()):
        _report_likely_codes(records, name, column, journal)
    if parameters.by:
        records = split_by(records, parameters, journal)
    records = usable(records, parameters, journal)
    if not len(records):
        raise InputError(f"{table.source} has no usable record of {', '.join(parameters.traits)}.")
    return records


def _classes(table: Table, name: str, missing: list[str]) -> Factor:
    factor = table.factor(name)
    return Factor(np.where(np.isin(factor.levels, missing), "", factor.levels), factor.codes)


def _weights(table: Table, column: str | None, missing: list[str]) -> np.ndarray:
    if column is None:
        return np.ones(len(table))
    weights = table.numbers(column, missing)
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise table.fault(row, column, f"the weight {weights[row]:g} is negative.")
    return weights


def _report_likely_codes(records: Records, name: str, values: np.ndarray, journal: Journal) -> None:
    coded = np.isin(values, _USUAL_CODES)
    others = values[~coded & ~np.isnan(values)]
    if coded.any() and len(others):
        rows = np.flatnonzero(coded & (values < others.min() - others.std()))
        reason = f"'{name}' looks like a code for a missing value; if so, name it under `missing`"
        records.report("suspect", rows, reason, journal)
