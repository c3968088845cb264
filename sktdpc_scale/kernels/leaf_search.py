"""Nearest neighbours for a leaf of 32 queries at a time, with vector instructions.

Each query gathers the candidates within its limit, unsorted. Now and then they are *settled*:
sorted and cut to k, which tightens the limit. Settling is the main cost, so in few columns the
first limit is a guess from the leaf before, and a query that finds too little within it asks again.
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
_GUESSED_COLUMNS = 4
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
    crowded: int  # Candidates are settled when there are this many.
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


@inline
def _gather(
    metric: Metric,
    tree: Tree,
    rows: Longs,
    queries: Tree,
    leaf: int,
    home: int,
    k: int,
    work: _Scratch,
) -> int:
    """Add the candidates within each query's limit. Returns how many leaves queries looked at."""
    first_leaf, visits, box = len(tree.lo) // 2, 0, len(queries.lo) // 2 + leaf
    work.stack[0], top = 1, 1
    if home >= 0:  # Begin at the queries' own leaf, then take its relatives, nearest first.
        node, top = first_leaf + home, lanes.lowest(first_leaf) + 1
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
            squares = leaf_squares(metric, tree.leaves, target, queries.points, leaf * WIDTH + lane)
            hits = lanes.at_most(squares, work.limits[U(lane)]) & ~((target == home) << lane)
            if not hits:
                continue
            lanes.store(work.spare_squares, squares)
            size = work.sizes[U(lane)]
            while hits:
                hit = lanes.lowest(hits)
                hits &= hits - 1
                work.squares[U(lane), U(size)] = work.spare_squares[U(hit)]
                work.targets[U(lane), U(size)] = target * WIDTH + hit
                size += 1
            work.sizes[U(lane)] = size
            if size >= work.crowded or (size >= k and work.limits[U(lane)] == np.inf):
                _settle(metric, rows, work, lane, k)
    return visits


@kernel
def _search(
    metric: Metric,
    tree: Tree,
    rows: Longs,
    queries: Tree,
    radii: Floats,
    own: int,
    stretch: float,
    found: Neighbors,
    work: _Scratch,
) -> int:
    n, k = found.distances.shape
    visits, guess = 0, np.inf
    for leaf in range(len(queries.leaves)):
        start = leaf * WIDTH
        count, total = min(WIDTH, n - start), 0.0
        unanswered = (1 << count) - 1
        while unanswered:
            for lane in range(WIDTH):
                work.sizes[lane], work.limits[lane] = 0, -1.0
                if unanswered >> lane & 1:
                    work.limits[lane] = min(guess, square_limit(metric, radii[start + lane]))
            home = (own + start) // WIDTH if own >= 0 else -1
            visits += _gather(metric, tree, rows, queries, leaf, home, k, work)
            for lane in range(count):
                if not unanswered >> lane & 1 or (work.sizes[lane] < k and guess < np.inf):
                    continue
                _settle(metric, rows, work, lane, k)
                if work.limits[lane] > guess:  # A tie with the k-th could lie beyond the guess.
                    continue
                unanswered ^= 1 << lane
                total += work.limits[lane]
                query, size = U(start + lane), work.sizes[lane]
                for i in range(U(size)):
                    found.distances[query, i] = distance_of(metric, work.squares[U(lane), i])
                    found.targets[query, i] = work.targets[U(lane), i]
                for i in range(size, k):
                    found.distances[query, i], found.targets[query, i] = np.inf, -1
            guess = np.inf
        guess = stretch * total / count if stretch else np.inf
    return visits


def search_leaves(
    metric: Metric, tree: Tree, rows: Longs, queries: Tree, radii: Floats, k: int, own: int
) -> tuple[Neighbors, int]:
    """The answer to `Index.nearest`, and how many distances it took."""
    room, columns = 2 * k + 8 + 2 * WIDTH, tree.points.shape[1]
    # Room for two and a half standard deviations more than k points, as a factor on squares.
    stretch = (
        (1 + 2.5 / k**0.5) ** (2 / columns) if own >= 0 and columns <= _GUESSED_COLUMNS else 0.0
    )
    work = _Scratch(
        np.empty((WIDTH, room)),
        np.empty((WIDTH, room), np.int32),
        np.empty(WIDTH, np.int64),
        np.empty(WIDTH),
        np.empty(room),
        np.empty(room, np.int32),
        np.empty(2 * room, np.int32),
        np.empty(STACK, np.int64),
        max(k + 8, 2 * k + 1 if stretch else k + k // 2),
        room.bit_length(),
    )
    found = Neighbors(np.empty((len(radii), k)), np.empty((len(radii), k), np.int32))
    return found, WIDTH * _search(metric, tree, rows, queries, radii, own, stretch, found, work)
