"""Proven bounds that rule a whole cell out for a query, which makes the search by cells exact.

Let f_i(x) = |c_i|^2 - 2 x.c_i for the centroid c_i. Two things are known of a cell j:

- Its *radius*: no point p of it is farther from c_j.
- For each *pivot* i, its *margin*: the least f_i(p) - f_j(p) of its points. That difference
  changes by at most 2 |c_i - c_j| for each unit of distance. So the margin puts the cell behind a
  plane, which is tried with the pivot that is nearest to the query.

The products are in float32, about a common origin. Each f is then off by at most
`rate` (|x|^2 + |c|^2), as `in_float32` shows, and every bound gives that much away.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import SLACK, Metric, square_limit
from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit.compile import Bytes, Float32s2D, Floats, Floats2D, Longs, Longs2D, U, kernel
from sktdpc_scale.search.by_cells.in_float32 import UNDERFLOW, error_rate, moved

MOST_MARGINS = 1 << 23  # Where there are many cells, only some are pivots.
_PRODUCTS = 1 << 19  # At one time.
_LARGEST_NORM = 1e60  # Beyond this a product may overflow, and nothing is known.
_ROOM = 1 + 1e-6  # For the rounding of what is stored in float32.


class Frame(NamedTuple):
    """The centroids in float32. These rounded ones are the c of every bound."""

    origin: Floats
    factor: float
    centroids: Float32s2D
    norms: Floats
    rate: float
    step: int  # Every so many cells, one is a pivot.


class Bounds(NamedTuple):
    radii: Floats
    margins: Float32s2D  # (pivots, cells)
    slopes: Float32s2D  # At least 2 |c_i - c_j|.


def frame_of(centroids: Floats2D) -> Frame:
    origin, (n, columns) = np.median(centroids, axis=0), centroids.shape
    factor = 2.0 ** -max(-480, math.frexp(largest(centroids - origin))[1])
    in_float32 = moved(centroids, np.arange(n), origin, factor).values
    norms, rate = (in_float32.astype(float) ** 2).sum(axis=1), 2 * error_rate(columns)
    return Frame(origin, factor, in_float32, norms, rate, math.ceil(n * n / MOST_MARGINS))


def _products(
    frame: Frame, points: Floats2D, at: Longs
) -> Iterator[tuple[int, Float32s2D, Floats]]:
    """For each batch of the points `at`: where it starts, its products, and its squared norms."""
    step = 8 * max(1, _PRODUCTS // 8 // len(frame.norms))
    for start in range(0, len(at), step):
        with np.errstate(over="ignore", invalid="ignore"):
            in_float32, norms = moved(points, at[start : start + step], frame.origin, frame.factor)[
                2:
            ]
            yield (
                start,
                in_float32 @ frame.centroids.T,
                np.where(norms < _LARGEST_NORM, norms, np.inf),
            )


@kernel
def _tighten(
    frame: Frame, products: Float32s2D, norms: Floats, cells: Longs, places: Longs, out: Floats2D
) -> None:
    """A line has a cell's margins without the pivots' terms, and then minus its squared radius."""
    last = out.shape[1] - 1
    for p in range(len(norms)):
        j, line, own = cells[p], out[places[p]], products[p]
        if norms[p] == np.inf:
            line[:] = -np.inf
            continue
        highest = frame.norms[j] - 2.0 * own[j] + frame.rate * (2 * norms[p] + frame.norms[j])
        line[last] = min(line[last], -(norms[p] + highest))
        for i in range(U(last)):
            line[i] = min(line[i], -2.0 * own[i * U(frame.step)] - highest)


def of_points(frame: Frame, points: Floats2D, cells: Longs) -> tuple[Longs, Floats2D]:
    """The cells of some points, and a line for each. Lines join by their least values."""
    some, places = np.unique(cells, return_inverse=True)
    lines = np.full((len(some), len(frame.norms[:: frame.step]) + 1), np.inf)
    for start, products, norms in _products(frame, points, np.arange(len(points))):
        _tighten(frame, products, norms, cells[start:], places[start:], lines)
    return some, lines


def joined(frame: Frame, shares: Iterator[tuple[Longs, Floats2D]]) -> Bounds:
    norms, pivots = frame.norms, frame.centroids[:: frame.step].astype(float)
    radii, margins = np.zeros(len(norms)), np.full((len(pivots), len(norms)), np.inf, np.float32)
    own, slopes = norms[:: frame.step, None], np.empty_like(margins)
    for cells, lines in shares:
        radii[cells] = np.maximum(radii[cells], np.sqrt(UNDERFLOW - lines[:, -1].clip(max=0)))
        low = lines[:, :-1].T + own * (1 - frame.rate) - UNDERFLOW
        with np.errstate(over="ignore"):
            lower = np.nextafter(low.astype(np.float32), np.float32(-np.inf))
        margins[:, cells] = np.minimum(margins[:, cells], lower)
    centroids = frame.centroids.astype(float)
    for some in np.array_split(np.arange(len(pivots)), 1 + margins.size // _PRODUCTS):
        squares = (own[some] + norms) * (1 + 1e-9) - 2 * pivots[some] @ centroids.T
        slopes[some] = 2 * _ROOM * np.sqrt(squares.clip(0) + UNDERFLOW)
    return Bounds(radii * _ROOM, margins, slopes)


@kernel
def _mark_open(
    metric: Metric,
    frame: Frame,
    bounds: Bounds,
    products: Float32s2D,
    norms: Floats,
    reach: Floats,
    offered: Longs2D,
    out: Bytes,
) -> None:
    n, rate = len(frame.norms), frame.rate
    for q in range(len(norms)):
        own, bits, bit = products[q], out[q // 8 * n : (q // 8 + 1) * n], np.uint8(128 >> q % 8)
        radius = math.sqrt(square_limit(metric, reach[q]) * SLACK + UNDERFLOW / frame.factor**2)
        radius *= frame.factor * _ROOM
        is_known, home, least = norms[q] + radius < np.inf, 0, np.inf
        pivots = range(0, n, frame.step)
        if frame.step == 1 and offered.shape[1] and offered[q, 0] >= 0:  # Then that is the nearest.
            pivots = range(offered[q, 0], offered[q, 0] + 1, 1)
        for i in pivots:
            if frame.norms[i] - 2.0 * own[i] < least:
                home, least = i, frame.norms[i] - 2.0 * own[i]
        at_home = least + rate * (2 * norms[q] + frame.norms[home]) + UNDERFLOW
        margins, slopes = bounds.margins[home // frame.step], bounds.slopes[home // frame.step]
        near = norms[q] * (1 - 2 * rate) - UNDERFLOW
        for j in range(U(n)):
            lowest = frame.norms[j] * (1 - rate) - 2.0 * own[j]
            behind = margins[j] - at_home + lowest > slopes[j] * radius
            is_far = near + lowest > (radius + bounds.radii[j]) ** 2
            bits[j] |= np.uint8(0) if is_known & (behind | is_far) else bit
        for cell in offered[q]:
            if cell >= 0:
                bits[cell] &= ~bit


def open_cells(
    metric: Metric,
    known: tuple[Frame, Bounds],
    points: Floats2D,
    at: Longs,
    reach: Floats,
    offered: Longs2D,
) -> Bytes:
    """For each cell, packed bits for the queries `at`: whether it may have a point in their reach.

    The cells that a query has been `offered` already are left out.
    """
    frame, bounds = known
    bits = np.zeros((-(-len(at) // 8), len(frame.norms)), np.uint8)
    for start, products, norms in _products(frame, points, at):
        rest = reach[start:], offered[start:], bits[start // 8 :].reshape(-1)
        _mark_open(metric, frame, bounds, products, norms, *rest)
    return np.ascontiguousarray(bits.T)
