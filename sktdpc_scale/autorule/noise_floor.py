"""Telling a background from a tail, by how many rows there are at each level.

A tail thins out smoothly. A background is a plateau: many rows at one low level, and usually at
that level around other clusters too. A network reads this off the histograms of the levels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.network import Network, log_odds
from sktdpc_scale.jit.compile import Flags, Floats2D, Ints, Longs, Longs2D
from sktdpc_scale.search.density import UNIT, Each
from sktdpc_scale.tiling.partition import number_distinct

CLUSTER, BIN, ROWS = range(3)  # The columns of a cell.
NO_FLOOR, ALL_NOISE = -(2**30), 2**30  # Floors below and above every bin.
_EDGES = (-24, -12, -6, -3, -1, 2, 4, 7, 11, 17, 25, 40)  # Of the windows around a bin.
INPUTS = 13 + 5 * (len(_EDGES) + 1)
_BATCH = 1 << 13


class Shape(NamedTuple):
    """What is known of the whole input."""

    k: int
    dimension: float
    n_points: int
    n_rows: int


def _bin_width(dimension: Each) -> Each:
    return np.maximum(1.0, dimension / 2) / 8


def bins(level: Ints, smooth: Ints, dimension: Each) -> Longs:
    """Midway between the level, which is noisy, and the smoothed one, which blurs edges."""
    return np.floor((level + smooth) / (2 * UNIT * _bin_width(dimension))).astype(np.int64)


def is_noise(level: Ints, smooth: Ints, floor: Longs, dimension: Each) -> Flags:
    """Whether a point lies under its floor, or far from all but a very few others."""
    is_stray = smooth - level > p.STRAY_POINT * dimension * UNIT
    return (bins(level, smooth, dimension) < floor) | is_stray


def pooled(cells: Longs2D) -> Longs2D:
    """One row for each cluster and bin, in that order, with the sums of the further columns."""
    firsts, numbers = number_distinct(cells, 2)
    out = cells[firsts]
    for column in range(ROWS, cells.shape[1]):
        out[:, column] = np.bincount(numbers, cells[:, column], len(firsts))
    return out[np.lexsort((out[:, BIN], out[:, CLUSTER]))]


def _starts(cells: Longs2D) -> tuple[Longs, Longs]:
    """Where each cluster's cells start, with the end; and each cell's cluster, numbered from 0."""
    first = np.diff(cells[:, CLUSTER], prepend=-1) > 0
    return np.append(np.flatnonzero(first), len(cells)), first.cumsum() - 1


def _quantile(cells: Longs2D, share: float) -> Longs:
    """For each cluster, the cell that reaches this share of its rows."""
    starts, below = _starts(cells)[0], np.append(0, cells[:, ROWS].cumsum())
    return np.searchsorted(below, below[starts[:-1]] + np.ceil(share * np.diff(below[starts]))) - 1


def describe(cells: Longs2D, shape: Shape) -> Iterator[Floats2D]:
    """The network's inputs for pooled cells, in batches."""
    copies, cells = shape.n_rows / shape.n_points, cells.copy()
    cells[:, ROWS] = np.ceil(cells[:, ROWS] / max(1, copies / p.MOST_COPIES))
    (starts, cluster), rows = _starts(cells), cells[:, ROWS]
    at = cells[:, BIN] - cells[:, BIN].min() - _EDGES[0]
    room = int(at.max()) + _EDGES[-1] + 1
    keys, below = cluster * room + at, np.append(0, rows.cumsum())
    sizes, total = np.diff(below[starts]), below[-1]

    marks = [at[_quantile(cells, share)] for share in (0.05, 0.5, 0.9, 1.0)]
    deep = at < marks[2][cluster] - p.DEEP_BINS
    summits = np.bincount(marks[2], sizes, room)  # Each cluster's rows, at its top.
    counts = np.bincount(at, rows, room), np.bincount(at, rows * deep, room), summits
    everywhere = [np.append(0, each.cumsum()) for each in counts]
    edges = np.array([-room, *_EDGES, room])
    for start in range(0, len(cells), _BATCH):
        c, here = cluster[start : start + _BATCH], at[start : start + _BATCH]
        bounds = (here[:, None] + edges).clip(0, room)
        own = np.diff(below[np.searchsorted(keys, c[:, None] * room + bounds)])
        all_rows, all_deep, all_summits = (np.diff(each[bounds]) for each in everywhere)
        depths = np.column_stack([mark[c] - here for mark in marks]) / 8
        near = all_rows[:, 4:7].sum(axis=1, keepdims=True)
        facts = np.log(
            [total / shape.k, shape.k, shape.dimension, len(sizes), min(copies, p.MOST_COPIES)]
        )
        yield np.column_stack(
            [
                np.broadcast_to(facts, (len(c), len(facts))),
                np.log(sizes[c] / shape.k),
                np.sqrt(sizes[c] / total),
                np.log(near / total),
                np.sqrt(own[:, 4:7].sum(axis=1, keepdims=True) / near),
                np.arcsinh(depths),
                np.sqrt(own / sizes[c, None]),
                np.log((own + 1) / (own[:, 4:7].sum(axis=1, keepdims=True) + 1)) / 2,
                np.log((all_rows + 1) / (near + 1)) / 2,
                np.sqrt(all_deep / total),
                np.sqrt(all_summits / total),
            ]
        )


def _by_network(cells: Longs2D, shape: Shape, net: Network) -> Longs:
    """For each cluster, the bin under which to call its rows background, for fewest errors."""
    odds = np.concatenate([log_odds(net, inputs) for inputs in describe(cells, shape)])
    # What calling a cell noise gains, in whole numbers so that no order of clusters matters.
    gains = np.rint(cells[:, ROWS] * np.tanh(odds / 2) * 256).astype(np.int64)
    starts, cluster = _starts(cells)
    sums = np.append(0, gains.cumsum())
    so_far = sums[1:] - sums[starts[cluster]]
    best = np.lexsort((cells[:, BIN], -so_far, cluster))[starts[:-1]]
    floor = np.where(so_far[best] > 0, cells[best, BIN] + 1, cells[starts[:-1], BIN])
    # An even cluster has no tail. In a background, it ends where its density has about halved.
    least, low, median, high = (cells[_quantile(cells, q), BIN] for q in (0.01, 0.25, 0.5, 0.9))
    has_background = (so_far[best] > 0) | (median - least > p.DEEP_BINS)
    even = has_background & (high - low <= p.EVEN_BINS) & (high > low)  # A pile is not even.
    return np.where(even, np.maximum(floor, median - p.EDGE_BINS), floor)


def _of_a_field(cells: Longs2D, sizes: Longs, shape: Shape) -> Longs:
    """A *field* is a broad, heavy-tailed cluster of nearly all rows, with compact ones in it.

    It is their background, and keeps only a core of as many rows as they have. They lose what
    lies beyond a Gaussian's tail.
    """
    floor, field = np.full(len(sizes), NO_FLOOR), int(sizes.argmax())
    share, guest = sizes[field] / sizes.sum(), np.argsort(sizes)[-2:][0]
    low, median = (cells[_quantile(cells, each), BIN] for each in (0.05, 0.5))
    extent = np.log(sizes) - median * _bin_width(shape.dimension)
    sureness = (
        np.interp(share, p.FIELD_SHARE, (0, 1))
        * np.interp(median[field] - low[field], p.FIELD_TAIL_BINS, (0, 1))
        * np.interp(extent[field] - extent[guest], np.log(p.FIELD_EXTENT), (0, 1))
        * np.interp(sizes[guest] / shape.k, (1, 2), (0, 1))
    )
    if sureness:
        floor = median - int(min(-NO_FLOOR / 2, p.FIELD_TAIL_BINS[0] / sureness))
        floor[field] = cells[_quantile(cells, sureness * (2 - 1 / share))[field], BIN]
    return floor


def floors(cells: Longs2D, shape: Shape, net: Network) -> Longs:
    """For each cluster of some pooled cells, the bin under which its rows are noise."""
    sizes = np.bincount(_starts(cells)[1], cells[:, ROWS]).astype(np.int64)
    floor = np.full(len(sizes), NO_FLOOR)
    if len(cells) and shape.n_points > shape.k + 1:  # Or else all lists hold the same points.
        floor = np.maximum(_by_network(cells, shape, net), _of_a_field(cells, sizes, shape))
    if shape.n_rows > p.FEWEST_ROWS:
        floor[sizes < p.fewest_rows(shape.n_rows)] = ALL_NOISE
    return floor
