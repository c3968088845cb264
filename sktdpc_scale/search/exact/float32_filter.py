"""The 16 least of many squares, for 32 queries at once, by a sorting network with no branches.

float32 only picks k candidates and rules out the others, with room for its rounding. The picks are
measured exactly. No column may wrap.

A *key* is a square in float32, with the number of its candidate in place of the last bits.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.geometry.kd_tree import KdTree, stack_relatives
from sktdpc_scale.geometry.metric import SLACK, Metric, boxes_square, leaf_box_squares
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Float32s2D, Floats, Floats2D, Ints, Ints2D, Longs, U, inline
from sktdpc_scale.jit.simd import NONE, WIDTH, instruction, spread
from sktdpc_scale.search.neighbors import Neighbors

KEPT = 16
ROOM = 1 << 10
NO_KEY = 2**31 - 1
_AT_ONCE = 8  # Queries whose keys share a register.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# Coordinates are scaled to at most 1. In up to four columns, float32 then puts a distance off by
# less than half of this.
_ROUNDING = 2e-6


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


class Sifted(NamedTuple):
    targets: Ints  # (ROOM,): the candidates
    candidates: Float32s2D  # (ROOM, columns), scaled
    queries: Float32s2D  # (columns, 32)
    block: Ints2D  # (16, 32)
    best: Ints2D  # (17, 32)
    bounds: Floats  # (32,): for a query that is left open, a square that holds k points


def no_sifted(columns: int) -> Sifted:
    return Sifted(
        np.empty(ROOM, np.int32),
        np.zeros((ROOM, columns), np.float32),
        simd.aligned((columns, WIDTH), np.float32),
        simd.aligned((KEPT, WIDTH), np.int32),
        simd.aligned((KEPT + 1, WIDTH), np.int32),
        np.empty(WIDTH),
    )


@inline
def around(metric: Metric, tree: KdTree, home: int, limit: float, stack: Longs, out: Ints) -> int:
    """List the points within a limit of a leaf's box, its own first. None if they are too many."""
    first_leaf, size, top = len(tree.lo) // 2, 0, stack_relatives(tree, home, stack)
    box = first_leaf + home
    while top:
        top -= 1
        node = stack[U(top)]
        if tree.lo[U(node), 0] > tree.hi[U(node), 0]:
            continue
        if boxes_square(metric, tree.lo, tree.hi, U(node), tree.lo, tree.hi, U(box)) > limit:
            continue
        if node < first_leaf:
            stack[U(top)], stack[U(top + 1)] = 2 * node, 2 * node + 1
            top += 2
            continue
        if size + WIDTH > len(out):
            return 0
        leaf = node - first_leaf
        squares = leaf_box_squares(metric, tree.leaves, leaf, tree.lo, tree.hi, U(box))
        hits = simd.at_most(squares, limit)
        while hits:
            out[U(size)] = leaf * WIDTH + simd.lowest(hits)
            hits &= hits - 1
            size += 1
    return size


@inline
def covered(tree: KdTree, point: int, limit: float) -> float:
    """The square around a point in which `around` misses none: more, the deeper in its box."""
    box, depth = len(tree.lo) // 2 + point // WIDTH, np.inf
    for column in range(tree.points.shape[1]):
        value = tree.points[point, column]
        depth = min(depth, value - tree.lo[box, column], tree.hi[box, column] - value)
    return (math.sqrt(limit) + depth) ** 2 / SLACK


@inline
def sift(tree: KdTree, home: int, count: int, size: int, limit: float, near: Sifted) -> float:
    """Find the least keys from a leaf's `count` points to `size` candidates. Returns their unit."""
    box, columns, unit = len(tree.lo) // 2 + home, tree.points.shape[1], 0.0
    for column in range(columns):
        unit = max(unit, tree.hi[box, column] - tree.lo[box, column] + math.sqrt(limit))
    for column in range(U(columns)):
        origin, scale = tree.lo[box, column], 1 / unit
        for i in range(U(size)):
            near.candidates[i, column] = (tree.points[U(near.targets[i]), column] - origin) * scale
        for lane in range(U(WIDTH)):
            near.queries[column, lane] = near.candidates[lane, column]
    for i in range(KEPT + 1):
        for lane in range(WIDTH):
            near.best[i, lane] = NO_KEY
    for first in range(0, size, KEPT):
        given = near.queries.ctypes.data, near.candidates.ctypes.data, columns, first
        fill_block(near.block, given)
        for own in range(first, min(count, first + KEPT)):  # No point is its own neighbour.
            near.block[U(own - first), U(own)] = NO_KEY
        for i in range(size - first, KEPT):
            for lane in range(WIDTH):
                near.block[U(i), lane] = NO_KEY
        keep_least(near.best, near.block)
    return unit


@inline
def _squared(gap: float) -> float:
    return gap * gap


@inline
def take_sifted(
    points: Floats2D, near: Sifted, point: int, query: int, found: Neighbors
) -> tuple[float, bool]:
    """Write a point's picks and their squares. Returns the most, and whether they clearly rise."""
    last, rising, columns = 0.0, True, points.shape[1]
    x, y = points[point, 0], points[point, min(1, columns - 1)]
    z, w = points[point, min(2, columns - 1)], points[point, min(3, columns - 1)]
    for i in range(U(found.targets.shape[1])):
        target = np.uint32(near.targets[U(near.best[i, U(point % WIDTH)] & ROOM - 1)])
        square = _squared(points[target, 0] - x)  # A loop over so few columns takes twice as long.
        if columns > 1:
            square += _squared(points[target, 1] - y)
        if columns > 2:
            square += _squared(points[target, 2] - z)
        if columns > 3:
            square += _squared(points[target, 3] - w)
        found.distances[U(query), i], found.targets[U(query), i] = square, target
        last, rising = max(last, square), rising & (square > last * SLACK)
    return last, rising


@inline
def beyond(near: Sifted, lane: int, k: int, unit: float) -> float:
    """A square that every candidate exceeds which is not among the k picks."""
    if near.best[U(k), U(lane)] == NO_KEY:
        return np.inf
    square = np.int32(near.best[U(k), U(lane)] & -ROOM).view(np.float32)
    return (max(0.0, math.sqrt(square) - _ROUNDING) * unit) ** 2
