"""Sorting rows into tiles: finding copies, choosing splits, and following them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.jit.compile import (
    Bytes,
    Flags,
    Floats,
    Floats2D,
    Ints,
    Longs,
    Longs2D,
    U,
    inline,
    kernel,
)

_TREELESS_VALUES = 1000


class Entries(NamedTuple):
    """Locations, each standing for one or more equal rows."""

    points: Floats2D
    rows: Longs  # The lowest row.
    counts: Longs


class Splits(NamedTuple):
    """A tree of cuts. A child is a node, or ~segment. With no nodes there is one segment."""

    columns: Longs
    thresholds: Floats  # Values below go to the first child.
    children: Longs2D  # (nodes, 2)


@inline
def _hash(keys: Longs2D, i: int, width: int) -> int:
    value = np.uint64(0)
    for column in range(width):
        value = (value ^ np.uint64(keys[i, column])) * np.uint64(0x9E3779B97F4A7C15)
        value ^= value >> np.uint64(32)
    return np.int64((value * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(1))  # type: ignore[return-value]


@kernel
def _hashes(keys: Longs2D, out: Longs) -> None:
    for i in range(len(keys)):
        out[i] = _hash(keys, i, keys.shape[1])


def hashes(keys: Longs2D) -> Longs:
    """63 bits for each row of keys, which look random."""
    out = np.empty(len(keys), np.int64)
    _hashes(keys, out)
    return out


@kernel
def _number(keys: Longs2D, width: int, table: Ints, firsts: Ints, numbers: Ints) -> int:
    mask, found = len(table) - 1, 0
    for i in range(len(keys)):
        place = (_hash(keys, i, width) >> 32) & mask
        while True:
            number = table[place]
            if number < 0:
                table[place] = numbers[i] = found
                firsts[found] = i
                found += 1
                break
            column = 0
            while column < width and keys[firsts[number], column] == keys[i, column]:
                column += 1
            if column == width:
                numbers[i] = number
                break
            place = (place + 1) & mask
    return found


def number_distinct(keys: Longs2D, width: int) -> tuple[Ints, Ints]:
    """By the first `width` columns: where each distinct key first is, and each row's number."""
    table = np.full(2 << max(0, len(keys) - 1).bit_length(), -1, np.int32)
    firsts, numbers = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    return firsts[: _number(keys, width, table, firsts, numbers)], numbers


def distinct_pairs(pairs: Longs2D) -> Longs2D:
    return pairs[number_distinct(pairs, 2)[0]]


@kernel
def _number_values(values: Longs, table: Ints, found: Longs, numbers: Ints) -> int:
    """Returns how many there are, or -1 if `found` is too short."""
    mask, count = U(len(table) - 1), 0
    for i in range(U(len(values))):
        place = U(values[i]) * U(0x9E3779B97F4A7C15) >> U(32) & mask
        while table[place] >= 0 and found[np.uint32(table[place])] != values[i]:
            place = place + U(1) & mask
        if table[place] < 0:
            if count == len(found):
                return -1
            table[place], found[count] = count, values[i]
            count += 1
        numbers[i] = table[place]
    return count


def distinct(values: Longs) -> tuple[Longs, Ints]:
    """The distinct values, in order of appearance, and each value's place among them."""
    numbers, room = np.empty(len(values), np.int32), 1 << min(13, len(values).bit_length())
    while True:
        found, table = np.empty(room, np.int64), np.full(4 * room, -1, np.int32)
        if (count := _number_values(values, table, found, numbers)) >= 0:
            return found[:count], numbers
        room *= 4


@kernel
def _pool(entries: Entries, numbers: Ints, rows: Longs, counts: Longs) -> None:
    for i, number in enumerate(numbers):
        rows[number] = min(rows[number], entries.rows[i])
        counts[number] += entries.counts[i]


@kernel
def _suspects(hashed: Longs, once: Longs, twice: Longs, out: Longs) -> int:
    """Those whose bit in a table is also another's. No branch waits for the table."""
    mask, found = U(len(once) - 1), U(0)
    for value in hashed:
        word, bit = U(value >> 38) & mask, 1 << (value >> 32 & 63)
        twice[word] |= once[word] & bit
        once[word] |= bit
    for i in range(U(len(hashed))):
        out[found] = i
        found += U(twice[U(hashed[i] >> 38) & mask] >> (hashed[i] >> 32 & 63) & 1)
    return np.int64(found)  # type: ignore[return-value]


def has_copies(points: Floats2D) -> bool:
    """Several times as quick as `collapse`. There must be no -0.0."""
    keys, at = points.view(np.int64), np.empty(len(points), np.int64)
    once, twice = np.zeros((2, 1 << (len(keys) // 8).bit_length()), np.int64)
    some = keys.take(at[: _suspects(hashes(keys), once, twice, at)], axis=0)
    return len(number_distinct(some, keys.shape[1])[0]) < len(some)


def collapse(entries: Entries) -> tuple[Entries, Ints]:
    """Merge equal locations; also give where each entry went. There must be no -0.0."""
    firsts, numbers = number_distinct(entries.points.view(np.int64), entries.points.shape[1])
    if len(firsts) == len(numbers):
        return entries, numbers
    rows, counts = entries.rows[firsts], np.zeros(len(firsts), np.int64)
    _pool(entries, numbers, rows, counts)
    return Entries(entries.points.take(firsts, axis=0), rows, counts), numbers


def choose_splits(sample: Floats2D, segments: int) -> Splits:
    """Cuts that share a sample out evenly. There is at least one unless its points are equal."""
    nodes: list[tuple[int, float, list[int]]] = []
    leaves = 0

    def divide(points: Floats2D, parts: int) -> int:
        nonlocal leaves
        if parts == 1 or not (points != points[0]).any():
            leaves += 1
            return ~(leaves - 1)
        # The middle of the values decides, so that far outliers do not make slabs of the tiles.
        thinned = np.sort(points[:: 1 + len(points) // 512], axis=0)
        width = thinned[-1 - len(thinned) // 10] - thinned[len(thinned) // 10]
        column = int(np.argmax(width if width.any() else np.ptp(points, axis=0)))
        values = np.sort(points[:, column])
        cut = max(len(values) * (parts // 2) // parts, np.searchsorted(values, values[0], "right"))
        below = points[:, column] < values[cut]
        first = min(parts - 1, max(1, round(parts * float(below.mean()))))
        node = len(nodes)
        nodes.append((column, float(values[cut]), []))
        nodes[node][2].extend([divide(points[below], first), divide(points[~below], parts - first)])
        return node

    if len(sample):
        divide(sample, segments)
    return as_splits(*([node[field] for node in nodes] for field in range(3)))


def splits_at(thresholds: list[float]) -> Splits:
    """Cuts of the first column, with the segments in rising order."""
    nodes: list[tuple[float, list[int]]] = []

    def divide(start: int, stop: int) -> int:
        if start == stop:
            return ~start
        node, middle = len(nodes), (start + stop) // 2
        nodes.append((thresholds[middle], []))
        nodes[node][1].extend([divide(start, middle), divide(middle + 1, stop)])
        return node

    divide(0, len(thresholds))
    return as_splits([0] * len(nodes), *([node[field] for node in nodes] for field in range(2)))


def gets_a_tree(n_points: Longs, columns: int) -> Flags:
    """Whether a group is worth a k-d tree, or else has each pair of its points measured."""
    return n_points > max(64, _TREELESS_VALUES // columns)


def as_splits(columns: object, thresholds: object, children: object) -> Splits:
    pairs = np.array(children, np.int64).reshape(-1, 2)
    return Splits(np.array(columns, np.int64), np.array(thresholds, np.float64), pairs)


@kernel
def _follow(points: Floats2D, splits: Splits, nodes: Longs, segments: Bytes) -> None:
    """Some points descend side by side, since each one's next step waits for its last."""
    for start in range(0, len(points) * (len(splits.columns) > 0), len(nodes)):
        count, deepest = min(len(nodes), len(points) - start), 0
        for i in range(count):
            nodes[i] = 0
        while deepest >= 0:
            deepest = -1
            for i in range(U(count)):
                node = U(max(nodes[i], 0))
                value = points[U(start) + i, U(splits.columns[node])]
                child = splits.children[node, U(value >= splits.thresholds[node])]
                nodes[i] = child if nodes[i] >= 0 else nodes[i]
                deepest = max(deepest, nodes[i])
        for i in range(count):
            segments[start + i] = ~nodes[i]


def segments_of(points: Floats2D, splits: Splits) -> Bytes:
    segments = np.zeros(len(points), np.uint8)
    _follow(points, splits, np.empty(256, np.int64), segments)
    return segments


@kernel
def _place(segments: Bytes, starts: Longs, places: Longs) -> None:
    for segment in segments:
        starts[segment] += 1
    start = 0
    for segment in range(len(starts)):
        start, starts[segment] = start + starts[segment], start
    for i in range(U(len(segments))):
        places[i] = starts[segments[i]]
        starts[segments[i]] += 1


def places_by(segments: Bytes, ends: Longs | None = None) -> Longs:
    """Where a stable sort by segment puts each entry. `ends` gets where each segment ends."""
    places = np.empty(len(segments), np.int64)
    _place(segments, np.zeros(256, np.int64) if ends is None else ends, places)
    return places


@kernel
def _count_on(codes: Ints, seen: Longs, out: Longs) -> None:
    for i, code in enumerate(codes):
        if code >= 0:
            out[i] = seen[code]
            seen[code] += 1


def count_on(codes: Ints, before: Longs) -> Longs:
    """Each entry's number among those of its code, from `before`. The code -1 gets -1."""
    out = np.full(len(codes), -1)
    _count_on(codes, before.copy(), out)
    return out


@kernel
def _take_rows(points: Floats2D, order: Longs, out: Floats2D) -> None:
    for i in range(U(len(order))):
        row = U(order[i])
        out[i, 0], out[i, 1] = points[row, 0], points[row, 1]
        for column in range(U(2), U(points.shape[1])):
            out[i, column] = points[row, column]


def in_order(array: NDArray[Any], order: Longs) -> NDArray[Any]:
    """`array[order]`. NumPy copies short rows with a call for each."""
    if array.dtype != np.float64 or array.shape[1:] not in ((2,), (3,)):
        return array.take(order, axis=0, mode="clip")  # This mode has no buffer.
    out = np.empty((len(order), array.shape[1]))
    _take_rows(np.ascontiguousarray(array), order, out)
    return out


@kernel
def _invert(order: Longs, out: Longs) -> None:
    for i in range(U(len(order))):
        out[U(order[i])] = i


def inverse(order: Longs) -> Longs:
    places = np.empty(len(order), np.int64)
    _invert(order, places)
    return places
