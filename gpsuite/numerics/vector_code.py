"""The two innermost loops of the packed products, as LLVM vector code.

Each element of a float64 vector is cut into four or six signed bytes, its limbs, so that a
product with two-bit codes is exact integer arithmetic, 32 codes to an instruction. Only
`pair_sums` depends on the processor; without AVX2 it is spelled out in portable operations.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpsuite.numerics.vector_emitter import BYTES, I32, I64, LANES, WORDS, Emitter, filled

ROW_BYTES = 256  # one row of a panel
PANEL = 4 * ROW_BYTES  # columns of a panel
# The number of limbs travels as the length of a tuple, so that each number gets its own code.
Limbs = tuple[int, ...]
FINE, COARSE = (0,) * 6, (0,) * 4
VECTORS = ROW_BYTES // LANES
# A pair of products is at most 2 * 3 * 128, so 16 bits hold the sum of 32 pairs.
STRIP = 64


def _interleaved(half: int, per_lane: int = 16) -> list[int]:
    # The order of x86's unpack instructions, which stay within 128-bit lanes.
    count = per_lane // 2
    return [per_lane * lane + count * half + k for lane in range(2) for k in range(count)]


# The column of the panel behind each sum that `add_strip` leaves.
STRIP_COLUMNS = np.array(
    [
        4 * (LANES * vector + _interleaved(half)[word]) + plane
        for vector in range(VECTORS)
        for half in range(2)
        for plane in range(4)
        for word in (*_interleaved(0, 8), *_interleaved(1, 8))
    ]
)


class _LimbEmitter(Emitter):
    def __init__(self, builder: Any, limbs: int) -> None:
        super().__init__(builder)
        self.limbs = limbs

    def accumulate(self, slot: Any, codes: Any, limb: Any) -> None:
        self.b.store(self.b.add(self.b.load(slot), self.pair_sums(codes, limb)), slot)

    def spread(self, quad: Any) -> Any:
        """Four bytes repeated over a vector."""
        quads = ir.VectorType(I32, LANES // 4)
        first = self.b.insert_element(quads(ir.Undefined), quad, I32(0))
        return self.b.bitcast(self.pick(first, [0] * quads.count), BYTES)

    def total(self, sums: list[Any]) -> Any:
        """The sum over all lanes of the limbs' sums, each at its power of 256."""
        b, doubles = self.b, ir.VectorType(ir.DoubleType(), 4)
        total = None
        for limb in range(0, self.limbs, 2):
            low = self.pair_sums(b.load(sums[limb]), filled(WORDS, 1))
            high = self.pair_sums(b.load(sums[limb + 1]), filled(WORDS, 256))
            part = b.sitofp(self.fold(b.add(low, high), b.add), doubles)
            part = b.fmul(part, filled(doubles, 256.0**limb))
            total = part if total is None else b.fadd(total, part)
        return b.extract_element(self.fold(self.fold(total, b.fadd), b.fadd), I32(0))

    def add_to_totals(self, sums: Any, totals: Any) -> None:
        b, wide = self.b, ir.VectorType(I32, WORDS.count // 2)
        for limb, half in product(range(0, self.limbs, 2), range(2)):
            low, high = (self.load(sums, k * LANES, WORDS) for k in (limb, limb + 1))
            order = [word + side for word in _interleaved(half, 8) for side in (0, WORDS.count)]
            value = self.pair_sums(self.pick(low, order, high), WORDS([1, 256] * wide.count))
            place = self.pointer(totals, 4 * (limb // 2 * PANEL + half * wide.count), wide)
            b.store(b.add(b.load(place, align=1), value), place, align=1)


@intrinsic
def row_dot(typing_context: Any, count: Any, row: Any, limbs: Any) -> Any:
    """One row of a panel times int8 limbs[vector, plane, limb, lane]; both are addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, row, limbs = arguments
        emit = _LimbEmitter(builder, len(count))
        sums = emit.zeroed(WORDS, emit.limbs)
        with cgutils.for_range(builder, I64(VECTORS)) as loop:
            source = emit.advance(row, loop.index, LANES)
            digits = emit.advance(limbs, loop.index, 4 * emit.limbs * LANES)
            emit.prefetch(source, 8 * ROW_BYTES)
            packed = emit.load(source, 0)
            for plane in range(4):
                codes = emit.plane(packed, plane)
                for limb, slot in enumerate(sums):
                    emit.accumulate(
                        slot, codes, emit.load(digits, (plane * emit.limbs + limb) * LANES)
                    )
        return emit.total(sums)

    return types.float64(count, types.int64, types.int64), generate


@intrinsic
def add_strip(
    typing_context: Any, count: Any, rows: Any, pairs: Any, second: Any, limbs: Any, totals: Any
) -> Any:
    """Add up to STRIP / 2 pairs of rows, each times its limbs, to int32 totals[limbs / 2, PANEL].

    `second` is the distance in bytes to a pair's other row. limbs[pair, limb] holds the two
    rows' bytes twice over, so that a 32-bit load fills a register with them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, rows, pairs, second, limbs, totals = arguments
        emit = _LimbEmitter(builder, len(count))
        parked = builder.ptrtoint(cgutils.alloca_once(builder, WORDS, 8 * emit.limbs), I64)
        with cgutils.for_range(builder, I64(VECTORS)) as outer:
            column = emit.advance(rows, outer.index, LANES)
            target = emit.advance(totals, outer.index, 4 * LANES * 4)
            next_strip = emit.advance(rows, outer.index, STRIP * LANES)
            for part, (half, planes) in enumerate(product(range(2), [(0, 1), (2, 3)])):
                order = [byte + row for byte in _interleaved(half) for row in (0, LANES)]
                sums = [emit.zeroed(WORDS, emit.limbs) for _ in planes]
                with cgutils.for_range(builder, pairs) as loop:
                    source = emit.advance(column, loop.index, 2 * ROW_BYTES)
                    digits = emit.advance(limbs, loop.index, 4 * emit.limbs)
                    ahead = STRIP * ROW_BYTES + part * STRIP * LANES // 4
                    emit.prefetch(emit.advance(next_strip, loop.index, LANES // 2), ahead)
                    both = emit.pick(emit.load(source, 0), order, emit.load(source, second))
                    codes = [emit.plane(both, plane) for plane in planes]
                    for limb in range(emit.limbs):
                        digit = emit.spread(emit.load(digits, 4 * limb, I32))
                        for slots, code in zip(sums, codes, strict=True):
                            emit.accumulate(slots[limb], code, digit)
                for slots, plane in zip(sums, planes, strict=True):
                    for limb, slot in enumerate(slots):
                        at = ((4 * half + plane) * emit.limbs + limb) * LANES
                        builder.store(builder.load(slot), emit.pointer(parked, at, WORDS))
            # In a loop of its own, so that the one above keeps every register.
            with cgutils.for_range(builder, I64(8)) as loop:
                source = emit.advance(parked, loop.index, emit.limbs * LANES)
                emit.add_to_totals(source, emit.advance(target, loop.index, 4 * WORDS.count))
        return context.get_dummy_value()

    return types.void(count, *[types.int64] * 5), generate
