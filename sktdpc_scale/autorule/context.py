"""What the rule knows of each case, and the thresholds of the guards that follow from it."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import COARSE
from sktdpc_scale.autorule.slopes import link_share
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, inline, kernel
from sktdpc_scale.search.density import UNIT


class Context(NamedTuple):
    """The arrays have an entry for each case."""

    k: int
    n_points: Longs
    n_basins: Longs
    # Of the regions that stood apart in the round before: their points, and the sum over those
    # points of the log of their region's size, in UNITs.
    settled: Longs
    settled_logs: Longs
    dimension: Floats
    mean_height: Floats  # In UNITs.
    roughness: Floats  # The mean gap between a height and the smoothed one, in UNITs.
    link_share: Floats  # The say of `modularity`, from 0 to 1.
    plain_depth: Floats
    trials: Floats  # How much more often than among a few points a border can look real.
    lumpiness: Floats
    lumpy_depth: Floats  # Of a valley between two lumpy clusters.


def context_of(
    width: int, n_points: Longs, n_basins: Longs, dimension: Floats, sums: Floats2D
) -> Context:
    """`sums` has those of `slopes.smoothed`."""
    mean, roughness = sums[:, 0] / n_points, sums[:, 1] / n_points
    known = dimension, mean, roughness, link_share(dimension)
    settled, thresholds = np.zeros((2, len(mean)), np.int64), np.empty((4, len(mean)))
    context = Context._make([max(1, width), n_points, n_basins, *settled, *known, *thresholds])
    variance = sums[:, 2] * (1 << 2 * COARSE) / n_points - mean**2
    _set_thresholds(context, np.sqrt(variance.clip(0)))
    return context


@kernel
def _set_thresholds(out: Context, spreads: Floats) -> None:
    k = out.k
    for case, n in enumerate(out.n_points):
        dimension, roughness = out.dimension[case], out.roughness[case]
        fading = 1 - _ramp(dimension, *p.TRIALS_DIMENSIONS)
        out.trials[case] = math.log(max(1, n / p.TRIALS_POINTS)) * fading
        out.plain_depth[case] = _plain_depth(k, n, dimension, roughness)
        out.lumpiness[case] = _lumpiness(k, n, dimension, roughness, spreads[case])
        noise = max(1, math.sqrt(p.USUAL_K / k), roughness / UNIT / p.ROUGHEST_LUMPS)
        out.lumpy_depth[case] = p.VALLEY_DEPTH * noise


@inline
def _ramp(value: float, none: float, whole: float) -> float:
    return min(1.0, max(0.0, (value - none) / (whole - none)))


@inline
def _lumpiness(k: int, n: int, dimension: float, roughness: float, spread: float) -> float:
    """From 0 to 1: how far the data has lumps at every scale, as towns or accidents have.

    There no cut is the true one, and the network's answer changes with a few rows. Depths do not.
    `spread` is the standard deviation of the heights.
    """
    by_chance = p.EVEN_ROUGHNESS**2 * (p.USUAL_K / k) * (dimension / 2)
    excess = math.sqrt(max(0.0, (roughness / UNIT) ** 2 - by_chance))
    return (
        _ramp(excess, *p.LUMPY_ROUGHNESS)
        * _ramp(spread / UNIT / math.sqrt(max(1, dimension / 2)), *p.LUMPY_SPREAD)
        * _ramp(dimension, *p.LUMPY_DIMENSIONS)
        * _ramp(n, *p.LUMPY_POINTS)
    )


@inline
def _plain_depth(k: int, n: int, dimension: float, roughness: float) -> float:
    """A depth that chance does not reach among this many points. Rough heights need more."""
    noise = p.HEIGHT_NOISE * max(math.sqrt(p.USUAL_K / k), roughness / UNIT / p.EVEN_ROUGHNESS)
    highest = noise * math.sqrt(2 * math.log(max(2, n / k)))
    highest += p.SKEW * math.log(max(1, n / p.SKEW_POINTS))
    thin = 1 - _ramp(dimension, *p.THIN_DIMENSIONS)
    return (highest + p.CHANCE_DEPTH) * (1 + thin * (p.THIN_FACTOR - 1))
