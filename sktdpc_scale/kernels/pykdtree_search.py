"""Nearest neighbours by pykdtree. It breaks ties its own way, so its answers are candidates."""

import numpy as np
from pykdtree.kdtree import KDTree

from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs, Longs2D, kernel
from sktdpc_scale.kernels.metric import Metric, distance_of, pair_square, square_limit
from sktdpc_scale.kernels.neighbors import Neighbors, insert, no_neighbors
from sktdpc_scale.kernels.threads import one_openmp_thread

MAX_COLUMNS = 127
_MOST_CANDIDATES = 1 << 20  # In one query, which bounds its memory.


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


def search_pykdtree(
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
