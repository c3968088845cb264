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
from sktdpc_scale.jit.compile import Floats, Longs, inline, kernel
from sktdpc_scale.search.density import UNIT

_ALL, _LONGER = p.LONGER_IF_ALL[0], tuple(map(float, p.LONGER_IF_ALL[1]))


def margins(context: Context, table: Table, tested: Longs, odds: Floats) -> Floats:
    margin, (depth, plain) = odds.copy(), np.empty((2, len(tested)))
    _price(context, table, tested, margin, depth, plain)
    if context.link_share.any():
        margin = modularity.margins(context, table, tested, margin)
    _overrule(context, table, tested, margin, depth, plain)
    return margin


@inline
def _ramp(x: float, xs: tuple[float, float], low: float, high: float) -> float:
    if xs[0] < x < xs[1]:
        return (high - low) / (xs[1] - xs[0]) * (x - xs[0]) + low
    return low if x <= xs[0] else high


@inline
def _whole(context: Context) -> float:
    """The weight of one point's links."""
    return context.k * (context.k + 1) / 2


@kernel
def _price(
    context: Context, table: Table, tested: Longs, margin: Floats, depth: Floats, plain: Floats
) -> None:
    """More rows never hurt: long regions and a sliver of a large one pay a price.

    So do many trials, unless their valley is nearly plain. Also fills `depth` and `plain`.
    """
    for i, e in enumerate(tested):
        border = table.borders[e]
        a, b = table.regions[border[t.A]], table.regions[border[t.B]]
        case, both, length = a[t.CASE], a[t.SIZE] + b[t.SIZE], np.inf
        depth[i] = (min(a[t.SMOOTH_PEAK], b[t.SMOOTH_PEAK]) - border[t.SMOOTH_SADDLE]) / UNIT
        longer = _ramp(both / context.n_points[case], _ALL, *_LONGER)
        for side in (a, b):
            own = side[t.SIZE] / context.k / (side[t.WIDEST] / _whole(context)) ** 2
            length = min(length, own * longer, side[t.BASINS] / p.FEW_BASINS)
        length = math.log(length) if length > 1 else 0.0
        more = _ramp(context.dimension[case], p.THIN_DIMENSIONS, 0.0, p.THIN_FACTOR - 1)
        # As much as a line asks for anyway.
        plain[i] = context.plain_depth[case] * (1 + more * min(length, 1.0))
        shortfall = p.SLIVER_SHARE * both / min(a[t.SIZE], b[t.SIZE])
        margin[i] -= p.LENGTH_PRICE * length
        margin[i] -= p.SLIVER_PRICE * (math.log(shortfall) if shortfall > 1 else 0.0)
        doubt = min(max(2 - 2 * depth[i] / plain[i], 0.0), 1.0)
        margin[i] -= p.TRIALS_PRICE * context.trials[case] * doubt


@kernel
def _overrule(
    context: Context, table: Table, tested: Longs, margin: Floats, depth: Floats, plain: Floats
) -> None:
    for i, e in enumerate(tested):
        border = table.borders[e]
        a, b = table.regions[border[t.A]], table.regions[border[t.B]]
        case = a[t.CASE]
        share = context.lumpiness[case]
        if share:
            width = math.log(border[t.WEIGHT] / _whole(context))
            wanted = context.lumpy_depth[case] + p.WIDTH_PRICE * width
            margin[i] += share * (2 * (depth[i] - wanted) - margin[i])
        if depth[i] > plain[i]:  # A plain peak is found.
            margin[i] = max(margin[i], 2 * (depth[i] - plain[i]))
        margin[i] = max(margin[i], _passes_first(context, a, b, border[t.SMOOTH_SADDLE]))


@inline
def _passes_first(context: Context, a: Longs, b: Longs, saddle: int) -> float:
    """The least margin, so that the lower region tries its pass before its other borders.

    Or else it could carry one peak's slope to another, and their valley would be lost. In many
    dimensions the links know better.
    """
    of_lower = a[t.PASS] if a[t.SMOOTH_PEAK] < b[t.SMOOTH_PEAK] else b[t.PASS]
    if a[t.SMOOTH_PEAK] == b[t.SMOOTH_PEAK]:
        of_lower = min(a[t.PASS], b[t.PASS])
    below = (of_lower - saddle) * (1 - context.link_share[a[t.CASE]])
    return -max(context.roughness[a[t.CASE]], 1.0) / below
