"""The exact neighbours of a tile's points: in it, and in the chunks of others that are in reach."""

import numpy as np

from sktdpc_scale.geometry import boxes
from sktdpc_scale.geometry.kd_tree import KdTree, build_tree, reach
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.exact.index import Index
from sktdpc_scale.search.neighbors import IdLists, Neighbors, merge
from sktdpc_scale.search.stored_lists import Lists
from sktdpc_scale.store import activity
from sktdpc_scale.tiling.job import Job

_BATCH_DISTANCES = 1 << 18  # So that a batch stays in the cache.


def reaching_out(job: Job, home: int, queries: KdTree, radii: Floats) -> tuple[Longs, Longs]:
    """The queries whose ball touches another tile, and those tiles."""
    others = boxes.within(job.metric, job.tiling.boxes, queries, float(radii.max()))
    if not len(others := others[others != home]):
        return others, others
    asked, tiles = reach(job.metric, queries, radii, job.tiling.lo[others], job.tiling.hi[others])
    return asked, others[tiles]


def tiles_in_reach(job: Job, home: int, queries: KdTree, radii: Floats) -> list[int]:
    """Other tiles to search, nearest first, so that the balls shrink early."""
    _, tiles = reaching_out(job, home, queries, radii)
    middle = (queries.lo[1] + queries.hi[1]) / 2
    gaps = np.maximum(job.tiling.lo[tiles] - middle, middle - job.tiling.hi[tiles]).clip(0)
    return list(map(int, tiles[np.argsort((gaps * gaps).sum(axis=1), kind="stable")]))


def _chunks_in_reach(job: Job, tile: int, queries: KdTree, radii: Floats) -> tuple[Longs, Longs]:
    """The queries whose ball touches a chunk of a tile, and those chunks."""
    box = slice(tile, tile + 1)
    asked, _ = reach(job.metric, queries, radii, job.tiling.lo[box], job.tiling.hi[box])
    if not len(asked):
        return asked, asked
    chunks = job["tile"].get(f"boxes/{tile}")
    return reach(job.metric, queries, radii, chunks["lo"], chunks["hi"])


def improve(job: Job, tiles: list[int], queries: KdTree, best: IdLists) -> None:
    """Merge into `best` the nearer neighbours that some tiles hold."""
    for tile in tiles:
        radii = best.distances[:, -1].copy()
        asked, chunks = _chunks_in_reach(job, tile, queries, radii)
        if len(asked):
            rows, ids = job["tile"].read("rows", tile, chunks), job.tiling.ids(tile, chunks)
            index = Index(job.metric, job.points(tile, chunks), rows, job.index)
            subset = build_tree(queries.points.take(asked, axis=0))
            found = index.nearest(subset, radii[asked], best.distances.shape[1])
            merge(best, asked, found, ids, rows, job.counts_at(ids))


class TileSearch:
    """Searches the tile itself first. Only points whose ball then leaves it wait for the others."""

    def __init__(self, job: Job, lists: Lists) -> None:
        self.job, self.tile, self.lists, self.width = job, lists.tile, lists, lists.width
        self.index = Index(job.metric, job.points(self.tile), lists.rows, job.index)

    def run(self) -> None:
        n, columns = self.index.tree.points.shape
        batch = WIDTH * max(1, _BATCH_DISTANCES // max(self.width, columns // 4) // WIDTH)
        waiting: list[tuple[Longs, Floats2D, Ints2D]] = []
        for start in range(0, n, batch):
            activity.raise_if_stopped()
            waiting.append(self._search_inside(start, min(n, start + batch)))
            count = sum(len(positions) for positions, _, _ in waiting)
            if count >= max(batch, n // 8) or (count and start + batch >= n):
                positions, *lists = (np.concatenate(field) for field in zip(*waiting, strict=True))
                waiting = []
                self._search_outside(positions, Neighbors(*lists))

    def search_for(self, positions: Longs) -> None:
        """For these points alone."""
        queries = build_tree(self.index.tree.points.take(positions, axis=0))
        found = self.index.nearest(queries, np.full(len(positions), np.inf), self.width + 1)
        self._search_outside(positions, Neighbors(*(field[:, 1:].copy() for field in found)))

    def _search_inside(self, start: int, stop: int) -> tuple[Longs, Floats2D, Ints2D]:
        """Returns the points whose ball leaves the tile, with their neighbours so far."""
        queries = build_tree(self.index.tree.points[start:stop])
        distances, targets = found = self.index.nearest(
            queries, np.full(stop - start, np.inf), self.width, start
        )
        asked, _ = reaching_out(self.job, self.tile, queries, distances[:, -1].copy())
        if len(asked) < stop - start:
            self.lists.set_inside(start, found)
        return start + asked, distances[asked], targets[asked]

    def _search_outside(self, positions: Longs, found: Neighbors) -> None:
        targets, rows, counts = found.targets.astype(np.int64), self.lists.rows, self.lists.counts
        ids = self.job.tiling.first_id(self.tile) + targets
        best = IdLists(found.distances, ids, rows[targets], counts[targets])
        queries = build_tree(self.index.tree.points.take(positions, axis=0))
        tiles = tiles_in_reach(self.job, self.tile, queries, best.distances[:, -1].copy())
        improve(self.job, tiles, queries, best)
        self.lists.set(positions, best)
