"""What newcomers do: each is read rightly, reported, or refused with its remedy."""

from pathlib import Path

import numpy as np
import pytest

import gpsuite
from tests.breeding import Breed
from tests.support import Herd, assert_close, column, refused, rows, run, write_calls, write_csv


def reported(folder, words):
    return [row["name"] for row in rows(f"{folder}/qc.tsv") if words in row["reason"]]


def assert_pedigree_is_read(breed, settings=""):
    run(f"gp-ssgblup p.yaml --set genotypes= {settings} -o out")
    assert len(rows("out/ebv.tsv")) == len(breed.ids)
    assert_close(column("out/ebv.tsv", "ebv", breed.ids), breed.blup(breed.A).effects, 1e-6)


@pytest.mark.parametrize(
    "header", ["id sex sire dam", "Sire Dam ID", "born animal father_id mother_id", "cow dam sire"]
)
def test_a_header_says_where_the_parents_are(header):
    breed = Breed.made()
    sires, dams = zip(*breed.parents.values(), strict=True)
    known = {"sex": ["M"] * 70, "bor": [2020] * 70, "sir": sires, "fat": sires}
    known |= {"dam": dams, "mot": dams}
    write_csv("pedigree.csv", {n: known.get(n[:3].lower(), breed.ids) for n in header.split()})
    assert_pedigree_is_read(breed)


def test_a_fam_file_is_a_pedigree():
    breed = Breed.made()
    lines = (f"F {name} {sire} {dam} 1 -9\n" for name, (sire, dam) in breed.parents.items())
    Path("herd.fam").write_text("".join(lines))
    assert_pedigree_is_read(breed, "--set pedigree=herd.fam")


@pytest.mark.parametrize("code", ["-", "*", "Unknown", "NULL", "000000", "0.0"])
def test_words_for_nobody_are_unknown_parents(code):
    assert_pedigree_is_read(Breed.made(unknown=(code,)))
    assert reported("out", "taken as unknown") == [code]


def test_a_code_in_the_pedigree_is_reported_until_it_is_named():
    breed = Breed.made(unknown=("-9",))
    run("gp-ssgblup p.yaml -o out")
    assert reported("out", "one ancestor") == ["-9"]
    assert_pedigree_is_read(breed, "--set missing=[-9,i3]")


def test_likely_slips_in_records_are_reported():
    herd = Herd.made("A", 80, 10)
    run("gp-separate A.yaml -o clean")
    assert not rows("clean/qc.tsv", subject="record") + rows("clean/qc.tsv", subject="effect")
    herd.records["y"][3], herd.records["pen"][9] = 0, "P"
    herd.records = {name: np.append(values, values[7]) for name, values in herd.records.items()}
    herd.write()
    run("gp-separate A.yaml -o out")
    assert reported("out", "code for a missing")[0].endswith(" line 5")
    assert reported("out", "same as an earlier row")[0].endswith(" line 122")
    assert reported("out", "only in case")[0] in "pP"
    herd.records["y"][3] = 5012
    herd.write(fixed={"y": "cross"})
    run("gp-separate A.yaml -o out")
    assert [name[-6:] for name in reported("out", "far from most")] == ["line 5"]
    assert reported("out", "trait itself") == reported("out", "`cov` would") == ["y"]


def test_errors_name_the_remedy():
    herd = Herd.made("A", 20, 30)
    run("gp-glssi A.yaml -o result")
    refused("gp-integrate result result", "no parameter file")
    refused("gp-integrate A.yaml result", "comes from gp-separate")
    refused("gp-separate A.yaml --set phenotypes=A.csv", "Did you mean 'data'")
    refused("gp-separate A.yaml --set traits=y,w", "[y,w]")
    refused("gp-separate A.yaml --set fixed={pen:cross}", "space after the colon")
    refused("gp-separate A.yaml --set fixed.pen=cov", "Levels take `cross`")
    write_calls("turned.csv", herd.markers, herd.ids, herd.calls.T)
    for program in ("separate", "ssgblup"):
        refused(f"gp-{program} A.yaml --set genotypes=turned.csv", "--rows markers")
    refused("gp-predict result --genotypes turned.csv", "It has A0", "same names")


def test_replacing_a_store_says_who_is_lost():
    Herd.made("A", 5, 30), Herd.made("B", 4, 30)
    assert "warning" not in run("gp-store A.bed -o herd.h5").stderr
    assert "warning" not in run("gp-store A.bed -o herd.h5").stderr
    assert "dropped 5 individuals" in run("gp-store B.bed -o herd.h5").stderr
    assert "--export" in run("gp-store B.bed -o herd.vcf").stderr


def test_a_mapping_population_is_coded_a_h_b():
    calls = np.random.default_rng(1).integers(0, 3, (30, 8))
    letters = {f"m{k}": np.array(list("AHB"))[each] for k, each in enumerate(calls.T)}
    write_csv("f2.csv", {"id": [f"p{k}" for k in range(30)]} | letters)
    run("gp-store f2.csv -o f2.h5")
    assert_close(gpsuite.read_genotypes("f2.h5").block(), calls - calls.mean(axis=0))


@pytest.mark.parametrize(
    ("program", "method"),
    [("separate", "direct"), ("glssi", "direct"), ("mrr", "pcg"), ("ssgblup", "pcg")],
)
def test_solvers_answer_to_the_same_names_and_results_to_the_same_variances(program, method):
    herd = Herd.made("A", 30, 20, variances={"genetic": 0.6, "residual": 2.0})
    run("gp-separate A.yaml -o earlier")
    write_csv("w.csv", {"marker": herd.markers, "weight": [10] * 20})
    plain = ["--set=genomic={blend: 0, tune: false}"] * (program == "ssgblup")
    settings = f"solver.method={method}", "variances=earlier", "marker_weights=w.csv"
    run([f"gp-{program}", "A.yaml", "-o", "out", *plain, *(f"--set={s}" for s in settings)])
    expected = column("earlier/ebv.tsv", "ebv")
    assert_close(column("out/ebv.tsv", "ebv", herd.ids), expected, 1e-5)


def test_python_results_chain():
    Herd.made("A", 20, 30), Herd.made("B", 20, 30, seed=2)
    B = gpsuite.separate("B.yaml", "B")
    joint = gpsuite.integrate("A.yaml", B, "joint")
    young = gpsuite.predict(joint, "A.bed", "young")
    assert_close(gpsuite.compare(young, joint)[0].correlation, 1.0)
    hub = gpsuite.integrate({"variances": {"marker": np.array([[0.05]])}}, "B")
    assert_close(hub.summary.effects[0].estimate, B.summary.effects[0].estimate)
    assert_close(hub.variances["marker"].matrix, [[0.05]])
    with pytest.raises(gpsuite.InputError, match="not written"):
        gpsuite.predict(hub, "A.bed")
    with pytest.raises(gpsuite.InputError, match="'individuals'"):
        gpsuite.simulate("data", individual=5)
