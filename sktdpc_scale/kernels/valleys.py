"""The automatic rule's test: does a group of points stand out from the border it leans on?

docs/automatic-centers.md gives the reason for each term. Levels are in units of their noise.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.basins import (
    BASINS,
    CORE,
    FLATNESS,
    LEVEL_SUM,
    LINKS,
    PEAK,
    SADDLE,
    SIZE,
    TIE,
    WEIGHT,
    WEIGHTED_LEVEL,
    A,
    B,
    Table,
)
from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Floats, Longs, Longs2D, inline, kernel

_PREFER_WIDE = 1.33  # A group leans on its highest border, but one stray link is no border.
_CORE_CAUTION = 2.0  # Standard errors off a mean level, so that a lucky handful makes no core.
_FEW = 16  # One group in this many.


class Context(NamedTuple):
    """What the test knows of the whole input."""

    k: int
    reach: int
    n_points: int
    dimension: float


def border_reach(k: int) -> int:
    """How many of a point's neighbours can make a border. The last ones jump across gaps."""
    return -(-3 * k // 4)


@inline
def _border(context: Context, borders: Longs2D, e: int) -> tuple[float, float]:
    """A border's mean level, and its width in points' worth of links."""
    level = borders[e, WEIGHTED_LEVEL] / borders[e, WEIGHT] * math.sqrt(context.k) / UNIT
    return level, borders[e, WEIGHT] / (context.reach * (context.reach + 1) / 2)


@inline
def _margin(context: Context, groups: Longs2D, g: int, borders: Longs2D, e: int) -> float:
    """The evidence for a valley, less what chance would give. A cluster needs at least 0."""
    scale, n = math.sqrt(context.k) / UNIT, groups[g, SIZE]
    mean = groups[g, LEVEL_SUM] / n * scale
    border, width = _border(context, borders, e)
    evidence = (
        (groups[g, CORE] - borders[e, SADDLE]) * scale  # Even the best crossing is low.
        + 0.41 * (mean - border) / math.sqrt(4 / n + 1 / width + 0.12**2)  # So is the whole border.
        + 0.66 * (groups[g, PEAK] * scale - mean)  # The group has a summit.
        - 1.2 * math.log(width)  # The border is a neck,
        + 1.84
        * math.log(borders[e, LINKS] / context.reach / width)  # or a gap that long links jump.
        + 2.34 * math.log(context.dimension / 2)  # Neighbourhoods blur valleys in many dimensions.
    )
    thinness = math.log(max(1.0, 2 * groups[g, FLATNESS] / n / UNIT))
    chance = (
        2.23 * math.log(groups[g, BASINS])  # Many basins offer many places to cut.
        + 1.88 * math.log(context.n_points / n) ** 2 / math.sqrt(n)  # Much data holds many specks.
        + 2.0 * math.log(max(1.0, context.n_points / n / 400))  # And many chance patches.
        + 9.17 * thinness  # One chance gap cuts a curve.
    )
    return evidence - chance + 1.22


@kernel
def _choose(
    context: Context,
    table: Table,
    places: Longs,
    first: int,
    best: Longs,
    heights: Floats,
    margins: Floats,
) -> None:
    groups, borders = table
    for e in range(len(borders)):
        level, size = _border(context, borders, e)
        height = level + _PREFER_WIDE * math.log(size)
        for side in (A, B):
            if 0 <= borders[e, side] - first < len(places):
                g = places[borders[e, side] - first]
                if height > heights[g] or (
                    height == heights[g] and borders[e, TIE] > borders[best[g], TIE]
                ):
                    best[g], heights[g] = e, height
    for g in range(len(groups)):
        n = groups[g, SIZE]
        sure = groups[g, LEVEL_SUM] / n - _CORE_CAUTION * UNIT / math.sqrt(n)
        groups[g, CORE] = max(groups[g, CORE], math.floor(sure))
        if best[g] >= 0:
            margins[g] = _margin(context, groups, g, borders, best[g])


def choose(context: Context, table: Table, places: Longs, first: int) -> tuple[Longs, Floats]:
    """For each group, the one across its highest border, and the margin by which it stands out.

    The table must hold whole groups with all their borders. Their ids lie in a range from
    `first`, for which `places` is scratch. A group with no border gets -1 and inf. Updates CORE.
    """
    ids = table.groups[:, 0]
    places[ids - first] = np.arange(len(ids))
    best, margins = np.full(len(ids), -1), np.full(len(ids), np.inf)
    _choose(context, table, places, first, best, np.full(len(ids), -np.inf), margins)
    touching = np.flatnonzero(best >= 0)
    best[touching] = table.borders[best[touching], :2].sum(axis=1) - ids[touching]
    return best, margins


class Census(NamedTuple):
    """What the ladder needs to know of a round's margins."""

    touching: int  # Groups with a border.
    under_minus_two: int
    under_minus_one: int
    weakest: float


def census(margins: Floats) -> Census:
    counts = (int((margins < bound).sum()) for bound in (np.inf, -2, -1))
    return Census(next(counts), next(counts), next(counts), float(margins.min(initial=np.inf)))


def next_threshold(current: float, parts: list[Census]) -> float:
    """The rung of the ladder -2, -1, 0, 1, 2, 4, 8, ... at which the next round merges.

    From 0 up, a rung is left when nothing merges. Below, it is left when few groups do: the last
    of them would take many rounds over a table that is still large.
    """
    touching, *under = (sum(part[field] for part in parts) for field in range(3))
    for rung, count in zip((-2.0, -1.0), under, strict=True):
        if current <= rung and count * _FEW >= touching:
            return rung
    rung = max(current, 0.0)
    while rung <= min(part.weakest for part in parts):
        rung += max(1.0, rung)
    return rung


def prominence(margins: Floats, threshold: float) -> Floats:
    """Of groups that merge on a rung: 1 at a margin of 0, and never below the rung before."""
    if threshold > -2:
        margins = np.maximum(margins, threshold - max(1.0, threshold / 2))
    return np.where(margins < 0, 1 / (1 + abs(margins)), 1 + margins)
