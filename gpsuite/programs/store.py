"""gp-store: genotypes or records into an HDF5 store."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from gpsuite.errors import InputError
from gpsuite.formats import atomic, container, genotype_files, genotype_store, phenotype_store
from gpsuite.formats.call_table import looks_like_calls
from gpsuite.formats.dialect import sniff
from gpsuite.formats.genotype_source import GenotypeSource
from gpsuite.formats.marker_tables import with_map
from gpsuite.formats.numbers import Decimal
from gpsuite.formats.partner_files import is_description
from gpsuite.formats.record_files import read_any_table
from gpsuite.formats.summary_file import FILE_NAME
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.programs.exchange import Exchange

Kind = Literal["genotypes", "records"]


def kind_of(path: Path) -> Kind:
    path = genotype_files.main_file(path)
    if container.is_hdf5(path):
        return "records" if container.format_of(path) == container.PHENOTYPES else "genotypes"
    if path.suffix == ".bed" or genotype_files.is_bed(path) or looks_like_calls(sniff(path)):
        return "genotypes"
    return "records"


@dataclass(frozen=True)
class Import:
    source: Path
    kind: Kind | None = None
    map: Path | None = None
    missing: Sequence[float] = ()
    decimal: Decimal | None = None

    def run(self, output: Path | None) -> None:
        """Without an output the file is only read and counted."""
        journal = Journal()
        kind = self.kind or ("genotypes" if self.map or self.missing else kind_of(self.source))
        journal.choose(f"content of {self.source.name}", kind)
        convert = self._genotypes if kind == "genotypes" else self._records
        if output is None:
            convert(None, journal)
            return
        container.check_replaceable(output, [container.GENOTYPES, container.PHENOTYPES])
        with atomic.new_file(output) as partial:
            convert(partial, journal)

    def _genotypes(self, output: Path | None, journal: Journal) -> None:
        def write(source: GenotypeSource) -> None:
            markers = with_map(self.map, source.markers, journal) if self.map else source.markers
            if output is None:
                count = _counted(source.blocks)
            else:
                count = genotype_store.write_store(output, markers, source.blocks)
            journal.count("individuals", count)
            journal.count("markers", len(markers))

        genotype_files.stream_genotypes(self.source, write, journal, self.missing)

    def _records(self, output: Path | None, journal: Journal) -> None:
        if self.map or self.missing:
            raise InputError(
                "--map and --missing are for genotypes; records use the key `missing`."
            )
        table = read_any_table(self.source, (), journal)
        journal.count("rows", len(table))
        journal.count("columns", len(table.names))
        if output is not None:
            stated = self.decimal or table.stated_decimal
            phenotype_store.write_store(output, replace(table, stated_decimal=stated))


def _counted(blocks: Iterable[Genotypes]) -> int:
    return sum(len(block.ids) for block in blocks)


def is_summary(path: Path) -> bool:
    """Or a result, or a partner's description of one."""
    if (path / FILE_NAME).exists():  # comes before PLINK files of the same name
        return True
    path = genotype_files.main_file(path)
    return path.is_dir() or is_description(path) or container.format_of(path) == container.SUMMARY


def job_for(source: Path, options: Mapping[str, Any]) -> Import | Exchange:
    job, what = (Exchange, "a summary") if is_summary(source) else (Import, "genotypes or records")
    if wrong := sorted(options.keys() - {field.name for field in fields(job)}):
        raise InputError(
            f"--{wrong[0].replace('_', '-')} does not apply to {source}, which holds {what}."
        )
    return job(source, **options)
