"""Z Z' of a packed matrix by counting bits.

Z = X + E - 1 c', where X = code - 1 (0 in a gap), c = centre - 1, and E holds c in the gaps.
X X' is a count of bits, the terms in E are sparse, and the rest has rank two.
"""

import numpy as np

from gpsuite import progress
from gpsuite.numerics import dense
from gpsuite.numerics.jit import kernel
from gpsuite.numerics.packed_products import LOW_BITS, Gaps, multiply
from gpsuite.numerics.threads import in_parallel, spans
from gpsuite.numerics.vector_code import PANEL, STRIP, bit_count

_TILE = 32
_WORDS_AT_ONCE = 256


def gram(panels: np.ndarray, gaps: Gaps, centre: np.ndarray) -> np.ndarray:
    """The lower triangle."""
    rows, shift = panels.shape[1], np.zeros(len(panels) * PANEL)
    shift[: len(centre)] = centre - 1.0
    planes = np.empty((rows, 2, len(panels) * PANEL // 64), np.int64)
    _bit_planes(panels.view(np.int64), planes)
    total = dense.zeros(rows)
    tiles = spans(rows, _TILE)

    def fill(tile: slice) -> None:
        if len(gaps.entries):
            _gap_terms(panels, gaps.bounds, gaps.entries, shift, tile.start, tile.stop, total.T)
        _count(planes, tile.start, tile.stop, total.T)

    for batch in progress.tracked("relationships", spans(len(tiles), 64)):
        in_parallel(fill, tiles[batch])
    # Columns past the last hold code 0, so each adds 1 to every count.
    constant = shift @ shift + len(shift) - len(centre)
    along = multiply(panels, gaps, centre, shift[None, : len(centre)])[0] + constant / 2
    for span in spans(rows, 256):
        total[span.start :, span] += np.tril(total[span, span.start :].T, -1)
        total[span.start :, span] -= along[span.start :, None] + along[span]
    return total


@kernel
def _bit_planes(words: np.ndarray, planes: np.ndarray) -> None:
    """Per row, the bits that say X is not zero, and those that say it is positive."""
    per_panel = words.shape[2] // 2
    for panel in range(len(words)):
        for row in range(words.shape[1]):
            for k in range(per_panel):
                a, b = words[panel, row, 2 * k], words[panel, row, 2 * k + 1]
                planes[row, 0, panel * per_panel + k] = ~((a & LOW_BITS) | ((b & LOW_BITS) << 1))
                planes[row, 1, panel * per_panel + k] = ((a >> 1) & LOW_BITS) | (b & ~LOW_BITS)


@kernel
def _count(planes: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """out[i, j] += X[i] . X[j] for i in the tile and j >= i."""
    for first in range(0, planes.shape[2], _WORDS_AT_ONCE):
        last = min(first + _WORDS_AT_ONCE, planes.shape[2])
        for j in range(start, len(planes)):
            nonzero, positive = planes[j, 0, first:last], planes[j, 1, first:last]
            for i in range(start, min(stop, j + 1)):
                other_nonzero, other_positive = planes[i, 0, first:last], planes[i, 1, first:last]
                both, opposed = 0, 0
                for k in range(len(nonzero)):
                    bits = nonzero[k] & other_nonzero[k]
                    both += bit_count(bits)
                    opposed += bit_count(bits & (positive[k] ^ other_positive[k]))
                out[i, j] += both - 2 * opposed


@kernel
def _gap_terms(
    panels: np.ndarray,
    bounds: np.ndarray,
    entries: np.ndarray,
    shift: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """out[i, j] = (X + E / 2)[i] . E[j] for i in the tile; doubled on the diagonal."""
    block, sums = np.zeros((PANEL, _TILE)), np.zeros((panels.shape[1], _TILE))
    for panel in range(len(panels)):
        for column in range(PANEL):
            c = shift[panel * PANEL + column]
            for i in range(stop - start):
                code = (panels[panel, start + i, column >> 2] >> (2 * (column & 3))) & 3
                block[column, i] = c * (c / 2 if code == 3 else code - 1.0)
        for strip in range(bounds.shape[1] - 1):
            for entry in entries[bounds[panel, strip] : bounds[panel, strip + 1]]:
                _add_row(sums[strip * STRIP + (entry >> 10)], block[entry & (PANEL - 1)])
    for i in range(start, stop):
        out[i] = sums[:, i - start]
        out[i, i] *= 2.0


@kernel
def _add_row(target: np.ndarray, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] += source[k]
