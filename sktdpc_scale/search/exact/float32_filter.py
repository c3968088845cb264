"""The 16 least of many squares, for 32 queries at once, by a sorting network with no branches.

float32 only picks k candidates and rules out the others, with room for its rounding. The picks are
measured exactly. No column may wrap.

A *key* is a square in float32, with the number of its candidate in place of the last bits.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.geometry.kd_tree import KdTree, push_near
from sktdpc_scale.geometry.metric import SLACK, Metric, leaf_box_squares
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Float32s2D, Floats2D, Ints, Ints2D, Longs, U, inline
from sktdpc_scale.jit.simd import LANES, WIDTH, instruction, spread
from sktdpc_scale.search.neighbors import Neighbors

KEPT = 16
ROOM = 1 << 10
NO_KEY = 2**31 - 1
_NOWHERE = 1e3  # Where padding lies.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_INTS, _FLOATS = ir.VectorType(_INT32, LANES), ir.VectorType(ir.FloatType(), LANES)
# Coordinates are scaled to at most 1. In up to four columns, float32 then puts a distance off by
# less than half of this.
_ROUNDING = 2e-6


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


def _ordered(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    less = builder.icmp_signed("<", a, b)
    return builder.select(less, a, b), builder.select(less, b, a)


def _keys(builder: Any, given: list[Any], lane: Any, first: Any) -> list[Any]:
    """From the queries that start at a lane to 16 candidates."""
    queries, candidates, numbers, columns = given
    totals = [cgutils.alloca_once_value(builder, _FLOATS(None)) for _ in range(KEPT)]
    with cgutils.for_range(builder, columns) as loop:
        at = builder.add(builder.mul(loop.index, _INT64(WIDTH)), lane)
        values = builder.load(simd.pointer(builder, queries, at, _FLOATS), align=4)
        line = builder.gep(candidates, [builder.add(builder.mul(loop.index, _INT64(ROOM)), first)])
        for i, total in enumerate(totals):
            theirs = spread(builder, builder.load(builder.gep(line, [_INT64(i)])), LANES)
            gap = builder.fsub(values, theirs)
            builder.store(simd.plus_product(builder, builder.load(total), gap, gap), total)
    numbers, keys = builder.gep(numbers, [first]), []
    for i, total in enumerate(totals):
        bits = builder.and_(builder.bitcast(builder.load(total), _INTS), _INTS(-ROOM))
        number = spread(builder, builder.load(builder.gep(numbers, [_INT64(i)])), LANES)
        keys.append(cgutils.alloca_once_value(builder, builder.or_(bits, number)))
    with builder.if_then(builder.icmp_signed("<", first, _INT64(WIDTH))):
        own = spread(builder, builder.trunc(lane, _INT32), LANES)
        own = builder.add(own, _INTS(list(range(LANES))))  # No point is its own neighbour.
        for key in keys:
            is_own = builder.icmp_signed("==", found := builder.load(key), own)
            builder.store(builder.select(is_own, _INTS(NO_KEY), found), key)
    return list(map(builder.load, keys))


def _merge(builder: Any, keys: list[Any], rows: list[Any]) -> None:
    """Some keys into the 17 rows of the least."""
    for i, j in _sorting_pairs():
        keys[i], keys[j] = _ordered(builder, keys[i], keys[j])
    keys, next_best = keys[::-1], builder.load(rows[KEPT], align=4)
    for i in range(KEPT):
        keys[i], dropped = _ordered(builder, keys[i], builder.load(rows[i], align=4))
        next_best, _ = _ordered(builder, next_best, dropped)
    for i, j in _merging_pairs():
        keys[i], keys[j] = _ordered(builder, keys[i], keys[j])
    for key, row in zip([*keys, next_best], rows, strict=True):
        builder.store(key, row, align=4)


def _unclear(builder: Any, rows: list[Any]) -> Any:
    """A bit for each lane in which two keys are too close to tell which square is less."""
    keys, found = [builder.load(row, align=4) for row in rows], ir.IntType(LANES)(0)
    for key, following in itertools.pairwise(keys):
        high = builder.bitcast(builder.or_(key, _INTS(ROOM - 1)), _FLOATS)
        low = builder.bitcast(builder.and_(following, _INTS(-ROOM)), _FLOATS)
        # At least (sqrt(high) + _ROUNDING) ** 2, with room for its own rounding.
        reach = simd.plus_product(builder, _FLOATS(_ROUNDING**2 * 2**15), high, _FLOATS(1 + 2**-14))
        found = builder.or_(
            found, builder.bitcast(builder.fcmp_ordered("<=", low, reach), found.type)
        )
    return builder.zext(found, _INT64)


@instruction(types.int64)
def _keep_least(builder: Any, best: Any, given: Any) -> Any:
    """Fill the 17 rows of `best`, which rise in each lane. Returns the lanes that are `_unclear`.

    `given` has the addresses of the queries, the candidates and their numbers, and then how many
    columns and candidates there are.
    """
    *addresses, columns, size = cgutils.unpack_tuple(builder, given)
    kinds = ir.FloatType(), ir.FloatType(), _INT32
    arrays = [builder.inttoptr(a, k.as_pointer()) for a, k in zip(addresses, kinds, strict=True)]
    unclear = cgutils.alloca_once_value(builder, _INT64(0))
    with cgutils.for_range_slice(builder, _INT64(0), _INT64(WIDTH), _INT64(LANES)) as (lane, _):
        starts = (builder.add(lane, _INT64(i * WIDTH)) for i in range(KEPT + 1))
        rows = [simd.pointer(builder, best, start, _INTS) for start in starts]
        for row in rows:
            builder.store(_INTS(NO_KEY), row, align=4)
        with cgutils.for_range_slice(builder, _INT64(0), size, _INT64(KEPT)) as (first, _):
            _merge(builder, _keys(builder, [*arrays, columns], lane, first), rows)
        bits = builder.shl(_unclear(builder, rows), lane)
        builder.store(builder.or_(builder.load(unclear), bits), unclear)
    return builder.load(unclear)


class Sifted(NamedTuple):
    targets: Ints  # (ROOM,): the candidates
    numbers: Ints  # From 0 to ROOM.
    candidates: Float32s2D  # (columns, ROOM), scaled
    queries: Float32s2D  # (columns, 32)
    best: Ints2D  # (17, 32)


def no_sifted(columns: int) -> Sifted:
    return Sifted(
        np.empty(ROOM, np.int32),
        np.arange(ROOM, dtype=np.int32),
        np.empty((columns, ROOM), np.float32),
        simd.aligned((columns, WIDTH), np.float32),
        simd.aligned((KEPT + 1, WIDTH), np.int32),
    )


@inline
def around(metric: Metric, tree: KdTree, home: int, limit: float, stack: Longs, out: Ints) -> int:
    """List the points within a limit of a leaf's box, its own first. None if they are too many."""
    first_leaf, size = len(tree.lo) // 2, min(WIDTH, len(tree.points) - home * WIDTH)
    for lane in range(WIDTH):
        out[lane] = home * WIDTH + lane
    box, stack[0], top = first_leaf + home, 0, 1
    while top:
        top -= 1
        node = stack[U(top)]
        if node < first_leaf:
            top = push_near(metric, tree, node, tree.lo, tree.hi, box, limit, stack, top)
        elif node != box:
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
def sift(tree: KdTree, home: int, size: int, limit: float, near: Sifted) -> tuple[float, int]:
    """Find the least keys from a leaf's points to `size` candidates.

    Returns their unit, and the lanes whose picks may be wrong or out of order.
    """
    box, columns, unit = len(tree.lo) // 2 + home, tree.points.shape[1], 0.0
    for column in range(columns):
        unit = max(unit, tree.hi[box, column] - tree.lo[box, column] + math.sqrt(limit))
    for column in range(U(columns)):
        origin, scale = tree.lo[box, column], 1 / unit
        for i in range(U(size)):
            near.candidates[column, i] = (tree.points[U(near.targets[i]), column] - origin) * scale
        for i in range(U(size), U(size + -size % KEPT if size > WIDTH else WIDTH)):
            near.candidates[column, i] = _NOWHERE
        for lane in range(U(WIDTH)):
            near.queries[column, lane] = near.candidates[column, lane]
    addresses = near.queries.ctypes.data, near.candidates.ctypes.data, near.numbers.ctypes.data
    return unit, _keep_least(near.best, (*addresses, columns, size))


@inline
def _squared(gap: float) -> float:
    return gap * gap


@inline
def take_sifted(points: Floats2D, near: Sifted, point: int, query: int, found: Neighbors) -> None:
    """Write a point's picks and their squares."""
    columns = points.shape[1]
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


@inline
def beyond(near: Sifted, lane: int, k: int, unit: float) -> float:
    """A square that every candidate exceeds which is not among the k picks."""
    if near.best[U(k), U(lane)] == NO_KEY:
        return np.inf
    square = np.int32(near.best[U(k), U(lane)] & -ROOM).view(np.float32)
    return (max(0.0, math.sqrt(square) - _ROUNDING) * unit) ** 2
