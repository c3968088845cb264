"""The nearest of some points that are offered to some queries, a set at a time.

As in `product_search`, float32 products bound each square from both sides. Only the pairs that may
enter a list are measured, so the lists are exact among all that was offered, in whatever order.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import lanes
from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs, Singles2D, inline, kernel
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.metric import SLACK, Metric, distance_of, square_limit
from sktdpc_scale.kernels.neighbors import Merged
from sktdpc_scale.kernels.parents import is_denser
from sktdpc_scale.kernels.product_search import UNDERFLOW, error_rate

_QUERIES, _TARGETS = 512, 1536  # In one product.
_NORMS = 1.5  # Room for the error of norms that are summed in float32 too.


class Queries(NamedTuple):
    """Each takes the denser points of other rows."""

    points: Floats2D
    rows: Longs
    rho: Floats
    largest: float  # Of the coordinates, in size.


class Offered(NamedTuple):
    points: Floats2D
    ids: Longs
    rows: Longs
    counts: Longs
    rho: Floats

    def part(self, start: int, stop: int) -> "Offered":
        return Offered(*(field[start:stop] for field in self))


def _largest(points: Floats2D) -> float:
    return float(max(points.max(initial=0), -points.min(initial=0)))


def asking(points: Floats2D, rows: Longs | None = None, rho: Floats | None = None) -> Queries:
    """With no `rows` they are new points, and with no `rho` every point is denser."""
    rows = np.full(len(points), -1) if rows is None else rows
    rho = np.full(len(points), -np.inf) if rho is None else rho
    return Queries(points, rows, rho, _largest(points))


def numbered(points: Floats2D) -> Offered:
    numbers = np.arange(len(points))
    return Offered(points, numbers, numbers, numbers, np.zeros(len(points)))


@kernel
def _move(points: Floats2D, at: Longs, origin: Floats, factor: float, out: Singles2D) -> None:
    for i in range(len(at)):
        source, target = points[at[i]], out[i]
        for column in range(len(origin)):
            target[column] = (source[column] - origin[column]) * factor


def _moved(points: Floats2D, at: Longs, origin: Floats, factor: float) -> tuple[Singles2D, Floats]:
    """Some points in float32 about an origin, and their squared norms."""
    out = np.empty((len(at), len(origin)), np.float32)
    _move(points, at, origin, factor, out)
    return out, np.vecdot(out, out).astype(np.float64)


class _Bounds(NamedTuple):
    products: Singles2D  # Flat, with a row of lanes to spare.
    query_norms: Floats
    low_norms: Floats  # Of the targets, less their error, and padded with NaN.
    rate: float
    scale: float  # Of squares.


class _Scratch(NamedTuple):
    hits: Longs
    lows: Floats
    uppers: Floats
    squares: Floats


@inline
def _shortlist(
    metric: Metric,
    bounds: _Bounds,
    i: int,
    queries: Queries,
    q: int,
    offered: Offered,
    best: Merged,
    scratch: _Scratch,
) -> int:
    """Leave in `hits` the targets that may enter a query's list, and return how many they are."""
    k, width, uppers = best.distances.shape[1], len(offered.ids), scratch.uppers
    limit = square_limit(metric, best.distances[q, k - 1]) * bounds.scale + UNDERFLOW
    own, count = bounds.query_norms[i] * (1 - bounds.rate), 0
    for offset in range(0, width, WIDTH):
        least = lanes.load(bounds.low_norms, offset) - 2.0 * lanes.load(
            bounds.products, i * width + offset
        )
        hits = lanes.at_most(least, limit - own)
        while hits:
            t = offset + lanes.lowest(hits)
            hits &= hits - 1
            row = offered.rows[t]
            if row == queries.rows[q] or not is_denser(
                offered.rho[t], row, queries.rho[q], queries.rows[q]
            ):
                continue
            if not count:
                for place in range(k):
                    uppers[place] = square_limit(metric, best.distances[q, place]) * bounds.scale
            low = own + bounds.low_norms[t] - 2.0 * bounds.products[i, t]
            scratch.hits[count], scratch.lows[count] = t, low
            count += 1
            upper, place = low + 3 * bounds.rate * (own + bounds.low_norms[t]) + UNDERFLOW, k - 1
            if upper < uppers[place]:
                while place and uppers[place - 1] > upper:
                    uppers[place] = uppers[place - 1]
                    place -= 1
                uppers[place] = upper
                limit = uppers[k - 1] * SLACK + UNDERFLOW
    left = 0
    for hit in range(count):
        scratch.hits[left] = scratch.hits[hit]
        left += scratch.lows[hit] <= limit
    return left


@inline
def _four_squares(query: Floats, points: Floats2D, hits: Longs, first: int, out: Floats) -> None:
    """Each sum is in column order, and waits for its last step. Four can wait side by side."""
    last = len(hits) - 1
    a, b = points[hits[first]], points[hits[min(first + 1, last)]]
    c, d = points[hits[min(first + 2, last)]], points[hits[min(first + 3, last)]]
    one = two = three = four = 0.0
    for column in range(len(query)):
        value = query[column]
        one += (value - a[column]) * (value - a[column])
        two += (value - b[column]) * (value - b[column])
        three += (value - c[column]) * (value - c[column])
        four += (value - d[column]) * (value - d[column])
    out[first], out[first + 1], out[first + 2], out[first + 3] = one, two, three, four


@inline
def _insert(best: Merged, q: int, distance: float, offered: Offered, t: int) -> None:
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
    best: Merged,
    scratch: _Scratch,
) -> None:
    for i in range(len(asked)):
        q = asked[i]
        hits = scratch.hits[: _shortlist(metric, bounds, i, queries, q, offered, best, scratch)]
        for first in range(0, len(hits), 4):
            _four_squares(queries.points[q], offered.points, hits, first, scratch.squares)
        for hit in range(len(hits)):
            _insert(best, q, distance_of(metric, scratch.squares[hit]), offered, hits[hit])


def offer(metric: Metric, queries: Queries, asked: Longs, offered: Offered, best: Merged) -> None:
    """Improve `best` at `asked`. No column may wrap, and no point be offered to a query twice."""
    rate = _NORMS * error_rate(queries.points.shape[1], np.float32)
    for start in range(0, len(offered.ids), _TARGETS):
        some = offered.part(start, start + _TARGETS)
        width, origin = len(some.ids), some.points[0]
        factor = 2.0 ** -max(-480, 1 + math.frexp(max(queries.largest, _largest(some.points)))[1])
        targets, norms = _moved(some.points, np.arange(width), origin, factor)
        low_norms = np.full(width + WIDTH, np.nan)
        low_norms[:width] = norms * (1 - rate)
        room = np.empty((min(len(asked), _QUERIES) + 1 + WIDTH // width, width), np.float32)
        sizes = width, best.distances.shape[1], width + 4
        scratch = _Scratch(np.empty(width, np.int64), *map(np.empty, sizes))
        for first in range(0, len(asked), _QUERIES):
            at = asked[first : first + _QUERIES]
            moved, norms = _moved(queries.points, at, origin, factor)
            np.matmul(moved, targets.T, out=room[: len(at)])
            bounds = _Bounds(room, norms, low_norms, rate, factor**2)
            _sift(metric, bounds, queries, at, some, best, scratch)
