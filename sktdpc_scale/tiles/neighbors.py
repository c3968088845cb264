"""Reading the graph.

In `neighbors`, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import functools

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Floats2D, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.metric import between
from sktdpc_scale.tiles.job import Job

_READ_VALUES = 1 << 20


def read_neighbors(job: Job, tile: int) -> tuple[Ints2D, Longs]:
    """A tile's neighbours and its halo."""
    halo = job["graph"].get(f"halo/{tile}")["ids"]
    if not job.summary("graph")["width"]:
        return np.empty((1, 0), np.int32), halo
    return job["graph"].read("neighbors", tile, ndim=2), halo


class Lengths:
    """The distances in a tile's lists: as they were stored, or else measured again."""

    def __init__(self, job: Job, tile: int) -> None:
        self.job, self.tile = job, tile
        self.are_stored = job.summary("graph").get("has_distances", False)

    @functools.cached_property
    def points(self) -> Floats2D:
        return self.job.points(self.tile)

    @functools.cached_property
    def stored(self) -> Floats2D:
        return self.job["graph"].read("distances", self.tile, ndim=2)

    def of(self, positions: Longs, ids: Longs2D) -> Floats2D:
        """From some points to their first few neighbours, which have these ids."""
        if self.are_stored and ids.size:
            return self.stored[positions, : ids.shape[1]]
        job, points, out = self.job, self.points, np.empty(ids.shape)
        sources, flat = positions.repeat(ids.shape[1]), out.reshape(-1)
        targets = ids.ravel() - job.tiling.first_id(self.tile)
        inside = (targets >= 0) & (targets < len(points))
        flat[inside] = between(job.metric, points, sources[inside], points, targets[inside])
        flat[~inside] = measure_to(job, points, sources[~inside], ids.ravel()[~inside])
        return out


def measure_to(job: Job, points: Floats2D, sources: Longs, ids: Longs) -> Floats:
    """From each of points[sources] to the point at an id. Those are read a few at a time."""
    order, out = np.argsort(ids), np.empty(len(ids))
    distinct, numbers = np.unique(ids[order], return_inverse=True)
    step = max(32, _READ_VALUES // points.shape[1])
    for start in range(0, len(distinct), step):
        span = slice(*np.searchsorted(numbers, [start, start + step]))
        targets, at = job.points_at(distinct[start : start + step]), order[span]
        out[at] = between(job.metric, points, sources[at], targets, numbers[span] - start)
    return out
