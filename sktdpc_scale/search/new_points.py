"""The nearest fitted points to each of some new points."""

from sktdpc_scale.geometry import boxes
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.search.approximate import probing
from sktdpc_scale.search.approximate.candidates import asking
from sktdpc_scale.search.exact import across_tiles
from sktdpc_scale.search.neighbors import Merged, no_merged
from sktdpc_scale.store.folder import group_by
from sktdpc_scale.tiling.job import Job


def nearest_points(job: Job, points: Floats2D) -> tuple[Longs, Floats]:
    """Their ids, and the distances to them."""
    best = nearest_lists(job, points, 1)
    return best.ids[:, 0], best.distances[:, 0]


def nearest_lists(job: Job, points: Floats2D, k: int) -> Merged:
    if "cells" in job.folders:
        return probing.nearest(job, asking(points), k, job.summary("graph")["probes"])
    found = no_merged(len(points), k)
    for home, where in group_by(boxes.nearest(job.metric, job.tiling.boxes, points)):
        where = where[kd_order(points.take(where, axis=0))]
        queries, best = build_tree(points.take(where, axis=0)), no_merged(len(where), k)
        across_tiles.improve(job, [home], queries, best)
        others = across_tiles.tiles_in_reach(job, home, queries, best.distances[:, -1].copy())
        across_tiles.improve(job, others, queries, best)
        for whole, part in zip(found, best, strict=True):
            whole[where] = part
    return found
