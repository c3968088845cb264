"""One round of merging, and all the rounds of a table that fits in memory.

A border's *margin* is the log odds that its two groups are different clusters. In a round each
group picks one border. If its margin is under the threshold, the smaller of two groups that pick
each other joins the larger, and so does a group that is much smaller than the one it picks.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import guards, modularity, network
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table, combine, renamed
from sktdpc_scale.autorule.features import Context, describe
from sktdpc_scale.jit.compile import Flags, Floats, Longs, Longs2D, kernel
from sktdpc_scale.search.density import UNIT
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pointers import compress

_NEVER = -50.0  # The margin of a group that is too small to be a cluster.
_BATCH = 4096
# Columns of a group's wish. The margin is a float64, viewed as an integer.
TARGET, MARGIN, SIZE, TAG, WISH_COLUMNS = range(5)
Judge = Callable[[Context, Table, Longs], Floats]  # The margins of some borders of a table.


def judge(context: Context, table: Table, tested: Longs) -> Floats:
    odds = network.log_odds(network.load("merge"), describe(context, table, tested))
    if share := guards.lumpiness(context):
        odds = (1 - share) * odds + share * guards.margins(context, table, tested)
    return modularity.margins(context, table, tested, odds) if context.by_links else odds


@kernel
def _refresh(groups: Longs2D, borders: Longs2D, a: Longs, b: Longs) -> None:
    for g in range(len(groups)):
        n = groups[g, t.SIZE]
        sure = groups[g, t.LEVEL_SUM] / n - p.CORE_CAUTION * UNIT / math.sqrt(n)
        groups[g, t.CORE] = max(groups[g, t.CORE], math.floor(sure))
        groups[g, t.OUTER], groups[g, t.OUTER_LEVEL], groups[g, t.PASS] = 0, 0, t.LOWEST
    for e in range(len(borders)):
        for g in (a[e], b[e]):
            if g >= 0:
                groups[g, t.OUTER] += borders[e, t.WEIGHT]
                groups[g, t.OUTER_LEVEL] += borders[e, t.WEIGHTED_LEVEL]
                groups[g, t.PASS] = max(groups[g, t.PASS], borders[e, t.SMOOTH_SADDLE])


def refresh(table: Table, a: Longs, b: Longs) -> None:
    """Renew the groups' columns. `a` and `b` are the places of each border's groups, or -1."""
    _refresh(table.groups, table.borders, a, b)


@kernel
def _pick(borders: Longs2D, scores: Floats, best: Longs) -> None:
    for e in range(len(borders)):
        for g in (borders[e, t.A], borders[e, t.B]):
            if g < len(best):
                f = best[g]
                if (
                    f < 0
                    or scores[e] < scores[f]
                    or (scores[e] == scores[f] and borders[e, t.TIE] > borders[f, t.TIE])
                ):
                    best[g] = e


def _lowness(context: Context, borders: Longs2D) -> Floats:
    """A group leans on its highest border, but one stray link is no border."""
    weight = borders[:, t.WEIGHT]
    level = borders[:, t.WEIGHTED_LEVEL] / weight * (math.sqrt(context.k) / UNIT)
    return -level / max(1, context.dimension / 2) - p.PREFER_WIDE * np.log(weight)


def _margins(context: Context, table: Table, tested: Longs, judge: Judge) -> Floats:
    margins = np.empty(len(tested))
    for start in range(0, len(tested), _BATCH):
        margins[start : start + _BATCH] = judge(context, table, tested[start : start + _BATCH])
    return margins


def wishes(context: Context, table: Table, own: int, quick: bool, judge: Judge = judge) -> Longs2D:
    """What each of the first `own` groups picks in a round; -1 and inf if it touches nothing.

    The table has all their borders, which name groups by place, and the groups across them.
    """
    groups, borders = table
    best = np.full(own, -1)
    every = np.arange(len(borders))
    scores = _lowness(context, borders) if quick else _margins(context, table, every, judge)
    _pick(borders, scores, best)
    at = np.flatnonzero(best >= 0)
    best, margins = best[at], np.full(own, np.inf)
    if quick:
        tested = np.flatnonzero(np.bincount(best, minlength=1))
        scores[tested] = _margins(context, table, tested, judge)
    margins[at] = np.where(groups[at, t.ROWS] < p.FEWEST_ROWS, _NEVER, scores[best])
    out = no_wishes(groups[:own])
    out[at, TARGET] = groups[borders[best, t.A] + borders[best, t.B] - at, t.ID]
    out[:, MARGIN] = margins.view(np.int64)
    return out


def no_wishes(groups: Longs2D) -> Longs2D:
    out = np.full((len(groups), WISH_COLUMNS), -1)
    out[:, SIZE], out[:, TAG] = groups[:, t.SIZE], groups[:, t.TAG]
    out[:, MARGIN] = np.float64(np.inf).view(np.int64)
    return out


def touching(groups: Longs2D) -> Flags:
    return groups[:, t.OUTER] > 0


def under_threshold(wishes: Longs2D, rung: int) -> Longs:
    return np.flatnonzero(_margins_of(wishes) < p.LADDER[rung])


def _margins_of(wishes: Longs2D) -> Floats:
    return wishes[:, MARGIN].view(np.float64)


def _settled(sizes: Longs) -> Longs:
    """What some groups that stand apart add to `Context.settled` and `Context.settled_logs`."""
    return np.array([sizes.sum(), sizes @ np.rint(np.log(sizes) * UNIT).astype(np.int64)])


def census(wishes: Longs2D) -> Longs:
    """How many groups have a margin under each rung, and then the sums of those at 0 or over."""
    margins = _margins_of(wishes)
    under = np.bincount(
        np.searchsorted(p.LADDER, margins, "right"), minlength=len(p.LADDER)
    ).cumsum()
    return np.r_[under[: len(p.LADDER)], _settled(wishes[margins >= 0, SIZE])]


def is_quick(context: Context, number: int) -> bool:
    """In the first rounds a group picks its highest border, and only that one is tested."""
    return number < 2 or context.n_basins > p.THOROUGH_BASINS * 3 ** (number - 2)


def after(context: Context, rung: int, quick: bool, counts: Longs) -> tuple[Context, int]:
    """From a round's census: the context for the next round, and the rung for this one.

    A rung is left when nothing merges on it. Below 0 it is left when few groups do: the last of
    them would take many rounds over a table that is still large.
    """
    *under, points, logs = map(int, counts)
    while (
        not quick and under[rung] * (p.FEW_MERGES if p.LADDER[rung] < 0 else under[-1]) < under[-1]
    ):
        rung += 1
    return context._replace(settled=points, settled_logs=logs), rung


def joining(ids: Longs, mine: Longs2D, theirs: Longs2D, quick: bool) -> Longs:
    """Which of some groups whose margin is under the threshold join their targets."""
    size, other = mine[:, SIZE], theirs[:, SIZE]
    smaller = (size < other) | ((size == other) & (mine[:, TAG] < theirs[:, TAG]))
    is_minor = (size * p.MUCH_SMALLER <= other) | (_margins_of(mine) == _NEVER)
    free = (theirs[:, TARGET] == ids) | is_minor
    return np.flatnonzero(smaller & (free | quick))


def prominence(margins: Floats, rung: int) -> Floats:
    """Of groups that merge on a rung: 1 at a margin of 0, and never below the rung before."""
    floor = p.LADDER[rung - 1] if rung else -np.inf
    below = (floor - margins).clip(0)
    # What is raised to the floor keeps its order there.
    raised = np.where(below > 0, floor + 1e-3 / (1 + below), margins)
    return np.where(margins == _NEVER, 0.0, np.exp(raised.clip(_NEVER, -_NEVER) / 2))


class Merges(NamedTuple):
    ids: Longs
    into: Longs
    prominence: Floats


def merges(ids: Longs, wishes: Longs2D, rung: int) -> Merges:
    return Merges(ids, wishes[:, TARGET].copy(), prominence(_margins_of(wishes), rung))


def _by_id(groups: Longs2D) -> Longs2D:
    return groups.take(groups[:, t.ID].argsort(kind="stable"), axis=0)


def remaining_rounds(
    context: Context,
    table: Table,
    number: int = 0,
    rung: int = 0,
    gone: Longs | int = 0,
    judge: Judge = judge,
) -> Iterator[Merges]:
    """Merge a whole, combined table until no groups touch. The table is used up.

    `gone` is the census of the groups that left it earlier.
    """
    groups = _by_id(table.groups)
    ids = groups[:, t.ID].copy()
    _, places = distinct(np.concatenate([ids, table.borders[:, t.A], table.borders[:, t.B]]))
    a, b = places[len(ids) :].astype(np.int64).reshape(2, -1)
    table = renamed(Table(groups, table.borders), np.arange(len(ids)), a, b)
    while len(table.borders):
        a, b = table.borders[:, t.A].copy(), table.borders[:, t.B].copy()
        refresh(table, a, b)
        quick = is_quick(context, number)
        wished = wishes(context, table, len(ids), quick, judge)
        context, rung = after(context, rung, quick, census(wished) + gone)
        weak = under_threshold(wished, rung)
        weak = weak[joining(weak, wished[weak], wished[wished[weak, TARGET]], quick)]
        merged = merges(ids[weak], wished[weak], rung)
        yield merged._replace(into=ids[merged.into])
        staying = np.delete(np.arange(len(ids)), weak)
        pointers = np.empty_like(ids)
        pointers[staying], pointers[weak] = ~np.arange(len(staying)), merged.into
        compress(pointers, 0)
        ends, ids, number = ~pointers, ids[staying], number + 1
        groups, borders = combine(renamed(table, ends, ends[a], ends[b]))
        table = Table(_by_id(groups), borders)
