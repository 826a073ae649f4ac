"""The two innermost loops of the packed products, as LLVM vector code.

Each element of a float64 vector is cut into four or six signed bytes, its limbs, so that a
product with two-bit codes is exact integer arithmetic, 32 codes to an instruction. Only
`pair_sums` depends on the processor; without AVX2 it is spelled out in portable operations.

numba's cache does not notice a change here: touch `packed_products.py` after editing.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROW_BYTES = 256  # one row of a panel
PANEL = 4 * ROW_BYTES  # columns of a panel
# The number of limbs travels as the length of a tuple, so that each number gets its own code.
Limbs = tuple[int, ...]
FINE, COARSE = (0,) * 6, (0,) * 4
LANES = 32
VECTORS = ROW_BYTES // LANES
# A pair of products is at most 2 * 3 * 128, so 16 bits hold the sum of 32 pairs.
STRIP = 64

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
BYTES, WORDS = ir.VectorType(I8, LANES), ir.VectorType(I16, LANES // 2)


def _interleaved_bytes(half: int) -> list[int]:
    # The order of x86's unpack instructions, which stay within 128-bit lanes.
    return [16 * lane + 8 * half + byte for lane in range(2) for byte in range(8)]


# The column of the panel behind each sum that `add_strip` leaves.
STRIP_COLUMNS = np.array(
    [
        4 * (LANES * vector + byte) + plane
        for vector in range(VECTORS)
        for half in range(2)
        for plane in range(4)
        for byte in _interleaved_bytes(half)
    ]
)


class _Emitter:
    """Vector operations on one IR builder."""

    def __init__(self, context: Any, builder: Any, limbs: int) -> None:
        self.b, self.limbs = builder, limbs
        self.avx2 = "+avx2" in context.codegen().magic_tuple()[2].split(",")

    def pointer(self, address: Any, offset: Any, kind: Any) -> Any:
        offset = I64(offset) if isinstance(offset, int) else offset
        byte = self.b.gep(self.b.inttoptr(address, I8.as_pointer()), [offset])
        return self.b.bitcast(byte, kind.as_pointer())

    def load(self, address: Any, offset: Any, kind: Any = BYTES) -> Any:
        return self.b.load(self.pointer(address, offset, kind), align=1)

    def advance(self, address: Any, index: Any, step: int) -> Any:
        return self.b.add(address, self.b.mul(index, I64(step)))

    def prefetch(self, address: Any, offset: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [I8.as_pointer(), I32, I32, I32])
        function = cgutils.get_or_insert_function(self.b.module, kind, "llvm.prefetch.p0")
        self.b.call(function, [self.pointer(address, offset, I8), I32(0), I32(3), I32(1)])

    def pick(self, first: Any, lanes: list[int], second: Any = None) -> Any:
        mask = ir.VectorType(I32, len(lanes))(lanes)
        return self.b.shuffle_vector(first, first if second is None else second, mask)

    def fold(self, vector: Any, add: Any) -> Any:
        lanes = list(range(vector.type.count))
        middle = len(lanes) // 2
        return add(self.pick(vector, lanes[:middle]), self.pick(vector, lanes[middle:]))

    def plane(self, packed: Any, plane: int) -> Any:
        """Code number `plane` of each byte."""
        shifted = self.b.lshr(self.b.bitcast(packed, WORDS), _filled(WORDS, 2 * plane))
        return self.b.and_(self.b.bitcast(shifted, BYTES), _filled(BYTES, 3))

    def pair_sums(self, left: Any, right: Any) -> Any:
        """left[2i] right[2i] + left[2i+1] right[2i+1], in integers of twice the width."""
        count, width = left.type.count, left.type.element.width
        wide = ir.IntType(2 * width)
        if self.avx2:
            name = "llvm.x86.avx2.pmadd." + ("ub.sw" if width == 8 else "wd")
            kind = ir.FunctionType(ir.VectorType(wide, count // 2), [left.type, right.type])
            function = cgutils.get_or_insert_function(self.b.module, kind, name)
            return self.b.call(function, [left, right])
        products = self.b.mul(*(self.b.sext(v, ir.VectorType(wide, count)) for v in (left, right)))
        return self.b.add(*(self.pick(products, list(range(k, count, 2))) for k in range(2)))

    def zeroed_sums(self) -> list[Any]:
        sums = [cgutils.alloca_once(self.b, WORDS) for _ in range(self.limbs)]
        for slot in sums:
            self.b.store(_filled(WORDS, 0), slot)
        return sums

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
            low = self.pair_sums(b.load(sums[limb]), _filled(WORDS, 1))
            high = self.pair_sums(b.load(sums[limb + 1]), _filled(WORDS, 256))
            part = b.sitofp(self.fold(b.add(low, high), b.add), doubles)
            part = b.fmul(part, _filled(doubles, 256.0**limb))
            total = part if total is None else b.fadd(total, part)
        return b.extract_element(self.fold(self.fold(total, b.fadd), b.fadd), I32(0))

    def add_to_totals(self, sums: list[Any], totals: Any, first: int) -> None:
        b, wide = self.b, ir.VectorType(I32, WORDS.count)
        for limb in range(0, self.limbs, 2):
            low, high = (b.sext(b.load(slot), wide) for slot in sums[limb : limb + 2])
            place = self.pointer(totals, 4 * (limb // 2 * PANEL + first), wide)
            value = b.add(low, b.shl(high, _filled(wide, 8)))
            b.store(b.add(b.load(place, align=1), value), place, align=1)


def _filled(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


@intrinsic
def row_dot(typing_context: Any, count: Any, row: Any, limbs: Any) -> Any:
    """One row of a panel times int8 limbs[vector, plane, limb, lane]; both are addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, row, limbs = arguments
        emit = _Emitter(context, builder, len(count))
        sums = emit.zeroed_sums()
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
        emit = _Emitter(context, builder, len(count))
        with cgutils.for_range(builder, I64(VECTORS)) as outer:
            column = emit.advance(rows, outer.index, LANES)
            target = emit.advance(totals, outer.index, 4 * LANES * 4)
            next_strip = emit.advance(rows, outer.index, STRIP * LANES)
            for part, (half, planes) in enumerate(product(range(2), [(0, 1), (2, 3)])):
                order = [byte + row for byte in _interleaved_bytes(half) for row in (0, LANES)]
                sums = [emit.zeroed_sums() for _ in planes]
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
                    emit.add_to_totals(slots, target, (4 * half + plane) * WORDS.count)
        return context.get_dummy_value()

    return types.void(count, *[types.int64] * 5), generate


@intrinsic
def bit_count(typing_context: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, of: builder.ctpop(of[0])
