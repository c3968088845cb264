"""Tables of regions of points and of the borders between them.

Entries are whole numbers that combine by sum or by maximum, so a table does not depend on the
order in which its pieces were gathered.
"""

from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Ints, Ints2D, Longs, Longs2D, U, inline, kernel
from sktdpc_scale.tiling.partition import number_distinct

# Columns of a region: a key, sums from SIZE, maxima from PEAK. TAG is minus its lowest row.
# Each round renews CORE, and what sums up the region's borders: OUTER, OUTER_HEIGHT and PASS.
ID, SIZE, ROWS, HEIGHT_SUM, SQUARES, FLATNESS, ROUGHNESS, BASINS, OUTER, OUTER_HEIGHT = range(10)
# WIDEST is the weight of the widest border that it or any part of it has had.
PEAK, SMOOTH_PEAK, CORE, PASS, TAG, CASE, WIDEST, REGION_COLUMNS = range(10, 18)
# Columns of a border: two keys with A < B, sums from FROM_A, maxima from SADDLE.
A, B, FROM_A, FROM_B, NEAR, WEIGHT, WEIGHTED_HEIGHT, WEIGHTED_SMOOTH, WEIGHTED_FLATNESS = range(9)
SADDLE, SMOOTH_SADDLE, HEAVIEST, TIE, BORDER_COLUMNS = range(9, 14)  # TIE is a hash of two rows.
# Strict orders that no tiling changes. Row numbers decide only between mirror images.
REGION_ORDER = SIZE, FLATNESS, HEIGHT_SUM, TAG
BORDER_ORDER = WEIGHT, WEIGHTED_FLATNESS, WEIGHTED_HEIGHT, TIE
LOWEST = -(2**62)
COARSE = 7  # Heights lose this many bits before they are squared.
_STEP = 64  # Points whose links are sorted out at once.


class Table(NamedTuple):
    regions: Longs2D
    borders: Longs2D


class Terrain(NamedTuple):
    """A tile's points. The first three go on to its halo."""

    height: Ints
    smooth: Ints
    rows: Longs
    counts: Longs
    flatness: Longs


def no_table() -> Table:
    return Table(np.empty((0, REGION_COLUMNS), np.int64), np.empty((0, BORDER_COLUMNS), np.int64))


@inline
def mix(a: int, b: int) -> int:
    value = (np.uint64(a) * np.uint64(0x9E3779B97F4A7C15)) ^ np.uint64(b)
    value = (value ^ (value >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(value >> np.uint64(2))  # type: ignore[return-value]


@inline
def precedes(rows: Longs2D, a: int, b: int, order: tuple[int, ...]) -> bool:
    """Whether row a is lower than row b, in the first column of `order` where they differ."""
    for column in order:
        if rows[a, column] != rows[b, column]:
            return bool(rows[a, column] < rows[b, column])
    return False


@inline
def coarse_square(height: Any) -> int:
    coarse = (height + (1 << COARSE - 1)) >> COARSE
    return coarse * coarse


@kernel
def _sum_regions(codes: Ints, points: Terrain, regions: Longs2D) -> None:
    for i in range(len(points.counts)):
        g, height = np.uint32(codes[i]), np.int64(points.height[i])
        regions[g, SIZE] += 1
        regions[g, ROWS] += points.counts[i]
        regions[g, HEIGHT_SUM] += height
        regions[g, SQUARES] += coarse_square(height)
        regions[g, FLATNESS] += points.flatness[i]
        regions[g, ROUGHNESS] += abs(height - points.smooth[i])
        regions[g, PEAK] = max(regions[g, PEAK], height)
        regions[g, SMOOTH_PEAK] = max(regions[g, SMOOTH_PEAK], points.smooth[i])
        regions[g, TAG] = max(regions[g, TAG], -points.rows[i])


@inline
def _crossing(graph: Ints2D, codes: Ints, start: int, stop: int, out: Ints2D) -> int:
    """List the links between basins, as a point and a place. A branch for each would mispredict."""
    found = U(0)
    for i in range(U(start), U(stop)):
        mine = codes[i]
        for place in range(U(graph.shape[1])):
            out[0, found], out[1, found] = i, place
            found += U(codes[np.uint32(graph[i, place])] != mine)
    return np.int64(found)  # type: ignore[return-value]


@kernel
def _sum_borders(
    graph: Ints2D,
    codes: Ints,
    points: Terrain,
    start: int,
    links: Ints2D,
    slots: Ints,
    out: Longs2D,
) -> tuple[int, int]:
    """Go on from point `start` until `out` is full. Returns the next point and the rows filled."""
    mask, filled, k = len(slots) - 1, 0, graph.shape[1]
    for first in range(start, len(graph), _STEP):
        if filled + _STEP * k > len(out):
            return first, filled
        for link in range(U(_crossing(graph, codes, first, min(first + _STEP, len(graph)), links))):
            i, place = np.uint32(links[0, link]), np.int64(links[1, link])
            j = np.uint32(graph[i, U(place)])
            a, b = min(codes[i], codes[j]), max(codes[i], codes[j])
            slot = (mix(a, b) >> 24) & mask
            while slots[U(slot)] >= 0 and (
                (out[U(slots[U(slot)]), A] != a) | (out[U(slots[U(slot)]), B] != b)
            ):
                slot = (slot + 1) & mask
            if slots[U(slot)] < 0:
                slots[slot] = filled
                out[filled, A], out[filled, B] = a, b
                out[filled, SADDLE] = out[filled, SMOOTH_SADDLE] = LOWEST
                filled += 1
            e, weight, from_a = np.uint32(slots[U(slot)]), k - place, codes[i] == a
            low = min(points.height[i], points.height[j])
            smooth_low = min(points.smooth[i], points.smooth[j])
            out[e, FROM_A] += from_a
            out[e, FROM_B] += 1 - from_a
            out[e, NEAR] += 4 * place < k
            out[e, WEIGHT] += weight
            out[e, WEIGHTED_HEIGHT] += weight * low
            out[e, WEIGHTED_SMOOTH] += weight * smooth_low
            out[e, WEIGHTED_FLATNESS] += weight * points.flatness[i]
            out[e, SADDLE] = max(out[e, SADDLE], low)
            out[e, SMOOTH_SADDLE] = max(out[e, SMOOTH_SADDLE], smooth_low)
            out[e, HEAVIEST] = max(out[e, HEAVIEST], weight)
            out[e, TIE] = max(out[e, TIE], mix(points.rows[i], points.rows[j]))
    return len(graph), filled


def summarise(
    graph: Ints2D,
    ids: Longs,
    codes: Ints,
    points: Terrain,
    is_far: Longs,
    own: range,
    cases: Longs,
) -> Table:
    """One tile's share of the table. Point i is in the basin ids[codes[i]].

    A link to the j-th of k neighbours weighs k - j. A basin that `is_far` touches nothing, and
    the tile counts the basins in `own`, whose peaks it holds. `cases` has the case of each basin.
    """
    regions = np.zeros((len(ids), REGION_COLUMNS), np.int64)
    regions[:, ID], regions[:, PEAK:] = ids, LOWEST
    regions[:, CASE] = cases
    _sum_regions(codes, points, regions)
    links = np.empty((2, _STEP * graph.shape[1]), np.int32)
    room, start, pieces = 1 << (4 * len(ids) + 2 * links.shape[1]).bit_length(), 0, []
    while start < len(graph):
        slots, out = np.full(4 * room, -1, np.int32), np.zeros((room, BORDER_COLUMNS), np.int64)
        start, filled = _sum_borders(graph, codes, points, start, links, slots, out)
        pieces.append(out[:filled])
    borders = np.concatenate(pieces)
    if is_far.any():
        borders = borders[~is_far[borders[:, [A, B]]].any(axis=1)]
    regions[:, BASINS] = (ids >= own.start) & (ids < own.stop)
    return renamed(
        Table(regions[regions[:, SIZE] > 0], borders), None, ids[borders[:, A]], ids[borders[:, B]]
    )


@kernel
def _accumulate(rows: Longs2D, numbers: Ints, firsts: Ints, keys: int, maxima: int) -> None:
    for i in range(len(rows)):
        to = firsts[np.uint32(numbers[i])]
        if to != i:
            own, first = rows[i], rows[U(to)]
            for column in range(U(keys), U(maxima)):
                first[column] += own[column]
            for column in range(U(maxima), U(len(own))):
                first[column] = max(first[column], own[column])


@kernel
def _close_up(rows: Longs2D, firsts: Ints) -> None:
    for to in range(U(len(firsts))):
        for column in range(U(rows.shape[1])):
            rows[to, column] = rows[np.uint32(firsts[to]), column]


def _joined(rows: Longs2D, firsts: Ints, numbers: Ints, keys: int, maxima: int) -> Longs2D:
    """In place: row i goes into row firsts[numbers[i]]. `firsts` rises."""
    _accumulate(rows, numbers, firsts, keys, maxima)
    _close_up(rows, firsts)
    return rows[: len(firsts)]


def _combined(rows: Longs2D, keys: int, maxima: int) -> Longs2D:
    return _joined(rows, *number_distinct(rows, keys), keys, maxima)


def combine(table: Table) -> Table:
    """Merge the rows that have equal keys. The table is used up."""
    return Table(_combined(table.regions, 1, PEAK), _combined(table.borders, 2, SADDLE))


def merged(table: Table, staying: Longs, ends: Longs) -> Table:
    """Of a table whose regions are named by their places, and which is used up.

    Region i goes into the one that is number ends[i] of those `staying`.
    """
    regions, borders = renamed(table, ends, *(ends[table.borders[:, side]] for side in (A, B)))
    regions = _joined(regions, staying.astype(np.int32), ends.astype(np.int32), 1, PEAK)
    return Table(regions, _combined(borders, 2, SADDLE))


@kernel
def _rename(borders: Longs2D, a: Longs, b: Longs) -> int:
    kept = 0
    for e in range(len(borders)):
        if a[e] != b[e]:
            for column in range(BORDER_COLUMNS):
                borders[kept, column] = borders[e, column]
            borders[kept, A], borders[kept, B] = min(a[e], b[e]), max(a[e], b[e])
            if a[e] > b[e]:
                sent = borders[kept, FROM_A]
                borders[kept, FROM_A], borders[kept, FROM_B] = borders[kept, FROM_B], sent
            kept += 1
    return kept


def renamed(table: Table, ids: Longs | None, a: Longs, b: Longs) -> Table:
    """The table, which is used up, under new names and without the borders inside a region."""
    if ids is not None:
        table.regions[:, ID] = ids
    return Table(table.regions, table.borders[: _rename(table.borders, a, b)])
