"""Vector operations as LLVM code, for the innermost loops on packed calls.

numba's cache does not notice a change in emitted code: delete `__pycache__` after editing it.
"""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

LANES = 32
I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
BYTES, WORDS = ir.VectorType(I8, LANES), ir.VectorType(I16, LANES // 2)


@cache
def has_avx2() -> bool:
    return "+avx2" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def filled(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


class Emitter:
    """Vector operations on one IR builder."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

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
        shifted = self.b.lshr(self.b.bitcast(packed, WORDS), filled(WORDS, 2 * plane))
        return self.b.and_(self.b.bitcast(shifted, BYTES), filled(BYTES, 3))

    def pair_sums(self, left: Any, right: Any) -> Any:
        """left[2i] right[2i] + left[2i+1] right[2i+1], in integers of twice the width."""
        count, width = left.type.count, left.type.element.width
        wide = ir.IntType(2 * width)
        if has_avx2():
            name = "llvm.x86.avx2.pmadd." + ("ub.sw" if width == 8 else "wd")
            kind = ir.FunctionType(ir.VectorType(wide, count // 2), [left.type, right.type])
            function = cgutils.get_or_insert_function(self.b.module, kind, name)
            return self.b.call(function, [left, right])
        products = self.b.mul(*(self.b.sext(v, ir.VectorType(wide, count)) for v in (left, right)))
        return self.b.add(*(self.pick(products, list(range(k, count, 2))) for k in range(2)))

    def look_up(self, table: Any, indices: Any) -> Any:
        """Each half of `table` at that half's indices. Needs AVX2."""
        kind = ir.FunctionType(BYTES, [BYTES, BYTES])
        function = cgutils.get_or_insert_function(self.b.module, kind, "llvm.x86.avx2.pshuf.b")
        return self.b.call(function, [table, indices])

    def zeroed(self, kind: Any, count: int) -> list[Any]:
        """Variables, which the compiler keeps in registers."""
        slots = [cgutils.alloca_once(self.b, kind) for _ in range(count)]
        for slot in slots:
            self.b.store(filled(kind, 0), slot)
        return slots


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        Emitter(builder).prefetch(arguments[0], 0)
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def bit_count(typing_context: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, of: builder.ctpop(of[0])
