import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

import gpsuite
from tests.reference_pages import pages
from tests.support import ROOT, assert_close, column, component, rows, run


def python_examples(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, names)
    return names


def run_shell_examples(page, skip=0):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    subprocess.run(["bash", "-e", "-c", "".join(blocks[skip:])], check=True)


def agreement(folder, name="correlation"):
    return column(f"{folder}/comparison.tsv", name)


def test_the_readme():
    run_shell_examples("README.md", skip=1)
    assert len(rows("young/ebv.tsv")) == 200


def test_the_dairy_tutorial():
    run_shell_examples("docs/tutorial-dairy.md")
    assert abs(component("estimates", "heritability") - 0.3) < 0.1
    assert agreement("lr-with-genotypes") > agreement("lr-pedigree-only")
    assert abs(agreement("lr-with-genotypes", "dispersion") - 1) < 0.2


def test_the_plant_tutorial():
    run_shell_examples("docs/tutorial-plants.md")
    assert (agreement("true-together") > agreement("true-alone")).all()
    assert_close(column("exact/ebv.tsv", "ebv"), column("together/ebv.tsv", "ebv"), 1e-3)


def test_the_international_tutorial():
    run_shell_examples("docs/tutorial-international.md")
    assert agreement("true-joint") > agreement("true-A")
    found, errors = (component("international", "genetic_correlation", k) for k in ("value", "se"))
    assert not (1 - found > 3 * errors).any()


def test_generated_pages_are_current():
    for name, text in pages().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run `make reference`"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
            assert anchor in ["", *anchors], f"{page.name} links to {name}#{anchor}"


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
