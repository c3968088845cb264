"""The nearest fitted point to each of some new points."""

import numpy as np

from sktdpc_scale.kernels import boxes
from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs
from sktdpc_scale.kernels.neighbors import no_merged
from sktdpc_scale.kernels.offers import asking
from sktdpc_scale.kernels.ordering import kd_order
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.store.folder import group_by
from sktdpc_scale.tiles import probing, search
from sktdpc_scale.tiles.job import Job


def nearest_points(job: Job, points: Floats2D) -> tuple[Longs, Floats]:
    """Their ids, and the distances to them."""
    if "cells" in job.folders:
        best = probing.nearest(job, asking(points), 1, job.summary("graph")["probes"])
        return best.ids[:, 0], best.distances[:, 0]
    ids, distances = np.empty(len(points), np.int64), np.empty(len(points))
    for home, where in group_by(boxes.nearest(job.metric, job.tiling.boxes, points)):
        where = where[kd_order(points.take(where, axis=0))]
        queries, best = build_tree(points.take(where, axis=0)), no_merged(len(where), 1)
        search.improve(job, [home], queries, best)
        others = search.tiles_in_reach(job, home, queries, best.distances[:, 0])
        search.improve(job, others, queries, best)
        ids[where], distances[where] = best.ids[:, 0], best.distances[:, 0]
    return ids, distances
