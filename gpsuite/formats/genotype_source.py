"""A genotype file of any format, as markers and a stream of blocks of individuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.labels import labels, repeated
from gpsuite.model.markers import Markers

BLOCK_BYTES = 1 << 26
CHUNK_ROWS = 512  # of a store; blocks are multiples of it where memory allows


@dataclass(frozen=True)
class GenotypeSource:
    path: Path
    format: str
    markers: Markers
    blocks: Iterator[Genotypes]
    size: int = 0  # bytes in memory, where that is known beforehand
    ids: np.ndarray | None = None  # where they are known beforehand, and none repeats


def if_distinct(ids: np.ndarray) -> np.ndarray | None:
    return None if repeated(ids).any() else ids


def block_rows(bytes_per_individual: float) -> int:
    rows = int(BLOCK_BYTES / max(bytes_per_individual, 256))
    return rows // CHUNK_ROWS * CHUNK_ROWS or max(4, rows // 4 * 4)


def check_marker_names(path: Path, names: np.ndarray) -> None:
    if not len(names):
        raise InputError(f"{path} has no markers.")
    if (names == "").any():
        raise InputError(f"{path}: marker number {np.argmax(names == '') + 1} has no name.")
    if (twice := repeated(names)).any():
        raise InputError(
            f"{path} names the marker {some(names[twice])} more than once. Markers are matched by "
            "name, so give each its own."
        )


def numbered_markers(count: int) -> Markers:
    """For a file without names. The count is part of each, so that two chips never match."""
    return Markers.named(labels(f"{k + 1}of{count}" for k in range(count)))


def are_numbered(markers: Markers) -> bool:
    return bool(markers.name[-1] == f"{len(markers)}of{len(markers)}")
