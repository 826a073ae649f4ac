import numpy as np

from tests.benchmarks.bench_foundation import CHIP
from tests.benchmarks.harness import benchmark, note, simulated, timed, verdict, within
from tests.support import column

NATIONAL = {"individuals": 1_000_000, "genotyped": 100_000, "generations": 10, **CHIP}
TEN_MILLION = NATIONAL | {"individuals": 10_000_000, "genotyped": 500_000}


def single_step(data, *settings, **options):
    return timed(
        "gp-ssgblup",
        data / "params.yaml",
        f"pedigree={data / 'pedigree.csv'}",
        *settings,
        **options,
    )


@benchmark("ssgblup-one-trait")
def one_trait():
    """1,000,000 animals, 100,000 genotyped at 50,000 markers, four fixed effects"""
    run = single_step(simulated(**NATIONAL))
    within(run, 180, 5)
    note(f"{run.iterations} iterations")


@benchmark("ssgblup-three-traits")
def three_traits():
    """the same size with three correlated traits and 30% of the records missing"""
    data = simulated(**NATIONAL, traits=3, missing_records=0.3, residual_correlation=0.2)
    genetic, residual = (v * np.where(np.eye(3), 1, r) for v, r in ((0.3, 0.5), (0.7, 0.2)))
    run = single_step(
        data, f"variances={{genetic: {genetic.tolist()}, residual: {residual.tolist()}}}"
    )
    within(run, 600)
    note(f"{run.iterations} iterations")


@benchmark("ssgblup-paper")
def paper():
    """28,800 animals, 1,800 genotyped at 30,000 markers, as in Legarra and Ducrocq (2012)"""
    data = simulated(
        individuals=28_800, genotyped=1800, generations=10, markers=30_000, chromosomes=30
    )
    single_step(data, "solver.method=regular", "solver.tolerance=1e-13")
    exact, seconds = column("build/bench/result/ebv.tsv", "ebv"), {}
    for method, repeats in {"auto": 3, "regular": 3, "extended": 1, "iterative": 1}.items():
        runs = [single_step(data, f"solver.method={method}") for _ in range(repeats)]
        run = min(runs, key=lambda run: run.seconds)
        seconds[method] = run.seconds
        error = np.abs(column(run.folder / "ebv.tsv", "ebv") - exact).max() / exact.std()
        note(f"{method}: {run.iterations} iterations, {run.seconds:.1f} s of which fit "
             f"{run.record['seconds']['fit']:.1f} s, largest error {error:.1e} SD")  # fmt: skip
    verdict(
        "auto", seconds.pop("auto") / min(seconds.values()), "of the next one's time", at_most=1
    )


@benchmark("ssgblup-ten-million", routine=False)
def ten_million():
    """10,000,000 animals, 500,000 genotyped at 50,000 markers, one trait"""
    run = single_step(simulated(**TEN_MILLION))
    within(run, 3600, 20)
    note(f"{run.iterations} iterations")
