"""Tables of groups of points and of the borders between them.

Entries are whole numbers that combine by sum or by maximum, so a table does not depend on the
order in which its pieces were gathered.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import lanes
from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Floats, Ints, Ints2D, Longs, Longs2D, inline, kernel
from sktdpc_scale.kernels.partition import distinct, number_distinct

# Columns of a group: a key, four sums, three maxima. TAG is minus its lowest row.
ID, SIZE, LEVEL_SUM, FLATNESS, BASINS, PEAK, CORE, TAG = range(8)
# Columns of a border: two keys with A < B, three sums, two maxima. TIE is a hash of two rows.
A, B, LINKS, WEIGHT, WEIGHTED_LEVEL, SADDLE, TIE = range(7)
LOWEST = -(2**62)


class Table(NamedTuple):
    groups: Longs2D
    borders: Longs2D


@kernel
def _levels(mass: Longs, spread: Floats, dimension: float, out: Floats) -> None:
    last, log_mass = 1, 0.0
    for i in range(len(out)):
        if mass[i] != last:
            last, log_mass = mass[i], math.log(mass[i])
        out[i] = log_mass - dimension * math.log(spread[i])


def levels(mass: Longs, spread: Floats, dimension: float) -> Floats:
    """The log density of each point, with a noise of about 1 / sqrt(k)."""
    out = np.empty(len(mass))
    _levels(mass, spread, dimension, out)
    return out


@inline
def _mix(a: int, b: int) -> int:
    value = (np.uint64(a) * np.uint64(0x9E3779B97F4A7C15)) ^ np.uint64(b)
    value = (value ^ (value >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(value >> np.uint64(2))  # type: ignore[return-value]


@kernel
def _sum_groups(codes: Ints, level: Longs, flatness: Longs, rows: Longs, groups: Longs2D) -> None:
    for i in range(len(flatness)):
        g = codes[i]
        groups[g, SIZE] += 1
        groups[g, LEVEL_SUM] += level[i]
        groups[g, FLATNESS] += flatness[i]
        groups[g, PEAK], groups[g, TAG] = (
            max(groups[g, PEAK], level[i]),
            max(groups[g, TAG], -rows[i]),
        )


@kernel
def _sum_borders(
    graph: Ints2D,
    reach: int,
    codes: Ints,
    level: Longs,
    rows: Longs,
    start: int,
    slots: Ints,
    out: Longs2D,
) -> tuple[int, int]:
    """Go on from point `start` until `out` is full. Returns the next point and the rows filled."""
    mask, filled = len(slots) - 1, 0
    for i in range(start, len(graph)):
        if filled + reach > len(out):
            return i, filled
        mine = codes[i]
        for first in range(0, reach, 32):
            crossing = 0  # Gathered as bits, because a branch for each neighbour mispredicts.
            for place in range(first, min(reach, first + 32)):
                crossing |= int(codes[np.uint32(graph[i, place])] != mine) << (place - first)
            while crossing:
                place = first + lanes.lowest(crossing)
                crossing &= crossing - 1
                j = graph[i, place]
                a, b = min(mine, codes[j]), max(mine, codes[j])
                slot = (_mix(a, b) >> 24) & mask
                while slots[slot] >= 0 and (out[slots[slot], A] != a or out[slots[slot], B] != b):
                    slot = (slot + 1) & mask
                if slots[slot] < 0:
                    slots[slot] = filled
                    out[filled, A], out[filled, B], out[filled, SADDLE] = a, b, LOWEST
                    filled += 1
                e, height = slots[slot], min(level[i], level[j])
                out[e, LINKS] += 1
                out[e, WEIGHT] += reach - place
                out[e, WEIGHTED_LEVEL] += (reach - place) * height
                out[e, SADDLE] = max(out[e, SADDLE], height)
                out[e, TIE] = max(out[e, TIE], _mix(rows[i], rows[j]))
    return len(graph), filled


def quantise(level: Floats) -> Longs:
    return np.rint(level * UNIT).astype(np.int64)


def summarise(
    graph: Ints2D, reach: int, basins: Longs, level: Longs, flatness: Longs, rows: Longs
) -> Table:
    """One tile's share of the table. A link to the j-th neighbour weighs `reach` - j.

    `flatness` covers the tile's own points; `basins`, `level` and `rows` go on to its halo.
    """
    ids, codes = distinct(basins)
    groups = np.zeros((len(ids), 8), np.int64)
    groups[:, ID], groups[:, PEAK:] = ids, LOWEST
    _sum_groups(codes, level, flatness, rows, groups)
    room, start, pieces = 1 << (4 * len(ids) + reach).bit_length(), 0, []
    while start < len(graph):
        slots, out = np.full(2 * room, -1, np.int32), np.zeros((room, 7), np.int64)
        start, filled = _sum_borders(graph, reach, codes, level, rows, start, slots, out)
        pieces.append(out[:filled])
    borders = np.concatenate(pieces)
    return renamed(
        Table(groups[groups[:, SIZE] > 0], borders), None, ids[borders[:, A]], ids[borders[:, B]]
    )


@kernel
def _accumulate(
    rows: Longs2D, numbers: Ints, firsts: Ints, keys: int, maxima: int, out: Longs2D
) -> None:
    for i in range(len(rows)):
        to = numbers[i]
        if firsts[to] != i:
            for column in range(keys, maxima):
                out[to, column] += rows[i, column]
            for column in range(maxima, rows.shape[1]):
                out[to, column] = max(out[to, column], rows[i, column])


def _combined(rows: Longs2D, keys: int, maxima: int) -> Longs2D:
    firsts, numbers = number_distinct(rows, keys)
    out = rows.take(firsts, axis=0)
    _accumulate(rows, numbers, firsts, keys, maxima, out)
    return out


def combine(table: Table) -> Table:
    """Merge the rows that have equal keys."""
    return Table(_combined(table.groups, 1, PEAK), _combined(table.borders, 2, SADDLE))


def renamed(table: Table, ids: Longs | None, a: Longs, b: Longs) -> Table:
    """The table under new names, without the borders that now lie inside a group."""
    if ids is not None:
        table.groups[:, ID] = ids
    apart = np.flatnonzero(a != b)
    borders, a, b = table.borders.take(apart, axis=0), a[apart], b[apart]
    borders[:, A], borders[:, B] = np.minimum(a, b), np.maximum(a, b)
    return Table(table.groups, borders)
