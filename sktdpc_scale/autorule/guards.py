"""From the network's odds to a border's margin: the network decides only what is in doubt.

The *depth* of a valley is the lower of its two smoothed peaks, minus the highest smoothed height
on the border. A region's *pass* is its highest border.
"""

import math

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import modularity
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.jit.compile import Floats, Longs, Longs2D
from sktdpc_scale.search.density import UNIT


def margins(context: Context, table: Table, tested: Longs, odds: Floats) -> Floats:
    regions, borders = table.regions, table.borders.take(tested, axis=0)
    a, b, saddle = borders[:, t.A], borders[:, t.B], borders[:, t.SMOOTH_SADDLE]
    peaks, sizes, cases = regions[:, t.SMOOTH_PEAK], regions[:, t.SIZE], regions[:, t.CASE][a]

    # More rows never hurt: long regions and a sliver of a large one pay a price. So do many
    # trials, unless their valley is nearly plain.
    depth, plain = (np.minimum(peaks[a], peaks[b]) - saddle) / UNIT, context.plain_depth[cases]
    whole = math.comb(context.k + 1, 2)  # The weight of one point's links.
    lengths = sizes[[a, b]] / context.k / (regions[:, t.WIDEST][[a, b]] / whole) ** 2
    lengths *= np.interp((sizes[a] + sizes[b]) / context.n_points[cases], *p.LONGER_IF_ALL)
    lengths = np.minimum(lengths, regions[:, t.BASINS][[a, b]] / p.FEW_BASINS)
    length = np.log(lengths.min(axis=0)).clip(0)
    more = np.interp(context.dimension, p.THIN_DIMENSIONS, (0, p.THIN_FACTOR - 1))[cases]
    plain = plain * (1 + more * length.clip(max=1))  # As much as a line asks for anyway.
    shortfall = np.log(p.SLIVER_SHARE * (sizes[a] + sizes[b]) / np.minimum(sizes[a], sizes[b]))
    margin = odds - p.LENGTH_PRICE * length - p.SLIVER_PRICE * shortfall.clip(0)
    margin -= p.TRIALS_PRICE * context.trials[cases] * (2 - 2 * depth / plain).clip(0, 1)

    if context.link_share.any():
        margin = modularity.margins(context, table, tested, margin)
    if (share := context.lumpiness[cases]).any():
        width = np.log(borders[:, t.WEIGHT] / whole)
        wanted = context.lumpy_depth[cases] + p.WIDTH_PRICE * width
        margin += share * (2 * (depth - wanted) - margin)

    # A plain peak is found.
    margin = np.where(depth > plain, np.maximum(margin, 2 * (depth - plain)), margin)
    return np.maximum(margin, _passes_first(context, regions, borders))


def _passes_first(context: Context, regions: Longs2D, borders: Longs2D) -> Floats:
    """The least margin, so that the lower region tries its pass before its other borders.

    Or else it could carry one peak's slope to another, and their valley would be lost. In many
    dimensions the links know better.
    """
    a, b, saddle = borders[:, t.A], borders[:, t.B], borders[:, t.SMOOTH_SADDLE]
    peaks, passes, cases = regions[:, t.SMOOTH_PEAK], regions[:, t.PASS], regions[:, t.CASE][a]
    of_lower = np.where(peaks[a] < peaks[b], passes[a], passes[b])
    of_lower = np.where(peaks[a] == peaks[b], np.minimum(passes[a], passes[b]), of_lower)
    below = (of_lower - saddle) * (1 - context.link_share[cases])
    with np.errstate(divide="ignore"):
        return -context.roughness[cases].clip(1) / below
