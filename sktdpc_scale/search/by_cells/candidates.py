"""The nearest of some points that are offered to some queries, a set at a time.

Products in float32 bound each square from both sides. Only the pairs that may
enter a list are measured, so the lists are exact among all that was offered, in whatever order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import SLACK, Metric, distance_of, square_limit
from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Flags, Float32s2D, Floats, Floats2D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells import in_float32, in_int16, pair_sums, prefilter
from sktdpc_scale.search.by_cells.in_float32 import UNDERFLOW, Float32Points, error_rate, moved
from sktdpc_scale.search.by_cells.in_int16 import Int16Points
from sktdpc_scale.search.neighbors import IdLists
from sktdpc_scale.search.parents import is_denser

_PRODUCTS, _TARGETS = 3 << 18, 1536  # At one time.
_HALVINGS = 24
_WAITING = 32  # Pairs.
_AHEAD, _PREFETCHED = 3, 64  # Queries, and columns.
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
    uppers: Floats  # Of one query.


@inline
def _holding(uppers: Floats, n: int, k: int) -> float:
    """A limit that holds k of n upper bounds, and few more. NaN does not count."""
    simd.store(uppers[n:], simd.larger(np.nan, np.nan))
    lows = highs = simd.larger(np.inf, np.inf)
    for offset in range(0, n, WIDTH):
        values = simd.load(uppers, offset)
        lows, highs = simd.smaller(values, lows), simd.smaller(0.0 - values, highs)
    low, high = simd.least(lows, np.inf), 0.0 - simd.least(highs, np.inf)
    for _ in range(_HALVINGS * (k > 1)):
        middle, count = (low + high) / 2, 0
        for offset in range(0, n, WIDTH):
            count += simd.count(simd.at_most(simd.load(uppers, offset), middle))
        low, high = (low, middle) if count >= k else (middle, high)
        if k <= count <= k + k // 8:
            break
    return (high if k > 1 else low) * SLACK + UNDERFLOW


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
    k, width, products = best.distances.shape[1], len(offered.ids), bounds.products[i]
    limit = square_limit(metric, best.distances[q, k - 1]) * bounds.scale + UNDERFLOW
    own, count = bounds.query_norms[i] * (1 - bounds.rate), waiting
    own_row, own_rho, more = queries.rows[q], queries.rho[q], 1 + 2.1 * bounds.rate
    if limit == np.inf and own_rho == -np.inf and width > k + (own_row >= 0):
        for offset in range(0, width, WIDTH):
            norms = (simd.load(bounds.low_norms, offset) + own) * more + UNDERFLOW
            simd.store(scratch.uppers[offset:], norms - 2.0 * simd.load(products, offset))
        limit = _holding(scratch.uppers, width, k + (own_row >= 0))  # It may be among them.
    for offset in range(0, width, WIDTH):
        least = simd.load(bounds.low_norms, offset) - 2.0 * simd.load(products, offset)
        hits = simd.at_most(least, limit - own)
        while hits:
            t = U(offset + simd.lowest(hits))
            hits &= hits - 1
            row, norms = offered.rows[t], own + bounds.low_norms[t]
            scratch.hits[U(count)], scratch.lows[U(count)] = t, norms - 2.0 * products[t]
            upper = scratch.uppers[U(count - waiting)] = (
                norms * more + UNDERFLOW - 2.0 * products[t]
            )
            if row != own_row and is_denser(offered.rho[t], row, own_rho, own_row):
                count += 1
                limit = min(limit, upper * SLACK + UNDERFLOW) if k == 1 else limit
    if 1 < k < count - waiting - k // 2:
        limit = min(limit, _holding(scratch.uppers, count - waiting, k))
    for hit in range(U(waiting), U(count)):
        scratch.askers[U(waiting)], scratch.hits[U(waiting)] = q, scratch.hits[hit]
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
    distances, ids, rows, counts = best.distances[q], best.ids[q], best.rows[q], best.counts[q]
    place, row = len(distances) - 1, offered.rows[t]
    if distances[U(place)] < distance or (distances[U(place)] == distance and rows[U(place)] < row):
        return
    while place:
        to, at = U(place), U(place - 1)
        if distances[at] < distance or (distances[at] == distance and rows[at] < row):
            break
        distances[to], ids[to], rows[to], counts[to] = distances[at], ids[at], rows[at], counts[at]
        place -= 1
    to = U(place)
    distances[to], ids[to], rows[to], counts[to] = distance, offered.ids[t], row, offered.counts[t]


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
    k, columns = best.distances.shape[1], queries.points.shape[1]
    for i in range(len(asked)):
        ahead = asked[min(i + _AHEAD, len(asked) - 1)]  # The queries lie all over their tile.
        simd.prefetch(queries.rows, ahead)
        simd.prefetch(queries.rho, ahead)
        simd.prefetch(best.distances, ahead * k)
        simd.prefetch(best.distances, ahead * k + k - 1)
        before = waiting
        waiting = _shortlist(metric, bounds, i, queries, asked[i], offered, best, scratch, waiting)
        if waiting > before:
            for column in range(0, min(columns, _PREFETCHED), 8):
                simd.prefetch(queries.points, asked[i] * columns + column)
            for at in (asked[i] * k, asked[i] * k + k // 2, asked[i] * k + k - 1):
                simd.prefetch(best.ids, at)
                simd.prefetch(best.rows, at)
                simd.prefetch(best.counts, at)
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
            distance = distance_of(metric, squares[pair])
            _insert(best, U(askers[pair]), distance, offered, U(hits[pair]))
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
    return prefilter.may_reach(metric, own, np.arange(len(asked)), reach[asked], targets)


def offer(
    metric: Metric,
    queries: Queries,
    asked: Longs,
    offered: Offered,
    best: IdLists,
    in_order: bool = True,
    reach: Floats | None = None,
) -> None:
    """Improve `best` at `asked`. No column may wrap, and no point be offered to a query twice.

    Unless `in_order`, columns are summed in a quicker order, which is as fixed as theirs. For
    points that are far from most queries, give the `reach` of every list, which is kept up to date.
    Those queries are then sieved out first.
    """
    rate = _NORMS * error_rate(queries.points.shape[1])
    for start in range(0, len(offered.ids), _TARGETS):
        some = offered.part(start, start + _TARGETS)
        targets, left, width = _in_float32(queries, some, rate), asked, len(some.ids)
        if reach is not None and len(targets.origin) <= prefilter.MOST_COLUMNS:
            left = asked[_sieved(metric, queries, asked, reach, targets)]
            if not len(left):
                continue
        most = width + _WAITING + WIDTH
        scratch = _Scratch._make([*np.empty((3, most), np.int64), *np.empty((3, most))])
        for at, bounds in _products(queries, left, targets, rate, in_order):
            _sift(metric, bounds, queries, at, some, best, scratch)
        if reach is not None:
            reach[left] = best.distances[left, -1]
