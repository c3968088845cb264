"""Which queries may have one of some points within their reach, where very few do.

The products stay in the processor's registers, and are compared there. Their error is that of
`product_search`, as much again for starting each sum from half of the target's norm, and half as
much for norms that are summed in float32 too.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sktdpc_scale.geometry.metric import Metric, square_limit
from sktdpc_scale.jit import cache, simd
from sktdpc_scale.jit.compile import Flags, Floats, Longs, Singles2D, U, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells.singles import Singles
from sktdpc_scale.search.exact.product_search import UNDERFLOW, error_rate

MOST_COLUMNS = 128  # Beyond these, BLAS is as quick.
# Queries, whose sums fill twelve registers. With fewer, each sum would wait for its last step.
_TOGETHER = 6 if "+avx512f" in cache.processor_features() else 3
_RATES = 2.5
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


@intrinsic
def _reached(_: Any, queries: Any, needs: Any, blocks: Any, columns: Any) -> Any:
    """A bit for each query whose product with some target comes up to what it needs.

    `queries` has the addresses of their coordinates. A line of a block has a coordinate of each of
    its targets, and the last line minus half their norms.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses, needed, theirs = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], values, strict=False)
        )
        last, kind = values[3], ir.FunctionType(_SINGLES, [_SINGLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f32")
        n_blocks, step = cgutils.unpack_tuple(builder, theirs.shape)

        def item(data: Any, i: Any) -> Any:
            return builder.load(builder.gep(data, [last.type(i) if isinstance(i, int) else i]))

        def of_targets(block: Any, line: Any) -> Any:
            place = builder.add(builder.mul(block, step), builder.mul(line, line.type(WIDTH)))
            address = builder.bitcast(builder.gep(theirs.data, [place]), _SINGLES.as_pointer())
            return builder.load(address, align=4)

        rows = [
            builder.inttoptr(item(addresses.data, i), needed.data.type) for i in range(_TOGETHER)
        ]
        bits = cgutils.alloca_once_value(builder, last.type(0))
        with cgutils.for_range(builder, n_blocks) as block:
            sums = [cgutils.alloca_once_value(builder, of_targets(block.index, last)) for _ in rows]
            with cgutils.for_range(builder, last) as loop:
                targets = of_targets(block.index, loop.index)
                for row, total in zip(rows, sums, strict=True):
                    own = simd.spread(builder, item(row, loop.index))
                    builder.store(builder.call(fused, [own, targets, builder.load(total)]), total)
            for i, total in enumerate(sums):
                need = simd.spread(builder, item(needed.data, i))
                hits = builder.fcmp_ordered(">=", builder.load(total), need)
                hits = builder.bitcast(hits, ir.IntType(WIDTH))
                bit = builder.zext(builder.icmp_unsigned("!=", hits, hits.type(0)), last.type)
                builder.store(builder.or_(builder.load(bits), builder.shl(bit, last.type(i))), bits)
        return builder.load(bits)

    return types.int64(queries, needs, blocks, types.int64), generate


@kernel
def _sieve(
    metric: Metric,
    queries: Singles,
    at: Longs,
    reach: Floats,
    rate: float,
    blocks: Singles2D,
    addresses: Longs,
    needs: Singles2D,
    out: Flags,
) -> None:
    for first in range(0, len(at), _TOGETHER):
        for i in range(_TOGETHER):
            place = U(min(first + i, len(at) - 1))
            q, limit = U(at[place]), square_limit(metric, reach[place]) * queries.factor**2
            addresses[i] = np.int64(queries.values[q].ctypes.data)
            needs[0, i] = (queries.norms[q] * (1 - rate) - limit * (1 + rate) - UNDERFLOW) / 2
        bits: int = _reached(addresses, needs, blocks, len(queries.origin))  # type: ignore[call-arg]
        for i in range(min(_TOGETHER, len(at) - first)):
            out[first + i] = bits >> i & 1


def may_reach(
    metric: Metric, queries: Singles, at: Longs, reach: Floats, offered: Singles
) -> Flags:
    """For the queries `at`, which have that reach. Both sets have one origin and factor."""
    (n, columns), (targets, norms) = offered.values.shape, offered[2:]
    rate, padded = _RATES * error_rate(columns, np.float32), -(-n // WIDTH) * WIDTH
    lines = np.zeros((padded, columns + 1), np.float32)
    lines[:n, :-1], lines[:n, -1], lines[n:, -1] = targets, norms * (rate - 1) / 2, np.nan
    blocks = simd.aligned((padded // WIDTH, columns + 1, WIDTH), np.float32)
    blocks[:] = lines.reshape(-1, WIDTH, columns + 1).transpose(0, 2, 1)
    scratch = np.empty(_TOGETHER, np.int64), np.empty((1, _TOGETHER), np.float32)
    out = np.empty(len(at), bool)
    _sieve(metric, queries, at, reach, rate, blocks.reshape(len(blocks), -1), *scratch, out)
    return out
