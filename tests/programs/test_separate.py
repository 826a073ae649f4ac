import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpsuite
from tests import dense_formulas as dense
from tests.support import Herd, assert_close, column, refused, rows, run, write_calls, write_csv

SHAPES = [(20, 45), (45, 20)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["auto", "records", "markers"])
@pytest.mark.parametrize("share", ["pec", "pev"])
def test_everything_equals_the_dense_formula(shape, method, share):
    herd = Herd.made("A", *shape, reliability="exact", solver={"method": method}, share=share)
    run("gp-separate A.yaml -o out")
    expected, Z = herd.blup(), herd.Z
    pev = np.diag(Z @ expected.pec @ Z.T)
    assert_close(column("out/markers.tsv", "estimate"), expected.effects)
    assert_close(column("out/markers.tsv", "pev"), np.diag(expected.pec))
    assert_close(column("out/ebv.tsv", "ebv"), Z @ expected.effects)
    assert_close(column("out/ebv.tsv", "pev"), pev)
    assert_close(column("out/ebv.tsv", "reliability"), 1 - pev / (0.05 * (Z**2).sum(axis=1)))
    solution = {(r["effect"], r["level"]): float(r["solution"]) for r in rows("out/solutions.tsv")}
    pens = np.array([solution["pen", pen] for pen in herd.records["pen"]])
    fitted = solution["mean", "1"] + pens + solution["age", "1"] * herd.records["age"]
    assert_close(fitted, expected.fixed_part)
    if share == "pec":
        assert_close(gpsuite.read_pec("out"), expected.pec)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("keys", [{}, {"share": "effects", "solver": {"method": "pcg"}}])
def test_random_effects_marker_weights_and_the_genetic_scale(shape, keys):
    variances = {"genetic": 1.5, "pe": 0.7, "slope": 0.01, "residual": 2.0}
    random = {"pe": {"cross": "id"}, "slope": {"cross": "pen", "cov": "age"}}
    herd = Herd.made(
        "A", *shape, variances=variances, random=random, marker_weights="w.csv", **keys
    )
    weights = np.arange(shape[1]) % 4 / 2
    write_csv("w.csv", {"marker": herd.markers[::-1], "weight": weights[::-1]})
    run("gp-separate A.yaml -o out")
    p, pe = dense.centred(herd.calls)[1], dense.indicators(herd.records["id"])
    slope = dense.indicators(herd.records["pen"]) * herd.records["age"][:, None]
    marker = 1.5 / np.sum(2 * p * (1 - p) * weights)
    expected = herd.blup(marker * weights, 0.7 * pe @ pe.T + 0.01 * slope @ slope.T)
    assert_close(column("out/markers.tsv", "estimate"), expected.effects, 1e-6)
    found = {r["level"]: float(r["solution"]) for r in rows("out/solutions.tsv", effect="pe")}
    ordered = [found[name] for name in dict.fromkeys(herd.records["id"])]
    assert_close(ordered, 0.7 * pe.T @ expected.projected, 1e-6)
    assert_close(column("out/variances.tsv", "value", component="marker"), [marker])
    run("gp-separate A.yaml --set variances=out -o again")
    assert_close(column("again/markers.tsv", "estimate"), expected.effects, 1e-6)


def test_thousands_of_confounded_levels_and_a_date():
    herd = Herd.made(
        "A", 1600, 15, fixed=dict.fromkeys(["pen", "barn", "day"], "cross") | {"date": "cov"}
    )
    rng = np.random.default_rng(5)
    pen, day, date = rng.integers(0, [[1500], [200], [30]], (3, 2400))
    write_csv(
        "A.csv", herd.records | {"pen": pen, "barn": pen // 9, "day": day, "date": 20260101 + date}
    )
    run("gp-separate A.yaml -o out")
    X = np.column_stack([dense.indicators(pen), dense.indicators(day), date])
    expected = dense.blup(herd.records["y"], X, herd.W, 0.05 * np.eye(15), herd.R)
    assert_close(column("out/markers.tsv", "estimate"), expected.effects, 1e-8)


def test_dosages_and_stores():
    herd = Herd.made("A", 20, 30)
    herd.calls = (herd.calls * np.random.default_rng(2).uniform(0.8, 1, herd.calls.shape)).round(2)
    write_calls("g.csv", herd.ids, herd.markers, herd.calls)
    run("gp-store g.csv -o g.h5")
    run("gp-store A.csv -o r.h5")
    run("gp-separate A.yaml --set genotypes=g.h5 --set data=r.h5 -o out")
    assert_close(column("out/markers.tsv", "estimate"), herd.blup().effects, 1e-6)


def test_traits_and_levels_of_by_are_fitted_one_by_one():
    herd = Herd.made("A", 30, 20, fixed={}, variances={"marker": [0.05, 0.2, 1], "residual": 2.0})
    y, first = herd.records["y"], np.arange(45) < 25
    wide = {"u": np.where(first, y, np.nan), "v": np.where(first, -999, y), "none": y * np.nan}
    write_csv("A.csv", herd.records | wide | {"site": np.where(first, "u", "v")})
    run("gp-separate A.yaml --set traits=[u,v,none] --set missing=-999 -o wide")
    run("gp-separate A.yaml --set by.column=site --set by.levels=[u,v,none] -o long")
    for trait, kept, variance in (("u", first, 0.05), ("v", ~first, 0.2)):
        model = np.ones((kept.sum(), 1)), herd.W[kept], variance * np.eye(20), herd.R[kept][:, kept]
        for result in ("wide", "long"):
            found = column(f"{result}/markers.tsv", "estimate", trait=trait)
            assert_close(found, dense.blup(y[kept], *model).effects)
            assert rows(f"{result}/qc.tsv", subject="trait")[0]["name"] == "none"
    refused("gp-separate A.yaml --set by=site", "`levels`")
    refused(
        "gp-separate A.yaml --set traits=[u,v] --set variances.marker=[[2,1],[1,2]]", "covariances"
    )


def test_what_is_dropped_is_listed_and_changes_nothing_else():
    herd = Herd.made("A", 20, 30)
    with Path("A.csv").open("a") as file:
        file.write("stranger,p,10,1,5\nA1,,10,1,5\nA1,p,NA,1,5\nA1,p,10,0,5\nA1,p,10,1,\n")
    run("gp-separate A.yaml -o out")
    assert_close(column("out/markers.tsv", "estimate"), herd.blup().effects)
    dropped = sorted(row["name"][-2:] for row in rows("out/qc.tsv", action="dropped"))
    assert dropped == ["32", "33", "34", "35", "36"]


def test_quality_control_filters_only_when_asked():
    herd = Herd.made("A", 30, 20)
    herd.calls[-1, 2:], herd.calls[:20, 0], herd.calls[:, 1] = np.nan, np.nan, 2
    herd.write(qc={"allele_frequency": 0.01, "marker_call_rate": 0.5, "individual_call_rate": 0.5})
    run("gp-separate A.yaml -o out")
    assert {row["name"] for row in rows("out/qc.tsv", action="dropped")} == {"A29", "m0", "m1"}
    herd.ids, herd.markers, herd.calls = herd.ids[:-1], herd.markers[2:], herd.calls[:-1, 2:]
    assert_close(column("out/ebv.tsv", "ebv"), herd.Z @ herd.blup().effects)


def test_records_that_say_nothing_leave_the_prior():
    herd = Herd.made("A", 10, 30, fixed={"id": "cross"}, reliability="exact")
    for method in ("records", "markers"):
        run(f"gp-separate A.yaml --set solver.method={method} -o out")
        assert np.abs(column("out/markers.tsv", "estimate")).max() < 1e-10
        assert_close(gpsuite.read_pec("out"), 0.05 * np.eye(len(herd.markers)))


@pytest.mark.parametrize("share", ["pec", "chromosome", "pev", "effects"])
def test_a_summary_holds_what_is_shared_and_no_more(share):
    herd = Herd.made("Secret", 20, 45, share=share, population="P", reliability="exact")
    run("gp-separate Secret.yaml -o out")
    assert b"Secret" not in Path("out/summary.h5").read_bytes()
    with h5py.File("out/summary.h5") as file:
        group = file["effects/0"]
        held = ["factor" in group, "pec_blocks" in group, "pev" in group]
        assert held == [share == "pec", share == "chromosome", share != "effects"]
        for block in group.get("pec_blocks", {}).values():
            markers = block["markers"][()]
            assert len(markers) == 15
            assert_close(block["pec"][()], herd.blup().pec[np.ix_(markers, markers)])


def test_the_factor_is_a_function_of_the_information_alone():
    herd = Herd.made("A", 20, 45)
    first = gpsuite.separate("A.yaml").summary.effects[0].information
    herd.ids, herd.calls = herd.ids[::-1], herd.calls[::-1]
    herd.records = {name: values[::-1] for name, values in herd.records.items()}
    herd.write()
    second = gpsuite.separate("A.yaml").summary.effects[0].information
    assert_close(second.factor, first.factor)
    assert_close(second.pseudo_records, first.pseudo_records)


def test_run_json():
    Herd.made("A", 20, 45, share="effects", solver={"method": "pcg"})
    run("gp-separate A.yaml -o out")
    record = json.loads(Path("out/run.json").read_text())
    assert record["counts"]["records of y"] == 30
    assert record["convergence"][0]["history"][-1] <= 1e-7
    assert {Path(each["path"]).name for each in record["inputs"]} == {
        "A.csv",
        "A.bed",
        "A.bim",
        "A.fam",
    }
    again = gpsuite.separate(record["parameters"])
    assert np.array_equal(again.breeding_values[0].ebv, column("out/ebv.tsv", "ebv"))


@pytest.mark.parametrize(
    ("setting", "word"),
    [("pedigree=A.csv", "pedigree"), ("variances.residual=-1", "positive definite"),
     ("variances.genetic=1", "both"), ("variances.residaul=1", "'residual'"),
     ("variances.residual=", "residual"),
     ("random.pe.cross=id", "`pe`"), ("solver.method=pcg", "share: effects"), ("solver.method=x", "records"),
     ("genotypes=A.bad", "does not exist"), ("id=", "`id`"), ("fixed.age.traits=z", "'z'"),
     ("id=pen", "No record"), ("genetic.a={cross: id, cov: age}", "one genetic term")],
)  # fmt: skip
def test_refusals(setting, word):
    Herd.made("A", 8, 9)
    refused(["gp-separate", "A.yaml", "--set", setting, "-o", "out"], word)
    assert not Path("out").exists()


@pytest.mark.parametrize("mean", [True, False])
def test_equal_weights_and_few_effects_on_the_side_of_the_markers(mean):
    herd = Herd.made("A", 120, 40)
    herd.records = {key: values[:120] for key, values in herd.records.items()}
    herd.records |= {"id": herd.ids, "w": np.full(120, 3)}
    herd.write(**{} if mean else {"mean": False, "fixed": None})
    run("gp-separate A.yaml -o out")
    X = herd.X if mean else np.empty((120, 0))
    expected = dense.blup(herd.records["y"], X, herd.W, 0.05 * np.eye(40), herd.R)
    assert_close(column("out/markers.tsv", "estimate"), expected.effects)
    assert_close(gpsuite.read_pec("out"), expected.pec)


def test_a_correlated_term_that_one_trait_lacks_leaves_its_other_variances():
    slope = {"slope": {"cross": "pen", "cov": "age", "traits": ["w"]}}
    herd = Herd.made(
        "A", 30, 20, traits=["w", "y"], fixed={}, random={"pen": {"cross": "pen", "correlated": slope}},
        variances={"marker": 0.05, "residual": 2.0, "pen": [9, 9, 0.1, 0.1]},
    )  # fmt: skip
    run("gp-separate A.yaml -o out")
    pens, G = dense.indicators(herd.records["pen"]), 0.05 * np.eye(20)
    expected = dense.blup(
        herd.records["y"], np.ones((45, 1)), herd.W, G, herd.R + 9 * pens @ pens.T
    )
    assert_close(column("out/markers.tsv", "estimate", trait="y"), expected.effects)


@pytest.mark.parametrize(
    ("term", "expected"), [({}, [0.25]), ({"cov": "age"}, []), ({"plus": [{"cross": "id"}]}, [])]
)
def test_a_heritability_needs_variances_that_add_up(term, expected):
    variances = {"genetic": 1.0, "residual": 2.0, "other": 1.0}
    Herd.made("A", 20, 10, random={"other": {"cross": "pen"} | term}, variances=variances)
    run("gp-separate A.yaml -o out")
    assert list(column("out/variances.tsv", "value", component="heritability")) == expected
