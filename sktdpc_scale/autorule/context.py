"""What the rule knows of each case, and the thresholds of the guards that follow from it."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import COARSE
from sktdpc_scale.autorule.slopes import link_share
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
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
    variance, k = sums[:, 2] * (1 << 2 * COARSE) / n_points - mean**2, max(1, width)
    rough, spread = roughness / UNIT, np.sqrt(variance.clip(0)) / UNIT
    fading = np.interp(dimension, p.TRIALS_DIMENSIONS, (1, 0))
    return Context(
        k,
        n_points,
        n_basins,
        settled=np.zeros_like(n_points),
        settled_logs=np.zeros_like(n_points),
        dimension=dimension,
        mean_height=mean,
        roughness=roughness,
        link_share=link_share(dimension),
        plain_depth=_plain_depth(k, n_points, dimension, rough),
        trials=np.log((n_points / p.TRIALS_POINTS).clip(1)) * fading,
        lumpiness=_lumpiness(k, n_points, dimension, rough, spread),
        lumpy_depth=p.VALLEY_DEPTH * (rough / p.ROUGHEST_LUMPS).clip(max(1, _noisier(k))),
    )


def _noisier(k: int) -> float:
    return math.sqrt(p.USUAL_K / k)


def _lumpiness(k: int, n: Longs, dimension: Floats, roughness: Floats, spread: Floats) -> Floats:
    """From 0 to 1: how far the data has lumps at every scale, as towns or accidents have.

    There no cut is the true one, and the network's answer changes with a few rows. Depths do not.
    `spread` is the standard deviation of the heights.
    """
    by_chance = p.EVEN_ROUGHNESS**2 * (p.USUAL_K / k) * (dimension / 2)
    excess = np.sqrt((roughness**2 - by_chance).clip(0))
    return (
        np.interp(excess, p.LUMPY_ROUGHNESS, (0, 1))
        * np.interp(spread / np.sqrt((dimension / 2).clip(1)), p.LUMPY_SPREAD, (0, 1))
        * np.interp(dimension, p.LUMPY_DIMENSIONS, (1, 0))
        * np.interp(n, p.LUMPY_POINTS, (0, 1))
    )


def _plain_depth(k: int, n: Longs, dimension: Floats, roughness: Floats) -> Floats:
    """A depth that chance does not reach among this many points. Rough heights need more."""
    noise = p.HEIGHT_NOISE * (roughness / p.EVEN_ROUGHNESS).clip(_noisier(k))
    highest = noise * np.sqrt(2 * np.log((n / k).clip(2)))
    highest += p.SKEW * np.log((n / p.SKEW_POINTS).clip(1))
    return (highest + p.CHANCE_DEPTH) * np.interp(dimension, p.THIN_DIMENSIONS, (p.THIN_FACTOR, 1))
