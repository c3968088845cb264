"""Whether an exact search is quickest by cells, to judge by a sample of the points."""

import math

import numpy as np

from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.by_cells import bounds, cells
from sktdpc_scale.search.by_cells.candidates import asking, numbered, offer
from sktdpc_scale.search.exact.index import MAX_COLUMNS, PRODUCT_SPEEDUP
from sktdpc_scale.search.exact.leaf_search import search_leaves
from sktdpc_scale.search.neighbors import no_id_lists

SAMPLED, SAMPLED_VALUES = 16_384, 1 << 21
_QUERIES, _NEIGHBORS = 128, 4  # Few, since the sample is thinner than the whole.
_PER_CENTROID = 20  # Of the points that the centroids are fitted on.
_MOST_SHARE = 0.7  # Of all pairs. With more left, the bounds cost more than they save.
_LEAST_PAIRS = 5000  # What a query costs by cells at the least.


def try_searches(metric: Metric, sample: Floats2D, n_rows: int) -> tuple[bool, float]:
    """Whether cells pay, and the share of all pairs that the search will have to measure.

    The sample is in random order.
    """
    (n, columns), at = sample.shape, np.arange(min(_QUERIES, len(sample)))
    if columns <= MAX_COLUMNS:
        tree, queries = build_tree(sample[kd_order(sample)]), build_tree(sample[at])
        radii = np.full(len(at), np.inf)
        measured = search_leaves(metric, tree, np.arange(n), queries, radii, _NEIGHBORS + 1, -1)[1]
        if measured * PRODUCT_SPEEDUP < _LEAST_PAIRS * len(at):
            return False, measured * PRODUCT_SPEEDUP / len(at) / (n * n_rows) ** 0.5
    centroids = cells.kmeans(sample[: _PER_CENTROID * math.isqrt(n)], _PER_CENTROID)
    own, best = (
        cells.nearest(asking(sample), centroids, 1).ravel(),
        no_id_lists(len(at), _NEIGHBORS),
    )
    with one_blas_thread():
        offer(metric, asking(sample[at], at), at, numbered(sample, 0, n), best)
        frame = bounds.frame_of(centroids)
        known = bounds.joined(frame, iter([bounds.of_points(frame, sample, own)]))
        rest = sample, at, best.distances[:, -1].copy(), np.empty((len(at), 0), np.int64)
        bits = bounds.open_cells(metric, (frame, known), *rest)
    pairs = np.bitwise_count(bits).sum(axis=1, dtype=int) @ np.bincount(own, None, len(centroids))
    share = float(pairs / n / len(at))
    # Among all rows the neighbours are nearer, and rule out more.
    return (True, share * (n / max(n, n_rows)) ** 0.2) if share < _MOST_SHARE else (False, 1.0)
