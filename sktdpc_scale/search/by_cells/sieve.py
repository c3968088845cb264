"""Which queries may have one of some points within their reach, where very few do.

The products stay in the processor's registers, and are compared there. Their error is that of
`product_search`, and as much again for starting each sum from half of the target's norm.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sktdpc_scale.geometry.metric import Metric, square_limit
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Longs, Singles2D, U, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells.singles import Singles
from sktdpc_scale.search.exact.product_search import UNDERFLOW, error_rate

MOST_COLUMNS = 128  # Beyond these, BLAS is as quick.
_TOGETHER = 3  # Queries, whose sums fill twelve registers of 256 bits.
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


@intrinsic
def _reached(_: Any, queries: Any, block: Any, columns: Any) -> Any:
    """A bit for each query whose product with some target of a block comes up to what it needs.

    A line of `queries` has a coordinate of each, and the last what they need. A line of `block` has
    a coordinate of each target, and the last minus half their norms.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own, theirs = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:2], values, strict=False)
        )
        last, kind = values[2], ir.FunctionType(_SINGLES, [_SINGLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f32")

        def of_targets(line: Any) -> Any:
            address = builder.gep(theirs, [builder.mul(line, line.type(WIDTH))])
            return builder.load(builder.bitcast(address, _SINGLES.as_pointer()), align=4)

        def of_query(line: Any, i: int) -> Any:
            place = builder.add(builder.mul(line, line.type(_TOGETHER)), line.type(i))
            return simd.spread(builder, builder.load(builder.gep(own, [place])))

        sums = [cgutils.alloca_once_value(builder, of_targets(last)) for _ in range(_TOGETHER)]
        with cgutils.for_range(builder, last) as loop:
            targets = of_targets(loop.index)
            for i, total in enumerate(sums):
                terms = [of_query(loop.index, i), targets, builder.load(total)]
                builder.store(builder.call(fused, terms), total)
        bits = last.type(0)
        for i, total in enumerate(sums):
            hits = builder.fcmp_ordered(">=", builder.load(total), of_query(last, i))
            hits = builder.bitcast(hits, ir.IntType(WIDTH))
            bit = builder.zext(builder.icmp_unsigned("!=", hits, hits.type(0)), last.type)
            bits = builder.or_(bits, builder.shl(bit, last.type(i)))
        return bits

    return types.int64(queries, block, types.int64), generate


@kernel
def _sieve(
    metric: Metric,
    points: Floats2D,
    asked: Longs,
    distances: Floats2D,
    origin: Floats,
    factor: float,
    rate: float,
    blocks: Singles2D,
    own: Singles2D,
    out: Flags,
) -> None:
    columns = len(origin)
    for first in range(0, len(asked), _TOGETHER):
        for i in range(_TOGETHER):
            q, norm = U(asked[min(first + i, len(asked) - 1)]), 0.0
            for column in range(U(columns)):
                value = (points[q, column] - origin[column]) * factor
                own[column, U(i)], norm = value, norm + value * value
            limit = square_limit(metric, distances[q, distances.shape[1] - 1]) * factor**2
            own[columns, i] = (norm * (1 - rate) - limit * (1 + rate) - UNDERFLOW) / 2
        bits = 0
        for block in range(U(len(blocks))):
            bits |= _reached(own, blocks[block], columns)  # type: ignore[call-arg]
        for i in range(min(_TOGETHER, len(asked) - first)):
            out[first + i] = bits >> i & 1


def may_reach(
    metric: Metric,
    queries: tuple[Floats2D, Longs, Floats2D],
    offered: Singles,
) -> Longs:
    """Those that are left of some `queries`: all points, the asked ones, and all their lists."""
    origin, factor, targets, norms = offered
    (n, columns), (points, asked, distances) = targets.shape, queries
    rate, padded = 2 * error_rate(columns, np.float32), -(-n // WIDTH) * WIDTH
    lines = np.zeros((padded, columns + 1), np.float32)
    lines[:n, :-1], lines[:n, -1], lines[n:, -1] = targets, norms * (rate - 1) / 2, np.nan
    blocks = simd.aligned((padded // WIDTH, columns + 1, WIDTH), np.float32)
    blocks[:] = lines.reshape(-1, WIDTH, columns + 1).transpose(0, 2, 1)
    own, out = np.empty((columns + 1, _TOGETHER), np.float32), np.empty(len(asked), bool)
    blocks = blocks.reshape(len(blocks), -1)
    _sieve(metric, points, asked, distances, origin, factor, rate, blocks, own, out)
    return asked[out]
