import shutil
import subprocess
import sys
import time

from tests.benchmarks.bench_foundation import CHIP
from tests.benchmarks.harness import WORK, benchmark, note, program, simulated, verdict

PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def imported(format, suffix, individuals, rate):
    """The baseline copies the same file."""
    data, folder = simulated(individuals=100_000, generations=50, **CHIP), WORK / "exported"
    for count in (individuals // 4, individuals):
        (WORK / "ids.txt").write_text("".join(f"A{k + 1}\n" for k in range(count)))
        export = data / "genotypes.h5", "--ids", WORK / "ids.txt", "--export", format, "-o", folder
        subprocess.run([program("gp-store"), *export], check=True, capture_output=True)
        command = [program("gp-store"), folder / f"genotypes.{suffix}", "-o", WORK / "store.h5"]
        times = []
        for _ in range(3):
            (WORK / "store.h5").unlink(missing_ok=True)
            start = time.perf_counter()
            peak = int(subprocess.check_output([sys.executable, "-c", PEAK, *command])) * 1024 / 1e9
            times.append(time.perf_counter() - start)
        start = time.perf_counter()
        shutil.copyfile(command[1], WORK / "copy")
        note(
            f"{count:,} individuals: {min(times):.2f} s; copying the file takes "
            f"{time.perf_counter() - start:.2f} s"
        )
        verdict("peak memory", peak, "GB", at_most=1)
    speed = count * CHIP["markers"] / min(times) / 1e6
    verdict("speed, start-up included", speed, "million calls a second", at_least=rate)
    shutil.rmtree(folder)
    (WORK / "copy").unlink()


@benchmark("store-bed")
def bed():
    """a .bed of 50,000 markers into a store"""
    imported("plink", "bed", 100_000, 2000)


@benchmark("store-blupf90")
def blupf90():
    """a BLUPF90 SNP file of 50,000 markers into a store"""
    imported("blupf90", "snp", 40_000, 200)
