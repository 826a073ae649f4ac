"""Commands, comparisons and tables, as the experiments need them."""

from pathlib import Path

import numpy as np

from tests.support import column, rows, run, run_record


def simulate(output="data", **options):
    words = (f"--{key.replace('_', '-')}={value}" for key, value in options.items())
    run(["gp-simulate", "-o", output, *words])
    return Path(output)


def true_values(population):
    """The IDs, and their values as [individual, trait]."""
    ids = [row["id"] for row in rows(population / "true.tsv", trait="y1")]
    return np.array(ids), column(population / "true.tsv", "ebv").reshape(-1, len(ids)).T


def write_list(path, names):
    Path(path).write_text("".join(f"{name}\n" for name in names))


def subset(genotypes, ids, output):
    write_list("chosen.txt", ids)
    run(f"gp-store {genotypes} --ids chosen.txt -o {output}")


def merged(stores, output):
    run(f"gp-store {stores[0]} -o {output}")
    for store in stores[1:]:
        run(f"gp-store {store} --add-to {output}")


def compared(first, second, options=""):
    """The correlation, and the regression of the second on the first."""
    run(f"gp-compare {first} {second} -o comparison {options}")
    return [column("comparison/comparison.tsv", name)[0] for name in ("correlation", "regression")]


def correlation(x, y):
    return np.corrcoef(x, y)[0, 1]


def seconds(result):
    """Of the fit, without reading and writing."""
    return run_record(result)["seconds"]["fit"]


def iterations(result):
    return run_record(result)["convergence"][-1]["iterations"]


def beside(ours, theirs, digits=2):
    """Cells with our figure, and the paper's in brackets. `theirs` is the paper's row as text."""
    return [
        "" if printed == "-" else f"{round(float(value), digits) + 0.0:.{digits}f} ({printed})"
        for value, printed in zip(ours, theirs.split(), strict=True)
    ]


def table(header, lines):
    every = [header, ["---"] * len(header), *lines]
    return "".join("| " + " | ".join(map(str, cells)) + " |\n" for cells in every)
