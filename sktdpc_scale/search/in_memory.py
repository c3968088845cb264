"""Neighbours, density and parents of many small inputs at once, which are called *cases*.

Each case gets, bit for bit, what the stages give it alone.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree
from sktdpc_scale.geometry.metric import (
    Metric,
    between,
    distance_of,
    distances,
    pair_square,
    square_limit,
)
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs, Longs2D, U, kernel
from sktdpc_scale.search import density, parents
from sktdpc_scale.search.exact.index import Index
from sktdpc_scale.search.neighbors import Neighbors, insert, no_neighbors
from sktdpc_scale.tiling.partition import gets_a_tree


class Packed(NamedTuple):
    """Distinct points, case after case. All cases have one k, and lists of one width."""

    metric: Metric
    points: Floats2D  # In k-d order within a case that `gets_a_tree`.
    rows: Longs  # The lowest of each point, counted within its case.
    counts: Longs
    starts: Longs  # Of each case, and the end.
    k: int
    masses: Floats | None = None

    @property
    def width(self) -> int:
        return min(self.k, int(self.starts[1]) - 1)

    @property
    def sizes(self) -> Longs:
        return np.diff(self.starts)

    def each_point(self, by_case: object) -> Floats:
        return np.repeat(np.asarray(by_case), self.sizes)

    def sums(self, by_point: Longs) -> Longs:
        return np.add.reduceat(by_point, self.starts[:-1])

    def with_trees(self) -> Iterator[slice]:
        for case in np.flatnonzero(gets_a_tree(self.sizes, self.points.shape[1])):
            yield slice(*self.starts[case : case + 2].tolist())

    def spans(self) -> Longs2D:
        """For each point, where its case starts and ends; an empty span if that has a tree."""
        stops = np.where(gets_a_tree(self.sizes, self.points.shape[1]), 0, self.starts[1:])
        return np.column_stack([self.starts[:-1], stops]).repeat(self.sizes, axis=0)


@kernel
def _measure_all(
    metric: Metric,
    points: Floats2D,
    rows: Longs,
    queries: Floats2D,
    spans: Longs2D,
    own: bool,
    found: Neighbors,
) -> None:
    """Each query against every point of its span. A query's `own` point is passed over."""
    last = found.distances.shape[1] - 1
    for i in range(len(queries)):
        limit, (start, stop) = np.inf, (spans[i, 0], spans[i, 1])
        # Points that lie near in the order mostly lie near in space, and soon lower the limit.
        middle = i if own else start
        for step in range(2 * max(middle - start, stop - middle) if start < stop else 0):
            j = middle + step // 2 if step % 2 == 0 else middle - 1 - step // 2
            if start <= j < stop and not (own and j == i):
                square = pair_square(metric, queries, U(i), points, U(j))
                if square <= limit:
                    insert(found, i, distance_of(metric, square), j, rows)
                    limit = square_limit(metric, found.distances[i, last])


def neighbors(cases: Packed, method: str = "auto") -> Neighbors:
    (metric, points, rows), width = cases[:3], cases.width
    found = no_neighbors(len(points), width)
    if width:
        _measure_all(metric, points, rows, points, cases.spans(), True, found)
        for case in cases.with_trees():
            index = Index(metric, points[case], rows[case], method)
            own = index.nearest(index.tree, np.full(len(index.rows), np.inf), width, 0)
            found.distances[case], found.targets[case] = own.distances, own.targets + case.start
    return found


def nearest_in_spans(
    metric: Metric, points: Floats2D, rows: Longs, queries: Floats2D, spans: Longs2D, k: int
) -> Neighbors:
    """For each query, the nearest points of the case that lies in its span."""
    found = no_neighbors(len(queries), k)
    has_tree = gets_a_tree(spans[:, 1] - spans[:, 0], points.shape[1])
    _measure_all(metric, points, rows, queries, spans * ~has_tree[:, None], False, found)
    asked = np.flatnonzero(has_tree)
    asked = asked[np.argsort(spans[asked, 0], kind="stable")]
    firsts = np.unique(spans[asked, 0], return_index=True)[1]
    for at in (asked[a:b] for a, b in itertools.pairwise([*firsts, len(asked)])):
        case, at = slice(*spans[at[0]]), at[kd_order(queries[at])]
        index = Index(metric, points[case], rows[case], "auto")
        own = index.nearest(build_tree(queries[at]), np.full(len(at), np.inf), k)
        found.distances[at] = own.distances
        found.targets[at] = np.where(own.targets < 0, -1, own.targets + case.start)
    return found


def measured_again(cases: Packed, graph: Ints2D) -> Neighbors:
    sources, targets = np.arange(len(graph)).repeat(graph.shape[1]), graph.ravel().astype(np.int64)
    lengths = between(cases.metric, cases.points, sources, cases.points, targets)
    return Neighbors(lengths.reshape(graph.shape), graph)


class Measured(NamedTuple):
    around: density.Density  # Its rho has no load.
    load: Floats | None

    @property
    def rho(self) -> Floats:
        return self.around.rho if self.load is None else self.around.rho * self.load


def measure(cases: Packed, found: Neighbors) -> Measured:
    counts, around = cases.counts, density.no_density(len(cases.points))
    if cases.width:
        ones = bool(counts.max() == 1)
        density.measure(found, counts, np.arange(len(counts)), counts, cases.k, ones, around)
    if cases.masses is None:
        return Measured(around, None)
    return Measured(around, density.loads(found.targets, counts, cases.masses, cases.k))


def dimensions(cases: Packed, flatness: Longs) -> Floats:
    return density.dimension_of(cases.sums(flatness), cases.sizes, 2 * cases.points.shape[1])


@kernel
def _denser_in_spans(
    metric: Metric, own: parents.Points, asked: Longs, spans: Longs2D, best: parents.Nearest
) -> None:
    at = own.coordinates
    for i in asked:
        for j in range(spans[i, 0], spans[i, 1]):
            if parents.is_denser(own.rho[j], own.rows[j], own.rho[i], own.rows[i]):
                distance = distance_of(metric, pair_square(metric, at, i, at, j))
                if distance < best.delta[i] or (
                    distance == best.delta[i] and own.rows[j] < best.rows[i]
                ):
                    best.delta[i], best.rows[i], best.ids[i] = distance, own.rows[j], j


def find_parents(cases: Packed, graph: Ints2D, rho: Floats) -> tuple[parents.Nearest, Longs]:
    """Also gives the points that have no denser neighbour."""
    metric, points, rows = cases[:3]
    own, first = (
        parents.Points(points, rho, rows, np.arange(len(rho))),
        parents.first_denser(graph, rho, rows),
    )
    nearest, fallback = parents.to_parents(metric, own, first, True)
    _denser_in_spans(metric, own, fallback, cases.spans(), nearest)
    for case in cases.with_trees():
        some, best = (
            parents.Points(*(f[case] for f in own)),
            parents.Nearest(*(f[case] for f in nearest)),
        )
        asked = fallback[slice(*np.searchsorted(fallback, [case.start, case.stop]))] - case.start
        parents.nearest_denser(metric, build_tree(points[case]), some, some, asked, best)
    tops = np.flatnonzero(nearest.ids < 0)
    to_top = distances(metric, points, points, cases.each_point(tops))
    nearest.delta[tops] = np.maximum.reduceat(to_top, cases.starts[:-1])
    return nearest, fallback
