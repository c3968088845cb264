"""What the test of a background is told about a bin of a cluster's histogram."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.histograms import BIN, CLUSTER, ROWS, Histograms, Shapes, pooled
from sktdpc_scale.jit.compile import Floats2D, Longs, Longs2D, inline, kernel

_WINDOWS = len(p.WINDOW_EDGES) + 1
_DEEP, _SUMMITS = 1, 2  # After `ROWS`, in the cells of a whole case.
_BATCH = 1 << 13


class OfBin(NamedTuple):
    """The first inputs. Rows are *near* if they are about as dense as the bin."""

    log_rows: float  # Of the case, over k.
    log_k: float
    log_dimension: float
    log_clusters: float
    log_copies: float
    log_size: float  # Of the cluster, over k.
    root_share: float
    log_near_share: float  # Of all rows.
    root_own_share: float  # Of the near rows.


class OfWindow(NamedTuple):
    """The last inputs, each for all windows in turn. Between come the depths under the `MARKS`."""

    root_own_share: float
    own_over_near: float
    all_over_near: float
    root_deep_share: float  # Rows that lie far under their cluster's top.
    root_summit_share: float  # The rows of the clusters whose top is here.


_FIRST_WINDOW = len(OfBin._fields) + len(p.MARKS)
INPUTS = _FIRST_WINDOW + len(OfWindow._fields) * _WINDOWS


class _Sums(NamedTuple):
    """Histograms, end to end."""

    starts: Longs
    bins: Longs
    below: Longs2D  # The sums of all cells before each, and the end.

    @classmethod
    def of(cls, cells: Longs2D, count: int, owners: Longs) -> "_Sums":
        below = np.pad(cells[:, ROWS:].cumsum(axis=0), ((1, 0), (0, 0)))
        return cls(np.searchsorted(owners, np.arange(count + 1)), cells[:, BIN].copy(), below)


@inline
def _find_windows(sums: _Sums, number: int, at: int, here: int, out: Longs) -> None:
    """Where the windows around a bin start, and the end. The bin is at a place of one histogram."""
    start, stop = sums.starts[number], sums.starts[number + 1]
    out[0], out[_WINDOWS] = start, stop
    while at > start and sums.bins[at - 1] >= here + p.WINDOW_EDGES[0]:
        at -= 1
    for i, edge in enumerate(p.WINDOW_EDGES):
        while at < stop and sums.bins[at] < here + edge:
            at += 1
        out[i + 1] = at


class _Cells(NamedTuple):
    clusters: Longs
    cases: Longs
    places: Longs  # In the histogram of the whole case.


@kernel
def _describe(
    own: _Sums,
    whole: _Sums,
    cells: _Cells,
    marks: Longs2D,
    shapes: Shapes,
    n_clusters: Longs,
    first: int,
    bounds: Longs2D,
    out: Floats2D,
) -> None:
    mine, all_of, k, (near_from, near_to) = bounds[0], bounds[1], shapes.k, p.NEAR_WINDOWS
    for row in range(len(out)):
        cell = first + row
        cluster, case, here = cells.clusters[cell], cells.cases[cell], own.bins[cell]
        _find_windows(own, cluster, cell, here, mine)
        _find_windows(whole, case, cells.places[cell], here, all_of)
        size = own.below[mine[_WINDOWS], 0] - own.below[mine[0], 0]
        total = whole.below[all_of[_WINDOWS], 0] - whole.below[all_of[0], 0]
        own_near = own.below[mine[near_to], 0] - own.below[mine[near_from], 0]
        near = whole.below[all_of[near_to], 0] - whole.below[all_of[near_from], 0]
        of_bin = OfBin(
            log_rows=math.log(total / k),
            log_k=math.log(k),
            log_dimension=math.log(shapes.dimension[case]),
            log_clusters=math.log(n_clusters[case]),
            log_copies=math.log(min(shapes.n_rows[case] / shapes.n_points[case], p.MOST_COPIES)),
            log_size=math.log(size / k),
            root_share=math.sqrt(size / total),
            log_near_share=math.log(near / total),
            root_own_share=math.sqrt(own_near / near),
        )
        for i, value in enumerate(of_bin):
            out[row, i] = value
        for i, mark in enumerate(marks[cluster]):
            out[row, len(of_bin) + i] = math.asinh((mark - here) / p.BINS_PER_LOG)
        for window in range(_WINDOWS):
            rows = own.below[mine[window + 1], 0] - own.below[mine[window], 0]
            low, high = whole.below[all_of[window]], whole.below[all_of[window + 1]]
            of_window = OfWindow(
                root_own_share=math.sqrt(rows / size),
                own_over_near=math.log((rows + 1) / (own_near + 1)) / 2,
                all_over_near=math.log((high[0] - low[0] + 1) / (near + 1)) / 2,
                root_deep_share=math.sqrt((high[_DEEP] - low[_DEEP]) / total),
                root_summit_share=math.sqrt((high[_SUMMITS] - low[_SUMMITS]) / total),
            )
            for i, value in enumerate(of_window):
                out[row, _FIRST_WINDOW + i * _WINDOWS + window] = value


def describe(histograms: Histograms, shapes: Shapes) -> Iterator[Floats2D]:
    """The network's inputs for each cell, in batches."""
    cells, cluster, cases = (
        histograms.cells[:, : ROWS + 1].copy(),
        histograms.cluster,
        histograms.cases,
    )
    copies = shapes.n_rows / shapes.n_points
    cells[:, ROWS] = np.ceil(cells[:, ROWS] / np.maximum(1, copies / p.MOST_COPIES)[cases[cluster]])
    scaled, (bins, rows) = histograms._replace(cells=cells), cells[:, [BIN, ROWS]].T
    marks = np.column_stack([scaled.quantile(share) for share in p.MARKS])
    tops = marks[:, 2][cluster]
    deep, summits = rows * (bins < tops - p.DEEP_BINS), scaled.sizes[cluster] * (bins == tops)
    by_case, places = pooled(np.column_stack([cases[cluster], bins, rows, deep, summits]))
    own = _Sums.of(cells, len(cases), cluster)
    whole = _Sums.of(by_case, len(copies), by_case[:, CLUSTER])
    known = _Cells(cluster, cases[cluster], places), marks, shapes, np.bincount(cases)
    for start in range(0, len(cells), _BATCH):
        out = np.empty((min(_BATCH, len(cells) - start), INPUTS))
        _describe(own, whole, *known, start, np.empty((2, _WINDOWS + 1), np.int64), out)
        yield out
