"""Nearest neighbours for a leaf of 32 queries at a time, with vector instructions.

Each query gathers the candidates within its limit, unsorted. Now and then they are *settled*:
sorted and cut to k, which tightens the limit.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import lanes
from sktdpc_scale.kernels.jit import Floats, Floats2D, Ints, Ints2D, Longs, inline, kernel
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.metric import (
    SLACK,
    Metric,
    distance_of,
    leaf_box_squares,
    leaf_squares,
    square_limit,
)
from sktdpc_scale.kernels.neighbors import Neighbors
from sktdpc_scale.kernels.tree import STACK, Tree, push_children

_KEY_BITS = 30
U = np.uint64  # An unsigned index needs no check for wrapping around.


class _Scratch(NamedTuple):
    squares: Floats2D  # (32, room): each query's candidates
    targets: Ints2D
    sizes: Longs  # (32,)
    limits: Floats  # (32,), as squares
    spare_squares: Floats  # (room,)
    spare_targets: Ints
    keys: Ints
    stack: Longs
    place_bits: int  # Enough bits for a place among `room`.


@inline
def _settle(metric: Metric, rows: Longs, work: _Scratch, lane: int, k: int) -> None:
    size, q = work.sizes[lane], U(lane)
    squares, targets, keys = work.spare_squares, work.spare_targets, work.keys
    largest = 1e-290
    for i in range(U(size)):
        squares[i], targets[i] = work.squares[q, i], work.targets[q, i]
        largest = max(largest, squares[i])
    # Counting the smaller of some distinct, coarse keys all but sorts, and has no branches.
    scale = (1 << (_KEY_BITS - work.place_bits)) / largest
    for i in range(U(size)):
        keys[i] = (np.int32(squares[i] * scale) << work.place_bits) + np.int32(i)
    lanes.rank(keys, (size, len(squares)))
    for i in range(U(size)):
        rank = np.uint32(keys[U(len(squares)) + i])
        work.squares[q, rank], work.targets[q, rank] = squares[i], targets[i]
    for i in range(1, size):
        square, target, place = work.squares[q, U(i)], work.targets[q, U(i)], i
        while place and square <= work.squares[q, U(place - 1)] * SLACK:
            before, other = work.squares[q, place - 1], work.targets[q, place - 1]
            mine, theirs = distance_of(metric, square), distance_of(metric, before)
            if mine > theirs or (mine == theirs and rows[target] > rows[other]):
                break
            work.squares[q, place], work.targets[q, place] = before, other
            place -= 1
            work.squares[q, place], work.targets[q, place] = square, target
    if size >= k:
        work.sizes[lane] = k
        work.limits[lane] = work.squares[lane, k - 1] * SLACK


@kernel
def _search(
    metric: Metric,
    tree: Tree,
    rows: Longs,
    queries: Tree,
    radii: Floats,
    own: int,
    found: Neighbors,
    work: _Scratch,
) -> int:
    n, k = found.distances.shape
    first_leaf, visits = len(tree.lo) // 2, 0
    crowded = max(k + 8, k + k // 2)
    for leaf in range(len(queries.leaves)):
        start, box = leaf * WIDTH, len(queries.lo) // 2 + leaf
        for lane in range(WIDTH):
            work.sizes[lane] = 0
            work.limits[lane] = square_limit(metric, radii[min(n - 1, start + lane)])
        home = (own + start) // WIDTH if own >= 0 else -1
        work.stack[0], top = 1, 1
        if own >= 0:  # Begin at the queries' own leaf, then take its relatives, nearest first.
            node, top = first_leaf + home, 0
            while (1 << top) <= first_leaf:
                top += 1
            work.stack[top - 1] = node
            for depth in range(top - 2, -1, -1):
                work.stack[depth] = node ^ 1
                node //= 2
        while top:
            top -= 1
            node = work.stack[top]
            bounds = leaf_box_squares(metric, queries.leaves, leaf, tree.lo, tree.hi, node)
            asking = lanes.at_most(bounds, lanes.load(work.limits, 0))
            if not asking or tree.lo[node, 0] > tree.hi[node, 0]:
                continue
            if node < first_leaf:
                push_children(tree, node, queries.lo, queries.hi, box, work.stack, top)
                top += 2
                continue
            target = node - first_leaf
            while asking:
                lane = lanes.lowest(asking)
                asking &= asking - 1
                visits += 1
                squares = leaf_squares(metric, tree.leaves, target, queries.points, start + lane)
                hits = lanes.at_most(squares, work.limits[lane]) & ~((target == home) << lane)
                if not hits:
                    continue
                lanes.store(work.spare_squares, squares)
                size = work.sizes[lane]
                while hits:
                    hit = lanes.lowest(hits)
                    hits &= hits - 1
                    work.squares[U(lane), U(size)] = work.spare_squares[U(hit)]
                    work.targets[U(lane), U(size)] = target * WIDTH + hit
                    size += 1
                work.sizes[lane] = size
                if size >= crowded:
                    _settle(metric, rows, work, lane, k)
        for lane in range(min(WIDTH, n - start)):
            _settle(metric, rows, work, lane, k)
            size = work.sizes[lane]
            for i in range(size):
                found.distances[start + lane, i] = distance_of(metric, work.squares[lane, i])
                found.targets[start + lane, i] = work.targets[lane, i]
            for i in range(size, k):
                found.distances[start + lane, i], found.targets[start + lane, i] = np.inf, -1
    return visits


def search_leaves(
    metric: Metric, tree: Tree, rows: Longs, queries: Tree, radii: Floats, k: int, own: int
) -> tuple[Neighbors, int]:
    """The answer to `Index.nearest`, and how many distances it took."""
    room = 2 * k + 8 + 2 * WIDTH
    work = _Scratch(
        np.empty((WIDTH, room)),
        np.empty((WIDTH, room), np.int32),
        np.empty(WIDTH, np.int64),
        np.empty(WIDTH),
        np.empty(room),
        np.empty(room, np.int32),
        np.empty(2 * room, np.int32),
        np.empty(STACK, np.int64),
        room.bit_length(),
    )
    found = Neighbors(np.empty((len(radii), k)), np.empty((len(radii), k), np.int32))
    return found, WIDTH * _search(metric, tree, rows, queries, radii, own, found, work)
