"""Trilinear interpolation of 16 voxels at once, in vector instructions that numba would not find.

LLVM maps them to what the processor has, down to single numbers.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from teravox.simd.lanes import LANES, element_pointer

_I32 = ir.IntType(32)


def _lanes(of: Any) -> Any:
    return ir.VectorType(of, LANES)


class _Code:
    """Emits the instructions for one type of voxel."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder, self.dtype = builder, dtype
        self.voxel = context.get_data_type(dtype)
        self.is_integer = isinstance(dtype, types.Integer)
        # Single precision holds short integers exactly, and no longer ones.
        self.real = ir.DoubleType() if self.is_integer and dtype.bitwidth > 16 else ir.FloatType()

    def load(self, address: Any, of: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, of.as_pointer()), align=1, typ=of)

    def pairs(self, addresses: list[Any]) -> tuple[Any, Any]:
        """Fetch the voxel at each address and its right-hand neighbour, by one load."""
        builder, pair = self.builder, ir.IntType(2 * self.dtype.bitwidth)
        both = ir.Constant(_lanes(pair), None)
        for lane, address in enumerate(addresses):
            both = builder.insert_element(both, self.load(address, pair), _I32(lane))
        shifted = builder.lshr(both, _lanes(pair)([self.dtype.bitwidth] * LANES))
        return self._real(both), self._real(shifted)

    def _real(self, pairs: Any) -> Any:
        bits = self.builder.trunc(pairs, _lanes(ir.IntType(self.dtype.bitwidth)))
        if not self.is_integer:
            return self.builder.bitcast(bits, _lanes(self.real))
        convert = self.builder.sitofp if self.dtype.signed else self.builder.uitofp
        return convert(bits, _lanes(self.real))

    def fraction(self, address: Any) -> Any:
        single = self.load(address, _lanes(ir.FloatType()))
        return self.builder.fpext(single, _lanes(self.real))

    def mix(self, a: Any, b: Any, t: Any) -> Any:
        rise = self.builder.fmul(t, self.builder.fsub(b, a), flags=["contract"])
        return self.builder.fadd(a, rise, flags=["contract"])

    def voxels(self, values: Any) -> Any:
        if not self.is_integer:
            return values
        name = f"llvm.rint.v{LANES}{self.real.intrinsic_name}"
        kind = ir.FunctionType(values.type, [values.type])
        rounded = self.builder.call(
            get_or_insert_function(self.builder.module, kind, name), [values]
        )
        convert = self.builder.fptosi if self.dtype.signed else self.builder.fptoui
        return convert(rounded, _lanes(self.voxel))


@intrinsic  # type: ignore[untyped-decorator]
def trilinear(_: Any, source: Any, rows: Any, first: Any, fractions: Any, out: Any, at: Any) -> Any:
    """Fill out[at : at + 16], with zero where `first` is.

    `first` holds the index in `source` of each voxel's first tap, `rows` the distances from there
    to the four rows of taps (y fastest), and `fractions` an array each for x, y and z.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, n = _Code(context, builder, source.dtype), arguments[5]
        address = partial(element_pointer, context, builder)
        firsts = address(first, arguments[2], n)
        starts = [builder.load(builder.gep(firsts, [_I32(lane)])) for lane in range(LANES)]
        starts = [builder.zext(start, n.type) for start in starts]
        tx, ty, tz = (
            code.fraction(address(fractions[axis], builder.extract_value(arguments[3], axis), n))
            for axis in range(3)
        )
        along_x = []
        for row in range(4):
            origin = address(source, arguments[0], builder.extract_value(arguments[1], row))
            left, right = code.pairs([builder.gep(origin, [start]) for start in starts])
            along_x.append(code.mix(left, right, tx))
        a, b, c, d = along_x
        voxels = code.voxels(code.mix(code.mix(a, b, ty), code.mix(c, d, ty), tz))
        inside = builder.icmp_unsigned("!=", code.load(firsts, _lanes(_I32)), _lanes(_I32)(None))
        target = builder.bitcast(address(out, arguments[4], n), voxels.type.as_pointer())
        builder.store(builder.select(inside, voxels, voxels.type(None)), target, align=1)

    return types.void(
        source, types.UniTuple(types.intp, 4), first, fractions, out, types.intp
    ), build
