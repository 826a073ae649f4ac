"""VCF 4.x, plain or compressed. The counted allele is ALT."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpsuite.errors import InputError
from gpsuite.formats import text
from gpsuite.formats.genotype_readers.letters import distinct
from gpsuite.formats.genotype_readers.spool import MarkerRow, position_of, transposed
from gpsuite.formats.genotype_source import GenotypeSource
from gpsuite.model.journal import Journal
from gpsuite.model.labels import labels

_FIXED = 9  # CHROM POS ID REF ALT QUAL FILTER INFO FORMAT


def is_vcf(lines: list[str]) -> bool:
    return lines[0].lstrip('"').startswith(("##fileformat=VCF", "#CHROM"))


def open_vcf(path: Path, field: str | None, journal: Journal) -> GenotypeSource:
    if field not in (None, "GT", "DS"):
        raise InputError(f"--field must be GT or DS for a VCF, not {field}.")
    lines = (
        (k, line.decode().rstrip()) for k, line in enumerate(text.lines(path), 1) if line.strip()
    )
    header = next((line for _, line in lines if not line.lstrip('"').startswith("##")), "").split(
        "\t"
    )
    if header[0] != "#CHROM" or len(header) <= _FIXED:
        raise InputError(
            f"{path} needs the line #CHROM, with tabs between its fields and with samples."
        )
    ids = labels(name.strip() for name in header[_FIXED:])
    return transposed(path, "VCF", ids, _sites(path, lines, len(ids), field, journal))


def _sites(
    path: Path, lines: Iterator[tuple[int, str]], count: int, field: str | None, journal: Journal
) -> Iterator[MarkerRow]:
    multiple, filtered, unnamed = [], [], set()
    for number, line in lines:
        if (found := line.count("\t") + 1) != _FIXED + count:
            raise InputError(
                f"{path}, line {number}: {found} fields, but the header has {_FIXED + count}."
            )
        chromosome, position, name, ref, alt, _, passed, _, format, samples = line.split(
            "\t", _FIXED
        )
        if name == ".":
            name = f"{chromosome}:{position}"
            name += f":{ref}:{alt}" if name in unnamed else ""
            unnamed.add(name)
        if "," in alt:
            multiple.append(name)
            continue
        filtered += [] if passed in ("PASS", ".") else [name]
        keys = format.split(":")
        field = field or ("GT" if "GT" in keys else "DS")
        try:
            values = _values(samples, keys, field)
        except ValueError as error:
            raise InputError(f"{path}, line {number}, marker {name}: {error}.") from None
        yield MarkerRow(name, chromosome, position_of(position), alt.strip("."), ref, values)
    journal.choose(f"field of {path.name}", field or "none")
    journal.report(
        "dropped", "marker", multiple, "multi-allelic; bcftools norm -m- splits such sites"
    )
    journal.report("suspect", "marker", filtered, "its FILTER is not PASS")


def _values(samples: str, keys: list[str], field: str) -> np.ndarray:
    if field not in keys:
        raise ValueError(f"FORMAT has no {field}")
    cells = pc.split_pattern(pa.array([samples]), "\t").values
    if len(keys) > 1:  # trailing fields may be left out
        pattern = f"^(?:[^:]*:){{{keys.index(field)}}}(?P<value>[^:]*)"
        cells = pc.struct_field(pc.extract_regex(cells, pattern), 0).fill_null(".")
    texts, which = distinct(cells)
    return np.array([(_call if field == "GT" else _dosage)(each.strip()) for each in texts])[which]


def _call(cell: str) -> float:
    """Any ploidy counts on the diploid scale. A half-missing call is missing."""
    alleles = re.split("[/|]", cell.lstrip("/|"))
    if not set(alleles) <= {"0", "1", "."}:
        raise ValueError(f"'{cell}' is not a genotype of a site with two alleles")
    return np.nan if "." in alleles else 2.0 * alleles.count("1") / len(alleles)


def _dosage(cell: str) -> float:
    if cell in (".", ""):
        return np.nan
    if not re.fullmatch(r"\d*\.?\d+([eE][-+]?\d+)?", cell, re.ASCII) or float(cell) > 2.005:
        raise ValueError(f"'{cell}' is not a dosage from 0 to 2")
    return float(cell)
