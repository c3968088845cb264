"""Log densities, as whole numbers of UNITs above the densest point's."""

import math

import numpy as np

from sktdpc_scale.kernels.basins import COARSE, coarse_square
from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Flags, Floats, Ints, Ints2D, Longs, U, kernel

_SMALL, _LARGE, MANY_DIMENSIONS = 5000, 200_000, 5.0
_OUT_OF_SIGHT = 3.5  # Mean neighbour distances.
SQUARE_UNIT = 1 << 2 * COARSE
_FARTHEST = 2000.0  # So that sums of squared levels cannot overflow.


@kernel
def _levels(mass: Longs, spread: Floats, dimension: float, out: Floats) -> None:
    last, log_mass = 1, 0.0
    for i in range(len(out)):
        if mass[i] != last:
            last, log_mass = mass[i], math.log(mass[i])
        out[i] = log_mass - dimension * math.log(spread[i])


def levels(mass: Longs, spread: Floats, dimension: float) -> Floats:
    """The log density of each point, with a noise of about 1 / sqrt(k)."""
    out = np.empty(len(mass))
    _levels(mass, spread, dimension, out)
    return out


@kernel
def _quantise(level: Floats, origin: float, out: Ints) -> None:
    for i in range(len(out)):
        out[i] = np.rint(min(max(level[i] - origin, -_FARTHEST), _FARTHEST) * UNIT)


def quantise(level: Floats, origin: float) -> Ints:
    out = np.empty(len(level), np.int32)
    _quantise(level, origin, out)
    return out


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

    Also the sums of the levels, of their gaps to those means, and of their squares in SQUARE_UNITs.
    """
    out = np.empty(len(graph), np.int32)
    return out, _smooth(graph, level, out)


def follows_parents(n_points: int, dimension: float) -> bool:
    """Whether a point's step uphill is to its parent.

    In a small input, or in many dimensions, that often lies across a gap. There a point steps to
    the first higher one of its `near_neighbors`.
    """
    return n_points > _SMALL and dimension < MANY_DIMENSIONS


def near_neighbors(k: int) -> int:
    return -(-3 * k // 8)


def are_peaks(delta: Floats, spread: Floats, n_points: int) -> Flags:
    """Of fallback points. In a large input, one whose parent is only just out of sight is none."""
    return (delta >= _OUT_OF_SIGHT * spread) | (n_points <= _LARGE)
