"""Putting points in the k-d order that `kd_tree` is fastest on.

In few columns, one counting sort makes the cuts of up to four levels along one column.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Ints, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

_FEW_COLUMNS, _MOST_LEVELS = 3, 4
_BUCKETS = 1024


class _Scratch(NamedTuple):
    keys: Floats  # (n,)
    spare_keys: Floats
    spare_order: Ints
    buckets: Ints
    ends: Ints  # (_BUCKETS,)
    lo: Floats  # (columns,)
    widths: Floats
    stack: Longs


@inline
def _measure(points: Floats2D, order: Ints, start: int, stop: int, work: _Scratch) -> None:
    """The ranges of a sample."""
    step = max(2, (stop - start) // 48)
    for column in range(points.shape[1]):
        lo, hi = np.inf, -np.inf
        for i in range(start, stop, step):
            value = points[np.uint32(order[U(i)]), U(column)]
            lo, hi = min(lo, value), max(hi, value)
        work.lo[column], work.widths[column] = lo, hi - lo


@inline
def _widest(widths: Floats) -> int:
    widest = 0
    for column in range(len(widths)):
        if widths[column] > widths[widest]:
            widest = column
    return widest


@inline
def _levels_along(widths: Floats, column: int, depth: int) -> int:
    """How many of the next halvings would fall to the widest column. `widths` is used up."""
    levels = 0
    for _ in range(depth if depth <= 4 * len(widths) else 3 * len(widths)):
        halved = _widest(widths)
        widths[halved] /= 2
        levels += halved == column
    # In three columns, thinner slabs cost the search more than they save here.
    return min(levels, 2 if len(widths) == _FEW_COLUMNS else _MOST_LEVELS)


@inline
def _move_below(keys: Floats, order: Ints, start: int, stop: int, pivot: float) -> int:
    """Move the keys below `pivot` to the front, with no branch to mispredict."""
    edge = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(stop)):
        key, index = keys[i], order[i]
        keys[i], order[i] = keys[edge], order[edge]
        keys[edge], order[edge] = key, index
        edge += np.uint64(key < pivot)
    return np.int64(edge)  # type: ignore[return-value]


@inline
def _select(keys: Floats, order: Ints, start: int, stop: int, cut: int) -> None:
    """Rearrange so that no key before `cut` is above a key from `cut` on."""
    draw = start + stop
    while start < cut < stop:
        draw = (draw * 1103515245 + 12345) & 0x3FFFFFFF
        size = stop - start
        a = keys[start + (draw * size >> 30)]
        b = keys[start + ((draw * 31 & 0x3FFFFFFF) * size >> 30)]
        c = keys[start + ((draw * 1021 & 0x3FFFFFFF) * size >> 30)]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = _move_below(keys, order, start, stop, pivot)
        if edge == start:  # The pivot is the least key, so set all its equals aside.
            start = _move_below(keys, order, start, stop, np.nextafter(pivot, np.inf))
        elif edge <= cut:
            start = edge
        else:
            stop = edge


@inline
def _deal(order: Ints, start: int, stop: int, lo: float, width: float, work: _Scratch) -> None:
    """Sort by buckets of equal width, from `spare_keys` into `keys`."""
    count = min(_BUCKETS, (stop - start) // 2)
    scale = count / max(width, 1e-300)
    for bucket in range(count):
        work.ends[bucket] = 0
    for i in range(U(start), U(stop)):
        work.buckets[i] = np.int32(min(max((work.spare_keys[i] - lo) * scale, 0.0), count - 1.0))
        work.spare_order[i] = order[i]
    for i in range(U(start), U(stop)):
        work.ends[np.uint32(work.buckets[i])] += 1
    edge = start
    for bucket in range(count):
        edge, work.ends[bucket] = edge + work.ends[bucket], edge
    for i in range(U(start), U(stop)):
        to = np.uint32(work.ends[np.uint32(work.buckets[i])])
        work.keys[to], order[to] = work.spare_keys[i], work.spare_order[i]
        work.ends[np.uint32(work.buckets[i])] = to + 1


@kernel
def _sort(points: Floats2D, order: Ints, work: _Scratch) -> None:
    work.stack[0], work.stack[1], top = 0, len(points), 2
    while top:
        top -= 2
        start, stop = work.stack[top], work.stack[top + 1]
        if stop - start <= WIDTH:
            continue
        depth = 1
        while WIDTH << depth < stop - start:
            depth += 1
        _measure(points, order, start, stop, work)
        column, levels = _widest(work.widths), 1
        width = work.widths[column]
        if points.shape[1] <= _FEW_COLUMNS:
            levels = _levels_along(work.widths, column, depth)
        for i in range(U(start), U(stop)):
            work.spare_keys[i] = points[np.uint32(order[i]), U(column)]
        _deal(order, start, stop, work.lo[column], width, work)
        piece, bucket = WIDTH << depth - levels, 0
        for first in range(start, stop, piece):
            cut = min(first + piece, stop)
            while work.ends[bucket] < cut:
                bucket += 1
            since = max(first, work.ends[bucket - 1]) if bucket else first
            _select(work.keys, order, since, work.ends[bucket], cut)
            work.stack[top], work.stack[top + 1] = first, cut
            top += 2


def kd_order(points: Floats2D) -> Ints:
    """The permutation that puts (n, columns) finite points in k-d order."""
    (n, columns), order = points.shape, np.arange(len(points), dtype=np.int32)
    sizes = n, n, n, n, _BUCKETS, columns, columns, 64 << _MOST_LEVELS
    kinds = float, float, np.int32, np.int32, np.int32, float, float, np.int64
    _sort(points, order, _Scratch._make(map(np.empty, sizes, kinds)))
    return order
