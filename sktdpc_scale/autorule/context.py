"""What the rule knows of a whole input, and the thresholds of the guards that follow from it.

The rule can take many *cases* at once: inputs that have nothing to do with each other.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import COARSE
from sktdpc_scale.autorule.levels import link_share
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search.density import UNIT


class Facts(NamedTuple):
    """Of one case. The last three are the sums of `levels.smoothed`."""

    n_points: int
    n_basins: int
    dimension: float
    levels: int
    gaps: int
    squares: int


class Context(NamedTuple):
    """The arrays have an entry for each case."""

    k: int
    n_points: Longs
    n_basins: Longs
    # Of the groups that stood apart in the round before: their points, and the sum over those
    # points of the log of their group's size, in UNITs.
    settled: Longs
    settled_logs: Longs
    dimension: Floats
    mean_level: Floats  # In UNITs.
    roughness: Floats  # The mean gap between a level and the smoothed one, in UNITs.
    link_share: Floats  # The say of `modularity`, from 0 to 1.
    plain_depth: Floats
    trials: Floats  # How much more often than among a few points a border can look real.
    lumpiness: Floats
    lumpy_depth: Floats  # Of a valley between two lumpy clusters.


def context_of(width: int, cases: Iterable[Facts]) -> Context:
    k, cases = max(1, width), list(cases)
    counts = np.array([(*each[:2], 0, 0) for each in cases], np.int64).T.copy()
    return Context(k, *counts, *np.array([_following(k, each) for each in cases]).T.copy())


def _following(k: int, facts: Facts) -> tuple[float, ...]:
    n, dimension = facts.n_points, facts.dimension
    mean, roughness = facts.levels / n, facts.gaps / n
    spread = max(0.0, facts.squares * (1 << 2 * COARSE) / n - mean**2) ** 0.5
    trials = math.log(max(1, n / p.TRIALS_POINTS)) * (1 - _ramp(dimension, *p.TRIALS_DIMENSIONS))
    noise = max(1, math.sqrt(16 / k), roughness / UNIT / p.ROUGHEST_LUMPS)
    plain = _plain_depth(k, n, dimension, roughness)
    lumpy = _lumpiness(k, n, dimension, roughness, spread), p.VALLEY_DEPTH * noise
    return dimension, mean, roughness, link_share(dimension), plain, trials, *lumpy


def _ramp(value: float, none: float, whole: float) -> float:
    return min(1.0, max(0.0, (value - none) / (whole - none)))


def _lumpiness(k: int, n: int, dimension: float, roughness: float, spread: float) -> float:
    """From 0 to 1: how far the data has lumps at every scale, as towns or accidents have.

    There no cut is the true one, and the network's answer changes with a few rows. Depths do not.
    `spread` is the standard deviation of the levels.
    """
    by_chance = p.EVEN_ROUGHNESS**2 * (16 / k) * (dimension / 2)
    excess = math.sqrt(max(0.0, (roughness / UNIT) ** 2 - by_chance))
    return (
        _ramp(excess, *p.LUMPY_ROUGHNESS)
        * _ramp(spread / UNIT / math.sqrt(max(1, dimension / 2)), *p.LUMPY_SPREAD)
        * _ramp(dimension, *p.LUMPY_DIMENSIONS)
        * _ramp(n, *p.LUMPY_POINTS)
    )


def _plain_depth(k: int, n: int, dimension: float, roughness: float) -> float:
    """A depth that chance does not reach among this many points. Rough levels need more."""
    noise = p.LEVEL_NOISE * max(math.sqrt(16 / k), roughness / UNIT / p.EVEN_ROUGHNESS)
    highest = noise * math.sqrt(2 * math.log(max(2, n / k)))
    highest += p.SKEW * math.log(max(1, n / p.SKEW_POINTS))
    thin = 1 - _ramp(dimension, *p.THIN_DIMENSIONS)
    return (highest + p.CHANCE_DEPTH) * (1 + thin * (p.THIN_FACTOR - 1))
