"""Thirty-two float64 values that kernels treat as one, in the processor's vector registers.

LLVM splits each operation to fit whatever the processor has. Every lane gets plain IEEE
arithmetic, so a result has the same bits as the scalar one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from sktdpc_scale.jit import cache
from sktdpc_scale.jit.compile import INLINED

WIDTH = 32
LANES = 16 if "+avx512f" in cache.processor_features() else 8  # Of 32 bits, in one register.
_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
NONE = ir.Constant(ir.IntType(8).as_pointer(), None)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of `emit(builder, a, b)`. An array arrives as the address of its data."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typed(_: Any, a: Any, b: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                operands = [
                    context.make_array(kind)(context, builder, value).data
                    if isinstance(kind, types.Array)
                    else value
                    for kind, value in zip(signature.args, values, strict=True)
                ]
                return emit(builder, *operands)

            return result(a, b), generate

        typed.__name__ = emit.__name__
        return intrinsic(typed)

    return decorate


def spread(builder: Any, value: Any, lanes: int = WIDTH) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    vector = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(vector, value, _INT32(0))
    return builder.shuffle_vector(first, vector, ir.Constant(ir.VectorType(_INT32, lanes), None))


def pointer(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """In float32, and fused if the processor can. So it may only bound a result."""
    kind = ir.FunctionType(a.type, [a.type] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{a.type.count}f32")
    return builder.call(fused, [a, b, total])


def _load(builder: Any, data: Any, offset: Any) -> Any:
    address = pointer(builder, data, offset, ir.VectorType(data.type.pointee, WIDTH))
    return builder.load(address, align=4)


@instruction(_LANES)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """The 32 values from a flat offset of a float array."""
    values = _load(builder, data, offset)
    return values if values.type == _VECTOR else builder.fpext(values, _VECTOR)


@instruction(types.none)
def store(builder: Any, data: Any, lanes: Any) -> Any:
    """Write to the start of a float64 array."""
    builder.store(lanes, builder.bitcast(data, _VECTOR.as_pointer()), align=8)
    return NONE


@instruction(_LANES)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The larger in each lane, and `b` where either is NaN."""
    a, b = spread(builder, a), spread(builder, b)
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@instruction(_LANES)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane, and `b` where either is NaN."""
    a, b = spread(builder, a), spread(builder, b)
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@instruction(types.int64)
def at_most(builder: Any, a: Any, b: Any) -> Any:
    """One bit for each lane, set where a <= b."""
    truths = builder.fcmp_ordered("<=", a, spread(builder, b))
    return builder.zext(builder.bitcast(truths, _INT32), _INT64)


@instruction(types.float64)
def least(builder: Any, a: Any, b: Any) -> Any:
    """The least of all lanes of `a` that are not NaN, and of the number `b`."""
    b, lanes = spread(builder, b), WIDTH
    a = builder.select(builder.fcmp_ordered("<", a, b), a, b)
    while lanes := lanes // 2:
        one, other = (
            builder.shuffle_vector(a, a, ir.Constant(ir.VectorType(_INT32, lanes), list(half)))
            for half in (range(lanes), range(lanes, 2 * lanes))
        )
        a = builder.select(builder.fcmp_ordered("<", one, other), one, other)
    return builder.extract_element(a, _INT32(0))


@instruction(types.none)
def prefetch(builder: Any, data: Any, offset: Any) -> Any:
    """Ask for the cache line at a flat offset of an array."""
    kind = ir.FunctionType(ir.VoidType(), [NONE.type, _INT32, _INT32, _INT32])
    ask = builder.module.declare_intrinsic("llvm.prefetch", [NONE.type], kind)
    address = builder.bitcast(builder.gep(data, [offset]), NONE.type)
    builder.call(ask, [address, _INT32(0), _INT32(3), _INT32(1)])
    return NONE


def _lowest(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return bits(bits), generate


def _count(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return bits(bits), generate


count: Any = intrinsic(_count)  # Of the lanes that `at_most` gave.
lowest: Any = intrinsic(_lowest)  # The first lane of those that `at_most` gave.


@instruction(types.none)
def rank(builder: Any, data: Any, sizes: Any) -> Any:
    """For int32 keys and `sizes` = (n, to): write how many keys are below key i at to + i."""
    n, to = cgutils.unpack_tuple(builder, sizes)
    kind = ir.VectorType(_INT32, WIDTH)
    ranks = cgutils.alloca_once(builder, kind)
    with cgutils.for_range_slice(builder, _INT64(0), n, _INT64(WIDTH)) as (offset, _):
        keys = _load(builder, data, offset)
        builder.store(ir.Constant(kind, None), ranks)
        with cgutils.for_range(builder, n) as loop:
            key = spread(builder, builder.load(builder.gep(data, [loop.index])))
            below = builder.sext(builder.icmp_signed("<", key, keys), kind)
            builder.store(builder.sub(builder.load(ranks), below), ranks)
        address = builder.bitcast(builder.gep(data, [builder.add(to, offset)]), kind.as_pointer())
        builder.store(builder.load(ranks), address, align=4)
    return NONE


def _define(python_operator: Any, name: str) -> None:
    @instruction(_LANES)
    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(spread(builder, a), spread(builder, b))

    @overload(python_operator, jit_options=INLINED)
    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if _LANES in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
