"""Nearest neighbours for a leaf of 32 queries at a time, with vector instructions.

Each query gathers the candidates within its limit, unsorted. Now and then they are *settled*:
sorted and cut to k, which tightens the limit. Settling is the main cost, so in few columns the
first limit is a guess from the leaf before, and a query that finds too little within it asks again.
For up to 16 neighbours, all points within the guess of the leaf go through `float32_filter`, and
only the queries that it leaves open gather, each alone.
"""

from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_tree import STACK, KdTree, push_children, push_near, stack_relatives
from sktdpc_scale.geometry.metric import (
    SLACK,
    Metric,
    distance_of,
    leaf_box_squares,
    leaf_squares,
    square_limit,
    to_distances,
)
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints, Ints2D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.exact import float32_filter
from sktdpc_scale.search.exact.float32_filter import KEPT, Sifted
from sktdpc_scale.search.neighbors import Neighbors

_KEY_BITS = 30
_GUESSED_COLUMNS = 4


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
    simd.rank(keys, (size, len(squares)))
    for i in range(U(size)):
        rank = np.uint32(keys[U(len(squares)) + i])
        work.squares[q, rank], work.targets[q, rank] = squares[i], targets[i]
    for i in range(1, size):
        square, target, place = work.squares[q, U(i)], work.targets[q, U(i)], i
        while place and square <= work.squares[q, U(place - 1)] * SLACK:
            before, other = work.squares[q, place - 1], work.targets[q, place - 1]
            mine, theirs = square, before
            if square != before:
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
def _take_settled(work: _Scratch, lane: int, query: int, found: Neighbors) -> None:
    size = work.sizes[lane]
    for i in range(U(size)):
        found.distances[U(query), i] = work.squares[U(lane), i]
        found.targets[U(query), i] = work.targets[U(lane), i]
    for i in range(size, found.targets.shape[1]):
        found.distances[query, i], found.targets[query, i] = np.inf, -1


@inline
def _add_hits(work: _Scratch, lane: int, leaf: int, squares: Any, hits: int) -> int:
    """Returns how many candidates the lane has now."""
    simd.store(work.spare_squares, squares)
    size = work.sizes[U(lane)]
    while hits:
        hit = simd.lowest(hits)
        hits &= hits - 1
        work.squares[U(lane), U(size)] = work.spare_squares[U(hit)]
        work.targets[U(lane), U(size)] = leaf * WIDTH + hit
        size += 1
    work.sizes[U(lane)] = size
    return size


@inline
def _gather_alone(
    metric: Metric, tree: KdTree, rows: Longs, point: int, k: int, work: _Scratch
) -> None:
    """For one of the tree's points, in lane 0, whose limit holds k others and few more."""
    first_leaf, at = len(tree.lo) // 2, tree.points
    work.sizes[0], work.stack[0], top = 0, 0, 1
    while top:
        top -= 1
        node = work.stack[U(top)]
        if node < first_leaf:
            top = push_near(metric, tree, node, at, at, point, work.limits[0], work.stack, top)
            continue
        leaf = node - first_leaf
        squares = leaf_squares(metric, tree.leaves, leaf, at, point)
        hits = simd.at_most(squares, work.limits[0]) & ~((leaf == point // WIDTH) << point % WIDTH)
        if _add_hits(work, 0, leaf, squares, hits) > len(work.spare_squares) - 2 * WIDTH:
            _settle(metric, rows, work, 0, k)


@inline
def _sift_leaf(
    metric: Metric,
    tree: KdTree,
    rows: Longs,
    home: int,
    start: int,
    size: int,
    guess: float,
    found: Neighbors,
    work: _Scratch,
    near: Sifted,
) -> None:
    n, k = found.distances.shape
    unit, unclear = float32_filter.sift(tree, home, size, guess, near)
    for lane in range(min(WIDTH, n - start)):
        point, query = home * WIDTH + lane, start + lane
        float32_filter.take_sifted(tree.points, near, point, query, found)
        last, rising, is_open = found.distances[U(query), U(k - 1)], True, False
        if unclear >> lane & 1:
            last = 0.0
            for square in found.distances[query]:
                last, rising = max(last, square), rising & (square > last * SLACK)
            is_open = last * SLACK >= float32_filter.beyond(near, lane, k, unit)
        bound = last * SLACK
        if is_open or (bound > guess and bound > float32_filter.covered(tree, point, guess)):
            work.limits[0] = bound
            _gather_alone(metric, tree, rows, point, k, work)
        elif rising:
            continue
        else:
            work.sizes[0] = k
            for i in range(k):
                work.squares[0, i] = found.distances[query, i]
                work.targets[0, i] = found.targets[query, i]
        _settle(metric, rows, work, 0, k)
        _take_settled(work, 0, query, found)


@inline
def _gather(
    metric: Metric,
    tree: KdTree,
    rows: Longs,
    queries: KdTree,
    leaf: int,
    home: int,
    k: int,
    work: _Scratch,
) -> int:
    """Add the candidates within each query's limit. Returns how many leaves queries looked at."""
    first_leaf, visits, box = len(tree.lo) // 2, 0, len(queries.lo) // 2 + leaf
    work.stack[0], top = 1, 1
    if home >= 0:
        top = stack_relatives(tree, home, work.stack)
    while top:
        top -= 1
        node = work.stack[top]
        bounds = leaf_box_squares(metric, queries.leaves, leaf, tree.lo, tree.hi, node)
        asking = simd.at_most(bounds, simd.load(work.limits, 0))
        if not asking or tree.lo[node, 0] > tree.hi[node, 0]:
            continue
        if node < first_leaf:
            push_children(tree, node, queries.lo, queries.hi, box, work.stack, top)
            top += 2
            continue
        target = node - first_leaf
        while asking:
            lane = simd.lowest(asking)
            asking &= asking - 1
            visits += 1
            squares = leaf_squares(metric, tree.leaves, target, queries.points, leaf * WIDTH + lane)
            if k == 1 and target != home:
                nearest = simd.least(squares, np.inf) * SLACK
                work.limits[U(lane)] = min(work.limits[U(lane)], nearest)
            hits = simd.at_most(squares, work.limits[U(lane)]) & ~((target == home) << lane)
            if not hits:
                continue
            size = _add_hits(work, lane, target, squares, hits)
            if size >= work.crowded or (size >= k and work.limits[U(lane)] == np.inf):
                _settle(metric, rows, work, lane, k)
    return visits


@kernel
def _search(
    metric: Metric,
    tree: KdTree,
    rows: Longs,
    queries: KdTree,
    radii: Floats,
    own: int,
    stretch: float,
    found: Neighbors,
    work: _Scratch,
    near: Sifted,
) -> int:
    """Leaves squares in place of the distances."""
    n, k = found.distances.shape
    visits, guess = 0, np.inf
    for leaf in range(len(queries.leaves)):
        start = leaf * WIDTH
        count, total, size = min(WIDTH, n - start), 0.0, 0
        unanswered, home = (1 << count) - 1, (own + start) // WIDTH if own >= 0 else -1
        if k <= KEPT and 0 < guess < np.inf and not metric.wraps:
            size = float32_filter.around(metric, tree, home, guess, work.stack, near.targets)
        if size > k:
            _sift_leaf(metric, tree, rows, home, start, size, guess, found, work, near)
            unanswered = 0
            for query in range(U(start), U(start + count)):
                total += found.distances[query, U(k - 1)]
        while unanswered:
            for lane in range(WIDTH):
                work.sizes[lane], work.limits[lane] = 0, -1.0
                if unanswered >> lane & 1:
                    work.limits[lane] = min(guess, square_limit(metric, radii[start + lane]))
            visits += _gather(metric, tree, rows, queries, leaf, home, k, work)
            for lane in range(count):
                if not unanswered >> lane & 1 or (work.sizes[lane] < k and guess < np.inf):
                    continue
                _settle(metric, rows, work, lane, k)
                if work.limits[lane] > guess:  # A tie with the k-th could lie beyond the guess.
                    continue
                unanswered ^= 1 << lane
                total += work.limits[lane]
                _take_settled(work, lane, start + lane, found)
            guess = np.inf
        guess = stretch * total / count if stretch else np.inf
    return visits


def search_leaves(
    metric: Metric, tree: KdTree, rows: Longs, queries: KdTree, radii: Floats, k: int, own: int
) -> tuple[Neighbors, int]:
    """The answer to `Index.nearest`, and how many distances it took."""
    room, columns = 2 * k + 8 + 2 * WIDTH, tree.points.shape[1]
    # Room for four standard deviations more than k points, as a factor on squares.
    stretch = (1 + 4 / k**0.5) ** (2 / columns) if own >= 0 and columns <= _GUESSED_COLUMNS else 0.0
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
    visits = _search(
        metric,
        tree,
        rows,
        queries,
        radii,
        own,
        stretch,
        found,
        work,
        float32_filter.no_sifted(columns),
    )
    to_distances(metric, found.distances.reshape(-1))
    return found, WIDTH * visits
