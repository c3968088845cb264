"""One round of merging, and all the rounds of a table that fits in memory.

A border's *margin* is the log odds that its two regions are different clusters. In a round each
region picks one border. If its margin is under the threshold, the smaller of two regions that pick
each other joins the larger, and so does a much smaller region that picks a higher one.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import guards, network
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table, renamed
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.autorule.features import describe
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Longs, Longs2D, kernel
from sktdpc_scale.search.density import UNIT
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pointers import compress

_BATCH = 4096
# Columns of a region's wish. The margin is a float64, viewed as an integer. From SIZE on, they are
# the region's own columns of `REGION_ORDER`.
TARGET, MARGIN, PEAK, CASE, SIZE = range(5)
_OF_REGION = np.array([t.ID, t.ID, t.SMOOTH_PEAK, t.CASE, *t.REGION_ORDER])
_LADDER = np.array(p.LADDER)
Judge = Callable[[Context, Table, Longs], Floats]  # The margins of some borders of a table.


def judge(context: Context, table: Table, tested: Longs) -> Floats:
    odds = network.log_odds(network.load("merge"), describe(context, table, tested))
    return guards.margins(context, table, tested, odds)


@kernel
def _refresh(regions: Longs2D, borders: Longs2D, a: Longs, b: Longs) -> None:
    for g in range(len(regions)):
        n = regions[g, t.SIZE]
        sure = regions[g, t.HEIGHT_SUM] / n - p.CORE_CAUTION * UNIT / math.sqrt(n)
        regions[g, t.CORE] = max(regions[g, t.CORE], math.floor(sure))
        regions[g, t.OUTER], regions[g, t.OUTER_HEIGHT], regions[g, t.PASS] = 0, 0, t.LOWEST
    for e in range(len(borders)):
        for g in (a[e], b[e]):
            if g >= 0:
                regions[g, t.OUTER] += borders[e, t.WEIGHT]
                regions[g, t.OUTER_HEIGHT] += borders[e, t.WEIGHTED_HEIGHT]
                regions[g, t.PASS] = max(regions[g, t.PASS], borders[e, t.SMOOTH_SADDLE])
                regions[g, t.WIDEST] = max(regions[g, t.WIDEST], borders[e, t.WEIGHT])


def refresh(table: Table, a: Longs, b: Longs) -> None:
    """Renew the regions' columns. `a` and `b` are the places of each border's regions, or -1."""
    _refresh(table.regions, table.borders, a, b)


@kernel
def _pick(table: Table, margins: Floats, best: Longs, out: Longs2D, as_floats: Floats2D) -> None:
    regions, borders = table
    for e in range(len(borders)):
        for g in (borders[e, t.A], borders[e, t.B]):
            if g < len(best):
                f = best[g]
                if (
                    f < 0
                    or margins[e] < margins[f]
                    or (margins[e] == margins[f] and t.precedes(borders, f, e, t.BORDER_ORDER))
                ):
                    best[g] = e
    for g, e in enumerate(best):
        if e >= 0:
            out[g, TARGET] = regions[borders[e, t.A] + borders[e, t.B] - g, t.ID]
            as_floats[g, MARGIN] = p.NEVER if regions[g, t.ROWS] < p.FEWEST_ROWS else margins[e]


def _is_minor(context: Context, sizes: Longs, cases: Longs) -> Flags:
    return sizes < (p.MINOR_SHARE * context.n_points)[cases]


@kernel
def _worth_testing(context: Context, table: Table, out: Longs) -> int:
    """Every pass, and all borders between regions that are not minor."""
    found = 0
    for e in range(len(table.borders)):
        a, b = table.regions[table.borders[e, t.A]], table.regions[table.borders[e, t.B]]
        saddle, out[found] = table.borders[e, t.SMOOTH_SADDLE], e
        are_major = min(a[t.SIZE], b[t.SIZE]) >= p.MINOR_SHARE * context.n_points[a[t.CASE]]
        found += (saddle == a[t.PASS]) | (saddle == b[t.PASS]) | are_major
    return found


def wishes(context: Context, table: Table, own: int, judge: Judge = judge) -> Longs2D:
    """What each of the first `own` regions picks in a round; -1 and inf if it touches nothing.

    The table has all their borders, which name regions by place, and the regions across them.
    """
    tested, margins = np.empty(len(table.borders), np.int64), np.full(len(table.borders), np.inf)
    tested = tested[: _worth_testing(context, table, tested)]
    for start in range(0, len(tested), _BATCH):
        some = tested[start : start + _BATCH]
        margins[some] = judge(context, table, some)
    out = no_wishes(table.regions[:own])
    _pick(table, margins, np.full(own, -1), out, out.view(np.float64))
    return out


def no_wishes(regions: Longs2D) -> Longs2D:
    out = regions.take(_OF_REGION, axis=1)
    out[:, TARGET], _margins_of(out)[:] = -1, np.inf
    return out


def touching(regions: Longs2D) -> Flags:
    return regions[:, t.OUTER] > 0


def under_threshold(wishes: Longs2D, rungs: Longs) -> Longs:
    return np.flatnonzero(_margins_of(wishes) < _LADDER[rungs][wishes[:, CASE]])


def _margins_of(wishes: Longs2D) -> Floats:
    return wishes[:, MARGIN].view(np.float64)


def census(wishes: Longs2D, n_cases: int = 1) -> Longs2D:
    """For each case: how many regions have a margin under each rung.

    Then what the regions at 0 or over add to `Context.settled` and `Context.settled_logs`.
    """
    margins, cases, steps = _margins_of(wishes), wishes[:, CASE], len(_LADDER) + 1
    places = cases * steps + np.searchsorted(_LADDER, margins, "right")
    under = np.bincount(places, minlength=n_cases * steps).reshape(-1, steps).cumsum(axis=1)
    sizes, apart = wishes[margins >= 0, SIZE], cases[margins >= 0]
    sums = (np.bincount(apart, n, n_cases) for n in (sizes, sizes * np.rint(np.log(sizes) * UNIT)))
    return np.column_stack([under[:, :-1], *sums]).astype(np.int64)


def after(context: Context, rungs: Longs, counts: Longs2D) -> tuple[Context, Longs]:
    """From a round's census: the context for the next round, and each case's rung for this one.

    A rung is left when nothing merges on it. Below -1 it is left when few regions do: the last of
    them would take many rounds over a table that is still large.
    """
    under, touching = counts[:, :-2], counts[:, -3:-2]
    stays = under * np.where(_LADDER < p.HURRIED_RUNGS, p.FEW_MERGES, touching) >= touching
    stays &= np.arange(len(_LADDER)) >= rungs[:, None]
    points, logs = counts[:, -2:].T.copy()
    return context._replace(settled=points, settled_logs=logs), stays.argmax(axis=1)


def joining(context: Context, ids: Longs, mine: Longs2D, theirs: Longs2D) -> Longs:
    """Which of some regions whose margin is under the threshold join their targets.

    Each joins one that is later in a strict order, so there are no cycles. In that order, regions
    with too few rows come first. Or else one could wait for ever beside a pile of fewer points.
    """
    size, differences = mine[:, SIZE], mine[:, SIZE:] - theirs[:, SIZE:]
    is_smaller = differences[np.arange(len(ids)), (differences != 0).argmax(axis=1)] < 0
    is_tiny = _margins_of(mine) == p.NEVER
    is_smaller = np.where(is_tiny == (_margins_of(theirs) == p.NEVER), is_smaller, is_tiny)
    is_slight = (size * p.MUCH_SMALLER <= theirs[:, SIZE]) | _is_minor(context, size, mine[:, CASE])
    # A peak that joined a lower region unasked could meet another there, with no test between them.
    is_slight &= mine[:, PEAK] <= theirs[:, PEAK]
    is_free = (theirs[:, TARGET] == ids) | is_slight | is_tiny
    return np.flatnonzero(is_smaller & is_free)


def prominence(margins: Floats, rungs: Longs) -> Floats:
    """Of regions that merge on a rung: 1 at a margin of 0, and never below the rung before."""
    floor = np.append(-np.inf, _LADDER)[rungs]
    below = (floor - margins).clip(0)
    # What is raised to the floor keeps its order there.
    raised = np.where(below > 0, floor + 1e-3 / (1 + below), margins)
    return np.where(margins == p.NEVER, 0.0, np.exp(raised.clip(p.NEVER, -p.NEVER) / 2))


class Merges(NamedTuple):
    ids: Longs
    into: Longs
    prominence: Floats


def merges(ids: Longs, wishes: Longs2D, rungs: Longs) -> Merges:
    return Merges(
        ids, wishes[:, TARGET].copy(), prominence(_margins_of(wishes), rungs[wishes[:, CASE]])
    )


def _by_id(regions: Longs2D) -> Longs2D:
    return regions.take(regions[:, t.ID].argsort(kind="stable"), axis=0)


def remaining_rounds(
    context: Context,
    table: Table,
    rung: int = 0,
    gone: Longs2D | int = 0,
    judge: Judge = judge,
) -> Iterator[Merges]:
    """Merge a whole, combined table until no regions touch. The table is used up.

    `gone` is the census of the regions that left it earlier.
    """
    regions, rungs = _by_id(table.regions), np.full(len(context.n_points), rung)
    ids = regions[:, t.ID].copy()
    _, places = distinct(np.concatenate([ids, table.borders[:, t.A], table.borders[:, t.B]]))
    a, b = places[len(ids) :].astype(np.int64).reshape(2, -1)
    table = renamed(Table(regions, table.borders), np.arange(len(ids)), a, b)
    while len(table.borders):
        a, b = table.borders[:, t.A].copy(), table.borders[:, t.B].copy()
        refresh(table, a, b)
        wished = wishes(context, table, len(ids), judge)
        context, rungs = after(context, rungs, census(wished, len(rungs)) + gone)
        mine = wished.take(weak := under_threshold(wished, rungs), axis=0)
        weak = weak[joining(context, weak, mine, wished.take(mine[:, TARGET], axis=0))]
        merged = merges(ids[weak], wished.take(weak, axis=0), rungs)
        yield merged._replace(into=ids[merged.into])
        staying = np.delete(np.arange(len(ids)), weak)
        pointers = np.empty_like(ids)
        pointers[staying], pointers[weak] = ~np.arange(len(staying)), merged.into
        compress(pointers, 0)
        ends, ids = ~pointers, ids[staying]
        table = t.merged(table, staying, ends)
