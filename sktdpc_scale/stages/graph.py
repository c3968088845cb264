"""Graph: each point's k nearest other points, and the density that follows from them.

Reads a tile, and the chunks of others that its points' balls reach. Writes `neighbors`, `rho`,
`radius`, `spread` and `mass`. Density is measured here because the distances are not kept.

In `neighbors`, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.kernels.density import UNIT, Density, measure, no_density
from sktdpc_scale.kernels.index import Index
from sktdpc_scale.kernels.jit import Floats2D, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.lanes import WIDTH
from sktdpc_scale.kernels.neighbors import Merged, Neighbors
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.stages import search
from sktdpc_scale.stages.job import Job, Stage
from sktdpc_scale.storage import activity
from sktdpc_scale.storage.folder import Record

SMALLEST_DISTANCE = 1e-140  # Below this, squares lose digits and then become zero.
_BATCH_DISTANCES = 1 << 17  # So that a batch stays in the cache.


def run(stage: Stage, k: int) -> Record:
    n_points = int(stage.job.tiling.sizes.sum())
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
        "unevenness": sum(tile["unevenness"] for tile in tiles) / n_points / UNIT,
    }


def read(job: Job, tile: int) -> tuple[Ints2D, Longs]:
    """A tile's neighbours and its halo."""
    halo = job["graph"].get(f"halo/{tile}")["ids"]
    if not job.summary("graph")["width"]:
        return np.empty((1, 0), np.int32), halo
    return job["graph"].read("neighbors", tile, ndim=2), halo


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
        "unevenness": int(density.unevenness.sum()),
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
        points = self.index.tree.points
        batch = max(
            WIDTH, _BATCH_DISTANCES // max(self.width, points.shape[1] // 4) // WIDTH * WIDTH
        )
        single = (
            np.ones((min(batch, self.n), self.width), np.int64) if self.counts.max() == 1 else None
        )
        waiting: list[tuple[Longs, Neighbors]] = []
        for start in range(0, self.n, batch):
            activity.raise_if_stopped()
            queries = build_tree(points[start : start + batch])
            positions = np.arange(start, start + len(queries.points))
            found = self.index.nearest(queries, np.full(len(positions), np.inf), self.width, start)
            self.neighbors[start : start + batch] = found.targets
            asked, _ = search.reaching_out(
                self.job, self.tile, queries, found.distances[:, -1].copy()
            )
            if len(asked) < len(positions):
                counts = self.counts.take(found.targets) if single is None else single
                self._measure(found.distances, counts, positions)
            if len(asked):
                waiting.append((start + asked, Neighbors(*(field[asked] for field in found))))
            if waiting and (
                sum(len(w[0]) for w in waiting) >= max(batch, self.n // 8)
                or start + batch >= self.n
            ):
                lists = (
                    np.concatenate(field) for field in zip(*(w[1] for w in waiting), strict=True)
                )
                self._search_outside(np.concatenate([w[0] for w in waiting]), Neighbors(*lists))
                waiting = []

    def _search_outside(self, positions: Longs, found: Neighbors) -> None:
        first = self.job.tiling.first_id(self.tile)
        targets = found.targets.astype(np.int64)
        best = Merged(
            found.distances, first + targets, self.index.rows[targets], self.counts[targets]
        )
        queries = build_tree(self.index.tree.points.take(positions, axis=0))
        tiles = search.tiles_in_reach(self.job, self.tile, queries, best.distances[:, -1].copy())
        search.improve(self.job, tiles, queries, best)
        self._measure(best.distances, best.counts, positions)
        targets = best.ids - first
        outside = (targets < 0) | (targets >= self.n)
        ids, places = np.unique(best.ids[outside], return_inverse=True)
        targets[outside] = self.n + sum(map(len, self.halo)) + places
        self.halo.append(ids)
        self.neighbors[positions] = targets

    def _measure(self, distances: Floats2D, counts: Longs2D, positions: Longs) -> None:
        if (close := distances[:, 0] < SMALLEST_DISTANCE).any():
            raise InputError(
                f"Row {self.index.rows[positions[close.argmax()]]} differs from another by less than "
                f"{SMALLEST_DISTANCE:g}, where distances underflow. Scale the values up, as "
                "--scale minmax does, or round them."
            )
        measure(distances, counts, positions, self.counts, self.k, self.density)
