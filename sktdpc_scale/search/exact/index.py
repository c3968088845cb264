"""One interface to three neighbour searches, which give identical answers.

pykdtree breaks ties its own way, so its answers are only candidates.
"""

import functools

import numpy as np
from pykdtree.kdtree import KDTree

from sktdpc_scale.geometry.kd_tree import KdTree, build_tree
from sktdpc_scale.geometry.metric import Metric, distance_of, pair_square, square_limit
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, Longs2D, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.jit.threads import one_openmp_thread
from sktdpc_scale.search.exact.leaf_search import search_leaves
from sktdpc_scale.search.exact.product_search import search_products
from sktdpc_scale.search.neighbors import Neighbors, insert, no_neighbors

# Up to here the tree wins even on uniform data.
_FEW_COLUMNS = 9
# A pair costs the tree about this many times what it costs a matrix product.
PRODUCT_SPEEDUP = 6
MAX_COLUMNS = 127
_MOST_CANDIDATES = 1 << 20  # In one query, which bounds its memory.


class Index:
    """Distinct points in k-d order, with the lowest row of each."""

    def __init__(self, metric: Metric, points: Floats2D, rows: Longs, method: str) -> None:
        self.metric, self.rows, self.method = metric, rows, method
        self.tree = build_tree(points)

    def nearest(self, queries: KdTree, radii: Floats, k: int, own: int = -1) -> Neighbors:
        """Each query's k nearest points, by distance and then row.

        Points beyond a query's radius may be left out. If the queries are this index's own
        points from position `own`, a multiple of 32, none is its own neighbour.
        """
        if self.method in ("auto", "cells"):  # Tiles in k-d order have no cells.
            self.method = "leaves" if self._tree_prunes(k) else "products"
        if self.method == "leaves":
            return search_leaves(self.metric, self.tree, self.rows, queries, radii, k, own)[0]
        if self.method == "products":
            return search_products(self.metric, self.tree, self.rows, queries, radii, k, own)
        points = self.tree.points
        return _search_pykdtree(
            self.metric, self._kdtree, points, self.rows, queries.points, k, own
        )

    @functools.cached_property
    def _kdtree(self) -> KDTree:
        return KDTree(self.tree.points, leafsize=WIDTH)

    def _tree_prunes(self, k: int) -> bool:
        n, columns = self.tree.points.shape
        if columns <= _FEW_COLUMNS or self.metric.wraps:
            return True
        if columns > MAX_COLUMNS:
            return False
        measured = asked = 0
        for own in {n * eighth // 8 // WIDTH * WIDTH for eighth in (1, 3, 5, 7)}:
            probe = build_tree(self.tree.points[own : own + WIDTH])
            radii = np.full(len(probe.points), np.inf)
            measured += search_leaves(self.metric, self.tree, self.rows, probe, radii, k, own)[1]
            asked += len(radii)
        return measured * PRODUCT_SPEEDUP < asked * n


@kernel
def _keep_best(
    metric: Metric,
    points: Floats2D,
    rows: Longs,
    queries: Floats2D,
    asked: Longs,
    candidates: Longs2D,
    own: int,
    found: Neighbors,
    limits: Floats,
) -> None:
    k = found.distances.shape[1]
    for i, query in enumerate(asked):
        for j in range(k):
            found.distances[query, j], found.targets[query, j] = np.inf, -1
        for j in range(candidates.shape[1]):
            target = candidates[i, j]
            if own < 0 or target != own + query:
                square = pair_square(metric, queries, query, points, target)
                insert(found, query, distance_of(metric, square), target, rows)
        limits[i] = square_limit(metric, found.distances[query, k - 1])


def _search_pykdtree(
    metric: Metric, tree: KDTree, points: Floats2D, rows: Longs, queries: Floats2D, k: int, own: int
) -> Neighbors:
    """The answer to `Index.nearest`."""
    found = no_neighbors(len(queries), k)
    unsure, width = np.arange(len(queries)), k + 2
    while len(unsure):
        width = min(width, len(points))
        still = []
        for asked in np.array_split(
            unsure, min(len(unsure), 1 + len(unsure) * width // _MOST_CANDIDATES)
        ):
            with one_openmp_thread():
                squares, candidates = tree.query(queries[asked], k=width, sqr_dists=True)
            candidates = candidates.reshape(-1, width).astype(np.int64)
            limits = np.empty(len(asked))
            _keep_best(metric, points, rows, queries, asked, candidates, own, found, limits)
            # If the last candidate ties with the k-th, an equally near point may be missing.
            still.append(asked[squares.reshape(-1, width)[:, -1] <= limits * (1 + 1e-12)])
        unsure = np.concatenate(still) if width < len(points) else unsure[:0]
        width *= 2
    return found
