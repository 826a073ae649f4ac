"""Vandenplas, Calus and Gorjanc (2018): tables 1 to 3, on a tenth of the genome and the animals."""

import numpy as np

import gpsuite
from tests.papers.harness import (
    beside,
    compared,
    correlation,
    merged,
    simulate,
    subset,
    table,
    true_values,
)
from tests.support import column, run, write_csv, write_params

REPLICATES, GENERATION, HERITABILITY, NAMES = 2, 1000, 0.3, "ABCD"
GENOME = {"chromosomes": 3, "markers": 2400, "qtl": 300, "missing_calls": 0, "divergence": 0}
# This accuracy gives each of a tenth of the loci the selection pressure that it has in the paper.
LOW = {"sires": 25, "selection_accuracy": 0.44, "base_size": 300, "history": 100}
HIGH = {"sires": GENERATION // 2, "selection_accuracy": 0, "base_size": 1500, "history": 300}
SCENARIOS = {
    "single, low": (LOW, False),
    "single, high": (HIGH, False),
    "weighted, low": (LOW, True),
}
TABLE_1 = {
    "single, low": ("0.811 0.811 0.823 0.815", "0.705 0.708 0.718 0.718"),
    "single, high": ("0.687 0.686 0.687 0.684", "0.536 0.537 0.528 0.528"),
    "weighted, low": ("0.860 0.865 0.865 0.862", "0.720 0.739 0.724 0.727"),
}
TABLE_2 = {
    "separate A": "0.71 1.09 0.65 1.10",
    "separate B": "0.71 1.09 0.65 1.10",
    "separate C": "0.71 1.09 0.65 1.11",
    "separate D": "0.71 1.09 0.64 1.10",
    "separate A, half the variance": "0.71 1.09 0.65 1.10",
    "PEC": "1.00 1.00 1.00 1.00",
    "PEC within chromosome": "0.99 0.98 0.97 0.95",
    "PEV": "0.96 0.80 0.96 0.89",
    "LD of training, individuals": "1.00 1.00 0.98 0.97",
    "LD of validation, individuals": "0.96 0.88 0.93 0.84",
}
TABLE_3 = {
    "separate A": "0.61 0.88",
    "separate B": "0.58 0.62",
    "separate C": "0.56 0.93",
    "separate D": "0.33 0.65",
    "PEC": "1.00 0.99",
    "PEC within chromosome": "0.96 1.01",
    "PEV": "0.92 0.80",
    "LD of training, marker": "0.77 0.83",
    "the same with 4pp'": "0.77 0.83",
    "LD of training, chromosome": "0.83 0.95",
    "LD of validation, marker": "0.73 0.75",
    "LD of validation, chromosome": "0.71 0.74",
}


def write_populations(seed, diversity, weighted):
    """Training animals come from generations 1 to 6, and generation 7 validates. Gives the variance."""
    data = simulate(
        seed=seed, populations=4, individuals=7 * GENERATION, generations=7, **GENOME, **diversity
    )
    rng, parts = np.random.default_rng(seed), []
    scale = gpsuite.read_genotypes(data / "A/genotypes.h5").markers.frequency
    variances = {
        "marker": HERITABILITY / float(2 * scale @ (1 - scale)),
        "residual": 1 - HERITABILITY,
    }
    model = {"id": "id", "traits": ["y1"], "weight": "w", "variances": variances}
    for name in NAMES:
        ids, values = true_values(data / name)
        chosen = np.sort(rng.choice(6 * GENERATION, GENERATION * (1 if weighted else 3), False))
        w = rng.geometric(0.15, len(chosen)) if weighted else np.ones(len(chosen))
        y = values[chosen, 0] + rng.normal(size=len(w)) * np.sqrt((1 - HERITABILITY) / w)
        parts.append({"id": ids[chosen], "population": [name] * len(w), "w": w, "y1": y})
        write_csv(f"{name}.csv", parts[-1])
        subset(data / name / "genotypes.h5", ids[chosen], f"{name}-training.h5")
        run(f"gp-store {data / name}/candidates.h5 -o {name}-validation.h5")
        write_params(f"{name}.yaml", data=f"{name}.csv", genotypes=f"{name}-training.h5", **model)
    merged([f"{name}-training.h5" for name in NAMES], "all.h5")
    write_csv("all.csv", {key: np.concatenate([p[key] for p in parts]) for key in parts[0]})
    fixed = {"population": "cross"}
    write_params("joint.yaml", data="all.csv", genotypes="all.h5", fixed=fixed, **model)
    return variances["marker"]


def accuracy(result, name):
    run(f"gp-predict {result} --genotypes {name}-validation.h5 --reliability none -o young")
    return compared("young", f"data/{name}/true.tsv")[0]


def with_uncentred_panels(variance):
    """Appendix A3 marker by marker, with the term 4pp' that gpsuite leaves out."""
    matrix = np.linalg.inv(gpsuite.read_pec("A-pec"))
    right = matrix @ column("A-pec/markers.tsv", "estimate")
    for name in NAMES[1:]:
        panel = gpsuite.read_genotypes(f"{name}-training.h5")
        W = panel.block() + 2 * panel.markers.frequency
        estimate, pev = (column(f"{name}-pev/markers.tsv", key) for key in ("estimate", "pev"))
        W *= np.sqrt(np.maximum(1 / pev - 1 / variance, 0) / np.maximum((W**2).sum(axis=0), 1e-9))
        matrix, right = matrix + W.T @ W, right + W.T @ (W @ estimate) + estimate / variance
    pair = np.linalg.solve(matrix, right), column("joint/markers.tsv", "estimate")
    return [correlation(*pair), np.polyfit(*pair, 1)[0]]


def replicate(seed, diversity, weighted):
    """The accuracies of table 1, and each analysis against the joint marker effects."""
    variance = write_populations(seed, diversity, weighted)
    run("gp-separate joint.yaml --set share=effects -o joint")
    run("gp-separate A.yaml --set share=effects -o A-pev")
    for name in NAMES[1:]:
        for share in ("pec", "chromosome", "pev"):
            run(f"gp-separate {name}.yaml --set share={share} -o {name}-{share}")
    found = {
        "joint": [accuracy("joint", name) for name in NAMES],
        "separate": [accuracy(f"{name}-pev", name) for name in NAMES],
    }
    for name in NAMES:
        found[f"separate {name}"] = compared(f"{name}-pev", "joint", "--on markers")
    half = f"--set share=effects --set variances.marker={variance / 2}"
    for name in ("A", "joint"):
        run(f"gp-separate {name}.yaml {half} -o {name}-half")
    found["separate A, half the variance"] = compared("A-half", "joint-half", "--on markers")
    analyses = {"PEC": ("pec", ""), "PEC within chromosome": ("chromosome", ""), "PEV": ("pev", "")}
    for panel in ("training", "validation"):
        panels = " ".join(f"--set reference_panels.{n}={n}-{panel}.h5" for n in NAMES[1:])
        for how in ("marker", "chromosome") if weighted else ("individuals",):
            analyses[f"LD of {panel}, {how}"] = "pev", f"{panels} --set effective_records={how}"
    for title, (share, settings) in analyses.items():
        summaries = " ".join(f"{name}-{share}" for name in NAMES[1:])
        run(f"gp-integrate A.yaml {summaries} --set share=effects {settings} -o integrated")
        found[title] = compared("integrated", "joint", "--on markers")
    if weighted:
        run("gp-separate A.yaml -o A-pec")
        found["the same with 4pp'"] = with_uncentred_panels(variance)
    return found


def tables():
    mean = {}
    for name, scenario in SCENARIOS.items():
        runs = [replicate(seed, *scenario) for seed in range(1, REPLICATES + 1)]
        mean[name] = {key: np.mean([each[key] for each in runs], axis=0) for key in runs[0]}
    low, high, weighted = mean.values()
    lines = [
        [name, analysis, *beside(mean[name][analysis], printed, 3)]
        for name, pair in TABLE_1.items()
        for analysis, printed in zip(("joint", "separate"), pair, strict=True)
    ]
    yield "table 1", table(["records, diversity", "analysis", *NAMES], lines)
    lines = [[key, *beside([*low[key], *high[key]], printed)] for key, printed in TABLE_2.items()]
    header = ["analysis", "low: correlation", "regression", "high: correlation", "regression"]
    yield "table 2", table(header, lines)
    lines = [[key, *beside(weighted[key], printed)] for key, printed in TABLE_3.items()]
    yield "table 3", table(["analysis", "correlation", "regression"], lines)
