"""Cells of k-means, in groups, and the cells that lie nearest to a point.

Every choice rests on sums in a fixed order, so it is the same in any batch and on any machine.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.jit.compile import Floats2D, Longs, Longs2D, kernel
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.by_cells.candidates import Queries, asking, numbered, offer
from sktdpc_scale.search.neighbors import IdLists, no_id_lists
from sktdpc_scale.tiling.partition import hashes, number_distinct

_ROUNDS = 6
_SMALLEST = 300  # Rows in a mean cell. Where the rows are few, recall is cheap.
_FEWEST_GROUPS = 6  # That a point looks into.
_ONE_GROUP = 200  # Cells.
_MOST_VALUES = 1 << 24  # In the centroids, which a process holds whole.


class Centroids(NamedTuple):
    groups: Floats2D
    cells: Floats2D
    firsts: Longs  # Each group's first cell, and then the number of cells.


def cell_count(n_rows: int, columns: int) -> int:
    """Cells grow slowly with the rows, which keeps the recall of a number of probes about level."""
    return max(1, min(round(0.62 * n_rows**0.58), n_rows // _SMALLEST, _MOST_VALUES // columns))


def group_count(n_cells: int) -> int:
    return 1 if n_cells <= _ONE_GROUP else math.isqrt(n_cells)


def _flat(points: Floats2D) -> Metric:
    return Metric(np.full(points.shape[1], np.inf), 0.0)


def nearest(queries: Queries, centroids: Floats2D, count: int) -> Longs2D:
    best, every = no_id_lists(len(queries.rows), count), np.arange(len(queries.rows))
    with one_blas_thread():
        offer(_flat(centroids), queries, every, numbered(centroids, 0, len(centroids)), best, False)
    return best.ids


@kernel
def _add_up(points: Floats2D, labels: Longs, sums: Floats2D) -> None:
    for i in range(len(points)):
        point, total = points[i], sums[labels[i]]
        for column in range(len(point)):
            total[column] += point[column]


def kmeans(sample: Floats2D, per_centroid: float) -> Floats2D:
    """Centroids for a sample in random order: one for that many of its distinct points."""
    sample = sample[number_distinct(sample.view(np.int64), sample.shape[1])[0]]
    centroids, queries = sample[: max(1, round(len(sample) / per_centroid))], asking(sample)
    for _ in range(_ROUNDS):
        labels, sums = nearest(queries, centroids, 1).ravel(), np.zeros(centroids.shape)
        _add_up(sample, labels, sums)
        sizes = np.bincount(labels, minlength=len(centroids))
        centroids = sums[sizes > 0] / sizes[sizes > 0, None]
    return centroids


def askers(choices: Longs2D, n: int) -> tuple[Longs, Longs]:
    """The queries in the order of what they chose, from 0 to n, and where each choice starts."""
    flat = (choices.ravel() + 1).astype(np.min_scalar_type(n))  # Short keys sort in linear time.
    starts = np.bincount(flat, minlength=n + 1).cumsum()
    return np.argsort(flat, kind="stable") // max(1, choices.shape[1]), starts


def nearest_cells(centroids: Centroids, points: Floats2D, count: int) -> IdLists:
    """For each point, the nearest cells among those of its nearest groups, padded with -1."""
    queries, n_groups = asking(points), len(centroids.groups)
    groups = nearest(queries, centroids.groups, min(n_groups, max(_FEWEST_GROUPS, count // 3)))
    best = no_id_lists(len(points), count)
    (asked, starts), liked = askers(groups, n_groups), np.bincount(groups[:, 0], None, n_groups)
    chosen = np.flatnonzero(np.diff(starts))
    with one_blas_thread():
        for g in chosen[np.argsort(-liked[chosen])].tolist():  # Good lists early save work.
            some = numbered(centroids.cells, centroids.firsts[g], centroids.firsts[g + 1])
            offer(_flat(points), queries, asked[starts[g] : starts[g + 1]], some, best, False)
    return best


def keys(centroids: Centroids, points: Floats2D) -> Floats2D:
    """Two numbers that stand for each point, and sort by its cell. The rest of them is a hash."""
    bits, hashed = min(31, 52 - len(centroids.cells).bit_length()), hashes(points.view(np.int64))
    first = nearest_cells(centroids, points, 1).ids[:, 0] + np.ldexp(hashed >> 63 - bits, -bits)
    return np.column_stack([first, np.ldexp(hashed % (1 << 52), -200)])
