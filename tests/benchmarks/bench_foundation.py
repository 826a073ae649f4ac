import subprocess

import numpy as np

import gpsuite
from tests.benchmarks.harness import (
    benchmark,
    median_seconds,
    note,
    program,
    simulated,
    timed,
    verdict,
    within,
)

CHIP = {"markers": 50_000, "chromosomes": 30}


@benchmark("help")
def start_up():
    """--help of the slowest program, median of nine"""
    commands = (
        [program(f"gp-{n}"), "--help"] for n in ("separate", "predict", "store", "simulate")
    )
    times = [median_seconds(lambda c=c: subprocess.run(c, capture_output=True)) for c in commands]
    verdict("time", max(times), "s", at_most=0.3)


@benchmark("products")
def products():
    """100,000 by 50,000 packed calls, 1% missing, beside float64 dgemv on 10,000 of the rows"""
    genotypes = gpsuite.read_genotypes(
        simulated(individuals=100_000, generations=50, **CHIP) / "genotypes.h5"
    )
    dense = genotypes.block(individuals=slice(10_000))
    rng = np.random.default_rng(1)
    v, u = rng.normal(size=50_000), rng.normal(size=100_000)
    for name, packed, plain in (
        ("Z @ v", lambda: genotypes.times(v), lambda: dense @ v),
        ("Z.T @ u", lambda: genotypes.transposed_times(u), lambda: u[:10_000] @ dense),
    ):
        turns = [(median_seconds(packed, 1), median_seconds(plain, 1)) for _ in range(11)]
        ours, theirs = (5.0, 0.5) / np.median(turns, axis=0)
        note(f"{name}: {ours:.1f} billion calls a second; dgemv {theirs:.1f}")
        verdict(name, ours / theirs, "times dgemv", at_least=12)
    V, U = rng.normal(size=(50_000, 8)), rng.normal(size=(100_000, 8))
    for name, packed in (
        ("Z @ V", lambda: genotypes.times(V)),
        ("Z.T @ U", lambda: genotypes.transposed_times(U)),
    ):
        note(f"{name}, eight vectors: {40 / median_seconds(packed, 3):.1f} billion calls a second")


@benchmark("separate-effects")
def separate_effects():
    """100,000 animals by 50,000 markers, 98,000 with records, share: effects"""
    data = simulated(individuals=100_000, generations=50, **CHIP)
    run = timed("gp-separate", data / "params.yaml", "traits=y1", "share=effects")
    within(run, 120, 4)
    note(f"{run.iterations} iterations")


@benchmark("separate-pec")
def separate_pec():
    """5,000 animals with records by 50,000 markers, share: pec"""
    data = simulated(individuals=5_500, generations=11, **CHIP)
    within(timed("gp-separate", data / "params.yaml", "share=pec"), 90, 8)
