"""From the network's odds to a border's margin: the network decides only what is in doubt.

The *depth* of a valley is the lower of its two smoothed peaks, minus the highest smoothed level
on the border. A group's *pass* is its highest border.
"""

import math

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import modularity
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.features import Context
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search.density import UNIT


def _ramp(value: float, none: float, whole: float) -> float:
    return min(1.0, max(0.0, (value - none) / (whole - none)))


def lumpiness(context: Context) -> float:
    """From 0 to 1: how far the data has lumps at every scale, as towns or accidents have.

    There no cut is the true one, and the network's answer changes with a few rows. Depths do not.
    """
    by_chance = p.EVEN_ROUGHNESS**2 * (16 / context.k) * (context.dimension / 2)
    excess = math.sqrt(max(0.0, (context.roughness / UNIT) ** 2 - by_chance))
    spread = context.level_spread / UNIT / math.sqrt(max(1, context.dimension / 2))
    return (
        _ramp(excess, *p.LUMPY_ROUGHNESS)
        * _ramp(spread, *p.LUMPY_SPREAD)
        * _ramp(context.dimension, *p.LUMPY_DIMENSIONS)
        * _ramp(context.n_points, *p.LUMPY_POINTS)
    )


def plain_depth(context: Context) -> float:
    """A depth that chance does not reach among this many points. Rough levels need more."""
    rough = context.roughness / UNIT / p.EVEN_ROUGHNESS
    noise = p.LEVEL_NOISE * max(math.sqrt(16 / context.k), rough)
    highest = noise * math.sqrt(2 * math.log(max(2, context.n_points / context.k)))
    highest += p.SKEW * math.log(max(1, context.n_points / p.SKEW_POINTS))
    thin = 1 - _ramp(context.dimension, *p.THIN_DIMENSIONS)
    return (highest + p.CHANCE_DEPTH) * (1 + thin * (p.THIN_FACTOR - 1))


def margins(context: Context, table: Table, tested: Longs, odds: Floats) -> Floats:
    groups, borders = table.groups, table.borders.take(tested, axis=0)
    a, b, saddle = borders[:, t.A], borders[:, t.B], borders[:, t.SMOOTH_SADDLE]
    peaks, sizes, passes = groups[:, t.SMOOTH_PEAK], groups[:, t.SIZE], groups[:, t.PASS]

    # More rows never hurt: a sliver of a large group pays a price, and so do many trials, unless
    # their valley is nearly plain.
    depth, plain = (np.minimum(peaks[a], peaks[b]) - saddle) / UNIT, plain_depth(context)
    shortfall = np.log(p.SLIVER_SHARE * (sizes[a] + sizes[b]) / np.minimum(sizes[a], sizes[b]))
    trials = math.log(max(1, context.n_points / p.TRIALS_POINTS))
    trials *= 1 - _ramp(context.dimension, *p.TRIALS_DIMENSIONS)
    margin = odds - p.SLIVER_PRICE * shortfall.clip(0)
    margin -= p.TRIALS_PRICE * trials * (2 - 2 * depth / plain).clip(0, 1)

    if context.link_share:
        margin = modularity.margins(context, table, tested, margin)
    if share := lumpiness(context):
        width = np.log(borders[:, t.WEIGHT] / math.comb(context.k + 1, 2))
        noise = max(1, math.sqrt(16 / context.k), context.roughness / UNIT / p.ROUGHEST_LUMPS)
        wanted = p.VALLEY_DEPTH * noise + p.WIDTH_PRICE * width
        margin += share * (2 * (depth - wanted) - margin)

    # A plain peak is found.
    margin = np.where(depth > plain, np.maximum(margin, 2 * (depth - plain)), margin)

    # The lower group tries its pass first. Or else it could carry one peak's slope to another,
    # and their valley would be lost. In many dimensions the links know better.
    of_lower = np.where(peaks[a] < peaks[b], passes[a], passes[b])
    of_lower = np.where(peaks[a] == peaks[b], np.minimum(passes[a], passes[b]), of_lower)
    below = (of_lower - saddle) * (1 - context.link_share)
    with np.errstate(divide="ignore"):
        return np.maximum(margin, -max(1, context.roughness) / below)
