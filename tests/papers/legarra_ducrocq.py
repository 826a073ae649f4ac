"""Legarra and Ducrocq (2012): table 1 and the relaxation factors, at full size."""

import numpy as np
from click.testing import CliRunner

from gpsuite.cli import commands
from tests.papers.harness import (
    correlation,
    iterations,
    seconds,
    simulate,
    subset,
    table,
    true_values,
)
from tests.support import column, run, write_csv, write_params

ANIMALS, GENERATIONS, GENOTYPED = 28_800, 11, 1800
TABLE_1 = {
    "regular": ("solver.method=regular", "62", "2"),
    "extended": ("solver.method=extended", "240", "47"),
    "iterative, ω = 0.2": ("solver.relaxation=0.2", "213", "none"),
    "iterative, ω = 0.5": ("solver.relaxation=0.5", "83", "286"),
    "iterative, ω = 0.6": ("solver.relaxation=0.6", "diverges", "none"),
    "iterative, ω = 0.7": ("solver.relaxation=0.7", "diverges", "none"),
    "iterative, ω = 1.0": ("solver.relaxation=1", "diverges", "none"),
    "iterative, ω adapting": ("solver.relaxation=", "none", "none"),
    "auto": ("solver.method=auto", "none", "none"),
}


def write_example():
    """The genotyped are of the last two generations, and those of the last have no record."""
    data = simulate(
        individuals=ANIMALS, generations=GENERATIONS, sires=200, markers=30_000, chromosomes=30,
        missing_calls=0,
    ) / "A"  # fmt: skip
    (ids, values), rng = true_values(data), np.random.default_rng(1)
    last = ANIMALS * (GENERATIONS - 1) // GENERATIONS
    subset(data / "genotypes.h5", ids[last - GENOTYPED // 2 : last + GENOTYPED // 2], "chip.h5")
    y = values[:last, 0] + rng.normal(size=last) * np.sqrt(0.7)
    write_csv("records.csv", {"id": ids[:last], "y": y})
    write_params(
        "p.yaml", data="records.csv", pedigree=str(data / "pedigree.csv"), genotypes="chip.h5", id="id",
        traits=["y"], variances={"genetic": 0.3, "residual": 0.7}, genomic={"tune": "fst", "blend": 0},
        solver={"method": "iterative", "tolerance": 1e-4},
    )  # fmt: skip


def tables():
    write_example()
    run("gp-ssgblup p.yaml --set solver.method=regular --set solver.tolerance=1e-12 -o exact")
    exact, lines = column("exact/ebv.tsv", "ebv"), []
    for name, (setting, rounds, time) in TABLE_1.items():
        done = CliRunner().invoke(commands.ssgblup, ["p.yaml", "--set", setting, "-o", "result"])
        if done.exit_code:
            assert "diverge" in done.stderr, done.stderr
            lines.append([name, f"diverges ({rounds})", "", ""])
            continue
        distance = 1 - correlation(column("result/ebv.tsv", "ebv"), exact)
        cells = f"{iterations('result')} ({rounds})", f"{seconds('result'):.1f} ({time})"
        lines.append([name, *cells, f"{distance:.0e}"])
    yield "table 1", table(["solver", "iterations", "seconds", "1 - correlation with exact"], lines)
