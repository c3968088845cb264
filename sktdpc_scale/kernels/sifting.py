"""The points around a leaf, put through `kernels.sieve` for the leaf's own 32 points.

float32 only picks k candidates and rules out the others, with room for its rounding. The picks are
measured exactly. No column may wrap.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import lanes, sieve
from sktdpc_scale.kernels.jit import Floats, Floats2D, Ints, Ints2D, Longs, Singles2D, U, inline
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.metric import SLACK, Metric, boxes_square, leaf_box_squares
from sktdpc_scale.kernels.neighbors import Neighbors
from sktdpc_scale.kernels.sieve import KEPT, NO_KEY, ROOM
from sktdpc_scale.kernels.tree import Tree, stack_relatives

# Coordinates are scaled to at most 1. In up to four columns, float32 then puts a distance off by
# less than half of this.
_ROUNDING = 2e-6


class Sifted(NamedTuple):
    targets: Ints  # (ROOM,): the candidates
    candidates: Singles2D  # (ROOM, columns), scaled
    queries: Singles2D  # (columns, 32)
    block: Ints2D  # (16, 32)
    best: Ints2D  # (17, 32)
    bounds: Floats  # (32,): for a query that is left open, a square that holds k points


def no_sifted(columns: int) -> Sifted:
    return Sifted(
        np.empty(ROOM, np.int32),
        np.zeros((ROOM, columns), np.float32),
        lanes.aligned((columns, WIDTH), np.float32),
        lanes.aligned((KEPT, WIDTH), np.int32),
        lanes.aligned((KEPT + 1, WIDTH), np.int32),
        np.empty(WIDTH),
    )


@inline
def around(metric: Metric, tree: Tree, home: int, limit: float, stack: Longs, out: Ints) -> int:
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
        hits = lanes.at_most(squares, limit)
        while hits:
            out[U(size)] = leaf * WIDTH + lanes.lowest(hits)
            hits &= hits - 1
            size += 1
    return size


@inline
def covered(tree: Tree, point: int, limit: float) -> float:
    """The square around a point in which `around` misses none: more, the deeper in its box."""
    box, depth = len(tree.lo) // 2 + point // WIDTH, np.inf
    for column in range(tree.points.shape[1]):
        value = tree.points[point, column]
        depth = min(depth, value - tree.lo[box, column], tree.hi[box, column] - value)
    return (math.sqrt(limit) + depth) ** 2 / SLACK


@inline
def sift(tree: Tree, home: int, count: int, size: int, limit: float, near: Sifted) -> float:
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
        sieve.fill_block(near.block, given)
        for own in range(first, min(count, first + KEPT)):  # No point is its own neighbour.
            near.block[U(own - first), U(own)] = NO_KEY
        for i in range(size - first, KEPT):
            for lane in range(WIDTH):
                near.block[U(i), lane] = NO_KEY
        sieve.keep_least(near.best, near.block)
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
