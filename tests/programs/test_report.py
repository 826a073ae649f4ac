import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import gpsuite
from tests.support import ROOT, Herd, column, refused, rows, run


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.images, self.rows, self._open = set(), {}, [], ""
        self.feed(content)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._open, attributes = tag, dict(attributes)
        assert attributes.get("href", "#").startswith("#") and not any(
            a.startswith("on") for a in attributes
        )
        if tag == "img":
            kind, _, data = attributes["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.images[attributes["alt"]] = ElementTree.fromstring(base64.b64decode(data))
        if tag == "tr":
            self.rows.append([])

    def handle_endtag(self, tag):
        self._open = ""

    def handle_data(self, data):
        if self._open == "td":
            self.rows[-1].append(data)


def test_the_page_shows_the_result_and_its_changes():
    run(f"gp-ssgblup {ROOT}/params/ssgblup.yaml --set genotypes= -o last")
    path = run(f"gp-ssgblup {ROOT}/params/ssgblup.yaml -o now").stdout
    assert run("gp-report - --previous last", stdin=path).stdout == "now-report.html\n"
    page = Page(Path("now-report.html").read_text())
    best = max(rows("now/ebv.tsv", trait="y2"), key=lambda row: float(row["ebv"]))
    assert [best["id"], *(f"{float(best[c]):.4g}" for c in ("ebv", "reliability"))] in page.rows
    now, last = (column(f"{name}/ebv.tsv", "ebv", trait="y1") for name in ("now", "last"))
    assert ["y1", "additive", "400", "0", "0", f"{np.corrcoef(now, last)[0, 1]:.4g}"] in [
        row[:6] for row in page.rows
    ]
    assert ["heritability", "y1", "y1", "0.3"] in page.rows
    assert {
        "Genetic correlations",
        "effect along the genome",
        "Distribution of reliability",
    } <= set(page.images)


def test_markup_in_names_stays_text():
    herd, evil = Herd.made("A", 12, 20), "<script>alert(1)</script>&amp;$\\x$"
    herd.records["id"] = [evil + name for name in herd.records["id"]]
    herd.ids = [evil + name for name in herd.ids]
    herd.records[evil] = herd.records["y"]
    herd.write(traits=[evil, "y"], variances={"genetic": [[2, 1], [1, 2]], "residual": 2})
    run("gp-glssi A.yaml -o out")
    page = Page(gpsuite.report("out"))
    assert "script" not in page.tags and any(row[:1] == [evil + "A3"] for row in page.rows)
    assert any("<script>" in text for text in page.images["Genetic correlations"].itertext())


@pytest.mark.parametrize(
    "program",
    [
        "gp-predict A --genotypes A.bed",
        "gp-compare A A",
        "gp-simulate",
        "gp-store A --export table",
    ],
)
def test_any_result_has_a_report(program):
    Herd.made("A", 12, 20)
    run("gp-separate A.yaml -o A")
    run(f"{program} -o out")
    assert f"<h1>out: {program.split()[0]}</h1>" in gpsuite.report("out")


def test_refusals():
    Herd.made("A", 12, 20)
    run("gp-separate A.yaml -o A")
    refused("gp-report A -o A.csv", "not a report")
    refused("gp-report A --trait z", "no trait 'z'")
    refused("gp-report nothing", "not a gpsuite result")
