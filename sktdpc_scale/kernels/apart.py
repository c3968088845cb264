"""Groups of k points or fewer that lie far from all else, which no density can show.

The last neighbours of such a group's points are outsiders, so its level is the lowest there is.
The evidence is in the lists themselves: a jump in the distances, after the same set of points.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Flags, Floats, Floats2D, Ints2D, Longs, Longs2D, U, kernel
from sktdpc_scale.kernels.metric import Metric, pair_square
from sktdpc_scale.kernels.rounds import FEWEST_ROWS

_JUMP = 4.0  # The gap around a group, over its size.
_UNLIKELY = 9.0  # Minus the log of a chance.
# The gap must also be this many times the spacing of the points beyond it: for a group that is
# unlikely, for a pile that outnumbers its neighbour, and for any other, as may lie in a tail.
_CLEAR, PILE_CLEAR, _VERY_CLEAR = 2.0, 5.0, 20.0
FEW_POINTS = 17  # Or fewer show no density, since every list holds them all.
MEMBER, FOLLOWER = 1, 2  # Of a far group's basin.


class Jumps(NamedTuple):
    """What points see of their own group."""

    size: Longs  # In points, with this one. It is 1 where there is no jump.
    key: Longs  # Equal for equal sets.
    extent: Floats  # The distance to the last member.
    gap: Floats  # The distance to the first outsider.
    surprise: Floats  # Minus the log of the chance of such a jump among even points.


@kernel
def _suspect(
    metric: Metric,
    points: Floats2D,
    graph: Ints2D,
    counts: Longs,
    flatness: Longs,
    ones: bool,
    out: Flags,
) -> None:
    n, k = graph.shape
    least = math.log(_JUMP) * UNIT / max(1, k - 1)
    jump = _JUMP**2 / (2.5 if metric.radius else 1.01)  # An arc is up to pi / 2 times its chord.
    for i in range(n):
        place = FEWEST_ROWS - 2
        if not ones:
            place, rows = 0, counts[i] + counts[graph[i, 0]]
            while rows < FEWEST_ROWS and place < k - 1:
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
    metric: Metric, points: Floats2D, graph: Ints2D, counts: Longs, flatness: Longs
) -> Longs:
    """A few points of a tile, among which are all that have a jump. `counts` covers the halo."""
    out = np.zeros(len(graph), bool)
    if graph.shape[1]:
        _suspect(metric, points, graph, counts, flatness, counts.max() == 1, out)
    return np.flatnonzero(out)


def with_a_jump(distances: Floats2D) -> Longs:
    """As `suspects`, where the distances are at hand."""
    return np.flatnonzero((distances[:, 1:] / distances[:, :-1] >= _JUMP).any(axis=1))


def is_certain(surprise: Floats, n_points: int) -> Flags:
    return surprise > _UNLIKELY + math.log(n_points)


def jumps(
    distances: Floats2D, counts: Longs2D, ids: Longs2D, dimension: float, n_points: int
) -> Jumps:
    """Each list's first certain jump, or else its most surprising one.

    `counts` and `ids` have a column for the point itself, and then one for each neighbour.
    """
    ratios, each = distances[:, 1:] / distances[:, :-1], np.arange(len(distances))
    possible = (ratios >= _JUMP) & (counts.cumsum(axis=1)[:, 1:-1] >= FEWEST_ROWS)
    surprise = np.where(possible, np.arange(1, distances.shape[1]) * dimension * np.log(ratios), 0)
    certain = is_certain(surprise, n_points)
    last = np.where(certain.any(axis=1), certain.argmax(axis=1), surprise.argmax(axis=1))
    mixed = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = ((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)).cumsum(axis=1)
    return Jumps(
        np.where(possible[each, last], last + 2, 1),
        keys[each, last + 1].view(np.int64),
        distances[each, last],
        distances[each, last + 1],
        surprise[each, last],
    )


def is_clear(gap: Floats, spacing: Floats, surprise: Floats, outnumbers: Flags) -> Flags:
    factor = np.where(surprise > _UNLIKELY, _CLEAR, np.where(outnumbers, PILE_CLEAR, _VERY_CLEAR))
    return gap > factor * spacing


def are_piles(distances: Floats2D, counts: Longs) -> bool:
    """Whether a few points are piles in their own right, and not a cluster that was rounded.

    `distances` is between all of them. Rounding puts points midway between their nearest two.
    """
    if counts[counts >= FEWEST_ROWS].sum() < 0.9 * counts.sum():
        return False
    for i, row in enumerate(distances):
        step = np.delete(row, i).min(initial=np.inf)
        beside = np.flatnonzero(np.isclose(row, step, atol=0))
        opposite = np.isclose(distances[np.ix_(beside, beside)], 2 * step, atol=0)
        summit = counts[i] > 1.5 * np.maximum.outer(counts[beside], counts[beside])
        if (opposite & (summit | (len(counts) >= 9))).any():
            return False
    return True
