"""A row's outlier score: the geometric mean of two distances.

*Near* is the mean distance to its k nearest rows, which finds a lone row. *Far* is that to the 16
nearest of about 256 random rows, which also finds a group too small to be drawn often.
"""

import math

import numpy as np

from sktdpc_scale.geometry.metric import Metric, distance_of, pair_square
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, Longs2D, inline, kernel

DRAWN, NEAREST = 256, 16
_RUN = 64  # Points that share their candidates.
_MOST_ORDERED = 3 * NEAREST


@inline
def _keep_lowest(lowest: Floats, count: int, most: int, value: float) -> int:
    """Returns how many there are now, rising."""
    place = min(count, most - 1)
    if count < most or value < lowest[place]:
        while place and lowest[place - 1] > value:
            lowest[place], place = lowest[place - 1], place - 1
        lowest[place] = value
    return min(count + 1, most)


@kernel
def _far(
    metric: Metric,
    points: Floats2D,
    spans: Longs2D,
    sample: Floats2D,
    gaps: Floats,
    chosen: Longs,
    lowest: Floats,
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
            count = _keep_lowest(lowest, count, k, gaps[j - start])
        limit = (lowest[k - 1] + 2 * math.sqrt(radius)) * (1 + 1e-9)
        for j in range(stop - start):
            if gaps[j] <= limit:
                place, n = n, n + 1
                while 0 < place < _MOST_ORDERED and gaps[chosen[place - 1]] > gaps[j]:
                    chosen[place], place = chosen[place - 1], place - 1
                chosen[place] = j
        for i in range(first, end):
            count, total = 0, 0.0
            for c in range(n):
                square = pair_square(metric, points, i, sample, start + chosen[c])
                count = _keep_lowest(lowest, count, k, square)
            for c in range(k):
                total += distance_of(metric, lowest[c])
            out[i] = total / k
        first = end


def scores(
    metric: Metric, points: Floats2D, near: Floats, sample: Floats2D, spans: Longs2D
) -> Floats:
    """Each point has the span of its group in the sample. Points in k-d order are the quickest."""
    most, far = int(np.ptp(spans, axis=1).max(initial=0)), np.empty(len(points))
    scratch = np.empty(most), np.empty(most, np.int64), np.empty(NEAREST)
    _far(metric, points, spans, sample, *scratch, far)
    return np.sqrt(near * far)
