"""The heights of the points, which are their log densities: smoothing them, and steps uphill."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import coarse_square
from sktdpc_scale.jit.compile import Flags, Floats, Ints, Ints2D, Longs, Longs2D, U, kernel
from sktdpc_scale.search.density import Each


@kernel
def _smooth(graph: Ints2D, height: Ints, starts: Longs, out: Ints, sums: Longs2D) -> None:
    share = 1 / (graph.shape[1] + 1)
    for case in range(len(sums)):
        heights, gaps, squares = 0, 0, 0
        for i in range(U(starts[case]), U(starts[case + 1])):
            total = np.int64(height[i])
            for place in range(U(graph.shape[1])):
                total += height[np.uint32(graph[i, place])]
            out[i] = math.floor(total * share)
            heights, gaps = heights + height[i], gaps + abs(height[i] - out[i])
            squares += coarse_square(height[i])
        sums[case, 0], sums[case, 1], sums[case, 2] = heights, gaps, squares


def smoothed(
    graph: Ints2D, height: Ints, crowding: Floats | None, starts: Longs
) -> tuple[Ints, list[list[int]]]:
    """The mean height of each point and its neighbours, `sharpened` if there are copies.

    Also, from each start to the next, the sums of the heights, of their gaps to the plain means,
    and of their `coarse_square`.
    """
    out, sums = np.empty(len(graph), np.int32), np.empty((len(starts) - 1, 3), np.int64)
    _smooth(graph, height, starts, out, sums)
    return out if crowding is None else sharpened(out, height, crowding), sums.tolist()


def sharpened(mean: Ints, height: Ints, crowding: Floats) -> Ints:
    """The more rows a point stands for, the less it needs its neighbours, who would blur it."""
    own = height[: len(mean)]
    return own + np.rint((mean - own) / crowding[: len(mean)]).astype(np.int32)


@kernel
def _capped_loads(
    graph: Ints2D, counts: Longs, masses: Floats, k: int, top: Floats, out: Floats
) -> None:
    for i in range(len(graph)):
        top[:] = 0
        rows, total = 0, 0.0
        for place in range(-1, graph.shape[1]):
            j = i if place < 0 else graph[i, place]
            taken = counts[j] if place < 0 else max(0, min(counts[j], k + 1 - rows))
            rows += taken
            for _ in range(min(taken, len(top))):
                mass = masses[j]
                for at in range(len(top)):
                    top[at], mass = max(top[at], mass), min(top[at], mass)
                total += mass
            total += masses[j] * max(0, taken - len(top))
        last = min(rows, len(top)) - 1
        out[i] = (total + (last + 1) * top[last]) / rows


def capped_loads(graph: Ints2D, counts: Longs, masses: Floats, k: int) -> Floats:
    """As `density.loads`, but rows too few for a cluster weigh only as much as the next."""
    out = np.empty(len(graph))
    _capped_loads(graph, counts, masses, k, np.empty(min(p.FEWEST_ROWS, 1 + k // 4)), out)
    return out


def link_share(dimension: Floats) -> Floats:
    """From 0 in few dimensions to 1 in many."""
    few, many = p.MANY_DIMENSIONS
    return np.where(dimension >= many, 1.0, np.maximum(0.0, 1 / (many - few) * (dimension - few)))


class Steps(NamedTuple):
    """From a tile's points to their parents."""

    parents: Longs  # Ids.
    fallback: Longs  # The positions of those whose parent is not in their list.
    lengths: Floats  # Their delta over their spread.


@kernel
def _out_of_reach(
    graph: Ints2D, ids: Longs, parents: Longs, flatness: Longs, reach: Floats, out: Flags
) -> None:
    step = int(len(reach) > 1)
    for i in range(len(graph)):
        # A part of a place goes to that share of the points, picked by digits that mean nothing.
        out[i] = True
        for place in range(min(graph.shape[1], int(reach[i * step] + flatness[i] % 64 / 64))):
            out[i] &= ids[graph[i, place]] != parents[i]


def reach(width: int, n_points: Longs, dimension: Floats) -> Floats:
    """How far a point steps to its parent, as a number of neighbours."""
    growth = np.sqrt(n_points / p.NEAR_POINTS).clip(1, p.MOST_GROWTH)
    return math.ceil(p.NEAR_SHARE * width) * growth ** (1 - link_share(dimension))


def local_peaks(
    graph: Ints2D, ids: Longs, flatness: Longs, steps: Steps, reach: Each, dimension: Each
) -> Longs:
    """The points whose parent is out of reach. `ids` goes on to the halo."""
    is_peak, width = np.zeros(len(graph), bool), max(1, graph.shape[1])
    if np.min(reach) < width:
        _out_of_reach(graph, ids, steps.parents, flatness, np.array(reach, ndmin=1), is_peak)
    # Among even points, that many neighbours fill a ball of this many spreads.
    radius = (1 + 1 / dimension) * (reach / width) ** (1 / dimension)
    is_peak[steps.fallback] = steps.lengths >= np.broadcast_to(radius, len(graph))[steps.fallback]
    return np.flatnonzero(is_peak)
