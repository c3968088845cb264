"""Log densities, as whole numbers of UNITs above the densest point's."""

import math

import numpy as np

from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Flags, Floats, Ints, Ints2D, Longs, kernel

_SMALL, _LARGE, MANY_DIMENSIONS = 5000, 200_000, 5.0
_OUT_OF_SIGHT = 3.5  # Mean neighbour distances.
_COARSE = 7
SQUARE_UNIT = 1 << 2 * _COARSE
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
def _smooth(graph: Ints2D, level: Ints, out: Ints) -> tuple[int, int]:
    share, levels, gaps = 1 / (graph.shape[1] + 1), 0, 0
    for i in range(np.uint64(len(graph))):
        total = np.int64(level[i])
        for place in range(np.uint64(graph.shape[1])):
            total += level[np.uint32(graph[i, place])]
        out[i] = math.floor(total * share)
        levels, gaps = levels + level[i], gaps + abs(level[i] - out[i])
    return levels, gaps


def smoothed(graph: Ints2D, level: Ints) -> tuple[Ints, tuple[int, int]]:
    """The mean level of each point and its neighbours; the sums of the levels and of the gaps."""
    out = np.empty(len(graph), np.int32)
    return out, _smooth(graph, level, out)


def squares(level: Ints) -> int:
    """Their sum, in whole parts of SQUARE_UNIT."""
    coarse = level.astype(np.int64) + (1 << _COARSE - 1) >> _COARSE
    return int((coarse * coarse).sum())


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
