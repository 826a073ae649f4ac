"""Legarra, Gonzalez-Dieguez and Vitezica (2022): four equivalent formulations and their costs."""

import numpy as np

import gpsuite
from tests.breeding import write_triangle
from tests.papers.harness import merged, seconds, simulate, subset, table, true_values
from tests.support import rows, run, write_csv, write_params

NAMES, EACH, MARKERS = list("ABC"), 150, 900
ADDITIVE, DOMINANCE = (v * np.where(np.eye(3), 1, r) for v, r in ((1e-3, 0.7), (2e-4, 0.4)))
RESIDUAL = np.array([0.7, 0.9, 0.5])


def write_example():
    """Returns each term's incidence, coded as in the paper, and each record's population."""
    data = simulate(
        populations=3, individuals=1000, markers=MARKERS, chromosomes=30, missing_calls=0
    )
    rng, parts = np.random.default_rng(1), []
    for name in NAMES:
        ids, values = (each[::2][:EACH] for each in true_values(data / name))
        subset(data / name / "genotypes.h5", ids, f"{name}.h5")
        parts.append((ids, values[:, 0] + rng.normal(size=EACH)))
    merged([f"{name}.h5" for name in NAMES], "all.h5")
    genotypes, population = gpsuite.read_genotypes("all.h5"), np.repeat(range(3), EACH)
    Z = np.rint(genotypes.block() + 2 * genotypes.markers.frequency) - 1
    write_csv("records.csv", {
        "id": genotypes.ids, "population": np.repeat(NAMES, EACH), "f": abs(Z).mean(axis=1),
        "w": 1 / RESIDUAL[population], "y": np.concatenate([y for _, y in parts]),
    })  # fmt: skip
    return list(genotypes.ids), {"a": Z, "d": 1 - abs(Z)}, population


def write_models(ids, incidence, population):
    records = {"data": "records.csv", "traits": ["y"]}
    by = {"column": "population", "levels": NAMES}
    variances = {"marker": ADDITIVE.tolist(), "dominance_marker": DOMINANCE.tolist()}
    write_params(
        "markers.yaml", **records, by=by, genotypes="all.h5", id="id", dominance=True,
        variances=variances | {"residual": RESIDUAL.tolist()},
    )  # fmt: skip
    for (name, M), covariance in zip(incidence.items(), (ADDITIVE, DOMINANCE), strict=True):
        write_triangle(f"standard-{name}.txt", ids, M @ M.T)
        write_triangle(f"compact-{name}.txt", ids, M @ M.T * covariance[population][:, population])

    def random(form):
        return {name: {"cross": "id", "matrix": f"{form}-{name}.txt"} for name in incidence}

    write_params(
        "standard.yaml", **records, by=by, fixed={"f": "cov"}, random=random("standard"),
        variances={"a": ADDITIVE.tolist(), "d": DOMINANCE.tolist(), "residual": RESIDUAL.tolist()},
    )  # fmt: skip
    write_params(
        "compact.yaml", **records, weight="w", random=random("compact"),
        fixed={"population": "cross", "f": {"cov": "f", "cross": "population"}},
        variances={"a": 1, "d": 1, "residual": 1},
    )  # fmt: skip


def own_values(result, ids):
    """Additive and dominance values in the own population, less its mean, which the coding moves."""
    found = {
        (row["effect"][0], row.get("id") or row["level"]): float(row.get("ebv") or row["solution"])
        for row in rows(
            f"{result}/ebv.tsv"
            if result in ("markers", "records", "pcg")
            else f"{result}/solutions.tsv"
        )
        if row["trait"] in ("y", (row.get("id") or row["level"])[0])
    }
    values = np.array([[found[effect, name] for name in ids] for effect in "ad"]).reshape(
        2, 3, EACH
    )
    return values - values.mean(axis=2, keepdims=True)


def tables():
    ids, *design = write_example()
    write_models(ids, *design)
    n, glssi = len(ids), "gp-glssi markers.yaml --set solver.method="
    formulations = {
        "GLS and selection index": ("records", glssi + "records", f"n = {n:,}"),
        "GBLUP, compact": ("compact", "gp-ssgblup compact.yaml", f"2n = {2 * n:,}"),
        "GBLUP, multi-trait": ("standard", "gp-ssgblup standard.yaml", f"6n = {6 * n:,}"),
        "SNP-BLUP": ("markers", glssi + "markers", f"6m = {6 * MARKERS:,}"),
        "by iteration": ("pcg", glssi + "pcg", "none"),
    }
    lines = []
    for name, (result, command, size) in formulations.items():
        times = [run(f"{command} -o {result}") and seconds(result) for _ in range(2)]
        values, first = own_values(result, ids), own_values("records", ids)
        difference = (abs(values - first).max(axis=(1, 2)) / first.std(axis=(1, 2))).max()
        lines.append([name, size, f"{min(times):.2f}", f"{difference:.0e}" if lines else ""])
    header = [
        "formulation",
        "equations factored",
        "seconds",
        "largest difference from the first, in SD",
    ]
    yield "formulations", table(header, lines)
