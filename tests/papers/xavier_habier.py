"""Xavier and Habier (2022): tables 3, 5 and 6 and figure 1, at full size with fewer replicates."""

from itertools import product

import numpy as np

import gpsuite
from tests.papers.harness import (
    beside,
    correlation,
    iterations,
    seconds,
    simulate,
    table,
    write_list,
)
from tests.support import ROOT, column, component, run, write_csv, write_params

DATA = ROOT.parent / "shared/data"
ENVIRONMENTS = [f"e{k}" for k in range(10)]
SETTINGS = list(product([0.2, 0.5, 0.8], [0.2, 0.4, 0.6]))  # heritability, lowest correlation
WHEAT_REPLICATES, SOY_REPLICATES = 2, 1  # of each setting
EVD, ALONE = " --set regressors=eigenvectors", " --set structure=diagonal"
PEGS, THGS = "gp-mrr p.yaml --set estimate=pegs", "gp-mrr p.yaml --set estimate=thgs"
METHODS = {
    "REML-EVD": "gp-glssi reml.yaml --set solver.method=pcg",
    "PEGS": PEGS,
    "PEGS-EVD": PEGS + EVD,
    "THGS": THGS,
    "THGS-EVD": THGS + EVD,
    "UV-THGS": THGS + ALONE,
    "UV-THGS-EVD": THGS + ALONE + EVD,
}
STATISTICS = ["accuracy", "slope", "bias of h²", "SE of h²", "bias of GC", "SE of GC"]
TABLE_3 = {"PEGS": "0.4", "THGS": "0.3", "UV-THGS": "0.2", "REML-EVD": "3.3"}
TABLE_5 = {
    ("PEGS", 250): "0.82 0.98 -0.01 0.07 -0.01 0.17",
    ("PEGS", 3000): "0.96 1.00 -0.01 0.04 0.00 0.13",
    ("THGS", 250): "0.82 0.98 0.00 0.07 -0.02 0.17",
    ("THGS", 3000): "0.96 1.00 -0.01 0.04 0.00 0.13",
    ("UV-THGS", 250): "0.79 1.04 -0.01 0.07 - -",
    ("UV-THGS", 3000): "0.95 1.00 -0.01 0.04 - -",
}
TABLE_6 = {
    "REML-EVD": "0.87 1.00 -0.01 0.04 0.00 0.14",
    "PEGS": "0.86 1.02 -0.03 0.07 0.02 0.18",
    "PEGS-EVD": "0.86 1.02 -0.04 0.07 0.02 0.18",
    "THGS": "0.86 1.02 -0.03 0.07 0.01 0.17",
    "THGS-EVD": "0.87 1.00 -0.02 0.05 0.00 0.13",
    "UV-THGS": "0.84 1.06 -0.02 0.08 - -",
    "UV-THGS-EVD": "0.84 1.03 -0.03 0.05 - -",
}


def stored(name, individuals, markers):
    """The paper's genotypes where they are at hand, else simulated ones of their size."""
    source = next(DATA.glob(f"{name}/genotypes.[bc]*"), None)
    if source is None:
        print(f"No {name} genotypes in {DATA}: simulated ones stand in.")
        source = (
            simulate(individuals=individuals, markers=markers, chromosomes=20) / "A/genotypes.h5"
        )
    run(f"gp-store {source} -o {name}.h5")
    return f"{name}.h5"


class Trial:
    """Section 2.6. `observed` marks [line, environment]."""

    def __init__(self, store, rng, observed, heritability=0.5, lowest=0.4):
        genotypes, count = gpsuite.read_genotypes(store), len(ENVIRONMENTS)
        self.heritability, self.observed, self.correlations = heritability, observed, -np.eye(count)
        while np.linalg.eigvalsh(self.correlations)[0] < 0:
            upper = np.triu(rng.uniform(lowest, lowest + 0.2, (count, count)), 1)
            self.correlations = upper + upper.T + np.eye(count)
        self.alpha = genotypes.block().var(axis=0).sum()
        effects = rng.multivariate_normal(np.zeros(count), self.correlations, genotypes.shape[1])
        self.true = genotypes.times(effects / np.sqrt(self.alpha))
        y = self.true + rng.normal(size=self.true.shape) * np.sqrt(1 / heritability - 1)
        records = dict(zip(ENVIRONMENTS, np.where(observed, y.round(5), np.nan).T, strict=True))
        write_csv("records.csv", {"id": genotypes.ids} | records)
        model = {"data": "records.csv", "genotypes": store, "id": "id", "traits": ENVIRONMENTS}
        write_params("p.yaml", **model)
        # Residual covariances start at zero, and are held there.
        start = {"genetic": np.where(np.eye(count), 0.5, 0.1).tolist(), "residual": [1] * count}
        write_params("reml.yaml", **model, variances=start, estimate="reml", structure="keep-zeros")

    def fitted(self, method):
        """The paper's statistics within the replicate, the median slope and the seconds."""
        run(f"{METHODS[method]} -o result")
        values = column("result/ebv.tsv", "ebv").reshape(len(ENVIRONMENTS), -1)
        pairs = [(x[o], y[o]) for x, y, o in zip(values, self.true.T, self.observed.T, strict=True)]
        genetic = self.alpha * component("result", "marker")
        variance = genetic.diagonal()
        h2 = variance / (variance + component("result", "residual").diagonal()) - self.heritability
        gc = genetic / np.sqrt(np.outer(variance, variance)) - self.correlations
        gc = gc[np.triu_indices(len(gc), 1)]
        accuracy = np.mean([correlation(*pair) for pair in pairs])
        slopes = [np.polyfit(*pair, 1)[0] for pair in pairs]
        return (
            accuracy,
            np.mean(slopes),
            h2.mean(),
            h2.std(ddof=1),
            gc.mean(),
            gc.std(ddof=1),
            np.median(slopes),
            seconds("result"),
        )


def means(store, replicates, methods, per_environment, rng):
    lines, found = gpsuite.read_genotypes(store).shape[0], []
    for setting in SETTINGS * replicates:
        observed = [rng.permutation(lines) < (per_environment or lines) for _ in ENVIRONMENTS]
        trial = Trial(store, rng, np.transpose(observed), *setting)
        found.append([trial.fitted(method) for method in methods])
    return dict(zip(methods, np.mean(found, axis=0), strict=True))


def randomisation(soy):
    """Scenario 2 on the first tenth of the markers: each line stands in one environment."""
    genotypes, rng = gpsuite.read_genotypes(soy), np.random.default_rng(1)
    write_list("tenth.txt", genotypes.markers.name[: genotypes.shape[1] // 10])
    run(f"gp-store {soy} --markers tenth.txt -o tenth.h5")
    Trial("tenth.h5", rng, np.eye(10, dtype=bool)[rng.permutation(genotypes.shape[0]) % 10])
    solver = "--set solver.method=gauss-seidel --set solver.max_iterations=20000"
    for order, printed in (("random", "54"), ("fixed", "over 3,000")):
        run(f"{PEGS} {solver} --set solver.order={order} -o result")
        yield [order, f"{iterations('result'):,} ({printed})"]


def tables():
    rng = np.random.default_rng(1)
    wheat = means(stored("wheat", 599, 1279), WHEAT_REPLICATES, list(METHODS), None, rng)
    lines = [[method, *beside(wheat[method][-1:], printed)] for method, printed in TABLE_3.items()]
    yield "table 3", table(["method", "seconds"], lines)
    lines = [[method, *beside(wheat[method][:-2], printed)] for method, printed in TABLE_6.items()]
    yield "table 6", table(["method", *STATISTICS], lines)
    store = stored("soynam", 5180, 4312)
    soy = {
        n: means(store, SOY_REPLICATES, ["PEGS", "THGS", "UV-THGS"], n, rng) for n in (250, 3000)
    }
    lines = [
        [method, n, *beside(soy[n][method][:-2], row), f"{soy[n][method][-2]:.2f}"]
        for (method, n), row in TABLE_5.items()
    ]
    yield "table 5", table(["method", "lines", *STATISTICS, "median slope"], lines)
    yield "figure 1", table(["order of the markers", "iterations"], list(randomisation(store)))
