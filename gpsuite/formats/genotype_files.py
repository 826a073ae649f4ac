"""Reading genotypes from a file of any format, recognised by its content."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from gpsuite import progress
from gpsuite.errors import InputError
from gpsuite.formats import call_table, container, genotype_store, plink, text
from gpsuite.formats.dialect import sniff
from gpsuite.formats.genotype_source import GenotypeSource
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.numerics import memory
from gpsuite.numerics.gapped_matrices import stacked

Value = TypeVar("Value")


def main_file(path: Path) -> Path:
    """PLINK's users name a set by its prefix, or by any of its three files."""
    if path.suffix in (".bim", ".fam"):
        return path.with_suffix(".bed")
    bed = path.with_name(path.name + ".bed") if path.name else path
    return bed if not path.is_file() and bed.is_file() else path


def is_bed(path: Path) -> bool:
    return text.first_bytes(path, 2) == plink.MAGIC


def stream_genotypes(
    path: Path,
    consume: Callable[[GenotypeSource], Value],
    journal: Journal,
    missing: Sequence[float] = (),
) -> Value:
    """Hand the file to `consume`, which is called anew if a table reveals its coding late."""
    path = main_file(path)
    if container.is_hdf5(path):
        with container.opened(path, container.GENOTYPES, journal) as file:
            return _consumed(genotype_store.open_store(path, file), consume, journal)
    if is_bed(path):
        return _consumed(plink.open_bed(path, journal), consume, journal)
    if path.suffix == ".bed":
        raise InputError(f"{path} is damaged, or is not a PLINK file: its first bytes are wrong.")
    journal.read(path)
    dialect = sniff(path)
    coding = call_table.Coding(missing=(*call_table.MISSING_CODES, *missing))
    while True:
        findings = len(journal.findings)
        try:
            return _consumed(call_table.open_call_table(path, dialect, coding), consume, journal)
        except call_table.CodingChanged as change:
            coding = change.coding
            del journal.findings[findings:]


def _consumed(
    source: GenotypeSource, consume: Callable[[GenotypeSource], Value], journal: Journal
) -> Value:
    value = consume(replace(source, blocks=_each_once(source, journal)))
    journal.choose(f"format of {source.path.name}", source.format)
    return value


def _each_once(source: GenotypeSource, journal: Journal) -> Iterator[Genotypes]:
    """An ID may repeat only with the same calls."""
    seen: dict[str, int] = {}
    again = []
    with progress.task(f"reading {source.path.name}") as advance:
        for block in source.blocks:
            fresh = []
            hashes = block.calls.row_hashes().tolist()
            for row, (name, digest) in enumerate(zip(block.ids, hashes, strict=True)):
                if name not in seen:
                    seen[name] = digest
                    fresh.append(row)
                elif seen[name] == digest:
                    again.append(name)
                else:
                    raise InputError(
                        f"{source.path} has two different genotypes for {name}. Remove one, or "
                        "give each individual its own ID."
                    )
            if fresh:
                yield block.take(np.array(fresh))
            advance(f"{len(seen):,} individuals")
    if not seen:
        raise InputError(f"{source.path} has no individuals.")
    journal.report("dropped", "genotype", again, f"listed again in {source.path.name}, the same")


def read_genotypes(path: Path, journal: Journal) -> Genotypes:
    """All of a file, centred by its own allele frequencies."""

    def gather(source: GenotypeSource) -> Genotypes:
        ids, parts = [], []
        for block in source.blocks:
            ids.append(block.ids)
            parts.append(block.calls)
            memory.require(0, f"Reading {path}")
        return Genotypes(np.concatenate(ids), source.markers, stacked(parts))

    genotypes = stream_genotypes(path, gather, journal)
    return genotypes.centred_at(np.clip(genotypes.observed_frequency(), 0.0, 1.0))
