"""A tile's lists of neighbours: while they are being found, and as they are stored.

In a list, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import functools
from typing import NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.geometry.metric import between
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs, Longs2D
from sktdpc_scale.search import list_codes
from sktdpc_scale.search.density import measure, no_density
from sktdpc_scale.search.neighbors import IdLists, Neighbors
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.tiling.job import Job

_READ_VALUES = 1 << 20
_MOST_HELD_BYTES = 1 << 28
SMALLEST_DISTANCE = 1e-140  # Below this, squares lose digits and then become zero.


class Graph(NamedTuple):
    """A tile's lists."""

    neighbors: Ints2D
    halo: Longs
    halo_rows: Longs

    def rows(self, job: Job, tile: int) -> Longs:
        """Of the tile's points, and then of its halo."""
        return job["tile"].read_before("rows", tile, self.halo_rows.astype(np.int64))

    def ids(self, job: Job, tile: int) -> Longs:
        first, n = job.tiling.first_id(tile), job.tiling.sizes[tile]
        ids = np.arange(first, first + n + len(self.halo))
        ids[n:] = self.halo
        return ids


def worth_holding(n_points: int, width: int) -> int:
    """The bytes of lists that are held as they are, and not decoded by three later tasks.

    For large ones, fresh memory costs as much as that saves.
    """
    size = 4 * n_points * width
    return size * (size <= _MOST_HELD_BYTES)


def write_graph(job: Job, tile: int, graph: Graph, coded: bool) -> None:
    folder, layout, (n, width) = job["graph"], job.tiling.layout, graph.neighbors.shape
    record = {"ids": graph.halo, "rows": graph.halo_rows}
    if coded:
        links, record["runs"], record["strays"] = list_codes.encode(
            graph.neighbors, n + len(graph.halo)
        )
        is_held = worth_holding(int(job.tiling.sizes.sum()), width) > 0
        is_held = is_held and folder.hold("lists", tile, graph.neighbors, layout)
        write = folder.write_out if is_held else folder.write
        write("codes", tile, links.reshape(n, width), layout, np.uint8)
    elif width:
        folder.write("neighbors", tile, graph.neighbors, layout)
    folder.put(f"halo/{tile}", record, squeeze=True)


def read_graph(job: Job, tile: int) -> Graph:
    folder, width = job["graph"], job.summary("graph")["width"]
    record, neighbors = folder.get(f"halo/{tile}"), np.empty((1, 0), np.int32)
    if (held := folder.held("lists", tile, ndim=2)) is not None:
        neighbors = held
    elif "runs" in record:
        links = folder.read("codes", tile, ndim=2).reshape(-1)
        neighbors = list_codes.decode(
            list_codes.CodedLists(links, record["runs"], record["strays"]), width
        )
    elif width:
        neighbors = folder.read("neighbors", tile, ndim=2)
    rows = earlier_formats.filled(record, "rows", lambda: job.at("tile", "rows", record["ids"]))
    return Graph(neighbors, record["ids"], rows)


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


def check_apart(distances: Floats2D, rows: Longs) -> None:
    if distances.size and (close := distances[:, 0] < SMALLEST_DISTANCE).any():
        raise InputError(
            f"Row {rows[close.argmax()]} differs from another by less than "
            f"{SMALLEST_DISTANCE:g}, where distances underflow. Scale the values up, as "
            "--scale=minmax does, or round them."
        )


class Lists:
    """The lists that are being found, and the density that they give."""

    def __init__(self, job: Job, tile: int, k: int, width: int, has_distances: bool) -> None:
        self.tile, self.k, self.width, self.first = tile, k, width, job.tiling.first_id(tile)
        self.rows, self.counts = job["tile"].look("rows", tile), job.counts(tile)
        self.is_single, self.is_view = job.is_single, job.is_view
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

    def set(self, positions: Longs, best: IdLists) -> None:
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
        if not self.is_view:  # There two points may meet by chance.
            check_apart(found.distances, self.rows[positions])
        measure(found, counts, positions, self.counts, self.k, self.is_single, self.density)
        if self.distances is not None:
            self.distances[positions] = found.distances
