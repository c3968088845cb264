"""The exact neighbours of a tile's points."""

import numpy as np

from sktdpc_scale.kernels.index import Index
from sktdpc_scale.kernels.jit import Floats2D, Ints2D, Longs
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.neighbors import Merged, Neighbors
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.store import activity
from sktdpc_scale.tiles import search
from sktdpc_scale.tiles.job import Job
from sktdpc_scale.tiles.lists import Lists

_BATCH_DISTANCES = 1 << 18  # So that a batch stays in the cache.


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
        asked, _ = search.reaching_out(self.job, self.tile, queries, distances[:, -1].copy())
        if len(asked) < stop - start:
            self.lists.set_inside(start, found)
        return start + asked, distances[asked], targets[asked]

    def _search_outside(self, positions: Longs, found: Neighbors) -> None:
        targets, rows, counts = found.targets.astype(np.int64), self.lists.rows, self.lists.counts
        ids = self.job.tiling.first_id(self.tile) + targets
        best = Merged(found.distances, ids, rows[targets], counts[targets])
        queries = build_tree(self.index.tree.points.take(positions, axis=0))
        tiles = search.tiles_in_reach(self.job, self.tile, queries, best.distances[:, -1].copy())
        search.improve(self.job, tiles, queries, best)
        self.lists.set(positions, best)
