"""One interface to three neighbour searches, which give identical answers."""

import functools

import numpy as np
from pykdtree.kdtree import KDTree

from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.leaf_search import search_leaves
from sktdpc_scale.kernels.metric import Metric
from sktdpc_scale.kernels.neighbors import Neighbors
from sktdpc_scale.kernels.product_search import search_products
from sktdpc_scale.kernels.pykdtree_search import MAX_COLUMNS, search_pykdtree
from sktdpc_scale.kernels.tree import Tree, build_tree

# Up to here the tree wins even on uniform data.
_FEW_COLUMNS = 9
# A pair costs the tree about this many times what it costs a matrix product.
_PRODUCT_SPEEDUP = 6


class Index:
    """Distinct points in k-d order, with the lowest row of each."""

    def __init__(self, metric: Metric, points: Floats2D, rows: Longs, method: str) -> None:
        self.metric, self.rows, self.method = metric, rows, method
        self.tree = build_tree(points)

    def nearest(self, queries: Tree, radii: Floats, k: int, own: int = -1) -> Neighbors:
        """Each query's k nearest points, by distance and then row.

        Points beyond a query's radius may be left out. If the queries are this index's own
        points from position `own`, a multiple of 32, none is its own neighbour.
        """
        if self.method == "auto":
            self.method = "leaves" if self._tree_prunes(k) else "products"
        if self.method == "leaves":
            return search_leaves(self.metric, self.tree, self.rows, queries, radii, k, own)[0]
        if self.method == "products":
            return search_products(self.metric, self.tree, self.rows, queries, radii, k, own)
        points = self.tree.points
        return search_pykdtree(self.metric, self._kdtree, points, self.rows, queries.points, k, own)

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
        return measured * _PRODUCT_SPEEDUP < asked * n
