"""Products of a packed matrix of two-bit codes with float64 vectors.

Each run of a vector is scaled by a power of two and rounded to 47 bits, or 31; all else is exact, so
the error is about 1e-14, or 1e-9, of the run's largest element and does not depend on the threads.
Code 3 marks a gap. The integer loops count it as 3, and a list of the gaps then corrects that.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpsuite.numerics.jit import kernel
from gpsuite.numerics.packing import LOW_BITS, aligned_zeros
from gpsuite.numerics.threads import in_parallel, shares, spans
from gpsuite.numerics.vector_code import (
    FINE,
    PANEL,
    ROW_BYTES,
    STRIP,
    STRIP_COLUMNS,
    Limbs,
    add_strip,
    row_dot,
)
from gpsuite.numerics.vector_emitter import LANES, bit_count, prefetch

RUN = 64 * STRIP  # rows that share a scale; 32 bits hold their sums
_BIAS = int.from_bytes(b"\x80" * len(FINE))  # makes each byte of a sum a digit from -128 to 127
_VECTORS_AT_ONCE = 32


@dataclass(frozen=True)
class Gaps:
    """Where code 3 stands: for each panel and strip of rows, entries row * PANEL + column."""

    bounds: np.ndarray  # (panels, strips + 1)
    entries: np.ndarray  # uint16

    @classmethod
    def of(cls, panels: np.ndarray) -> "Gaps":
        words = panels.view(np.uint64)
        counts = np.zeros((len(panels), -(-panels.shape[1] // STRIP) + 1), np.int64)
        in_parallel(lambda k: _count_gaps(words[k], counts[k, 1:]), range(len(panels)))
        bounds = np.cumsum(counts).reshape(counts.shape)
        entries = np.empty(counts.sum(), np.uint16)
        in_parallel(lambda k: _list_gaps(words[k], bounds[k], entries), range(len(panels)))
        return cls(bounds, entries)


def multiply(
    panels: np.ndarray, gaps: Gaps, centre: np.ndarray, vectors: np.ndarray, width: Limbs = FINE
) -> np.ndarray:
    """(codes - centre) @ vector for each row of `vectors`; a gap counts as zero."""
    products = np.zeros((len(vectors), panels.shape[1]))
    for batch in spans(len(vectors), _VECTORS_AT_ONCE):
        _multiply_batch(width, panels, gaps, centre, vectors[batch], products[batch])
    return products


def _multiply_batch(
    width: Limbs,
    panels: np.ndarray,
    gaps: Gaps,
    centre: np.ndarray,
    vectors: np.ndarray,
    products: np.ndarray,
) -> None:
    limbs = aligned_zeros((len(vectors), len(panels), PANEL * len(width)), np.uint8)
    units = np.empty((len(vectors), len(panels)))
    repairs = np.zeros((len(vectors), len(panels) * PANEL))
    _cut_by_column(width, np.ascontiguousarray(vectors), centre, limbs, units, repairs, products)
    in_parallel(
        lambda rows: _multiply_rows(
            width,
            panels,
            gaps.bounds,
            gaps.entries,
            limbs,
            units,
            repairs,
            rows.start,
            rows.stop,
            products,
        ),
        shares(panels.shape[1], STRIP, len(vectors) * len(panels) * PANEL),
    )


def multiply_transposed(
    panels: np.ndarray, gaps: Gaps, centre: np.ndarray, vectors: np.ndarray, width: Limbs = FINE
) -> np.ndarray:
    """(codes - centre).T @ vector for each row of `vectors`; a gap counts as zero."""
    products = np.empty((len(vectors), len(centre)))
    for batch in spans(len(vectors), _VECTORS_AT_ONCE):
        _multiply_transposed_batch(width, panels, gaps, centre, vectors[batch], products[batch])
    return products


def _multiply_transposed_batch(
    width: Limbs,
    panels: np.ndarray,
    gaps: Gaps,
    centre: np.ndarray,
    vectors: np.ndarray,
    products: np.ndarray,
) -> None:
    rows = panels.shape[1]
    vectors = np.ascontiguousarray(vectors)
    limbs = np.zeros((len(vectors), -(-rows // 2), len(width), 4), np.uint8)
    units = np.empty((len(vectors), -(-rows // RUN)))
    _cut_by_row(width, vectors, limbs, units)
    sums = vectors.sum(axis=1)

    def work(share: slice) -> None:
        for k in range(share.start, share.stop):
            _multiply_panel(
                width, panels[k], gaps.bounds[k], gaps.entries, limbs, units, vectors, sums, centre,
                k * PANEL, products,
            )  # fmt: skip

    in_parallel(work, shares(len(panels), 1, len(vectors) * rows * PANEL))


@kernel
def _unit(width: Limbs, values: np.ndarray) -> float:
    """The power of two that one step of the limbs stands for; NaN if a value is not finite."""
    largest, poison = 1e-290, 0.0
    for value in values:
        largest = max(largest, abs(value))
        poison += 0.0 * value
    return math.ldexp(1.0, math.frexp(largest)[1] - (8 * len(width) - 2)) + poison


@kernel
def _digits(scaled: float) -> np.int64:
    return (np.int64(np.rint(scaled)) + _BIAS) ^ _BIAS


@kernel
def _cut_by_column(
    width: Limbs,
    vectors: np.ndarray,
    centre: np.ndarray,
    limbs: np.ndarray,
    units: np.ndarray,
    repairs: np.ndarray,
    products: np.ndarray,
) -> None:
    for v in range(len(vectors)):
        shift = 0.0
        for panel in range(limbs.shape[1]):
            first = panel * PANEL
            values = vectors[v, first : first + PANEL]
            units[v, panel] = _unit(width, values)
            scale, part = 1.0 / units[v, panel], 0.0
            for k in range(len(values)):
                digits = _digits(values[k] * scale)
                place = ((k >> 7) * 4 + (k & 3)) * len(width) * LANES + ((k >> 2) & (LANES - 1))
                for limb in range(len(width)):
                    limbs[v, panel, place + limb * LANES] = (digits >> (8 * limb)) & 255
                repairs[v, first + k] = (centre[first + k] - 3.0) * values[k]
                part += centre[first + k] * values[k]
            shift += part
        for row in range(products.shape[1]):
            products[v, row] = -shift


@kernel
def _cut_by_row(width: Limbs, vectors: np.ndarray, limbs: np.ndarray, units: np.ndarray) -> None:
    for v in range(len(vectors)):
        for run in range(units.shape[1]):
            values = vectors[v, run * RUN : (run + 1) * RUN]
            units[v, run] = _unit(width, values)
            scale = 1.0 / units[v, run]
            for k in range(len(values)):
                digits, pair = _digits(values[k] * scale), (run * RUN + k) >> 1
                for limb in range(len(width)):
                    digit = (digits >> (8 * limb)) & 255
                    limbs[v, pair, limb, k & 1] = limbs[v, pair, limb, 2 + (k & 1)] = digit


@kernel
def _fetch(values: np.ndarray) -> None:
    """Runs this short would be over before the processor's own prefetching starts."""
    for offset in range(0, values.size * values.itemsize, 64):
        prefetch(np.int64(values.ctypes.data) + offset)


@kernel
def _multiply_rows(
    width: Limbs,
    panels: np.ndarray,
    bounds: np.ndarray,
    entries: np.ndarray,
    limbs: np.ndarray,
    units: np.ndarray,
    repairs: np.ndarray,
    start: int,
    stop: int,
    products: np.ndarray,
) -> None:
    for panel in range(len(panels)):
        address = np.int64(panels[panel].ctypes.data)
        for run in range(start, stop, RUN):
            for v in range(len(limbs)):
                digits, unit = np.int64(limbs[v, panel].ctypes.data), units[v, panel]
                repair = repairs[v, panel * PANEL :]
                for first in range(run, min(run + RUN, stop), STRIP):
                    out, strip = products[v, first : min(first + STRIP, stop)], first // STRIP
                    listed = entries[bounds[panel, strip] : bounds[panel, strip + 1]]
                    _fetch(listed)
                    for row in range(len(out)):
                        out[row] += unit * row_dot(
                            width, address + (first + row) * ROW_BYTES, digits
                        )
                    for entry in listed:
                        out[entry >> 10] += repair[entry & (PANEL - 1)]


@kernel
def _multiply_panel(
    width: Limbs,
    panel: np.ndarray,
    bounds: np.ndarray,
    entries: np.ndarray,
    limbs: np.ndarray,
    units: np.ndarray,
    vectors: np.ndarray,
    sums: np.ndarray,
    centre: np.ndarray,
    first_column: int,
    products: np.ndarray,
) -> None:
    rows, address = len(panel), np.int64(panel.ctypes.data)
    room = np.zeros(len(width) // 2 * PANEL + 16, np.int32)
    totals = room[-np.int64(room.ctypes.data) % 64 // 4 :][: len(room) - 16].reshape(-1, PANEL)
    target = np.int64(totals.ctypes.data)
    for v in range(len(vectors)):
        of_codes, of_gaps = np.zeros(PANEL), np.zeros(PANEL)
        for run in range(units.shape[1]):
            for first in range(run * RUN, min((run + 1) * RUN, rows), STRIP):
                count, strip = min(STRIP, rows - first), first // STRIP
                source = address + first * ROW_BYTES
                digits = np.int64(limbs[v, first // 2].ctypes.data)
                listed = entries[bounds[strip] : bounds[strip + 1]]
                values = vectors[v, first : first + count]
                _fetch(listed)
                _fetch(values)
                add_strip(width, source, count // 2, ROW_BYTES, digits, target)
                if count % 2:  # the last row pairs with itself, whose second limbs are zero
                    last = digits + count // 2 * 4 * len(width)
                    add_strip(width, source + (count - 1) * ROW_BYTES, 1, 0, last, target)
                for entry in listed:
                    of_gaps[entry & (PANEL - 1)] += values[entry >> 10]
            for k in range(PANEL):
                total = 0.0
                for part in range(len(width) // 2 - 1, -1, -1):
                    total = total * 65536.0 + totals[part, k]
                    totals[part, k] = 0
                of_codes[STRIP_COLUMNS[k]] += units[v, run] * total
        for k in range(min(PANEL, len(centre) - first_column)):
            mean = centre[first_column + k]
            products[v, first_column + k] = of_codes[k] + (mean - 3.0) * of_gaps[k] - mean * sums[v]


@kernel
def _gap_bits(word: np.uint64) -> np.int64:
    return np.int64(word & (word >> np.uint64(1))) & LOW_BITS


@kernel
def _count_gaps(words: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(words)):
        found = 0
        for word in words[row]:
            found += bit_count(_gap_bits(word))
        counts[row // STRIP] += found


@kernel
def _list_gaps(words: np.ndarray, bounds: np.ndarray, entries: np.ndarray) -> None:
    """Each round takes one gap from every word that has one left, along diagonals.

    Neighbouring entries then seldom share a row or a column, so their sums need not wait.
    """
    bits = np.empty(STRIP * words.shape[1], np.int64)
    origins = np.empty(len(bits), np.int64)
    for strip in range(len(bounds) - 1):
        place, left = bounds[strip], 0
        if place == bounds[strip + 1]:
            continue
        rows = words[strip * STRIP : (strip + 1) * STRIP]
        for diagonal in range(rows.shape[1]):
            for row in range(len(rows)):
                w = (diagonal + row) % (PANEL // 32)
                bits[left], origins[left] = _gap_bits(rows[row, w]), row * PANEL + 32 * w
                left += bits[left] != 0
        while left:
            kept = 0
            for k in range(left):
                entries[place + k] = origins[k] + bit_count((bits[k] - 1) & ~bits[k]) // 2
                bits[kept], origins[kept] = bits[k] & (bits[k] - 1), origins[k]
                kept += bits[kept] != 0
            place, left = place + left, kept
