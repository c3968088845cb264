"""Nearest neighbours in many columns: runs of points are offered, unless their box is too far."""

import numpy as np

from sktdpc_scale.geometry.kd_tree import KdTree, run_boxes
from sktdpc_scale.geometry.metric import Metric, square_limits
from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.by_cells.candidates import Offered, asking, offer
from sktdpc_scale.search.neighbors import Neighbors, no_id_lists

_RUN, _QUERIES = 1024, 256  # That share a box.
_NEAR_RUNS = 24  # After so many, most queries find nothing more in a run.


def search_products(
    metric: Metric, tree: KdTree, rows: Longs, queries: KdTree, radii: Floats, k: int, own: int
) -> Neighbors:
    """The answer to `Index.nearest`."""
    n, size = len(radii), largest(np.vstack([tree.lo[1], tree.hi[1]]))
    asked, best = (
        asking(queries.points, rows[own : own + n] if own >= 0 else None),
        no_id_lists(n, k),
    )
    best.distances[:], best.rows[:] = radii[:, None], np.iinfo(np.int64).max  # Any point ties.
    offered = Offered(tree.points, np.arange(len(rows)), rows, rows, np.zeros(len(rows)), size)
    (query_lo, query_hi), (lo, hi) = run_boxes(queries, _QUERIES), run_boxes(tree, _RUN)
    nearest_first = np.argsort((((lo + hi) / 2 - queries.points.mean(axis=0)) ** 2).sum(axis=1))
    reach, starts, has_reach = radii.copy(), np.arange(0, n, _QUERIES), np.isfinite(radii).all()
    with one_blas_thread():
        for place, run in enumerate(nearest_first.tolist()):
            gaps = np.maximum(query_lo - hi[run], lo[run] - query_hi).clip(0)
            limits = square_limits(metric, np.maximum.reduceat(reach, starts))
            is_near = np.einsum("ij,ij->i", gaps, gaps) * (1 - 1e-9) <= limits
            if len(at := np.flatnonzero(is_near.repeat(_QUERIES)[:n])):
                some = offered.part(run * _RUN, (run + 1) * _RUN)
                is_far = has_reach or place >= _NEAR_RUNS
                offer(metric, asked, at, some, best, reach=reach if is_far else None)
                reach = reach if is_far else best.distances[:, -1].copy()
    return Neighbors(np.where(best.ids < 0, np.inf, best.distances), best.ids.astype(np.int32))
