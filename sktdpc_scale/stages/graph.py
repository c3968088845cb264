"""Graph: each point's k nearest other points, and the density that follows from them.

Reads a tile, and the chunks of others that its points' balls reach. Writes `neighbors`, `rho`,
`radius`, `spread` and `mass`. Density is measured here because the distances are not kept.
"""

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.kernels.density import UNIT, Density, measure, no_density
from sktdpc_scale.kernels.index import Index
from sktdpc_scale.kernels.jit import Floats2D, Ints2D, Longs
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.neighbors import Merged, Neighbors
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Graphed
from sktdpc_scale.tiles import search
from sktdpc_scale.tiles.job import Job, Stage

SMALLEST_DISTANCE = 1e-140  # Below this, squares lose digits and then become zero.
_BATCH_DISTANCES = 1 << 17  # So that a batch stays in the cache.


def run(stage: Stage, settings: Settings) -> Graphed:
    k, n_points = settings.n_neighbors, int(stage.job.tiling.sizes.sum())
    width = min(k, n_points - 1)
    tiles = stage.each_tile("tile", _tile, k, width)
    peaks = np.array([tile["rho"] for tile in tiles])
    flatness = sum(tile["flatness"] for tile in tiles) / n_points / UNIT
    return {
        "k": k,
        "width": width,
        "peaks": peaks,
        "densest": min(tiles, key=lambda tile: (-tile["rho"], tile["row"]))["id"],
        # The maximum-likelihood estimate of the intrinsic dimension.
        "dimension": float(np.clip(1 / max(flatness, 1e-9), 1, 2 * len(stage.job.metric.period))),
    }


def _tile(job: Job, tile: int, k: int, width: int) -> Record:
    folder, layout = job["graph"], job.tiling.layout
    finder = _TileSearch(job, tile, k, width)
    if width:
        finder.run()
        folder.write("neighbors", tile, finder.neighbors, layout)
    density, rows = finder.density, finder.index.rows
    folder.put(f"halo/{tile}", {"ids": np.concatenate(finder.halo)})
    for name in ("rho", "radius", "spread", "mass", "flatness"):
        folder.write(name, tile, getattr(density, name), layout)
    tied = np.flatnonzero(density.rho == density.rho.max())
    peak = int(tied[rows[tied].argmin()])
    return {
        "rho": float(density.rho[peak]),
        "row": int(rows[peak]),
        "id": job.tiling.first_id(tile) + peak,
        "flatness": int(density.flatness.sum()),
    }


class _TileSearch:
    """Searches the tile itself first. Only points whose ball then leaves it wait for the others."""

    def __init__(self, job: Job, tile: int, k: int, width: int) -> None:
        self.job, self.tile, self.k, self.width = job, tile, k, width
        self.counts = job["tile"].read("counts", tile)
        self.index = Index(job.metric, job.points(tile), job["tile"].read("rows", tile), job.index)
        self.n = len(self.counts)
        self.neighbors = np.empty((self.n, width), np.int32)
        self.density: Density = no_density(self.n)
        self.halo = [np.empty(0, np.int64)]

    def run(self) -> None:
        columns = self.index.tree.points.shape[1]
        batch = WIDTH * max(1, _BATCH_DISTANCES // max(self.width, columns // 4) // WIDTH)
        waiting: list[tuple[Longs, Floats2D, Ints2D]] = []
        for start in range(0, self.n, batch):
            activity.raise_if_stopped()
            waiting.append(self._search_inside(start, min(self.n, start + batch)))
            count = sum(len(positions) for positions, _, _ in waiting)
            if count >= max(batch, self.n // 8) or (count and start + batch >= self.n):
                positions, *lists = (np.concatenate(field) for field in zip(*waiting, strict=True))
                waiting = []
                self._search_outside(positions, Neighbors(*lists))

    def _search_inside(self, start: int, stop: int) -> tuple[Longs, Floats2D, Ints2D]:
        """Returns the points whose ball leaves the tile, with their neighbours so far."""
        queries = build_tree(self.index.tree.points[start:stop])
        distances, targets = self.index.nearest(
            queries, np.full(stop - start, np.inf), self.width, start
        )
        self.neighbors[start:stop] = targets
        asked, _ = search.reaching_out(self.job, self.tile, queries, distances[:, -1].copy())
        if len(asked) < stop - start:
            self._measure(distances, targets, self.counts, np.arange(start, stop))
        return start + asked, distances[asked], targets[asked]

    def _search_outside(self, positions: Longs, found: Neighbors) -> None:
        first = self.job.tiling.first_id(self.tile)
        targets = found.targets.astype(np.int64)
        best = Merged(
            found.distances, first + targets, self.index.rows[targets], self.counts[targets]
        )
        queries = build_tree(self.index.tree.points.take(positions, axis=0))
        tiles = search.tiles_in_reach(self.job, self.tile, queries, best.distances[:, -1].copy())
        search.improve(self.job, tiles, queries, best)
        flat = np.arange(best.counts.size, dtype=np.int32).reshape(best.counts.shape)
        self._measure(best.distances, flat, best.counts.ravel(), positions)
        targets = best.ids - first
        outside = (targets < 0) | (targets >= self.n)
        ids, places = np.unique(best.ids[outside], return_inverse=True)
        targets[outside] = self.n + sum(map(len, self.halo)) + places
        self.halo.append(ids)
        self.neighbors[positions] = targets

    def _measure(
        self, distances: Floats2D, targets: Ints2D, counts: Longs, positions: Longs
    ) -> None:
        if (close := distances[:, 0] < SMALLEST_DISTANCE).any():
            raise InputError(
                f"Row {self.index.rows[positions[close.argmax()]]} differs from another by less "
                "than "
                f"{SMALLEST_DISTANCE:g}, where distances underflow. Scale the values up, as "
                "--scale minmax does, or round them."
            )
        measure(Neighbors(distances, targets), counts, positions, self.counts, self.k, self.density)
