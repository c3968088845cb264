"""The levels of the points, which are their log densities: smoothing them, and steps uphill."""

import math

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import coarse_square
from sktdpc_scale.jit.compile import Flags, Floats, Ints, Ints2D, Longs, U, kernel
from sktdpc_scale.search.parents import first_higher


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


def smoothed(graph: Ints2D, level: Ints) -> tuple[Ints, tuple[int, int, int]]:
    """The mean level of each point and its neighbours.

    Also the sums of the levels, of their gaps to those means, and of their `coarse_square`.
    """
    out = np.empty(len(graph), np.int32)
    return out, _smooth(graph, level, out)


def follows_parents(n_points: int, dimension: float) -> bool:
    """Whether a point's step uphill is to its parent, and not one of `near_steps`."""
    return n_points > p.SMALL_INPUT and dimension < p.MANY_DIMENSIONS


def near_steps(graph: Ints2D, height: Floats, rho: Floats, rows: Longs) -> tuple[Longs, Longs]:
    """Each point's first higher neighbour, or -1; and the points with none among their nearest."""
    higher, near = first_higher(graph, height, rho, rows), math.ceil(p.NEAR_SHARE * graph.shape[1])
    return higher, np.flatnonzero((graph[:, :near] != higher[:, None]).all(axis=1))


def are_peaks(delta: Floats, spread: Floats, n_points: int) -> Flags:
    """Of fallback points. In a large input, one whose parent is only just out of sight is none."""
    return (delta >= p.OUT_OF_SIGHT * spread) | (n_points <= p.LARGE_INPUT)
