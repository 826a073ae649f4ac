import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

import gpsuite
from tests.reference_pages import pages
from tests.support import ROOT, assert_close, rows, run


def python_examples(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, names)
    return names


def test_generated_pages_are_current():
    for name, text in pages().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run `make reference`"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_layouts_can_be_read_with_h5py_alone():
    data = ROOT / "testdata/simulated/A"
    run(f"gp-store {data}/genotypes.bed -o genotypes.h5")
    run(f"gp-store {data}/records.csv -o records.h5")
    run(f"gp-separate {data}/params.yaml -o result")
    read, genotypes = python_examples("formats.md"), gpsuite.read_genotypes("genotypes.h5")
    centred = np.where(read["calls"] == 3, 0, read["calls"] - genotypes.markers.centre)
    assert_close(centred, genotypes.block())
    assert read["columns"]["id"][0] == read["ids"][0] == "A1"
    assert_close(read["pec"], gpsuite.read_pec("result", "y1"))


def test_the_python_examples():
    shutil.copytree(ROOT / "testdata/simulated", "testdata/simulated")
    assert len(python_examples("python.md")["young"].ids) == 100


def test_the_demo_runs_from_a_wheel_outside_the_checkout(monkeypatch):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()))
    where = subprocess.check_output(
        [sys.executable, "-c", "import gpsuite; print(gpsuite.__file__)"]
    )
    assert b"/site/gpsuite/" in where
    assert b"population:" in subprocess.check_output(["gp-separate", "--example"])
    subprocess.run(["bash", ROOT / "params/demo.sh", "demo"], check=True)
    assert len(rows("demo/young/ebv.tsv")) == 200
