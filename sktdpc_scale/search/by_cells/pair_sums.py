"""The squared distances of many pairs, each summed in the order of its columns.

Such a sum waits for its last step, so it cannot fill a vector by itself. Here the squares of four
pairs in four columns are transposed, and each lane then adds up one pair.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, U, inline
from sktdpc_scale.jit.simd import NONE, instruction

TOGETHER = 8  # Pairs. Their sums are two vectors, which wait side by side.
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_INT64 = ir.IntType(64)


def _transposed(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    def mixed(one: Any, other: Any, *lanes: int) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), 4), list(lanes))
        return builder.shuffle_vector(one, other, order)

    even = mixed(a, b, 0, 4, 2, 6), mixed(c, d, 0, 4, 2, 6)
    odd = mixed(a, b, 1, 5, 3, 7), mixed(c, d, 1, 5, 3, 7)
    return [mixed(*two, *lanes) for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)) for two in (even, odd)]


@instruction(types.none)
def _sum_fours(builder: Any, addresses: Any, given: Any) -> Any:
    """For the addresses of both rows of each pair. `given` is where the sums go, and the fours."""
    out, fours = cgutils.unpack_tuple(builder, given)
    rows = [
        builder.inttoptr(builder.load(builder.gep(addresses, [_INT64(i)])), _FOUR.as_pointer())
        for i in range(2 * TOGETHER)
    ]
    totals = [cgutils.alloca_once_value(builder, _FOUR(None)) for _ in range(TOGETHER // 4)]
    with cgutils.for_range(builder, fours) as loop:
        for number, total in enumerate(totals):
            squares = []
            for pair in range(4 * number, 4 * number + 4):
                ends = (builder.gep(row, [loop.index]) for row in rows[2 * pair : 2 * pair + 2])
                gap = builder.fsub(*(builder.load(end, align=8) for end in ends))
                squares.append(builder.fmul(gap, gap))
            for column in _transposed(builder, *squares):
                builder.store(builder.fadd(builder.load(total), column), total)
    out = builder.inttoptr(out, _FOUR.as_pointer())
    for number, total in enumerate(totals):
        builder.store(builder.load(total), builder.gep(out, [_INT64(number)]), align=8)
    return NONE


@inline
def in_order(
    queries: Floats2D, askers: Longs, points: Floats2D, hits: Longs, room: Longs, out: Floats
) -> None:
    """From queries[askers] to points[hits]. `out` has places to spare, and `room` has 16."""
    n, columns = len(askers), points.shape[1]
    for first in range(0, n, TOGETHER):
        for i in range(TOGETHER):
            pair = min(first + i, n - 1)
            room[2 * i] = np.int64(queries[askers[pair]].ctypes.data)
            room[2 * i + 1] = np.int64(points[hits[pair]].ctypes.data)
        _sum_fours(room, (np.int64(out[first:].ctypes.data), columns // 4))
    for column in range(U(columns - columns % 4), U(columns)):
        for pair in range(n):
            gap = queries[askers[pair], column] - points[hits[pair], column]
            out[pair] += gap * gap
