from pathlib import Path

import numpy as np
import pytest

import gpsuite
from tests import dense_formulas as dense
from tests.breeding import write_triangle
from tests.support import Herd, assert_close, column, refused, run, write_csv, write_params


def partner(herd, trait=(), scale=1.0, **keys):
    """The files of someone who ran SNP-BLUP elsewhere."""
    fit, count = herd.blup(), len(herd.markers)
    table = {
        "marker": herd.markers, "allele": ["A"] * count, "other_allele": ["G"] * count,
        "frequency": dense.centred(herd.calls)[1], "estimate": fit.effects * scale,
        "pev": fit.pec.diagonal() * scale**2,
    }  # fmt: skip
    write_csv("effects.csv", table)
    traits = {"y": {"marker": 0.05, "residual": 2.0} | dict(trait)}
    values = {"population": herd.name, "markers": "effects.csv", "genotyped": len(herd.ids)}
    write_params("partner.yaml", **values | {"traits": traits} | keys)
    return fit


@pytest.mark.parametrize("form", ["npy", "square", "lower", "triplets", "information"])
def test_a_partner_s_matrix_integrates_like_a_summary(form):
    _, B = Herd.made("A", 12, 20), Herd.made("B", 14, 20, seed=2)
    fit = partner(B, {"information" if form == "information" else "pec": "matrix"})
    with Path("matrix").open("wb") as file:
        if form == "information":
            np.save(file, B.W.T @ dense.projection(B.X, B.R) @ B.W)
        elif form == "npy":
            np.save(file, fit.pec)
        else:
            for k, row in enumerate(fit.pec):
                np.savetxt(file, [row[: k + 1] if form == "lower" else row])
    if form == "triplets":
        write_triangle("matrix", B.markers, fit.pec)
    run("gp-store partner.yaml -o B.h5")
    run("gp-separate B.yaml -o B")
    for source in ("B", "B.h5"):
        run(f"gp-integrate A.yaml {source} -o with-{source}")
    for name in ("estimate", "pev"):
        assert_close(*(column(f"with-{s}/markers.tsv", name) for s in ("B.h5", "B")), 1e-7)


@pytest.mark.parametrize("share", ["pec", "chromosome", "pev"])
def test_export_and_import_lose_nothing(share):
    Herd.made("A", 12, 20)
    Herd.made("B", 14, 20, seed=2, share=share)
    run("gp-separate B.yaml -o B")
    run("gp-store B --export table -o plain")
    run("gp-store plain/summary.yaml -o again.h5")
    assert gpsuite.read_summary("again.h5").share == share
    found = (
        gpsuite.integrate("A.yaml", [s]).summary.effects[0].estimate for s in ("again.h5", "B")
    )
    assert_close(*found, 1e-7)
    refused("gp-integrate A.yaml B again.h5", "twice")


def test_one_matrix_serves_several_traits():
    """Equation 12 of Jighly et al."""
    B = Herd.made("B", 20, 12)
    L, estimate = B.Z.T @ B.Z / 2.0, np.random.default_rng(0).normal(size=(2, 12))
    np.save("L.npy", L)
    traits = {"y": {"marker": 0.05, "phenotyped": 20}, "z": {"marker": 0.02, "phenotyped": 5}}
    partner(B, information="L.npy", traits=traits)
    write_csv("effects.csv", {
        "marker": B.markers * 2, "trait": ["y"] * 12 + ["z"] * 12, "allele": ["A"] * 24,
        "frequency": [0.4] * 24, "estimate": estimate.ravel(),
    })  # fmt: skip
    run("gp-store partner.yaml -o B.h5")
    assert_close(gpsuite.read_pec("B.h5", "z"), np.linalg.inv(L / 4 + np.eye(12) / 0.02))
    write_params("p.yaml", correlations=0)
    run("gp-snpmace p.yaml B.h5 -o out")
    assert_close(column("out/markers.tsv", "estimate"), estimate.ravel())


def test_standardised_effects_become_effects_per_allele():
    B = Herd.made("B", 14, 20)
    p = dense.centred(B.calls)[1]
    fit = partner(B, {"marker": 1.0}, np.sqrt(2 * p * (1 - p)), coding="standardised")
    run("gp-store partner.yaml -o B.h5")
    effects = gpsuite.read_summary("B.h5").effects[0]
    assert_close(effects.estimate, fit.effects)
    assert_close(effects.pev, fit.pec.diagonal())


def test_conversion_is_appendix_a4():
    B = Herd.made("B", 14, 30)
    B.calls[0] = 1
    B.write()
    run("gp-separate B.yaml --set variances.residual=40 -o B")
    B.residual = 40.0
    Path("fewer.txt").write_text("\n".join(B.markers[:25]))
    run("gp-store B --panel B.bed --markers fewer.txt --coding standardised -o new.h5")
    fit, p, G = B.blup(), dense.centred(B.calls)[1], B.Z[:, :25]
    weights = np.diag(1 / (2 * p * (1 - p))[:25])
    T = weights @ G.T @ np.linalg.pinv(G @ weights @ G.T, 1e-10) @ B.Z
    prior = weights * 0.05 * np.sum(2 * p * (1 - p)) / 25
    assert_close(gpsuite.read_summary("new.h5").effects[0].estimate, T @ fit.effects)
    assert_close(gpsuite.read_pec("new.h5"), prior - T @ (0.05 * np.eye(30) - fit.pec) @ T.T, 1e-7)
    run("gp-predict new.h5 --genotypes B.bed -o young")
    assert_close(column("young/ebv.tsv", "ebv"), B.Z @ fit.effects)


def test_bad_files_of_partners_are_refused():
    B = Herd.made("B", 14, 20)
    fit, skew = partner(B, {"pec": "pec.npy"}), np.triu(np.full((20, 20), 0.01), 1)
    for matrix, words in (
        (fit.pec[:5, :5], "20 by 20"),
        (fit.pec + skew, "not symmetric"),
        (fit.pec + np.where(skew, np.nan, 0), "not finite"),
        (fit.pec - skew - skew.T, "not positive definite"),
        (fit.pec[::-1, ::-1], "order of the markers"),
        (fit.pec.astype(object), "matrix of floats"),
    ):
        np.save("pec.npy", matrix)
        refused("gp-store partner.yaml -o B.h5", words)
    partner(B, {"marker": 0.001})
    refused("gp-store partner.yaml -o B.h5", "exceeds the prior")
    partner(B, {"markr": 1})
    refused("gp-store partner.yaml -o B.h5", "markr", "marker")
    assert not Path("B.h5").exists()
