"""Run the benchmarks whose names match the arguments; without any, all routine ones."""

import fnmatch
import sys
from importlib import import_module
from pathlib import Path

from tests.benchmarks import harness

for module in sorted(Path(__file__).parent.glob("bench_*.py")):
    import_module(f"tests.benchmarks.{module.stem}")

patterns = sys.argv[1:]
harness.compile_kernels()
print(f"dgemm: {harness.blas_rate():.0f} GFLOP/s", flush=True)
for name, (function, routine) in harness.BENCHMARKS.items():
    if any(fnmatch.fnmatch(name, p) for p in patterns) if patterns else routine:
        print(f"{name}: {function.__doc__}", flush=True)
        function()
sys.exit(1 if harness.MISSED else 0)
