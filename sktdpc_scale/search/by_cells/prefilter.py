"""Which queries may have one of some points within their reach, where very few do.

The products stay in the processor's registers, and are compared there. Their error is that of
`in_float32`, as much again for taking half of the target's norm from each, and half as much for
norms that are summed in float32 too. Whole numbers add that of their rounding.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.geometry.metric import Metric, square_limit
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Flags, Float32s2D, Floats, Longs, Longs2D, U, kernel
from sktdpc_scale.jit.simd import LANES, WIDTH
from sktdpc_scale.search.by_cells import in_int16, in_registers
from sktdpc_scale.search.by_cells.in_float32 import UNDERFLOW, Float32Points, error_rate
from sktdpc_scale.search.by_cells.in_int16 import Int16Points
from sktdpc_scale.search.by_cells.in_registers import (
    INT32,
    INT64,
    SINGLE,
    SINGLES,
    SQUARE,
    TOGETHER,
    Emitter,
)

MOST_COLUMNS = 128  # Beyond these, BLAS is as quick.
_RATES = 2.5
_NO_STEPS = np.empty((0, WIDTH), np.float32)


class _Targets(NamedTuple):
    blocks: Int16Points  # With no steps, the words are float32.
    halves: Float32s2D  # Of their norms, less the error, and padded with infinity.
    n_words: int
    rate: float


def _reached(builder: Any, addresses: Any, given: Any, word: Any) -> Any:
    """A bit for each query whose product with some target comes up to what it needs.

    A query's third address is that of its need. `given` has the addresses of the targets' blocks,
    steps and halves, the bytes and number of the blocks, and the words in a point.
    """
    *starts, size, n_blocks, n_words = cgutils.unpack_tuple(builder, given)
    tile, bits, lowest = Emitter(builder, addresses, word), INT64(0), SINGLES(-np.inf)
    highest = [cgutils.alloca_once_value(builder, lowest) for _ in range(TOGETHER)]
    with cgutils.for_range(builder, n_blocks) as loop:
        block, steps, halves = (
            builder.add(start, builder.mul(loop.index, stride))
            for start, stride in zip(starts, (size, *[INT64(4 * WIDTH)] * 2), strict=True)
        )
        for i, place, products in tile.products(block, steps, n_words):
            new, old = builder.fsub(products, tile.lanes(halves, place)), builder.load(highest[i])
            builder.store(builder.select(builder.fcmp_ordered(">", new, old), new, old), highest[i])
    for i, each in enumerate(highest):
        need = simd.spread(builder, builder.load(tile.of_query(i, 2)), LANES)
        hits = builder.fcmp_ordered(">=", builder.load(each), need)
        hits = builder.bitcast(hits, ir.IntType(LANES))
        bit = builder.zext(builder.icmp_unsigned("!=", hits, hits.type(0)), INT64)
        bits = builder.or_(bits, builder.shl(bit, INT64(i)))
    return bits


@simd.instruction(types.int64)
def _reached_in_float32(builder: Any, addresses: Any, given: Any) -> Any:
    return _reached(builder, addresses, given, SINGLE)


@simd.instruction(types.int64)
def _reached_in_shorts(builder: Any, addresses: Any, given: Any) -> Any:
    return _reached(builder, addresses, given, INT32)


@kernel
def _sieve(
    metric: Metric,
    queries: Float32Points,
    words: Int16Points,
    at: Longs,
    reach: Floats,
    targets: _Targets,
    room: Longs2D,
    needs: Float32s2D,
    out: Flags,
) -> None:
    (blocks, steps), rate = targets.blocks, targets.rate
    given = (
        np.int64(blocks.ctypes.data),
        np.int64(steps.ctypes.data),
        np.int64(targets.halves.ctypes.data),
        blocks.strides[0],
        len(blocks),
        targets.n_words,
    )
    for first in range(0, len(at), TOGETHER):
        for i in range(TOGETHER):
            place = U(min(first + i, len(at) - 1))
            q = at[place]
            limit = square_limit(metric, reach[U(q)]) * queries.factor**2
            needs[i, 0] = (queries.norms[U(q)] * (1 - rate) - limit * (1 + rate) - UNDERFLOW) / 2
            room[i, 0] = np.int64(words.pairs[U(q)].ctypes.data)
            room[i, 1] = np.int64(words.steps.ctypes.data) + 4 * q
            room[i, 2] = np.int64(needs[i].ctypes.data)
        bits = _reached_in_shorts(room, given) if len(steps) else _reached_in_float32(room, given)
        for i in range(min(TOGETHER, len(at) - first)):
            out[first + i] = bits >> i & 1


def may_reach(
    metric: Metric,
    queries: Float32Points,
    at: Longs,
    reach: Floats,
    offered: Float32Points,
    rounded: Int16Points | None = None,
) -> Flags:
    """For the queries `at`, by the reach of each query. Both sets have one origin and factor.

    If the queries are also given `rounded`, the products are in whole numbers.
    """
    n, columns = offered.values.shape
    rate, padded = _RATES * error_rate(columns), n + -n % WIDTH
    if rounded:
        words, blocks, n_words = rounded, in_int16.in_blocks(offered), -(-columns // 2)
        rate += in_int16.error_rate(columns)
    else:
        values = np.zeros((padded, columns + -columns % SQUARE), np.float32)
        values[:n, :columns] = offered.values
        words, n_words = Int16Points(queries.values.view(np.int32), _NO_STEPS), columns
        blocks = Int16Points(in_registers.in_blocks(values.view(np.int32)), _NO_STEPS)
    halves, out = np.full((1, padded), np.inf, np.float32), np.empty(len(at), bool)
    halves[0, :n] = offered.norms * (1 - rate) / 2
    scratch = np.empty((TOGETHER, 3), np.int64), np.empty((TOGETHER, 1), np.float32)
    _sieve(
        metric, queries, words, at, reach, _Targets(blocks, halves, n_words, rate), *scratch, out
    )
    return out
