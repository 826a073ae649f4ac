"""The HDF5 genotype store; docs/formats.md gives the layout."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from gpsuite.formats import container
from gpsuite.formats.genotype_source import CHUNK_ROWS, block_rows
from gpsuite.model.genotypes import ALL, Genotypes
from gpsuite.model.journal import Journal
from gpsuite.model.markers import Markers
from gpsuite.numerics.gapped_matrices import FloatMatrix, GappedMatrix, PackedMatrix
from gpsuite.numerics.packing import ROW_BYTES
from gpsuite.numerics.threads import spans


def write_store(path: Path, markers: Markers, blocks: Iterable[Genotypes]) -> int:
    """Returns the number of individuals."""
    ids: list[str] = []
    with container.create(path, container.GENOTYPES) as file:
        container.write_markers(file, markers.with_frequency(np.full(len(markers), np.nan)))
        for block in blocks:
            _append(file, block.calls)
            ids.extend(block.ids)
        container.write_texts(file, "ids", ids)
    return len(ids)


def _append(file: h5py.File, calls: GappedMatrix) -> None:
    rows, columns = calls.shape
    if isinstance(calls, PackedMatrix):
        name, width, kind, pieces = "calls", -(-columns // 4), "u1", list(calls.panels)
    else:
        assert isinstance(calls, FloatMatrix)
        name, width, kind = "dosages", columns, "f4"
        pieces = [calls.values[:, span] for span in spans(columns, ROW_BYTES)]
    if name not in file:
        chunks = CHUNK_ROWS, min(width, ROW_BYTES)
        file.create_dataset(name, (0, width), kind, maxshape=(None, width), chunks=chunks)
    dataset = file[name]
    first = len(dataset)
    dataset.resize(first + rows, axis=0)
    for span, piece in zip(spans(width, ROW_BYTES), pieces, strict=True):
        whole = 0  # rows in pieces that are chunks as they stand
        if first % CHUNK_ROWS == 0 and dataset.chunks[1] == piece.shape[1] == ROW_BYTES:
            whole = rows // CHUNK_ROWS * CHUNK_ROWS * (name == "calls")
        for row in range(0, whole, CHUNK_ROWS):
            chunk = np.ascontiguousarray(piece[row : row + CHUNK_ROWS])
            dataset.id.write_direct_chunk((first + row, span.start), chunk)
        if whole < rows:
            dataset[first + whole :, span] = piece[whole:, : span.stop - span.start]


@dataclass(frozen=True)
class OpenStore:
    ids: np.ndarray
    markers: Markers
    packed: bool
    dataset: h5py.Dataset

    def blocks(self, columns: slice = ALL) -> Iterator[Genotypes]:
        """`columns` starts at a multiple of four."""
        markers = self.markers.take(np.arange(len(self.markers))[columns])
        first = columns.start or 0
        width = -(-len(markers) // 4) if self.packed else len(markers)
        for rows in spans(len(self.ids), block_rows(width * self.dataset.dtype.itemsize)):
            if not self.packed:
                yield Genotypes(self.ids[rows], markers, FloatMatrix(self.dataset[rows, columns]))
                continue
            calls = PackedMatrix.empty(rows.stop - rows.start, len(markers))
            for panel, span in zip(calls.panels, spans(width, ROW_BYTES), strict=True):
                stored = np.s_[rows, first // 4 + span.start : first // 4 + span.stop]
                self.dataset.read_direct(panel, stored, np.s_[:, : span.stop - span.start])
            yield Genotypes(self.ids[rows], markers, calls)


@contextmanager
def opened(path: Path, journal: Journal | None) -> Iterator[OpenStore]:
    with container.opened(path, container.GENOTYPES, journal) as file:
        with container.layout_errors(path):
            markers, ids = container.read_markers(file), container.read_texts(file, "ids")
            packed = "calls" in file
            dataset = file["calls" if packed else "dosages"]
            width = -(-len(markers) // 4) if packed else len(markers)
            if dataset.shape != (len(ids), width) or dataset.dtype != ("u1" if packed else "f4"):
                raise ValueError(f"{dataset.name} does not fit /ids and /markers")
        yield OpenStore(ids, markers, packed, dataset)
