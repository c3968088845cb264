"""A broad look: valleys that are too shallow for k neighbours to show, and plain in many rows.

Within each cluster, the heights of a sample are averaged over many of its points. A *zone* is the
part of the sample around one peak of those averages that is beyond chance.
"""

from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs, inline, kernel
from sktdpc_scale.search import in_memory as search
from sktdpc_scale.search.neighbors import Neighbors
from sktdpc_scale.tiling.groups import sorted_by_group

_HEIGHT, _SQUARE, _SIGNS, _COLUMNS = 0, 1, 2, 8  # Of the values that are averaged.


class Sample(NamedTuple):
    clusters: Longs
    points: Floats2D
    rows: Longs
    heights: Floats  # Smoothed.
    marks: Longs  # Random bits.


@inline
def _line(values: Floats2D, i: Any) -> tuple[float, ...]:
    own = values[i]
    return own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]


@kernel
def _average(graph: Ints2D, passes: Longs, number: int, given: Floats2D, out: Floats2D) -> None:
    share = 1 / (graph.shape[1] + 1)
    for i in range(len(graph)):
        if number < passes[i]:
            a, b, c, d, e, f, g, h = _line(given, i)  # In registers.
            for j in graph[i]:
                more = _line(given, np.uint32(j))
                a, b, c, d = a + more[0], b + more[1], c + more[2], d + more[3]
                e, f, g, h = e + more[4], f + more[5], g + more[6], h + more[7]
            for column, total in enumerate((a, b, c, d, e, f, g, h)):
                out[i, column] = total * share


class _Peaks(NamedTuple):
    """By point. The last two hold at a peak."""

    zone: Longs  # A step towards its zone's peak, or -1 until the point is reached.
    land: Longs  # The same, across every valley that has been reached.
    size: Longs
    depth: Floats  # Of its valley, over what is asked for.


@inline
def _top(steps: Longs, i: int) -> int:
    while steps[i] != i:
        steps[i] = steps[steps[i]]
        i = steps[i]
    return i


@kernel
def _flood(
    graph: Ints2D, order: Longs, ranks: Longs, heights: Floats, least: Floats2D, out: _Peaks
) -> None:
    """From the top down. `least` has the depth and the points that keep a peak apart."""
    for i in order:
        first = i
        for j in graph[i]:
            first = j if ranks[j] < ranks[first] else first
        out.zone[i] = out.land[i] = first
        out.size[_top(out.land, i)] += 1
        for j in graph[i]:
            if ranks[j] < ranks[i] and _top(out.land, i) != _top(out.land, j):
                low, high, above = _top(out.land, i), _top(out.land, j), j
                if ranks[low] < ranks[high]:
                    low, high, above = high, low, i
                depth = (heights[low] - heights[i]) / least[i, 0]
                if depth < 1 or out.size[low] < least[i, 1]:
                    out.zone[low] = _top(out.zone, above)
                else:
                    out.depth[low] = depth
                out.land[low] = high
                out.size[high] += out.size[low]
    for i in order:
        out.zone[i] = _top(out.zone, i)


@kernel
def _walk(graph: Ints2D, queue: Longs, end: int, hops: Longs) -> None:
    """From the first `end` points of the queue. The others have -1 hops."""
    at = 0
    while at < end:
        for j in graph[queue[at]]:
            if hops[j] == -1:
                hops[j], queue[end], end = hops[queue[at]] + 1, j, end + 1
        at += 1


def _lengths(packed: search.Packed, found: Neighbors, drop: Floats) -> Floats:
    """Of each cluster: the links from end to end, over the side of a cube of as many lists."""
    hops, firsts = np.zeros(len(drop), np.int64), packed.starts[:-1]
    owners = packed.each_point(firsts)
    for _ in range(2):  # From the top to an end, and from there to the other.
        ends = np.flatnonzero(hops == packed.each_point(np.maximum.reduceat(hops, firsts)))
        ends = ends[np.lexsort((packed.rows[ends], drop[ends], owners[ends]))]
        ends = ends[np.diff(owners[ends], prepend=-1) > 0]
        hops[:], hops[ends] = -1, 0
        _walk(found.targets, np.resize(ends, len(hops)), len(ends), hops)
    dimension = search.dimensions(packed, search.measure(packed, found).around.flatness)
    side = (packed.sizes / packed.k) ** (1 / dimension.clip(2))
    # On a line, the walk may stop at a gap.
    return np.where(dimension < p.LINE_DIMENSION, np.inf, np.maximum.reduceat(hops, firsts) / side)


def _averaged(
    packed: search.Packed, sample: Sample, chances: Floats, noise: Floats
) -> tuple[Ints2D, Floats, Floats2D]:
    """The lists, the broad heights, and what `_flood` asks of a valley at each point."""
    found, sizes, each = search.neighbors(packed), packed.sizes, packed.each_point
    wanted = p.BROAD_FACTOR * (each(sizes) / chances) ** p.BROAD_POWER * chances
    passes = np.ceil(wanted / packed.k).astype(np.int64)
    # Random signs are averaged alike. What is left of them says over how many points that was.
    signs = 2.0 * (sample.marks[:, None] >> np.arange(_SIGNS, _COLUMNS) & 1) - 1
    values = np.column_stack([sample.heights, sample.heights**2, signs])
    for number in range(passes.max()):
        _average(found.targets, passes, number, values.copy(), values)
    squares = np.ceil((values[:, _SIGNS:] ** 2).mean(axis=1) * 2**30).astype(np.int64)
    left = each(packed.sums(squares) / sizes / 2**30)
    heights = values[:, _HEIGHT].copy()
    # On a slope, or among finer shapes, an average depends on where the sampled points lie.
    uneven = (values[:, _SQUARE] - heights**2 - noise**2).clip(0) * p.UNEVEN_FACTOR
    error = np.sqrt(left * (noise**2 * (1 + chances / p.SMOOTH_NOISE**2) + uneven))
    # Chance makes peaks on a plateau or a ridge, and not on a slope.
    drop = each(np.maximum.reduceat(heights, packed.starts[:-1])) - heights
    trials = each(packed.sums((drop < p.PLATEAU * error).astype(np.int64))) * left
    depth = p.BROAD_CHANCE * error * np.sqrt(2 * np.log(trials.clip(p.FEWEST_TRIALS)))
    depth *= each(np.interp(_lengths(packed, found, drop), p.RIDGE, p.RIDGE_FACTOR))
    depth[depth > p.BLIND_DEPTH] = np.inf
    return found.targets, heights, np.column_stack([depth.clip(p.BROAD_DEPTH), 0.5 / left])


def find(
    metric: Metric, sample: Sample, chances: Floats, noise: Floats
) -> tuple[Longs, Longs, Floats]:
    """The points of the clusters that have zones, cluster after cluster.

    With each comes the top of its zone, and that zone's depth over what was asked: inf for the
    highest. Each point has its chance to be in the sample, and the noise of its height.
    """
    _, codes, sizes = np.unique(sample.clusters, return_inverse=True, return_counts=True)
    at = np.flatnonzero(sizes[codes] >= np.maximum(p.BROAD_POINTS * chances, 4 * p.USUAL_K))
    if not len(at):
        return at, at, np.empty(0)
    order, members = sorted_by_group(codes[at], sample.points[at], ones := np.ones_like(at))
    at = at[order]
    own = Sample(*(field[at] for field in sample))
    packed = search.Packed(metric, own.points, own.rows, ones, members.starts, p.USUAL_K)
    graph, heights, least = _averaged(packed, own, chances[at], noise[at])
    order = np.lexsort((own.rows, -heights, own.clusters))
    peaks = _Peaks(-ones, -ones, 0 * ones, ones * np.inf)
    _flood(graph, order, np.argsort(order), heights, least, peaks)
    # A part of the sample that no valley leads to belongs to the highest zone.
    depths = peaks.depth[peaks.zone]
    tops = np.where(np.isinf(depths), packed.each_point(order[members.starts[:-1]]), peaks.zone)
    is_parted = np.isin(own.clusters, own.clusters[np.isfinite(depths)])
    return at[is_parted], at[tops[is_parted]], depths[is_parted]
