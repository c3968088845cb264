"""A row's outlier score: the geometric mean of two distances.

*Near* is the mean distance to its k nearest rows, which finds a lone row. *Far* is that to the 16
nearest of about 256 random rows, which also finds a group too small to be drawn often.
"""

import math

import numpy as np

from sktdpc_scale.geometry.metric import Metric, leaf_squares, pair_square, take_roots
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, Floats3D, Longs, Longs2D, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

DRAWN, NEAREST = 256, 16
_RUN = 8 * WIDTH  # Points that share their candidates.


@inline
def _keep_lowest(lowest: Floats, count: int, most: int, value: float) -> int:
    """Returns how many there are now, rising."""
    place = min(count, most - 1)
    if count < most or value < lowest[place]:
        while place and lowest[place - 1] > value:
            lowest[place], place = lowest[place - 1], place - 1
        lowest[place] = value
    return min(count + 1, most)


@inline
def _sum_nearest(
    metric: Metric, leaf: Floats3D, sample: Floats2D, chosen: Longs, k: int, lowest: Floats2D
) -> None:
    """Leaves in the first line of `lowest` each point's sum of its k least distances."""
    lowest[:] = np.inf
    for c in range(len(chosen)):
        squares = leaf_squares(metric, leaf, 0, sample, chosen[c])
        for place in range(min(c + 1, k)):
            old = simd.load(lowest, place * WIDTH)
            simd.store(lowest[place], simd.smaller(old, squares))
            squares = simd.larger(old, squares)
    take_roots(metric, lowest.reshape(-1)[: k * WIDTH])
    for place in range(1, k):
        simd.store(lowest[0], simd.load(lowest, 0) + simd.load(lowest, place * WIDTH))


@kernel
def _far(
    metric: Metric,
    points: Floats2D,
    spans: Longs2D,
    sample: Floats2D,
    gaps: Floats,
    chosen: Longs,
    leaf: Floats3D,
    lowest: Floats2D,
    out: Floats,
) -> None:
    first = 0
    while first < len(points):
        start, stop, end, radius = spans[first, 0], spans[first, 1], first + 1, 0.0
        while end < min(first + _RUN, len(points)) and spans[end, 0] == start:
            radius, end = max(radius, pair_square(metric, points, first, points, end)), end + 1
        k, count, n = min(NEAREST, stop - start), 0, 0
        for j in range(start, stop):
            gaps[j - start] = math.sqrt(pair_square(metric, points, first, sample, j))
            count = _keep_lowest(lowest[0], count, k, gaps[j - start])
        limit = (lowest[0, k - 1] + 2 * math.sqrt(radius)) * (1 + 1e-9)
        for j in range(stop - start):
            if gaps[j] <= limit:
                chosen[n], n = start + j, n + 1
        for at in range(first, end, WIDTH):
            for lane in range(WIDTH):
                for column in range(points.shape[1]):
                    leaf[0, column, lane] = points[U(min(at + lane, end - 1)), column]
            _sum_nearest(metric, leaf, sample, chosen[:n], k, lowest)
            for lane in range(min(WIDTH, end - at)):
                out[at + lane] = lowest[0, lane] / k
        first = end


def scores(
    metric: Metric, points: Floats2D, near: Floats, sample: Floats2D, spans: Longs2D
) -> Floats:
    """Each point has the span of its group in the sample. Points in k-d order are the quickest."""
    gaps, chosen = np.empty(len(sample)), np.empty(len(sample), np.int64)
    leaf = simd.aligned((1, points.shape[1], WIDTH), np.float64)
    lowest = simd.aligned((NEAREST, WIDTH), np.float64)
    far = np.empty(len(points))
    _far(metric, points, spans, sample, gaps, chosen, leaf, lowest, far)
    return np.sqrt(near * far)
