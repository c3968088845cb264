"""The 16 least of many squares, for 32 queries at once, by a sorting network with no branches.

A *key* is a square in float32, with the number of its candidate in place of the last bits.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.kernels.lanes import NONE, WIDTH, instruction, spread

KEPT = 16
ROOM = 1 << 10
NO_KEY = 2**31 - 1
_AT_ONCE = 8  # Queries whose keys share a register.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


@instruction(types.none)
def fill_block(builder: Any, block: Any, given: Any) -> Any:
    """Write the (16, 32) keys of 16 candidates.

    `given` has the addresses of float32 (columns, 32) queries and (n, columns) candidates, the
    number of columns, and that of the first candidate.
    """
    queries, candidates, columns, first = cgutils.unpack_tuple(builder, given)
    floats, ints = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INT32, WIDTH)
    queries = builder.inttoptr(queries, floats.as_pointer())
    candidates = builder.inttoptr(candidates, ir.FloatType().as_pointer())
    block = builder.bitcast(block, ints.as_pointer())
    totals = cgutils.alloca_once(builder, floats, 2)
    with cgutils.for_range_slice(builder, _INT64(0), _INT64(KEPT), _INT64(2)) as (start, _):
        pair = [(builder.add(start, _INT64(i)), builder.gep(totals, [_INT64(i)])) for i in (0, 1)]
        for _, total in pair:
            builder.store(ir.Constant(floats, None), total)
        with cgutils.for_range(builder, columns) as loop:
            values = builder.load(builder.gep(queries, [loop.index]), align=4)
            for i, total in pair:
                at = builder.add(builder.mul(builder.add(first, i), columns), loop.index)
                gap = builder.fsub(
                    values, spread(builder, builder.load(builder.gep(candidates, [at])))
                )
                builder.store(builder.fadd(builder.load(total), builder.fmul(gap, gap)), total)
        for i, total in pair:
            bits = builder.bitcast(builder.load(total), ints)
            number = spread(builder, builder.trunc(builder.add(first, i), _INT32))
            keys = builder.or_(builder.and_(bits, spread(builder, _INT32(-ROOM))), number)
            builder.store(keys, builder.gep(block, [i]), align=4)
    return NONE


def _sorting_pairs() -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort."""
    for level in range(KEPT.bit_length() - 1):
        run = 1 << level
        for gap in (run >> shift for shift in range(level + 1)):
            for start in range(gap % run, KEPT - gap, 2 * gap):
                for i in range(start, min(start + gap, KEPT - gap)):
                    if i // (2 * run) == (i + gap) // (2 * run):
                        yield i, i + gap


def _merging_pairs() -> Iterator[tuple[int, int]]:
    """Sorts keys that first rise and then fall."""
    for gap in (KEPT >> shift for shift in range(1, KEPT.bit_length())):
        yield from ((i, i + gap) for i in range(KEPT) if not i & gap)


@instruction(types.none)
def keep_least(builder: Any, best: Any, block: Any) -> Any:
    """Merge a (16, 32) block of keys into `best`, whose 17 rows rise in each lane."""
    pointer = ir.VectorType(_INT32, _AT_ONCE).as_pointer()

    def ordered(a: Any, b: Any) -> tuple[Any, Any]:
        less = builder.icmp_signed("<", a, b)
        return builder.select(less, a, b), builder.select(less, b, a)

    with cgutils.for_range_slice(builder, _INT64(0), _INT64(WIDTH), _INT64(_AT_ONCE)) as (lane, _):

        def row(data: Any, i: int) -> Any:
            offset = builder.add(lane, _INT64(i * WIDTH))
            return builder.bitcast(builder.gep(data, [offset]), pointer)

        keys = [builder.load(row(block, i), align=4) for i in range(KEPT)]
        for i, j in _sorting_pairs():
            keys[i], keys[j] = ordered(keys[i], keys[j])
        keys, next_best = keys[::-1], builder.load(row(best, KEPT), align=4)
        for i in range(KEPT):
            keys[i], dropped = ordered(keys[i], builder.load(row(best, i), align=4))
            next_best, _ = ordered(next_best, dropped)
        for i, j in _merging_pairs():
            keys[i], keys[j] = ordered(keys[i], keys[j])
        for i, key in enumerate([*keys, next_best]):
            builder.store(key, row(best, i), align=4)
    return NONE
