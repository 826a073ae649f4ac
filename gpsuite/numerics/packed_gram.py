"""Z Z' of a packed matrix by counting bits.

Z = X + E - 1 c', where X = code - 1 (0 in a gap), c = centre - 1, and E holds c in the gaps.
X X' is a count of bits, the terms in E are sparse, and the rest has rank two.
"""

from collections.abc import Iterator

import numpy as np

from gpsuite import progress
from gpsuite.numerics.jit import kernel
from gpsuite.numerics.packed_products import LOW_BITS, Gaps, multiply
from gpsuite.numerics.threads import in_parallel, spans
from gpsuite.numerics.vector_code import PANEL, STRIP, bit_count

_TILE, _RUN = 32, 512
_WORDS_AT_ONCE = 256


def halves(
    panels: np.ndarray, gaps: Gaps, centre: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of rows of an H with Z Z' = H + H'. Each overwrites the one before."""
    rows, shift = panels.shape[1], np.zeros(len(panels) * PANEL)
    shift[: len(centre)] = centre - 1.0
    planes = np.empty((rows, 2, len(panels) * PANEL // 64), np.int64)
    _bit_planes(panels.view(np.int64), planes)
    # Columns past the last hold code 0, so each adds 1 to every count.
    constant = shift @ shift + len(shift) - len(centre)
    along = multiply(panels, gaps, centre, shift[None, : len(centre)])[0] + constant / 2
    room = np.empty((min(rows, _RUN), rows))

    def fill(start: int) -> None:
        stop = min(rows, start + _TILE)
        out = room[start % _RUN :][: stop - start]
        out[:] = -along[start:stop, None]
        if len(gaps.entries):
            _gap_terms(panels, gaps.bounds, gaps.entries, shift, start, out)
        _count(planes, start, out)

    for run in progress.tracked("relationships", spans(rows, _RUN)):
        in_parallel(fill, range(run.start, run.stop, _TILE))
        yield run, room[: run.stop - run.start]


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
def _count(planes: np.ndarray, start: int, out: np.ndarray) -> None:
    """out[i, j] += X[i] . X[j] for i in the tile and j >= i; halved on the diagonal."""
    for first in range(0, planes.shape[2], _WORDS_AT_ONCE):
        last = min(first + _WORDS_AT_ONCE, planes.shape[2])
        for j in range(start, len(planes)):
            nonzero, positive = planes[j, 0, first:last], planes[j, 1, first:last]
            for i in range(start, min(start + len(out), j + 1)):
                other_nonzero, other_positive = planes[i, 0, first:last], planes[i, 1, first:last]
                both, opposed = 0, 0
                for k in range(len(nonzero)):
                    bits = nonzero[k] & other_nonzero[k]
                    both += bit_count(bits)
                    opposed += bit_count(bits & (positive[k] ^ other_positive[k]))
                out[i - start, j] += (both - 2 * opposed) * (0.5 if i == j else 1.0)


@kernel
def _gap_terms(
    panels: np.ndarray,
    bounds: np.ndarray,
    entries: np.ndarray,
    shift: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    """out[i, j] += (X + E / 2)[i] . E[j] for i in the tile."""
    block, sums = np.zeros((PANEL, _TILE)), np.zeros((panels.shape[1], _TILE))
    for panel in range(len(panels)):
        for column in range(PANEL):
            c = shift[panel * PANEL + column]
            for i in range(len(out)):
                code = (panels[panel, start + i, column >> 2] >> (2 * (column & 3))) & 3
                block[column, i] = c * (c / 2 if code == 3 else code - 1.0)
        for strip in range(bounds.shape[1] - 1):
            for entry in entries[bounds[panel, strip] : bounds[panel, strip + 1]]:
                _add_row(sums[strip * STRIP + (entry >> 10)], block[entry & (PANEL - 1)])
    for j in range(len(sums)):
        for i in range(len(out)):
            out[i, j] += sums[j, i]


@kernel
def _add_row(target: np.ndarray, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] += source[k]


@kernel
def compare_rows(words: np.ndarray, pairs: np.ndarray, counts: np.ndarray) -> None:
    for panel in range(len(words)):
        for k in range(len(pairs)):
            first, second = words[panel, pairs[k, 0]], words[panel, pairs[k, 1]]
            called, unequal, opposite = 0, 0, 0
            for w in range(len(first)):
                a, b = first[w], second[w]
                both, differs = ~((a & (a >> 1)) | (b & (b >> 1))) & LOW_BITS, a ^ b
                called += bit_count(both)
                unequal += bit_count((differs | (differs >> 1)) & both)
                opposite += bit_count((differs >> 1) & ~(a | b) & LOW_BITS)
            counts[k, 0] += called
            counts[k, 1] += unequal
            counts[k, 2] += opposite
