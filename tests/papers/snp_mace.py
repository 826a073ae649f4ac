"""Jighly et al.: tables 1 to 6 and the imputation test, simulated on a fifth of the genome."""

from itertools import combinations

import numpy as np

import gpsuite
from tests.papers.harness import (
    beside,
    correlation,
    merged,
    simulate,
    subset,
    table,
    true_values,
    write_list,
)
from tests.support import column, run, write_csv, write_params

SCALE, RELIABILITY, REPLICATES = 5, 0.8, 2  # of a bull's proof
BREEDS = {"Jersey": 1071, "Holstein": 4105}
CORRELATIONS = {"milk": 0.54, "fat": 0.36, "protein": 0.33}
TABLES_1_TO_3 = {  # Jersey, then Holstein
    "milk": ("0.66 0.69 0.98", "0.96 0.97 0.99"),
    "fat": ("0.79 0.77 0.98", "0.97 0.98 0.99"),
    "protein": ("0.81 0.83 0.99", "0.98 0.98 0.99"),
}
TABLE_4 = {
    "milk": ("0.52 0.32 0.50 0.46 0.53 0.50", "0.05 0.51 0.49 0.52 0.46 0.52"),
    "fat": ("0.34 0.18 0.37 0.36 0.37 0.36", "0.00 0.52 0.31 0.53 0.30 0.53"),
    "protein": ("0.55 0.15 0.54 0.39 0.54 0.40", "0.08 0.48 0.39 0.53 0.40 0.53"),
}
COUNTRIES = {"CHE": 1748, "DEA": 2490, "FRA": 167, "ITA": 1275, "SVN": 227, "USA": 482}
MACE = [0.81, 0.89, 0.81, 0.82, 0.92, 0.82, 0.81, 0.86, 0.85, 0.81, 0.83, 0.86, 0.82, 0.81, 0.83]
TABLE_5 = [
    "0.95 - - - - -",
    "0.95 0.96 - - - -",
    "0.94 0.94 0.96 - - -",
    "0.93 0.94 0.94 0.96 - -",
    "0.94 0.95 0.95 0.95 0.96 -",
    "0.93 0.94 0.95 0.94 0.95 0.95",
]
TABLE_6 = [
    "0.995 0.997 0.998",
    "0.996 0.997 0.998",
    "0.985 0.990 0.997",
    "0.998 0.999 0.999",
    "0.998 0.999 0.999",
    "0.988 0.992 0.996",
]
PAIRS = ["ST, MT", "ST, SNP-MACE", "MT, SNP-MACE"]


class Evaluation:
    """Effects are [analysis][population]: single-trait, multi-trait on raw records, and SNP-MACE."""

    def __init__(self, bulls, correlations, seed, reliability=RELIABILITY, **options):
        self.residual = 0.3 / reliability - 0.3
        names, rng, size = list(bulls), np.random.default_rng(seed), len(bulls)
        data = simulate(
            seed=seed, populations=size, individuals=2000, traits=size, genetic_correlation=0,
            chromosomes=30 // SCALE, qtl=3000 // SCALE, selection_accuracy=0, missing_calls=0, **options,
        )  # fmt: skip
        self.young, self.true, parts = [], [], []
        for name, folder in zip(names, sorted(data.glob("?")), strict=True):
            ids, values = true_values(folder)
            values = values @ np.linalg.cholesky(correlations)[len(parts)]
            chosen = np.sort(rng.choice(1600, bulls[name] // SCALE, replace=False))
            y = values[chosen] + rng.normal(size=len(chosen)) * np.sqrt(self.residual)
            parts.append({"id": ids[chosen], "population": [name] * len(y), "y": y})
            write_csv(f"{name}.csv", parts[-1])
            subset(folder / "genotypes.h5", ids[chosen], f"{name}.h5")
            self.young.append(gpsuite.read_genotypes(folder / "candidates.h5"))
            self.true.append(values[1600:])
        merged([f"{name}.h5" for name in names], "all.h5")
        write_csv("all.csv", {key: np.concatenate([p[key] for p in parts]) for key in parts[0]})
        self.reference = [gpsuite.read_genotypes(f"{name}.h5") for name in names]
        self.effects = self._analysed(names, correlations)

    def _analysed(self, names, correlations):
        p = gpsuite.read_genotypes("all.h5").markers.frequency
        marker, residual = 0.3 / float(2 * p @ (1 - p)), self.residual
        model = {"id": "id", "traits": ["y"]}
        for name in names:
            own = {"data": f"{name}.csv", "genotypes": f"{name}.h5"}
            write_params(
                f"{name}.yaml", **own, **model, variances={"marker": marker, "residual": residual}
            )
            run(f"gp-separate {name}.yaml -o {name}")
        write_params(
            "raw.yaml", data="all.csv", genotypes="all.h5", by={"column": "population", "levels": names},
            variances={"marker": (marker * correlations).tolist(), "residual": residual}, **model,
        )  # fmt: skip
        write_params(
            "mace.yaml", summaries=names, populations=names, correlations=correlations.tolist()
        )
        run("gp-glssi raw.yaml --set solver.method=pcg -o raw")
        run("gp-snpmace mace.yaml -o mace")
        joint = [
            column(f"{r}/markers.tsv", "estimate").reshape(len(names), -1) for r in ("raw", "mace")
        ]
        return [[column(f"{name}/markers.tsv", "estimate") for name in names], *joint]


def agreement(estimates):
    return [correlation(*pair) for pair in combinations(estimates, 2)]


def breed_figures(genetic, seed):
    """Per breed whose effects are used: three agreements, then six accuracies."""
    correlations = np.where(np.eye(2), 1.0, genetic)
    made = Evaluation(BREEDS, correlations, seed, markers=40_850 // SCALE, divergence=20)
    return [
        agreement([effects[k] for effects in made.effects])
        + [
            correlation(young.times(effects[used]), true)
            for effects in made.effects
            for used, young, true in (
                (0, made.young[k], made.true[k]),
                (1, made.young[k], made.true[k]),
            )
        ]
        for k in range(2)
    ]


def two_breeds():
    effects, accuracies = [], []
    for number, (trait, genetic) in enumerate(CORRELATIONS.items()):
        found = np.mean(
            [breed_figures(genetic, 10 * number + r) for r in range(REPLICATES)], axis=0
        )
        for k, breed in enumerate(BREEDS):
            effects.append([trait, breed, *beside(found[k, :3], TABLES_1_TO_3[trait][k])])
            accuracies.append([trait, breed, *beside(found[k, 3:], TABLE_4[trait][k])])
    yield "tables 1 to 3", table(["trait", "breed", *PAIRS], effects)
    header = [
        f"{analysis}: {b}" for analysis in ("ST", "MT", "SNP-MACE") for b in ("Jersey", "Holstein")
    ]
    yield "table 4", table(["trait", "bulls", *header], accuracies)


def six_countries():
    upper = np.zeros((6, 6))
    upper[np.triu_indices(6, 1)] = MACE
    correlations, options = (
        upper + upper.T + np.eye(6),
        {"markers": 45_473 // SCALE, "divergence": 0},
    )
    made, surer = (
        Evaluation(COUNTRIES, correlations, 1, r, **options) for r in (RELIABILITY, 0.95)
    )
    _, raw, mace = made.effects
    lines = [
        [name, *beside([correlation(mace[k], other) for other in raw], TABLE_5[k])]
        for k, name in enumerate(COUNTRIES)
    ]
    yield "table 5", table(["", *COUNTRIES], lines)
    lines = []
    for k, name in enumerate(COUNTRIES):
        usual, sure = (
            agreement([m.reference[k].times(e[k]) for e in m.effects]) for m in (made, surer)
        )
        lines.append([name, *beside(usual, TABLE_6[k], 3), f"{sure[0]:.3f}"])
    yield "table 6", table(["", *PAIRS, "ST, MT at reliability 0.95"], lines)


def imputed(**history):
    """Two of the 30 chromosomes at the paper's density, with its numbers of animals."""
    data = simulate(individuals=4627, markers=2723, chromosomes=2, missing_calls=0, **history) / "A"
    rng, (ids, values) = np.random.default_rng(1), true_values(data)
    order = rng.permutation(len(ids))
    subset(data / "genotypes.h5", ids[order[:3000]], "panel.h5")
    subset(data / "genotypes.h5", ids[order[3000:]], "all.h5")
    markers = gpsuite.read_genotypes("all.h5").markers
    lacking = rng.choice(np.flatnonzero(abs(markers.frequency - 0.5) < 0.49), 57, replace=False)
    write_list("kept.txt", np.delete(markers.name, lacking))
    run("gp-store all.h5 --markers kept.txt -o fewer.h5")
    y = values[order[3000:], 0] + rng.normal(size=1627) * np.sqrt(0.3 / RELIABILITY - 0.3)
    write_csv("records.csv", {"id": ids[order[3000:]], "y": y})
    write_csv("two.csv", {"id": ids[order[:2]], "y": [0, 1]})
    variances = {
        "marker": 0.3 / float(2 * markers.frequency @ (1 - markers.frequency)),
        "residual": 0.075,
    }
    write_params(
        "p.yaml", data="records.csv", genotypes="all.h5", id="id", traits=["y"], variances=variances
    )
    run("gp-separate p.yaml -o true")
    run("gp-separate p.yaml --set genotypes=fewer.h5 --set population=V -o fewer")
    # Two records without weight bring in the complete set of markers, and nothing else.
    run("gp-integrate p.yaml fewer --set data=two.csv --set genotypes=panel.h5 "
        "--set variances.residual=1e9 --set reference_panels.V=panel.h5 -o imputed")  # fmt: skip
    prior, results = np.eye(len(markers.name)) / variances["marker"], ("true", "imputed")
    information = [(np.linalg.inv(gpsuite.read_pec(r)) - prior)[lacking] for r in results]
    accuracy = [correlation(*pair) for pair in zip(*information, strict=True)]
    effects = [column(f"{r}/markers.tsv", "estimate")[lacking] for r in results]
    rows = beside([np.mean(accuracy), np.std(accuracy)], "0.95 0.07")
    return " ± ".join(rows), *beside([correlation(*effects)], "0.93")


def tables():
    yield from two_breeds()
    yield from six_countries()
    cells = zip(imputed(sires=100), imputed(sires=100, base_size=300, history=30), strict=True)
    names = "rows of Z'R⁻¹Z, mean and SD", "marker effects"
    header = ["correlation with the true", "base of 100", "base of 300"]
    yield (
        "imputation",
        table(header, [[name, *pair] for name, pair in zip(names, cells, strict=True)]),
    )
