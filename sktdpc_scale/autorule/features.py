"""What the merge test is told about two regions that touch. Nothing in it depends on the scale."""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, inline, kernel
from sktdpc_scale.search.density import UNIT


class OfCase(NamedTuple):
    log_points: float
    log_k: float
    log_dimension: float
    log_basin_size: float
    roughness: float
    root_settled_share: float


class OfBorder(NamedTuple):
    width: float
    link_weight: float
    root_near_share: float
    heaviest: float
    share_from_small: float
    saddle_over_mean: float
    smooth_saddle_over_mean: float
    smooth_over_raw: float
    over_mean_of_case: float
    small_core_over_large: float
    depth: float
    log_near: float
    flatness: float
    joint_size_over_usual: float


class OfSide(NamedTuple):
    """Of each of the two regions, the smaller first."""

    log_size: float
    log_basin_size: float
    root_share: float
    mean_over_border: float
    peak_over_border: float
    smooth_peak_over_border: float
    core_over_border: float
    core_over_saddle: float
    deviation: float
    roughness: float
    root_flatness: float
    root_share_of_outer: float
    log_outer: float
    narrowness: float  # The border's width, against a cut through a ball of this many points.
    peak_over_mean: float
    standard_depth: float  # The valley's, in standard errors.
    peak_over_pass: float
    pass_over_saddle: float
    border_over_outer: float
    size_over_usual: float


INPUTS = len(OfCase._fields) + len(OfBorder._fields) + 2 * len(OfSide._fields)


@inline
def soft(units: float) -> float:
    """A difference of heights, on a scale that is fine near 0 and coarse far from it."""
    return math.copysign(math.sqrt(abs(units) / UNIT + 0.25) - 0.5, units)


@inline
def _of_case(context: Context, case: int) -> OfCase:
    n_points = context.n_points[case]
    return OfCase(
        log_points=math.log(n_points),
        log_k=math.log(context.k),
        log_dimension=math.log(context.dimension[case]),
        log_basin_size=math.log(n_points / context.n_basins[case] / context.k),
        roughness=soft(context.roughness[case]),
        root_settled_share=math.sqrt(context.settled[case] / n_points),
    )


@inline
def _over_usual(context: Context, case: int, size: int) -> float:
    """Against the regions that stand apart already, if any do."""
    usual = context.settled_logs[case] / max(1, context.settled[case]) / UNIT
    return (context.settled[case] > 0) * soft((math.log(size) - usual) * UNIT)


@inline
def _of_border(context: Context, border: Longs, small: Longs, large: Longs, sent: int) -> OfBorder:
    k, case, weight = context.k, small[t.CASE], border[t.WEIGHT]
    height, smooth = border[t.WEIGHTED_HEIGHT] / weight, border[t.WEIGHTED_SMOOTH] / weight
    links = border[t.FROM_A] + border[t.FROM_B]
    return OfBorder(
        width=math.log(weight / (k * (k + 1) / 2)),
        link_weight=weight / links / k,
        root_near_share=math.sqrt(border[t.NEAR] / links),
        heaviest=border[t.HEAVIEST] / k,
        share_from_small=sent / links,
        saddle_over_mean=soft(border[t.SADDLE] - height),
        smooth_saddle_over_mean=soft(border[t.SMOOTH_SADDLE] - smooth),
        smooth_over_raw=soft(smooth - height),
        over_mean_of_case=soft(height - context.mean_height[case]),
        small_core_over_large=soft(small[t.CORE] - large[t.CORE]),
        depth=soft(min(small[t.SMOOTH_PEAK], large[t.SMOOTH_PEAK]) - border[t.SMOOTH_SADDLE]),
        log_near=math.log((border[t.NEAR] + 0.5) / k),
        flatness=border[t.WEIGHTED_FLATNESS] / weight / UNIT * context.dimension[case],
        joint_size_over_usual=_over_usual(context, case, small[t.SIZE] + large[t.SIZE]),
    )


@inline
def _of_side(context: Context, border: Longs, side: Longs, width: float) -> OfSide:
    k, n, outer, weight = context.k, side[t.SIZE], side[t.OUTER], border[t.WEIGHT]
    whole, size = k * (k + 1) / 2, math.log(n / k)  # The first is the weight of one point's links.
    height, smooth = border[t.WEIGHTED_HEIGHT] / weight, border[t.WEIGHTED_SMOOTH] / weight
    mean, flatness = side[t.HEIGHT_SUM] / n, side[t.FLATNESS] / n / UNIT
    variance = side[t.SQUARES] / n * (1 << 2 * t.COARSE) - mean * mean
    return OfSide(
        log_size=size,
        log_basin_size=math.log(n / k / side[t.BASINS]),
        root_share=math.sqrt(n / context.n_points[side[t.CASE]]),
        mean_over_border=soft(mean - height),
        peak_over_border=soft(side[t.PEAK] - height),
        smooth_peak_over_border=soft(side[t.SMOOTH_PEAK] - smooth),
        core_over_border=soft(side[t.CORE] - height),
        core_over_saddle=soft(side[t.CORE] - border[t.SMOOTH_SADDLE]),
        deviation=soft(math.sqrt(max(0.0, variance))),
        roughness=soft(side[t.ROUGHNESS] / n),
        root_flatness=math.sqrt(flatness),
        root_share_of_outer=math.sqrt(weight / outer),
        log_outer=math.log(outer / n / whole),
        narrowness=width - size * (1 - min(1.0, flatness)),
        peak_over_mean=soft(side[t.SMOOTH_PEAK] - mean),
        standard_depth=soft((side[t.CORE] - height) / math.sqrt(k / n + whole / weight)),
        peak_over_pass=soft(side[t.SMOOTH_PEAK] - side[t.PASS]),
        pass_over_saddle=soft(side[t.PASS] - border[t.SMOOTH_SADDLE]),
        border_over_outer=soft(height - side[t.OUTER_HEIGHT] / outer),
        size_over_usual=_over_usual(context, side[t.CASE], n),
    )


@inline
def _put(inputs: Any, out: Floats, at: int) -> int:
    for i in range(len(inputs)):
        out[at + i] = inputs[i]
    return at + len(inputs)


@kernel
def _describe(context: Context, table: Table, tested: Longs, out: Floats2D) -> None:
    regions, borders = table
    case, of_case = 0, _of_case(context, 0)
    for row, e in enumerate(tested):
        border = borders[e]
        small, large, sent = border[t.A], border[t.B], border[t.FROM_A]
        if t.precedes(regions, large, small, t.REGION_ORDER):
            small, large, sent = large, small, border[t.FROM_B]
        if regions[small, t.CASE] != case:
            case = regions[small, t.CASE]
            of_case = _of_case(context, case)
        of_border = _of_border(context, border, regions[small], regions[large], sent)
        at = _put(of_border, out[row], _put(of_case, out[row], 0))
        for side in (small, large):
            at = _put(_of_side(context, border, regions[side], of_border.width), out[row], at)


def describe(context: Context, table: Table, tested: Longs) -> Floats2D:
    """(tested borders, INPUTS). The borders must name their regions by place in the table."""
    out = np.empty((len(tested), INPUTS))
    _describe(context, table, tested, out)
    return out
