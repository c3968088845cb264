"""Islets: sets of k points or fewer that lie far from all else, which no density can show.

The last neighbours of such an islet's points are outsiders, so its height is the lowest there is.
The evidence is in the lists themselves: a jump in the distances, after the same set of points.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.geometry.metric import Metric, distance_of, pair_square
from sktdpc_scale.jit.compile import (
    Flags,
    Floats,
    Floats2D,
    Ints2D,
    Longs,
    Longs2D,
    U,
    inline,
    kernel,
)
from sktdpc_scale.search.density import UNIT

_BATCH_LINKS = 1 << 18
MEMBER, FOLLOWER = 1, 2  # Of an islet's basin.


class Jumps(NamedTuple):
    """What points see of their own islet."""

    size: Longs  # In points, with this one. It is 1 where there is no jump.
    key: Longs  # Equal for equal sets.
    extent: Floats  # The distance to the last member.
    gap: Floats  # The distance to the first outsider.
    surprise: Floats  # Minus the log of the chance of such a jump among even points.
    is_certain: Flags


class Seen(NamedTuple):
    """The points of a tile that see a jump, with the fields of `Jumps` last."""

    piles: Longs  # Apart from the rest: the points that have rows enough for a cluster.
    positions: Longs
    lists: Longs2D
    lower: Flags  # Whether the step uphill stays in the islet.
    size: Longs
    key: Longs
    extent: Floats
    gap: Floats
    surprise: Floats
    is_certain: Flags


class Around(NamedTuple):
    """How to look around a tile. Its own points go by position, and any point by id."""

    first_id: int
    neighbors: Callable[[Longs], Longs2D]  # The ids in the lists of some positions.
    lengths: Callable[[Longs, Longs2D], Floats2D]  # From positions to their first neighbours.
    spread: Callable[[Longs], Floats]
    counts: Callable[[Longs], Longs]
    # For each tile that has some of the ids: what it saw, their positions, and which they are.
    seen: Callable[[Longs], Iterable[tuple[Seen, Longs, Longs]]]
    # By position, of the input that a point belongs to:
    log_points: Floats
    dimension: Floats
    fewest: Longs  # Rows of an islet.


class Islets(NamedTuple):
    members: Longs  # Positions, of islets that all their points agree on, and of far piles.
    tops: Longs  # The highest point of each islet.


@kernel
def _suspect(
    metric: Metric,
    points: Floats2D,
    graph: Ints2D,
    counts: Longs,
    flatness: Longs,
    fewest: int,
    ones: bool,
    out: Flags,
) -> None:
    n, k = graph.shape
    least = math.log(p.JUMP) * UNIT / max(1, k - 1)
    jump = p.JUMP**2 / (2.5 if metric.radius else 1.01)  # An arc is up to pi / 2 times its chord.
    for i in range(n):
        place = fewest - 2
        if not ones:
            place, rows = 0, counts[i] + counts[graph[i, 0]]
            while rows < fewest and place < k - 1:
                place += 1
                rows += counts[np.uint32(graph[i, place])]
        if place < k - 1:
            near, last = U(graph[U(i), U(place)]), U(graph[U(i), U(k - 1)])
            if max(near, last) >= U(n):
                out[i] = flatness[i] + 1 >= (place + 1) * least
                continue
            before = pair_square(metric, points, U(i), points, near)
            if pair_square(metric, points, U(i), points, last) >= jump * before:
                for j in graph[i, place + 1 :]:
                    if j < n:
                        square = pair_square(metric, points, i, points, j)
                        out[i], before = out[i] or square >= jump * before, square


def suspects(
    metric: Metric, points: Floats2D, graph: Ints2D, counts: Longs, flatness: Longs, fewest: int
) -> Longs:
    """A few points of a tile, among which are all that have a jump. `counts` covers the halo."""
    out = np.zeros(len(graph), bool)
    if graph.shape[1]:
        _suspect(metric, points, graph, counts, flatness, fewest, counts.max() == 1, out)
    return np.flatnonzero(out)


def _ratios(distances: Floats2D) -> Floats2D:
    distances = distances.clip(1e-150)  # Two points of a view may meet.
    return distances[:, 1:] / distances[:, :-1]


def with_a_jump(distances: Floats2D) -> Longs:
    """As `suspects`, where the distances are at hand."""
    return np.flatnonzero((_ratios(distances) >= p.JUMP).any(axis=1))


def _jumps(distances: Floats2D, counts: Longs2D, ids: Longs2D, near: Around, at: Longs) -> Jumps:
    """Each list's first certain jump, or else its most surprising one.

    `counts` and `ids` have a column for the point itself, and then one for each neighbour.
    """
    ratios, each = _ratios(distances), np.arange(len(distances))
    possible = (ratios >= p.JUMP) & (counts.cumsum(axis=1)[:, 1:-1] >= near.fewest[at, None])
    dimension, logs = near.dimension[at, None], near.log_points[at, None]
    surprise = np.where(possible, np.arange(1, distances.shape[1]) * dimension * np.log(ratios), 0)
    certain = surprise > np.minimum(p.UNLIKELY + logs, p.TINY_ODDS * logs)
    last = np.where(certain.any(axis=1), certain.argmax(axis=1), surprise.argmax(axis=1))
    mixed = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = ((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)).cumsum(axis=1)
    size, key = np.where(possible[each, last], last + 2, 1), keys[each, last + 1].view(np.int64)
    extent, gap = distances[each, last], distances[each, last + 1]
    return Jumps(size, key, extent, gap, surprise[each, last], certain[each, last])


def _is_clear(gap: Floats, spacing: Floats, is_unlikely: Flags, outnumbers: Flags) -> Flags:
    factor = np.where(is_unlikely, p.CLEAR, np.where(outnumbers, p.PILE_CLEAR, p.VERY_CLEAR))
    return gap > factor * spacing


def batches(positions: Longs, width: int) -> list[Longs]:
    step = max(1, _BATCH_LINKS // max(1, width))
    return [positions[start : start + step] for start in range(0, len(positions), step)]


def note_jumps(near: Around, asked: Longs, graph: Ints2D, counts: Longs, uphill: Longs) -> Seen:
    """Among the `asked` points of a tile. `counts` covers its halo, and `uphill` has ids."""
    nothing = np.empty(0, np.int64), np.empty((0, graph.shape[1]), np.int64), np.empty(0, bool)
    found = [(*nothing, *np.empty((2, 0), np.int64), *np.empty((3, 0)), nothing[2])]
    for at in batches(asked, graph.shape[1]):
        ids = np.column_stack([near.first_id + at, lists := near.neighbors(at)])
        rows = counts[np.column_stack([at, graph[at]])]
        seen = _jumps(near.lengths(at, lists), rows, ids, near, at)
        inside = np.arange(ids.shape[1]) < seen.size[:, None]
        fields = at, lists, ((ids == uphill[at, None]) & inside).any(axis=1), *seen
        found.append(tuple(field[seen.size > 1] for field in fields))
    piles = np.flatnonzero(counts[: len(graph)] >= near.fewest)
    return Seen(piles, *map(np.concatenate, zip(*found, strict=True)))


def find(near: Around, own: Seen, piles_only: Flags) -> Islets:
    """Once every tile has noted its jumps. `piles_only` is by position, from `are_piles`."""
    members, tops, width = [np.empty(0, np.int64)], [np.empty(0, np.int64)], own.lists.shape[1]
    for some in batches(np.arange(len(own.positions)), width):
        at, (keys, spacing) = own.positions[some], _views(near, own.lists[some])
        inside = np.arange(width) < own.size[some, None] - 1
        closed = ((keys == own.key[some, None]) | ~inside).all(axis=1)
        beyond = np.where(inside, np.inf, spacing).min(axis=1) * ~piles_only[at]
        is_unlikely = own.surprise[some] > np.minimum(p.UNLIKELY, p.TINY_ODDS * near.log_points[at])
        clear = _is_clear(own.gap[some], beyond, is_unlikely, np.zeros(len(at), bool))
        members.append(at[closed])
        tops.append(at[closed & clear & ~own.lower[some]])
    for at in batches(np.setdiff1d(own.piles, np.concatenate(members)), width):
        far, unsure = at[piles_only[at]], at[~piles_only[at]]
        far = np.append(far, unsure[_are_far_piles(near, unsure)]) if len(unsure) else far
        members.append(far)
        tops.append(far)
    return Islets(np.concatenate(members), np.concatenate(tops))


def _are_far_piles(near: Around, at: Longs) -> Flags:
    ids, neighbors = near.first_id + at, near.neighbors(at)
    spacing = _views(near, neighbors)[1].min(axis=1, initial=np.inf)
    far = near.spread(ids) > p.PILE_CLEAR * spacing  # The gap is no wider than the spread.
    if far.any():
        nearest = neighbors[far, :1]
        gap = near.lengths(at[far], nearest)[:, 0]
        outnumbers = near.counts(ids[far]) >= p.FEWEST_ROWS * near.counts(nearest[:, 0])
        far[far] = _is_clear(gap, spacing[far], np.zeros(len(gap), bool), outnumbers)
    return far


def _views(near: Around, ids: Longs2D) -> tuple[Longs2D, Floats]:
    """At each id: the key of its islet, and the spacing there, which no outsider inflates."""
    keys, spacing = np.zeros(ids.size, np.int64), near.spread(ids.ravel())
    for seen, wanted, where in near.seen(ids.ravel()):
        known = np.isin(wanted, seen.positions)
        where, at = where[known], np.searchsorted(seen.positions, wanted[known])
        keys[where], certain = seen.key[at], seen.is_certain[at]
        spacing[where[certain]] = seen.extent[at[certain]]
    return keys.reshape(ids.shape), spacing.reshape(ids.shape)


@inline
def _is_about(metric: Metric, points: Floats2D, a: int, b: int, length: float) -> bool:
    distance = distance_of(metric, pair_square(metric, points, a, points, b))
    return abs(distance - length) <= 1e-5 * length


@kernel
def _rule_out_rounded(
    metric: Metric, points: Floats2D, counts: Longs, starts: Longs, piled: Flags
) -> None:
    """Rounding puts points midway between their nearest two."""
    for case in range(len(piled)):
        start, stop = starts[case], starts[case + 1]
        for i in range(start, stop if piled[case] else start):
            square = np.inf
            for j in range(start, stop):
                square = min(square, pair_square(metric, points, i, points, j) or np.inf)
            step = distance_of(metric, square)
            for a in range(start, stop):
                for b in range(start, a if _is_about(metric, points, i, a, step) else start):
                    is_summit = counts[i] > p.SUMMIT * max(counts[a], counts[b])
                    piled[case] &= not (
                        (is_summit or stop - start >= p.LATTICE_POINTS)
                        and _is_about(metric, points, i, b, step)
                        and _is_about(metric, points, a, b, 2 * step)
                    )


def are_piles(
    metric: Metric, points: Floats2D, counts: Longs, starts: Longs, fewest: Longs
) -> Flags:
    """For each case: whether it is a few piles in their own right, and not a rounded cluster."""
    in_piles = counts * (counts >= fewest.repeat(sizes := np.diff(starts)))
    some, every = (np.add.reduceat(each, starts[:-1]) for each in (in_piles, counts))
    piled = (sizes <= p.FEW_POINTS) & (some >= p.PILED_SHARE * every)
    _rule_out_rounded(metric, points, counts, starts, piled)
    return piled
