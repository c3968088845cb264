"""Reading the graph.

In a list, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import functools
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import codes
from sktdpc_scale.kernels.jit import Floats, Floats2D, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.metric import between
from sktdpc_scale.tiles.job import Job

_READ_VALUES = 1 << 20


class Graph(NamedTuple):
    """A tile's lists."""

    neighbors: Ints2D
    halo: Longs
    halo_rows: Longs | None = None  # Not in version 1.

    def rows(self, job: Job, tile: int) -> Longs:
        """Of the tile's points, and then of its halo."""
        if self.halo_rows is None:
            return job.with_halo("tile", "rows", tile, self.halo)
        return np.concatenate([job["tile"].read("rows", tile), self.halo_rows])

    def ids(self, job: Job, tile: int) -> Longs:
        first, n = job.tiling.first_id(tile), job.tiling.sizes[tile]
        ids = np.arange(first, first + n + len(self.halo))
        ids[n:] = self.halo
        return ids


def write_graph(job: Job, tile: int, graph: Graph, coded: bool) -> None:
    folder, layout, (n, width) = job["graph"], job.tiling.layout, graph.neighbors.shape
    record = {"ids": graph.halo, "rows": graph.halo_rows}
    if coded:
        links, record["runs"], record["strays"] = codes.encode(graph.neighbors, n + len(graph.halo))
        folder.write("codes", tile, links.reshape(n, width), layout, np.uint8)
    elif width:
        folder.write("neighbors", tile, graph.neighbors, layout)
    folder.put(f"halo/{tile}", record, squeeze=True)


def read_graph(job: Job, tile: int) -> Graph:
    folder, width = job["graph"], job.summary("graph")["width"]
    record, neighbors = folder.get(f"halo/{tile}"), np.empty((1, 0), np.int32)
    if "runs" in record:
        links = folder.read("codes", tile, ndim=2).reshape(-1)
        neighbors = codes.decode(codes.Coded(links, record["runs"], record["strays"]), width)
    elif width:
        neighbors = folder.read("neighbors", tile, ndim=2)
    return Graph(neighbors, record["ids"], record.get("rows"))


def read_neighbors(job: Job, tile: int) -> tuple[Ints2D, Longs]:
    """A tile's neighbours and its halo."""
    return read_graph(job, tile)[:2]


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
        return self.to(positions.repeat(ids.shape[1]), ids.ravel()).reshape(ids.shape)

    def to(self, sources: Longs, ids: Longs) -> Floats:
        """Measured from each of some positions to an id."""
        job, points = self.job, self.points
        targets = ids - job.tiling.first_id(self.tile)
        outside = np.flatnonzero((targets < 0) | (targets >= len(points)))
        targets[outside] = 0
        out = between(job.metric, points, sources, points, targets)
        out[outside] = measure_to(job, points, sources[outside], ids[outside])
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
