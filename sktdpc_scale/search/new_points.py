"""The nearest fitted points to each of some new points."""

import numpy as np

from sktdpc_scale.geometry import boxes
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.search.by_cells import probing
from sktdpc_scale.search.by_cells.candidates import asking
from sktdpc_scale.search.exact import across_tiles
from sktdpc_scale.search.in_memory import nearest_in_spans
from sktdpc_scale.search.neighbors import IdLists, no_id_lists
from sktdpc_scale.store.folder import positions_of
from sktdpc_scale.tiling.groups import by_span, job_of_group, members
from sktdpc_scale.tiling.job import Job


def nearest_points(job: Job, points: Floats2D, groups: Longs | None = None) -> tuple[Longs, Floats]:
    """Their ids, and the distances to them.

    Under `by`, each looks within one of the `groups`. If that has no point, it gets -1 and inf.
    """
    if groups is None:
        best = nearest_lists(job, points, 1)
        return best.ids[:, 0], best.distances[:, 0]
    ids, distances = np.full(len(points), -1), np.full(len(points), np.inf)
    for tiles, at, places in by_span(job, groups):
        if len(tiles) > 1:
            ids[at], distances[at] = nearest_points(job_of_group(job, tiles), points[at])
            ids[at] += job.tiling.first_id(tiles.start)
        else:
            best = lists_in_small(job, tiles.start, points[at], places, 1)
            ids[at], distances[at] = best.ids[:, 0], best.distances[:, 0]
    return ids, distances


def lists_in_small(job: Job, tile: int, points: Floats2D, places: Longs, k: int) -> IdLists:
    """Within the small groups at some places of a tile, which have at least k points."""
    starts, rows = members(job, tile).starts, job["tile"].read("rows", tile)
    spans = np.column_stack([starts[places], starts[places + 1]])
    distances, at = nearest_in_spans(job.metric, job.points(tile), rows, points, spans, k)
    ids = job.tiling.first_id(tile) + at.astype(np.int64)
    return IdLists(distances, ids, rows[at], job.counts(tile)[at])


def nearest_lists(job: Job, points: Floats2D, k: int) -> IdLists:
    if "cells" in job.folders:
        return probing.nearest(job, asking(points), k)
    found = no_id_lists(len(points), k)
    for home, where in positions_of(boxes.nearest(job.metric, job.tiling.boxes, points)):
        where = where[kd_order(points.take(where, axis=0))]
        queries, best = build_tree(points.take(where, axis=0)), no_id_lists(len(where), k)
        across_tiles.improve(job, [home], queries, best)
        others = across_tiles.tiles_in_reach(job, home, queries, best.distances[:, -1].copy())
        across_tiles.improve(job, others, queries, best)
        for whole, part in zip(found, best, strict=True):
            whole[where] = part
    return found
