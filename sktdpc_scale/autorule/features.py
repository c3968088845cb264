"""What the merge test is told about two groups that touch. Nothing in it depends on the scale."""

import math

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.jit.compile import Floats2D, Longs, inline, kernel
from sktdpc_scale.search.density import UNIT

_OF_DATA, _OF_BORDER, _OF_GROUP = 6, 14, 20
INPUTS = _OF_DATA + _OF_BORDER + 2 * _OF_GROUP


@inline
def soft(units: float) -> float:
    """A difference of levels, on a scale that is fine near 0 and coarse far from it."""
    return math.copysign(math.sqrt(abs(units) / UNIT + 0.25) - 0.5, units)


@kernel
def _describe(context: Context, table: Table, tested: Longs, out: Floats2D) -> None:
    groups, borders = table
    k = context.k
    whole = k * (k + 1) / 2  # The weight of one point's links.
    case, n_points, dimension, usual, known = -1, 0, 0.0, 0.0, False
    for row, e in enumerate(tested):
        if groups[borders[e, t.A], t.CASE] == case:
            for column in range(_OF_DATA):
                out[row, column] = out[row - 1, column]
        else:
            case = groups[borders[e, t.A], t.CASE]
            n_points, dimension = context.n_points[case], context.dimension[case]
            settled = context.settled[case]
            out[row, 0], out[row, 1] = math.log(n_points), math.log(k)
            out[row, 2] = math.log(dimension)
            out[row, 3] = math.log(n_points / context.n_basins[case] / k)
            out[row, 4] = soft(context.roughness[case])
            out[row, 5] = math.sqrt(settled / n_points)
            usual, known = context.settled_logs[case] / max(1, settled) / UNIT, settled > 0
        small, large, sent = borders[e, t.A], borders[e, t.B], borders[e, t.FROM_A]
        if t.precedes(groups, large, small, t.GROUP_ORDER):
            small, large, sent = large, small, borders[e, t.FROM_B]
        links, weight = borders[e, t.FROM_A] + borders[e, t.FROM_B], borders[e, t.WEIGHT]
        level = borders[e, t.WEIGHTED_LEVEL] / weight
        smooth = borders[e, t.WEIGHTED_SMOOTH] / weight
        width, at = math.log(weight / whole), _OF_DATA
        out[row, at] = width
        out[row, at + 1] = weight / links / k
        out[row, at + 2] = math.sqrt(borders[e, t.NEAR] / links)
        out[row, at + 3] = borders[e, t.HEAVIEST] / k
        out[row, at + 4] = sent / links
        out[row, at + 5] = soft(borders[e, t.SADDLE] - level)
        out[row, at + 6] = soft(borders[e, t.SMOOTH_SADDLE] - smooth)
        out[row, at + 7] = soft(smooth - level)
        out[row, at + 8] = soft(level - context.mean_level[case])
        out[row, at + 9] = soft(groups[small, t.CORE] - groups[large, t.CORE])
        lower = min(groups[small, t.SMOOTH_PEAK], groups[large, t.SMOOTH_PEAK])
        out[row, at + 10] = soft(lower - borders[e, t.SMOOTH_SADDLE])
        out[row, at + 11] = math.log((borders[e, t.NEAR] + 0.5) / k)
        out[row, at + 12] = borders[e, t.WEIGHTED_FLATNESS] / weight / UNIT * dimension
        out[row, at + 13] = known * soft(
            (math.log(groups[small, t.SIZE] + groups[large, t.SIZE]) - usual) * UNIT
        )
        at += _OF_BORDER
        for g in (small, large):
            n, outer = groups[g, t.SIZE], groups[g, t.OUTER]
            mean, flatness = groups[g, t.LEVEL_SUM] / n, groups[g, t.FLATNESS] / n / UNIT
            variance = groups[g, t.SQUARES] / n * (1 << 2 * t.COARSE) - mean * mean
            size = math.log(n / k)
            out[row, at] = size
            out[row, at + 1] = math.log(n / k / groups[g, t.BASINS])
            out[row, at + 2] = math.sqrt(n / n_points)
            out[row, at + 3] = soft(mean - level)
            out[row, at + 4] = soft(groups[g, t.PEAK] - level)
            out[row, at + 5] = soft(groups[g, t.SMOOTH_PEAK] - smooth)
            out[row, at + 6] = soft(groups[g, t.CORE] - level)
            out[row, at + 7] = soft(groups[g, t.CORE] - borders[e, t.SMOOTH_SADDLE])
            out[row, at + 8] = soft(math.sqrt(max(0.0, variance)))
            out[row, at + 9] = soft(groups[g, t.ROUGHNESS] / n)
            out[row, at + 10] = math.sqrt(flatness)
            out[row, at + 11] = math.sqrt(weight / outer)
            out[row, at + 12] = math.log(outer / n / whole)
            # The border's width, against a cut through the middle of a ball of this many points.
            out[row, at + 13] = width - size * (1 - min(1.0, flatness))
            out[row, at + 14] = soft(groups[g, t.SMOOTH_PEAK] - mean)
            # The valley's depth in standard errors.
            out[row, at + 15] = soft(
                (groups[g, t.CORE] - level) / math.sqrt(k / n + whole / weight)
            )
            out[row, at + 16] = soft(groups[g, t.SMOOTH_PEAK] - groups[g, t.PASS])
            out[row, at + 17] = soft(groups[g, t.PASS] - borders[e, t.SMOOTH_SADDLE])
            out[row, at + 18] = soft(level - groups[g, t.OUTER_LEVEL] / outer)
            out[row, at + 19] = known * soft((math.log(n) - usual) * UNIT)
            at += _OF_GROUP


def describe(context: Context, table: Table, tested: Longs) -> Floats2D:
    """(tested borders, INPUTS). The borders must name their groups by place in the table."""
    out = np.empty((len(tested), INPUTS))
    _describe(context, table, tested, out)
    return out
