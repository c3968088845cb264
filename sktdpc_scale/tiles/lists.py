"""A tile's lists of neighbours while they are being found, and the density that they give."""

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.kernels.density import measure, no_density
from sktdpc_scale.kernels.jit import Longs
from sktdpc_scale.kernels.neighbors import Merged, Neighbors
from sktdpc_scale.tiles.job import Job
from sktdpc_scale.tiles.neighbors import Graph

SMALLEST_DISTANCE = 1e-140  # Below this, squares lose digits and then become zero.


class Lists:
    """In the form that `tiles.neighbors` reads."""

    def __init__(self, job: Job, tile: int, k: int, width: int, has_distances: bool) -> None:
        self.tile, self.k, self.width, self.first = tile, k, width, job.tiling.first_id(tile)
        self.rows, self.counts = job["tile"].read("rows", tile), job.counts(tile)
        self.is_single = job.is_single
        self.n = len(self.rows)
        self.neighbors = np.empty((self.n, width), np.int32)
        self.distances = np.empty((self.n, width)) if has_distances else None
        self.density = no_density(self.n)
        self.halo, self.halo_rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]

    def set_inside(self, start: int, found: Neighbors) -> None:
        """For the points from `start`, whose neighbours are positions in the tile."""
        stop = start + len(found.targets)
        self.neighbors[start:stop] = found.targets
        self._measure(found, self.counts, np.arange(start, stop))

    def set(self, positions: Longs, best: Merged) -> None:
        flat = np.arange(best.counts.size, dtype=np.int32).reshape(best.counts.shape)
        self._measure(Neighbors(best.distances, flat), best.counts.ravel(), positions)
        targets = best.ids - self.first
        outside = (targets < 0) | (targets >= self.n)
        ids, firsts, places = np.unique(best.ids[outside], return_index=True, return_inverse=True)
        targets[outside] = self.n + sum(map(len, self.halo)) + places
        self.halo.append(ids)
        self.halo_rows.append(best.rows[outside][firsts])
        self.neighbors[positions] = targets

    def graph(self) -> Graph:
        return Graph(self.neighbors, np.concatenate(self.halo), np.concatenate(self.halo_rows))

    def _measure(self, found: Neighbors, counts: Longs, positions: Longs) -> None:
        if (close := found.distances[:, 0] < SMALLEST_DISTANCE).any():
            raise InputError(
                f"Row {self.rows[positions[close.argmax()]]} differs from another by less than "
                f"{SMALLEST_DISTANCE:g}, where distances underflow. Scale the values up, as "
                "--scale minmax does, or round them."
            )
        measure(found, counts, positions, self.counts, self.k, self.is_single, self.density)
        if self.distances is not None:
            self.distances[positions] = found.distances
