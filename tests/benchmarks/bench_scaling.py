"""Each program at one size and at ten times that, with the same markers."""

from tests.benchmarks.bench_mrr import trials
from tests.benchmarks.bench_ssgblup import single_step
from tests.benchmarks.harness import benchmark, note, simulated, timed

CHIP = {"markers": 10_000, "chromosomes": 30, "generations": 10}


def separate(factor):
    data = simulated(individuals=10_000 * factor, **CHIP)
    return timed("gp-separate", data / "params.yaml", "share=effects", "solver.method=pcg")


def glssi(factor):
    settings = "dominance=true", "variances.dominance=0.05", "solver.method=pcg"
    return timed(
        "gp-glssi", simulated(individuals=10_000 * factor, **CHIP) / "params.yaml", *settings
    )


def pedigree_blup(factor):
    data = simulated(individuals=100_000 * factor, generations=10, genotyped=10, markers=10)
    return single_step(data, "genotypes=")


def mrr(factor):
    return timed("gp-mrr", trials(20 * factor)[0] / "params.yaml")


@benchmark("scaling")
def scaling():
    """ten times the size: seconds without start-up, peak memory, and iterations"""
    for name, job in {
        "gp-separate, 10,000 animals": separate,
        "gp-glssi, 10,000 animals": glssi,
        "pedigree BLUP, 100,000 animals": pedigree_blup,
        "gp-mrr, 20 environments": mrr,
    }.items():
        runs = (job(factor) for factor in (1, 10))
        figures = (
            f"{r.record['seconds']['total']:.1f} s, {r.gigabytes:.2f} GB, {r.iterations}"
            for r in runs
        )
        note(f"{name}: {' -> '.join(figures)}")
