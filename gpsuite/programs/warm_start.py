"""Starting values from an earlier result, matched by ID or marker. They change no solution."""

from pathlib import Path

import numpy as np

from gpsuite.formats.estimate_tables import Estimates, estimates_in
from gpsuite.formats.table import read_table
from gpsuite.methods.pedigree_blup import Start
from gpsuite.methods.pedigree_equations import AnimalModel
from gpsuite.model.alignment import align
from gpsuite.model.journal import Journal, log
from gpsuite.model.labels import positions
from gpsuite.model.markers import Markers

OFFSETS = "genomic-offsets.tsv"
_COLUMNS = {"ebv.tsv": "ebv", "markers.tsv": "estimate", OFFSETS: "offset"}


def _earlier(path: Path, journal: Journal) -> dict[tuple[str, str], Estimates]:
    """A first run has no earlier result, and that costs only time."""
    if not path.exists():
        log.warning(f"{path} does not exist, so there are no starting values from it")
        return {}
    journal.read(path)
    found = estimates_in(read_table(path), path.name == "markers.tsv", _COLUMNS[path.name])
    return {(each.trait.casefold(), each.effect): each for each in found}


def of_individuals(
    result: Path,
    model: AnimalModel,
    columns: list[tuple[int, str, str]],
    genotyped: np.ndarray,
    journal: Journal,
) -> Start | None:
    """Whoever is new starts at the parent average."""
    pedigree = model.relationships.pedigree

    def matched(name: str, ids: np.ndarray) -> np.ndarray:
        earlier = _earlier(result / name, journal)
        values = np.full((len(ids), model.genetic.width), np.nan)
        for k, trait, term in columns:
            if found := earlier.get((trait.casefold(), term)):
                values[:, k] = np.append(found.values, np.nan)[positions(ids, found.names)]
        return values

    values = matched("ebv.tsv", pedigree.ids)
    journal.count(
        "individuals with a starting value", known := np.isfinite(values).any(axis=1).sum()
    )
    if not known:
        return None
    new = np.flatnonzero(np.isnan(values).any(axis=1))
    for depth in np.unique(pedigree.depth[new]):
        rows = new[pedigree.depth[new] == depth]
        parents = (
            np.nan_to_num(values[pedigree.parents[rows]]) * (pedigree.parents[rows] >= 0)[..., None]
        )
        values[rows] = np.where(np.isnan(values[rows]), parents.mean(axis=1), values[rows])
    offsets = matched(OFFSETS, pedigree.ids[genotyped]) if len(genotyped) else values[:0]
    return Start(values, np.nan_to_num(offsets))


def of_markers(result: Path, markers: Markers, journal: Journal) -> dict[str, np.ndarray]:
    """By trait, in lower case."""
    starts: dict[str, np.ndarray] = {}
    for (trait, _), found in _earlier(result / "markers.tsv", journal).items():
        assert found.markers is not None
        places = align(found.markers, markers, (str(result), "this run"), journal)
        starts.setdefault(trait, places.to_target(found.values, len(markers)))
        journal.count("markers with a starting value", places.matched.sum())
    return starts
