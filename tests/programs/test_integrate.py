from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import gpsuite
from tests import dense_formulas as dense
from tests.support import (
    Herd,
    assert_close,
    column,
    refused,
    rows,
    run,
    write_calls,
    write_params,
    write_plink,
)


def joint(herds, markers, variance=0.05):
    """Equation 4 of Vandenplas et al. (2018); a population has zeros at markers that it lacks."""
    W = np.vstack([h.W @ dense.indicators(h.markers, markers) for h in herds])
    y = np.concatenate([h.records["y"] for h in herds])
    X, R = block_diag(*(h.X for h in herds)), block_diag(*(h.R for h in herds))
    return dense.blup(y, X, W, variance * np.eye(len(markers)), R)


def three_herds(individuals, markers):
    """B lacks markers and has its own prior; C has another order, other alleles and strands."""
    A = Herd.made("A", individuals, markers - 4, seed=1, reliability="exact")
    B = Herd.made("B", individuals, markers, seed=2, residual=3.0)
    B.markers, B.calls = B.markers[5:], B.calls[:, 5:]
    B.write(variances={"genetic": 4.0, "residual": 3.0})
    C = Herd.made("C", individuals, markers, seed=3, residual=0.5)
    alleles = np.resize(["AG", "GA", "TC", "CT"], markers)
    alleles[-4:] = "AG"
    turned = np.where(np.isin(alleles, ["GA", "CT"]), 2 - C.calls, C.calls)
    write_plink("C", C.ids, C.markers[::-1], turned[:, ::-1], alleles[::-1])
    write_params("hub.yaml", variances={"marker": 0.05})
    return A, B, C


def assert_joint(folder, expected, markers):
    assert_close(column(f"{folder}/markers.tsv", "estimate", markers), expected.effects)
    assert_close(gpsuite.read_pec(folder, markers=markers), expected.pec)


@pytest.mark.parametrize("shape", [(10, 60), (40, 50), (40, 20)])
def test_every_route_gives_the_joint_analysis(shape):
    A, B, C = three_herds(*shape)
    expected = joint([A, B, C], C.markers)
    paths = "".join(run(f"gp-separate {name}.yaml -o {name}").stdout for name in "BC")
    run("gp-integrate A.yaml -o own -", stdin=paths)
    assert_joint("own", expected, C.markers)
    own = slice(len(A.markers))
    assert_close(column("own/ebv.tsv", "ebv"), A.Z @ expected.effects[own])
    assert_close(column("own/ebv.tsv", "pev"), np.diag(A.Z @ expected.pec[own, own] @ A.Z.T))
    run("gp-separate A.yaml -o A")
    run("gp-integrate hub.yaml A B/summary.h5 C -o hub")
    assert_joint("hub", expected, C.markers)
    assert not Path("hub/ebv.tsv").exists()
    run("gp-integrate hub.yaml A B --set variances.marker=7 -o AB")
    run("gp-integrate hub.yaml AB C --set populations=[A,B,C] -o chained")
    assert_joint("chained", expected, C.markers)
    run(
        "gp-integrate A.yaml B C --set share=effects --set reliability=none --set solver.method=pcg -o pcg"
    )
    assert_close(column("pcg/markers.tsv", "estimate", C.markers), expected.effects, 1e-6)


def test_partners_are_held_against_each_other_when_own_alleles_have_no_names():
    A, B, C = three_herds(12, 30)
    B = Herd.made("B", 12, 30, seed=2)
    write_calls("A.txt", A.ids, A.markers, A.calls)
    for name in "BC":
        run(f"gp-separate {name}.yaml -o {name}")
    run("gp-integrate A.yaml B C --set genotypes=A.txt -o out")
    assert_joint("out", joint([A, B, C], C.markers), C.markers)


def test_a_hub_pools_frequencies_and_takes_the_first_summary_s_alleles():
    A, C = Herd.made("A", 10, 30), three_herds(10, 30)[2]
    A.calls, C.calls = np.nan_to_num(A.calls), np.nan_to_num(C.calls[:, :30])
    A.write()
    write_plink("C", C.ids, C.markers, 2 - C.calls, ["GA"] * 30)
    for name in "AC":
        run(f"gp-separate {name}.yaml -o {name}")
    run("gp-integrate hub.yaml C A -o hub")
    assert {row["allele"] for row in rows("hub/markers.tsv")} == {"G"}
    assert_close(
        column("hub/markers.tsv", "frequency"), 1 - np.vstack([A.calls, C.calls]).mean(axis=0) / 2
    )


def test_refusals():
    A, B, _ = three_herds(10, 30)
    for name in "ABC":
        run(f"gp-separate {name}.yaml -o {name}")
    run("gp-integrate A.yaml B -o AB")
    run("gp-separate B.yaml --set population=D -o D")
    refused("gp-integrate A.yaml A", "Population A", "twice")
    refused("gp-integrate hub.yaml B B", "Population B", "twice")
    refused("gp-integrate hub.yaml AB B", "Population B", "twice")
    refused("gp-integrate hub.yaml AB D", "B and D", "same records")
    refused("gp-integrate A.yaml B --set populations=[B,C]", "lists C")
    refused("gp-integrate A.yaml B C --set populations=[A,B]", "summary of C")
    refused("gp-integrate A.yaml", "needs summaries")
    run("gp-separate B.yaml --set share=effects -o bare")
    refused("gp-integrate A.yaml bare", "share: effects")
    run("gp-separate B.yaml --set traits=age --set fixed.age= -o aged")
    refused("gp-integrate A.yaml aged", "trait_aliases")
    run("gp-integrate A.yaml aged --set trait_aliases.age=y -o out")
    B.markers = [f"x{name}" for name in B.markers]
    B.write()
    run("gp-separate B.yaml -o renamed")
    refused("gp-integrate A.yaml renamed", "cannot be aligned", A.markers[0])


def test_counts_are_those_behind_the_frequencies_and_survive_plain_files():
    A, _ = Herd.made("A", 12, 20), Herd.made("B", 40, 20, seed=2)
    run("gp-separate B.yaml -o B")
    joint = gpsuite.integrate("A.yaml", "B", "joint").summary
    assert joint.genotyped == 12
    assert_close(joint.markers.frequency, np.nanmean(A.calls, axis=0) / 2)
    run("gp-store joint --export table -o plain")
    run("gp-store plain/summary.yaml -o back.h5")
    before, after = (
        sum(part.individuals for part in summary.effects[0].contributions)
        for summary in (joint, gpsuite.read_summary("back.h5"))
    )
    assert before == after
