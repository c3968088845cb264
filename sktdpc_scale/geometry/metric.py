"""Distances between points, and lower bounds on them from boxes.

Searches prune on *squares*, the squared differences added in column order, and decide on
*distances*, since two squares can share a root. Rounding is monotonic, so a bound computed by
the same operations as a square is never above it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, Floats3D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

EARTH_RADIUS = 6_371_008.8
# Squares that are further apart than this factor have different distances.
SLACK = 1 + 1e-13
# Called from the C library by name. LLVM would run its own versions ahead of the test for a
# sphere, and so for every Euclidean distance too.
_asin: Any = types.ExternalFunction("asin", types.float64(types.float64))
_sin: Any = types.ExternalFunction("sin", types.float64(types.float64))


class Metric(NamedTuple):
    period: Floats  # (columns,), inf where a column does not wrap
    radius: float  # If not 0, points are unit vectors and a distance is the arc on this sphere.
    wraps: bool = True  # False promises that no column does, which keeps a sum in registers.


@inline
def distance_of(metric: Metric, square: float) -> float:
    root = math.sqrt(square)
    if metric.radius:
        return 2 * metric.radius * _asin(min(1.0, root / 2))
    return root


@inline
def square_limit(metric: Metric, distance: float) -> float:
    """A square that no pair at this distance or nearer exceeds."""
    if metric.radius and distance < np.inf:
        distance = 2 * _sin(min(distance / (2 * metric.radius), math.pi / 2))
    return distance * distance * SLACK


@kernel
def _square_limits(metric: Metric, distances: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = square_limit(metric, distances[i])


def square_limits(metric: Metric, distances: Floats) -> Floats:
    _square_limits(metric, distances, out := np.empty(len(distances)))
    return out


@inline
def pair_square(metric: Metric, a: Floats2D, i: int, b: Floats2D, j: int) -> float:
    total = 0.0
    for column in range(a.shape[1]):
        gap = abs(a[i, column] - b[j, column])
        if metric.wraps:
            gap = min(gap, metric.period[column] - gap)
        total += gap * gap
    return total


@inline
def boxes_square(
    metric: Metric, lo: Floats2D, hi: Floats2D, i: int, lo2: Floats2D, hi2: Floats2D, j: int
) -> float:
    """The least square between box i and box j. A point is a box with lo equal to hi."""
    total = 0.0
    for column in range(lo.shape[1]):
        gap = max(lo[i, column] - hi2[j, column], lo2[j, column] - hi[i, column], 0.0)
        if metric.wraps:
            span = max(hi[i, column] - lo2[j, column], hi2[j, column] - lo[i, column])
            gap = min(gap, metric.period[column] - span)
        total += gap * gap
    return total


@inline
def nodes_squares(
    metric: Metric, sides: Floats3D, first: int, lo: Floats2D, hi: Floats2D, box: int
) -> Any:
    """As `boxes_square`, from one box to 32 nodes of a tree."""
    _, columns, length = sides.shape
    total = simd.larger(0.0, 0.0)
    for column in range(columns):
        low = simd.load(sides, column * length + first)
        high = simd.load(sides, (columns + column) * length + first)
        gap = simd.larger(simd.larger(low - hi[U(box), column], lo[U(box), column] - high), 0.0)
        if metric.wraps:
            span = simd.larger(high - lo[U(box), column], hi[U(box), column] - low)
            gap = simd.smaller(metric.period[column] - span, gap)
        total = total + gap * gap
    return total


@inline
def leaf_squares(metric: Metric, leaves: Floats3D, leaf: int, points: Floats2D, i: int) -> Any:
    """The squares from one point to every point of a leaf; NaN past the leaf's last point."""
    columns = points.shape[1]
    total = simd.larger(0.0, 0.0)
    if not metric.wraps:
        for column in range(columns):
            gap = simd.load(leaves, (leaf * columns + column) * WIDTH) - points[i, column]
            total = total + gap * gap
        return total
    for column in range(columns):
        gap = simd.load(leaves, (leaf * columns + column) * WIDTH) - points[i, column]
        if metric.period[column] < np.inf:
            gap = simd.larger(0.0 - gap, gap)
            gap = simd.smaller(metric.period[column] - gap, gap)
        total = total + gap * gap
    return total


@inline
def leaf_box_squares(
    metric: Metric, leaves: Floats3D, leaf: int, lo: Floats2D, hi: Floats2D, box: int
) -> Any:
    """The least square from every point of a leaf to one box."""
    columns = lo.shape[1]
    total = simd.larger(0.0, 0.0)
    if not metric.wraps:
        for column in range(columns):
            values = simd.load(leaves, (leaf * columns + column) * WIDTH)
            gap = simd.smaller(hi[box, column], simd.larger(lo[box, column], values)) - values
            total = total + gap * gap
        return total
    for column in range(columns):
        values = simd.load(leaves, (leaf * columns + column) * WIDTH)
        gap = simd.smaller(hi[box, column], simd.larger(lo[box, column], values)) - values
        if metric.period[column] < np.inf:
            span = simd.larger(hi[box, column] - values, values - lo[box, column])
            gap = simd.smaller(metric.period[column] - span, simd.larger(0.0 - gap, gap))
        total = total + gap * gap
    return total


@inline
def take_roots(metric: Metric, squares: Floats) -> None:
    """`to_distances`, for a kernel."""
    if not metric.radius:
        for i in range(len(squares)):
            squares[i] = math.sqrt(squares[i])
        return
    for i in range(len(squares)):
        if squares[i] < np.inf:
            squares[i] = distance_of(metric, squares[i])


@kernel
def to_distances(metric: Metric, squares: Floats) -> None:
    """In place. inf stays inf."""
    take_roots(metric, squares)


@kernel
def _distances(metric: Metric, a: Floats2D, b: Floats2D, partners: Longs, out: Floats) -> None:
    for i in range(len(a)):
        out[i] = distance_of(metric, pair_square(metric, a, i, b, partners[i]))


@kernel
def _between(metric: Metric, a: Floats2D, i: Longs, b: Floats2D, j: Longs, out: Floats) -> None:
    for pair in range(len(out)):
        out[pair] = distance_of(metric, pair_square(metric, a, i[pair], b, j[pair]))


def between(metric: Metric, a: Floats2D, i: Longs, b: Floats2D, j: Longs) -> Floats:
    """The distance from each a[i] to b[j]."""
    out = np.empty(len(i))
    _between(metric, a, i, b, j, out)
    return out


def distances(metric: Metric, a: Floats2D, b: Floats2D, partners: Longs) -> Floats:
    """The distance from each a[i] to b[partners[i]]."""
    out = np.empty(len(a))
    _distances(metric, a, b, partners, out)
    return out
