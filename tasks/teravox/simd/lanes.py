"""Vectors of 16 floats for compiled kernels, which LLVM maps to whatever the processor has.

Numba has no vector type, and does not vectorise butterflies or transpositions by itself. A real
vector is 16 floats. A complex one is 32: the real parts, then the imaginary parts. Vectors add,
subtract and multiply lane by lane, with each other or with a real number on the right.

Positions count floats from the start of a C-contiguous float32 array, and are never checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from teravox.arrays import Float32

LANES = 16
COMPLEX = 2 * LANES
"""The floats in a complex vector."""
TILE = LANES * COMPLEX
"""The floats in 16 complex vectors."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FUSED = ("contract", "nsz")
_instruction: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def aligned(*shape: int) -> Float32:
    """Allocate an uninitialised array that starts on a cache line."""
    count = int(np.prod(shape))
    room = np.empty(count + LANES, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + count].reshape(shape)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, floats: int) -> None:
        self.floats = floats
        super().__init__(f"Vector{floats}")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.floats))


register_model(_Vector)(_VectorModel)
_REAL, _COMPLEX = _Vector(LANES), _Vector(COMPLEX)


def _shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, number: Any, floats: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, 1), None), number, _INT(0))
    return _shuffle(builder, one, one, [0] * floats)


def element_pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """Emit the address of element `at` of a contiguous array of numba type `kind`."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, floats: int) -> Any:
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"Vectors need a C-contiguous float32 array, not {kind}")
    start = element_pointer(context, builder, kind, array, at)
    return builder.bitcast(start, ir.VectorType(_FLOAT, floats).as_pointer())


def _loader(vector: _Vector) -> Callable[..., Any]:
    def load(_: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            source = _address(context, builder, array, values[0], values[1], vector.floats)
            return builder.load(source, align=4)

        return vector(array, types.intp), emit

    return _instruction(load)


load_real, load = _loader(_REAL), _loader(_COMPLEX)


def _storer(nontemporal: bool) -> Callable[..., Any]:
    def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            target = _address(context, builder, array, values[0], values[1], vector.floats)
            stored = builder.store(values[2], target, align=64 if nontemporal else 4)
            if nontemporal:
                stored.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))

        return types.void(array, types.intp, vector), emit

    return _instruction(store)


store, stream = _storer(nontemporal=False), _storer(nontemporal=True)
"""`stream` stores past the caches, and only on a cache line of an `aligned` array."""


@_instruction
def prefetch(_: Any, array: Any, at: Any, level: Any) -> Any:
    """Bring an element into cache `level`, a literal 1 or 2. It may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        line = element_pointer(context, builder, array, values[0], values[1])
        line = builder.bitcast(line, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [line.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, _INT(0), _INT(4 - level.literal_value), _INT(1)])  # read data

    is_literal = isinstance(level, types.IntegerLiteral)
    return (types.void(array, types.intp, level), emit) if is_literal else None


@_instruction
def peek(_: Any, array: Any, at: Any) -> Any:
    """Load one float, without the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = _address(context, builder, array, values[0], values[1], 1)
        return builder.load(builder.bitcast(source, _FLOAT.as_pointer()))

    return types.float32(array, types.intp), emit


@_instruction
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    """Transpose 16 real vectors, `step` apart from `at`, into 16 `stride` apart from `to`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(apart, apart.type(i))) for i in range(LANES))
            return [_address(context, builder, kind, array, place, LANES) for place in places]

        rows = [builder.load(address, align=4) for address in addresses(source, *values[:3])]
        for bit in (1, 2, 4, 8):  # Swap this bit of the row's number with that of the lane's.
            low = [LANES + i - bit if i & bit else i for i in range(LANES)]
            high = [LANES + i if i & bit else i + bit for i in range(LANES)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        for row, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _with_negated(picks: Sequence[int]) -> Callable[..., Any]:
    """Define an instruction that picks floats from a complex vector followed by its negative."""

    def pick(_: Any, vector: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], builder.fneg(values[0]), picks)

        return _COMPLEX(_COMPLEX), emit

    return _instruction(pick)


times_i = _with_negated([*range(3 * LANES, 4 * LANES), *range(LANES)])
conjugate = _with_negated([*range(LANES), *range(3 * LANES, 4 * LANES)])


@_instruction
def pair(_: Any, real: Any, imaginary: Any) -> Any:
    """Join two real vectors into a complex one."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(COMPLEX))

    return _COMPLEX(_REAL, _REAL), emit


@_instruction
def positive_part(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        zero = ir.Constant(values[0].type, None)
        return builder.select(builder.fcmp_ordered(">", values[0], zero), values[0], zero)

    return vector(vector), emit


def _define(operation: Callable[[Any, Any], Any], opcode: str) -> None:
    @_instruction
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            other = values[1] if right == left else _splat(builder, values[1], left.floats)
            return getattr(builder, opcode)(values[0], other, flags=_FUSED)

        return left(left, left if right == left else types.float32), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        real = isinstance(right, types.Float | types.Integer)
        if isinstance(left, _Vector) and (right == left or real):
            return lambda left, right: apply(left, right)
        return None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
