"""The nearest of some points that are offered to some queries, a set at a time.

As in `product_search`, float32 products bound each square from both sides. Only the pairs that may
enter a list are measured, so the lists are exact among all that was offered, in whatever order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import SLACK, Metric, distance_of, square_limit
from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Flags, Float32s2D, Floats, Floats2D, Longs, inline, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells import in_float32, in_int16, pair_sums, prefilter
from sktdpc_scale.search.by_cells.in_float32 import Float32Points, moved
from sktdpc_scale.search.by_cells.in_int16 import Int16Points
from sktdpc_scale.search.exact.product_search import UNDERFLOW, error_rate
from sktdpc_scale.search.neighbors import IdLists
from sktdpc_scale.search.parents import is_denser

_PRODUCTS, _TARGETS = 3 << 18, 1536  # At one time.
_WAITING = 32  # Pairs.
_LOOSEST = 4e-3  # Of a square between targets: the most error that quicker products may have.
_PREFILTER_SLACK = (
    8  # The prefilter may have so many times that error, since it only drops queries.
)
_NORMS = 1.5  # Room for the error of norms that are summed in float32 too.


class Queries(NamedTuple):
    """Each takes the denser points of other rows."""

    points: Floats2D
    rows: Longs
    rho: Floats
    in_float32: Float32Points
    in_int16: Int16Points
    largest: float  # The size of the coordinates that `in_float32` has room for.


class Offered(NamedTuple):
    points: Floats2D
    ids: Longs
    rows: Longs
    counts: Longs
    rho: Floats
    largest: float

    def part(self, start: int, stop: int) -> "Offered":
        points, ids, rows, counts, rho = (field[start:stop] for field in self[:5])
        return Offered(points, ids, rows, counts, rho, self.largest)


def asking(points: Floats2D, rows: Longs | None = None, rho: Floats | None = None) -> Queries:
    """With no `rows` they are new points, and with no `rho` every point is denser."""
    rows = np.full(len(points), -1) if rows is None else rows
    rho = np.full(len(points), -np.inf) if rho is None else rho
    own, size = in_float32.of_all(points)
    return Queries(points, rows, rho, own, in_int16.rounded(own), size)


def numbered(points: Floats2D, start: int, stop: int) -> Offered:
    numbers, points = np.arange(start, stop), points[start:stop]
    return Offered(points, numbers, numbers, numbers, np.zeros(len(points)), largest(points))


class _Bounds(NamedTuple):
    products: Float32s2D  # Flat, with a row of lanes to spare.
    query_norms: Floats
    low_norms: Floats  # Of the targets, less their error, and padded with NaN.
    rate: float  # Under 0.01.
    scale: float  # Of squares.
    in_order: bool


class _Scratch(NamedTuple):
    askers: Longs  # With `hits`, the pairs that wait to be measured.
    hits: Longs
    addresses: Longs
    lows: Floats
    squares: Floats
    uppers: Floats  # The least upper bounds of a query, for `_sort_in`.


@inline
def _sort_in(ordered: Floats, k: int, value: float) -> None:
    """Among the k that follow a first -inf, with no branch to mispredict. The last drops out."""
    for start in range((k - 1) // WIDTH * WIDTH, -1, -WIDTH):
        moved_up = simd.larger(simd.load(ordered, start), value)
        simd.store(ordered[start + 1 :], simd.smaller(moved_up, simd.load(ordered, start + 1)))


@inline
def _shortlist(
    metric: Metric,
    bounds: _Bounds,
    i: int,
    queries: Queries,
    q: int,
    offered: Offered,
    best: IdLists,
    scratch: _Scratch,
    waiting: int,
) -> int:
    """Add the targets that may enter a query's list to the pairs that wait, and count them all."""
    k, width, uppers = best.distances.shape[1], len(offered.ids), scratch.uppers
    limit = square_limit(metric, best.distances[q, k - 1]) * bounds.scale + UNDERFLOW
    own, count = bounds.query_norms[i] * (1 - bounds.rate), waiting
    for offset in range(0, width, WIDTH):
        least = simd.load(bounds.low_norms, offset) - 2.0 * simd.load(
            bounds.products, i * bounds.products.shape[1] + offset
        )
        hits = simd.at_most(least, limit - own)
        while hits:
            t = offset + simd.lowest(hits)
            hits &= hits - 1
            row = offered.rows[t]
            if row == queries.rows[q] or not is_denser(
                offered.rho[t], row, queries.rho[q], queries.rows[q]
            ):
                continue
            if count == waiting:
                for place in range(k):
                    square = square_limit(metric, best.distances[q, place])
                    uppers[place + 1] = square * bounds.scale
            low = own + bounds.low_norms[t] - 2.0 * bounds.products[i, t]
            scratch.hits[count], scratch.lows[count] = t, low
            count += 1
            upper = low + 2.1 * bounds.rate * (own + bounds.low_norms[t]) + UNDERFLOW
            if upper < uppers[k]:
                _sort_in(uppers, k, upper)
                limit = float(uppers[k]) * SLACK + UNDERFLOW
    for hit in range(waiting, count):
        scratch.askers[waiting], scratch.hits[waiting] = q, scratch.hits[hit]
        waiting += scratch.lows[hit] <= limit
    return waiting


@inline
def _square_by_lanes(query: Floats, point: Floats, room: Floats) -> float:
    sums, whole, total = simd.larger(0.0, 0.0), len(query) - len(query) % WIDTH, 0.0
    for offset in range(0, whole, WIDTH):
        gaps = simd.load(query, offset) - simd.load(point, offset)
        sums = sums + gaps * gaps
    simd.store(room, sums)
    for lane in range(0, WIDTH, 4):
        total += (room[lane] + room[lane + 1]) + (room[lane + 2] + room[lane + 3])
    for column in range(whole, len(query)):
        total += (query[column] - point[column]) * (query[column] - point[column])
    return total


@inline
def _insert(best: IdLists, q: int, distance: float, offered: Offered, t: int) -> None:
    place = k = best.distances.shape[1]
    while place:
        before, row = best.distances[q, place - 1], best.rows[q, place - 1]
        if before < distance or (before == distance and row < offered.rows[t]):
            break
        if place < k:
            best.distances[q, place], best.ids[q, place] = before, best.ids[q, place - 1]
            best.rows[q, place], best.counts[q, place] = row, best.counts[q, place - 1]
        place -= 1
    if place < k:
        best.distances[q, place], best.ids[q, place] = distance, offered.ids[t]
        best.rows[q, place], best.counts[q, place] = offered.rows[t], offered.counts[t]


@kernel
def _sift(
    metric: Metric,
    bounds: _Bounds,
    queries: Queries,
    asked: Longs,
    offered: Offered,
    best: IdLists,
    scratch: _Scratch,
) -> None:
    waiting, askers, hits, squares = 0, scratch.askers, scratch.hits, scratch.squares
    for i in range(len(asked)):
        waiting = _shortlist(metric, bounds, i, queries, asked[i], offered, best, scratch, waiting)
        if waiting < _WAITING and i + 1 < len(asked):
            continue
        if bounds.in_order:
            pairs = queries.points, askers[:waiting], offered.points, hits
            pair_sums.in_order(*pairs, scratch.addresses, squares)
        else:
            for pair in range(waiting):
                query, point = queries.points[askers[pair]], offered.points[hits[pair]]
                squares[pair] = _square_by_lanes(query, point, scratch.lows)
        for pair in range(waiting):
            _insert(best, askers[pair], distance_of(metric, squares[pair]), offered, hits[pair])
        waiting = 0


def _is_tight(targets: Float32Points, rate: float) -> bool:
    """Whether bounds with that error tell targets apart, so far from their origin."""
    gap = targets.values[0] - targets.values[-1]
    return bool(rate * targets.norms[0] <= _LOOSEST * (gap @ gap))


def _may_round(queries: Queries, targets: Float32Points, rate: float) -> bool:
    is_shared = targets.origin is queries.in_float32.origin
    return is_shared and len(queries.in_int16.steps) > 0 and _is_tight(targets, rate)


def _in_float32(queries: Queries, some: Offered, rate: float) -> Float32Points:
    """About the queries' origin, unless that is so far away that the bounds would say little."""
    every = np.arange(len(some.ids))
    if some.largest <= queries.largest:
        found = moved(some.points, every, *queries.in_float32[:2])
        if _is_tight(found, rate):
            return found
    factor = in_float32.factor_for(max(queries.largest, some.largest))
    return moved(some.points, every, some.points[0].copy(), factor)


def _products(
    queries: Queries, asked: Longs, targets: Float32Points, rate: float, in_order: bool
) -> Iterator[tuple[Longs, _Bounds]]:
    """The bounds for some of the queries at a time, by the quickest products that will do."""
    (width, columns), is_shared = targets.values.shape, targets.origin is queries.in_float32.origin
    blocks, coarse, stride = None, rate + in_int16.error_rate(columns), width
    if _may_round(queries, targets, coarse):
        blocks, rate = in_int16.in_blocks(targets), coarse
        stride = blocks.steps.size
    low_norms = np.full(width + WIDTH, np.nan)
    low_norms[:width] = targets.norms * (1 - rate)
    step = _PRODUCTS // max(stride, columns)
    room = np.empty((min(len(asked), step) + 1 + WIDTH // stride, stride), np.float32)
    for first in range(0, len(asked), step):
        at = asked[first : first + step]
        if blocks:
            in_int16.multiply(queries.in_int16, at, blocks, room)
            norms = queries.in_float32.norms[at]
        else:
            if is_shared:
                _, _, own, norms = in_float32.picked(queries.in_float32, at)
            else:
                _, _, own, norms = moved(queries.points, at, *targets[:2])
            np.matmul(own, targets.values.T, out=room[: len(at)])
        yield at, _Bounds(room, norms, low_norms, rate, targets.factor**2, in_order)


def _sieved(
    metric: Metric, queries: Queries, asked: Longs, reach: Floats, targets: Float32Points
) -> Flags:
    if _may_round(queries, targets, in_int16.error_rate(len(targets.origin)) / _PREFILTER_SLACK):
        return prefilter.may_reach(
            metric, queries.in_float32, asked, reach, targets, queries.in_int16
        )
    if targets.origin is queries.in_float32.origin:
        return prefilter.may_reach(metric, queries.in_float32, asked, reach, targets)
    own = moved(queries.points, asked, *targets[:2])
    return prefilter.may_reach(metric, own, np.arange(len(asked)), reach, targets)


def offer(
    metric: Metric,
    queries: Queries,
    asked: Longs,
    offered: Offered,
    best: IdLists,
    in_order: bool = True,
    are_far: bool = False,
) -> None:
    """Improve `best` at `asked`. No column may wrap, and no point be offered to a query twice.

    Unless `in_order`, columns are summed in a quicker order, which is as fixed as theirs. If
    the points `are_far` from most queries, those are sieved out first.
    """
    rate = _NORMS * error_rate(queries.points.shape[1], np.float32)
    uppers = np.full(1 + best.distances.shape[1] + WIDTH, -np.inf)
    for start in range(0, len(offered.ids), _TARGETS):
        some = offered.part(start, start + _TARGETS)
        targets, left, width = _in_float32(queries, some, rate), asked, len(some.ids)
        if are_far and len(targets.origin) <= prefilter.MOST_COLUMNS:
            left = asked[_sieved(metric, queries, asked, best.distances[:, -1][asked], targets)]
            if not len(left):
                continue
        most = width + _WAITING + pair_sums.TOGETHER
        scratch = _Scratch._make([*np.empty((3, most), np.int64), *np.empty((2, most)), uppers])
        for at, bounds in _products(queries, left, targets, rate, in_order):
            _sift(metric, bounds, queries, at, some, best, scratch)
