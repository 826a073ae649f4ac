"""One set of calls, written in each text format from that format's description. G is counted."""

import numpy as np

from tests.support import random_calls

IDS, MARKERS = [f"cow{k}" for k in range(9)], [f"rs_{k}" for k in range(23)]
CALLS = random_calls(np.random.default_rng(3), 9, 23)
CALLS[0] = 1  # so that both alleles are seen


def _cells(calls, *words):
    return [words[3 if np.isnan(call) else int(call)] for call in calls]


def _lines(rows, delimiter):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def _by_marker(header, about, *words, delimiter="\t"):
    rows = ([*about(k, name), *_cells(CALLS[:, k], *words)] for k, name in enumerate(MARKERS))
    return _lines([[*header, *IDS], *rows], delimiter)


def _by_individual(header, about, *words, delimiter=" "):
    rows = [[*about(name), *_cells(calls, *words)] for name, calls in zip(IDS, CALLS, strict=True)]
    return _lines([header, *rows] if header else rows, delimiter)


def _vcf(format, *words):
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    return "##fileformat=VCFv4.3\n" + _by_marker(
        header, lambda k, m: [1, k + 1, m, "A", "G", ".", "PASS", ".", format], *words
    )


def _report(order):
    calls = np.array([_cells(row, "A\tA", "G\tA", "G\tG", "-\t-") for row in CALLS])
    rows = ([MARKERS[k], IDS[i], calls[i, k], 0.9] for i, k in sorted(np.ndindex(9, 23), key=order))
    header = ["SNP Name", "Sample ID", "Allele1 - Top", "Allele2 - Top", "GC Score"]
    return "[Header]\nNum SNPs\t23\n[Data]\n" + _lines([header, *rows], "\t")


def _family(name):
    return ["F", name, 0, 0, 2, -9]


_HAPMAP = "rs#,alleles,chrom,pos,strand,assembly#,center,protLSID,assayLSID,panelLSID,QCcode"
MAP = _lines(([1, name, 0, k + 1] for k, name in enumerate(MARKERS)), "\t")
TEXTS = {
    "vcf": _vcf("GT", "0/0", "1|0", "1/1", "./."),
    "vcf with more fields": _vcf("GT:DP", "0|0:9", "0/1", "1:3", "./1:0"),
    "vcf of dosages": _vcf("GP:DS", "1,0,0:0", "0,1,0:1.00", "0,0,1:2", "."),
    "hapmap": _by_marker(
        _HAPMAP.split(","),
        lambda k, m: [m, "G/A", 1, k + 1, "+", *["NA"] * 6],
        "AA",
        "AG",
        "GG",
        "NN",
    ),
    "hapmap of one letter": _by_marker(
        _HAPMAP.split(","), lambda k, m: [m, "G/A", 1, k + 1, "+", *["NA"] * 6], *"ARGN"
    ),
    "markers in rows": _by_marker(
        ["SNP", "Chr", "Pos"], lambda k, m: [m, 1, k + 1], 0, 1, 2, "NA", delimiter=","
    ),
    "markers in rows from -1": _by_marker(
        ["marker"], lambda k, m: [m], -1, 0, 1, "", delimiter=";"
    ),
    "ped": _by_individual(None, _family, "A A", "G A", "G G", "0 0"),
    "compound ped": _by_individual(None, _family, "AA", "GA", "GG", "00"),
    "raw": _by_individual(
        ["FID IID PAT MAT SEX PHENOTYPE", *(f"{m}_G" for m in MARKERS)], _family, 0, 1, 2, "NA"
    ),
    "raw with dominance": _by_individual(
        ["FID IID PAT MAT SEX PHENOTYPE", *(f"{m}_G(/A) {m}_HET" for m in MARKERS)],
        _family,
        "0 0",
        "1 1",
        "2 0",
        "NA NA",
    ),
    "letters": _by_individual(
        ["line", *MARKERS], lambda name: [name], "A/A", "A/G", "G/G", "NA", delimiter=","
    ),
    "report by sample": _report(lambda at: at),
    "report by marker": _report(lambda at: at[::-1]),
    "report as a matrix": "[Header]\n[Data]\n"
    + _by_marker([""], lambda k, m: [m], "AA", "AG", "GG", "--"),
    "blupf90": _by_individual(None, lambda name: [f" {name}  "], *"0125", delimiter=""),
    "blupf90 dosages": _by_individual(
        None, lambda name: [f"{name} "], "0.00", "1.00", "2.00", "5.00", delimiter=""
    ),
}
