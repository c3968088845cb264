"""Searching beyond a tile: which chunks of other tiles some points' balls reach."""

import numpy as np

from sktdpc_scale.kernels import boxes
from sktdpc_scale.kernels.index import Index
from sktdpc_scale.kernels.jit import Floats, Longs
from sktdpc_scale.kernels.neighbors import Merged, merge
from sktdpc_scale.kernels.tree import Tree, build_tree, reach
from sktdpc_scale.tiles.job import Job


def reaching_out(job: Job, home: int, queries: Tree, radii: Floats) -> tuple[Longs, Longs]:
    """The queries whose ball touches another tile, and those tiles."""
    others = boxes.within(job.metric, job.tiling.boxes, queries, float(radii.max()))
    if not len(others := others[others != home]):
        return others, others
    asked, tiles = reach(job.metric, queries, radii, job.tiling.lo[others], job.tiling.hi[others])
    return asked, others[tiles]


def tiles_in_reach(job: Job, home: int, queries: Tree, radii: Floats) -> list[int]:
    """Other tiles to search, nearest first, so that the balls shrink early."""
    _, tiles = reaching_out(job, home, queries, radii)
    middle = (queries.lo[1] + queries.hi[1]) / 2
    gaps = np.maximum(job.tiling.lo[tiles] - middle, middle - job.tiling.hi[tiles]).clip(0)
    return list(map(int, tiles[np.argsort((gaps * gaps).sum(axis=1), kind="stable")]))


def chunks_in_reach(job: Job, tile: int, queries: Tree, radii: Floats) -> tuple[Longs, Longs]:
    """The queries whose ball touches a chunk of a tile, and those chunks."""
    box = slice(tile, tile + 1)
    asked, _ = reach(job.metric, queries, radii, job.tiling.lo[box], job.tiling.hi[box])
    if not len(asked):
        return asked, asked
    chunks = job["tile"].get(f"boxes/{tile}")
    return reach(job.metric, queries, radii, chunks["lo"], chunks["hi"])


def improve(job: Job, tiles: list[int], queries: Tree, best: Merged) -> None:
    """Merge into `best` the nearer neighbours that some tiles hold."""
    for tile in tiles:
        radii = best.distances[:, -1].copy()
        asked, chunks = chunks_in_reach(job, tile, queries, radii)
        if len(asked):
            rows, ids = job["tile"].read("rows", tile, chunks), job.tiling.ids(tile, chunks)
            index = Index(job.metric, job.points(tile, chunks), rows, job.index)
            subset = build_tree(queries.points.take(asked, axis=0))
            found = index.nearest(subset, radii[asked], best.distances.shape[1])
            merge(best, asked, found, ids, rows, job.counts_at(ids))
