"""The levels of the points, which are their log densities: smoothing them, and steps uphill."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import coarse_square
from sktdpc_scale.jit.compile import Flags, Floats, Ints, Ints2D, Longs, U, kernel


@kernel
def _smooth(graph: Ints2D, level: Ints, out: Ints) -> tuple[int, int, int]:
    share, levels, gaps, squares = 1 / (graph.shape[1] + 1), 0, 0, 0
    for i in range(U(len(graph))):
        total = np.int64(level[i])
        for place in range(U(graph.shape[1])):
            total += level[np.uint32(graph[i, place])]
        out[i] = math.floor(total * share)
        levels, gaps = levels + level[i], gaps + abs(level[i] - out[i])
        squares += coarse_square(level[i])
    return levels, gaps, squares


def smoothed(graph: Ints2D, level: Ints, crowding: Floats | None) -> tuple[Ints, tuple[int, ...]]:
    """The mean level of each point and its neighbours, `sharpened` if there are copies.

    Also the sums of the levels, of their gaps to the plain means, and of their `coarse_square`.
    """
    out = np.empty(len(graph), np.int32)
    sums = _smooth(graph, level, out)
    return out if crowding is None else sharpened(out, level, crowding), sums


def sharpened(mean: Ints, level: Ints, crowding: Floats) -> Ints:
    """The more rows a point stands for, the less it needs its neighbours, who would blur it."""
    own = level[: len(mean)]
    return own + np.rint((mean - own) / crowding[: len(mean)]).astype(np.int32)


def link_share(dimension: float) -> float:
    """From 0 in few dimensions to 1 in many."""
    return float(np.interp(dimension, p.MANY_DIMENSIONS, (0, 1)))


class Steps(NamedTuple):
    """From a tile's points to their parents."""

    parents: Longs  # Ids.
    fallback: Longs  # The positions of those whose parent is not in their list.
    lengths: Floats  # Their delta over their spread.


@kernel
def _out_of_reach(
    graph: Ints2D, ids: Longs, parents: Longs, flatness: Longs, reach: float, out: Flags
) -> None:
    for i in range(len(graph)):
        # A part of a place goes to that share of the points, picked by digits that mean nothing.
        out[i] = True
        for place in range(min(graph.shape[1], int(reach + flatness[i] % 64 / 64))):
            out[i] &= ids[graph[i, place]] != parents[i]


def reach(width: int, n_points: int, dimension: float) -> float:
    """How far a point steps to its parent, as a number of neighbours."""
    growth = min(p.MOST_GROWTH, math.sqrt(max(1, n_points / p.NEAR_POINTS)))
    return float(math.ceil(p.NEAR_SHARE * width) * growth ** (1 - link_share(dimension)))


def local_peaks(
    graph: Ints2D, ids: Longs, flatness: Longs, steps: Steps, reach: float, dimension: float
) -> Longs:
    """The points whose parent is out of reach. `ids` goes on to the halo."""
    is_peak, width = np.zeros(len(graph), bool), max(1, graph.shape[1])
    if reach < width:
        _out_of_reach(graph, ids, steps.parents, flatness, reach, is_peak)
    # Among even points, that many neighbours fill a ball of this many spreads.
    radius = (1 + 1 / dimension) * (reach / width) ** (1 / dimension)
    is_peak[steps.fallback] = steps.lengths >= radius
    return np.flatnonzero(is_peak)
