"""Reading genotypes from a file of any format, recognised by its content."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from gpsuite import progress, ranks
from gpsuite.errors import InputError
from gpsuite.formats import container, genotype_store, text
from gpsuite.formats.dialect import sniff
from gpsuite.formats.genotype_readers import (
    blupf90_snp,
    call_table,
    final_report,
    letter_rows,
    marker_rows,
    plink,
    vcf,
)
from gpsuite.formats.genotype_shares import read_shares
from gpsuite.formats.genotype_source import GenotypeSource, if_distinct
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.numerics import memory
from gpsuite.numerics.gapped_matrices import stacked

Value = TypeVar("Value")
Rows = Literal["individuals", "markers"]


def main_file(path: Path) -> Path:
    """PLINK's users name a set by its prefix, or by any of its three files."""
    if path.suffix in (".bim", ".fam"):
        return path.with_suffix(".bed")
    bed = path.with_name(path.name + ".bed") if path.name else path
    return bed if not path.is_file() and bed.is_file() else path


def is_bed(path: Path) -> bool:
    return text.first_bytes(path, 2) == plink.MAGIC


@dataclass(frozen=True)
class Reading:
    """What the user says about a file, beyond what its content shows."""

    missing: Sequence[float] = ()
    field: str | None = None
    rows: Rows | None = None


def _own_format(
    path: Path, field: str | None, journal: Journal
) -> Callable[[], GenotypeSource] | None:
    """The reader of a file that is no plain table."""
    if is_bed(path):
        return lambda: plink.open_bed(path, journal)
    if path.suffix == ".bed":
        raise InputError(f"{path} is damaged, or is not a PLINK file: its first bytes are wrong.")
    lines = text.first_lines(path)
    if vcf.is_vcf(lines):
        return lambda: vcf.open_vcf(path, field, journal)
    if final_report.is_final_report(lines):
        return lambda: final_report.open_final_report(path, field, journal)
    if field:
        raise InputError(f"--field is for VCF and FinalReport files, and {path} is neither.")
    if blupf90_snp.is_snp_file(lines):
        return lambda: blupf90_snp.open_snp_file(path)
    if letter_rows.is_ped(lines) or (".ped" in path.suffixes and path.with_suffix(".map").exists()):
        return lambda: letter_rows.open_ped(path, journal)
    return None


def holds_genotypes(path: Path) -> bool:
    if _own_format(path, None, Journal()):
        return True
    tests = call_table.looks_like_calls, marker_rows.has_markers_in_rows, letter_rows.has_letters
    dialect = sniff(path)
    return any(test(dialect) for test in tests)


def stream_genotypes(
    path: Path,
    consume: Callable[[GenotypeSource], Value],
    journal: Journal,
    reading: Reading | None = None,
) -> Value:
    """Hand the file to `consume`, which is called anew if a table reveals its coding late."""
    path, reading = main_file(path), reading or Reading()
    if container.is_hdf5(path):
        with genotype_store.opened(path, journal) as store:
            title = f"genotype store of {'calls' if store.packed else 'dosages'}"
            known = store.dataset.nbytes, if_distinct(store.ids)
            source = GenotypeSource(path, title, store.markers, store.blocks(), *known)
            return _consumed(source, consume, journal)
    journal.read(path)
    if read := _own_format(path, reading.field, journal):
        return _consumed(read(), consume, journal)
    dialect = sniff(path)
    coding = call_table.Coding(missing=(*call_table.MISSING_CODES, *reading.missing))
    if reading.rows == "markers" or (not reading.rows and marker_rows.has_markers_in_rows(dialect)):
        return _consumed(
            marker_rows.open_marker_rows(path, dialect, coding.missing, journal), consume, journal
        )
    if letter_rows.has_letters(dialect):
        return _consumed(letter_rows.open_letter_table(path, dialect, journal), consume, journal)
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
    blocks = source.blocks if source.ids is not None else _each_once(source, journal)
    value = consume(replace(source, blocks=_counted(source.path, blocks)))
    journal.choose(f"format of {source.path.name}", source.format)
    return value


def _counted(path: Path, blocks: Iterator[Genotypes]) -> Iterator[Genotypes]:
    count = 0
    with progress.task(f"reading {path.name}") as advance:
        for block in blocks:
            yield block
            advance(f"{(count := count + len(block.ids)):,} individuals")
    if not count:
        raise InputError(f"{path} has no individuals.")


def _each_once(source: GenotypeSource, journal: Journal) -> Iterator[Genotypes]:
    """An ID may repeat only with the same calls."""
    seen: dict[str, int] = {}
    again = []
    for block in source.blocks:
        fresh, hashes = [], block.calls.row_hashes().tolist()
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
    journal.report("dropped", "genotype", again, f"listed again in {source.path.name}, the same")


def read_genotypes(path: Path, journal: Journal) -> Genotypes:
    """All of a file, centred by its own allele frequencies."""

    def gather(source: GenotypeSource) -> Genotypes:
        ids, parts = [], []
        memory.require(source.size, f"Holding {path}", "Several MPI ranks would share it.")
        for block in source.blocks:
            ids.append(block.ids)
            parts.append(block.calls)
            memory.require(0, f"Reading {path}")
        return Genotypes(np.concatenate(ids), source.markers, stacked(parts))

    genotypes = (
        read_shares(main_file(path), journal)
        if ranks.count() > 1
        else stream_genotypes(path, gather, journal)
    )
    return genotypes.centred_at(np.clip(genotypes.observed_frequency(), 0.0, 1.0))
