"""A tile's small groups, in batches that have one k and lists of one width."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting.in_memory import Fitted
from sktdpc_scale.cutting.tallies import Peaks
from sktdpc_scale.jit.compile import Ints2D, Longs
from sktdpc_scale.search.in_memory import Packed
from sktdpc_scale.store.folder import Array, positions_of
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job

BATCH_LINKS = 1 << 20


def in_batches(ks: Longs, widths: Longs, sizes: Longs) -> Iterator[tuple[Longs, int, int]]:
    """The places of each batch's groups, with their k and the width of their lists."""
    for _, alike in positions_of(ks << 32 | widths):
        k, width = int(ks[alike[0]]), int(widths[alike[0]])
        for _, some in positions_of(sizes[alike].cumsum() * max(16, width) // BATCH_LINKS):
            yield alike[some], k, width


class GroupBatch(NamedTuple):
    number: int
    members: Longs  # Places among the tile's groups.
    at: Longs  # The positions of its points in the tile.
    starts: Longs  # Of its groups among those, and the end.
    k: int
    width: int

    @property
    def cases(self) -> Longs:
        """Of each point."""
        return np.arange(len(self.members)).repeat(np.diff(self.starts))


class GroupTile:
    """Reads each of a tile's arrays once, and writes those that its batches have filled."""

    def __init__(self, job: Job, number: int, k: int | None = None) -> None:
        self.job, self.number, self.members = job, number, groups.members(job, number)
        self.k = job.summary("graph")["k"] if k is None else k
        self.first_id, self.size = job.tiling.first_id(number), int(job.tiling.sizes[number])
        self.read = functools.cache(lambda stage, name: job[stage].read(name, number))
        self.filled: dict[str, Array] = {}

    @functools.cached_property
    def points(self) -> Array:
        return self.job.points(self.number)

    def batches(self) -> Iterator[GroupBatch]:
        sizes = self.members.sizes
        for number, (own, k, width) in enumerate(in_batches(*self.members.lists(self.k), sizes)):
            starts = np.append(0, sizes[own].cumsum())
            shifts = (self.members.starts[own] - starts[:-1]).repeat(sizes[own])
            yield GroupBatch(number, own, np.arange(starts[-1]) + shifts, starts, k, width)

    def packed(self, batch: GroupBatch) -> Packed:
        at, job = batch.at, self.job
        ranks, counts = (self.read("tile", name)[at] for name in ("ranks", "counts"))
        masses = self.read("tile", "masses")[at] if job.has_masses else None
        points = self.points.take(at, axis=0)
        return Packed(job.metric, points, ranks, counts, batch.starts, batch.k, masses)

    def neighbors(self, batch: GroupBatch) -> Ints2D:
        """As positions in the batch. They are stored as positions in their group."""
        lists = self.job["graph"].get(f"lists/{self.number}", 1 + batch.number)["neighbors"]
        return lists + batch.starts[batch.cases, None].astype(np.int32)

    def fitted(self, batch: GroupBatch) -> Fitted:
        at, ids = batch.at, np.arange(len(batch.at))
        counts, ranks = (self.read("tile", name)[at] for name in ("counts", "ranks"))
        rho, spread = (self.read("graph", name)[at] for name in ("rho", "spread"))
        parent, delta = (self.read("parents", name)[at] for name in ("parent", "delta"))
        parent = np.where(parent < 0, -1, parent - self.first_id - at + ids)
        return Fitted(Peaks(counts, rho, ranks, ids), batch.cases, parent, delta, spread)

    def fill(self, batch: GroupBatch, **arrays: Array) -> None:
        for name, array in arrays.items():
            if name not in self.filled:
                self.filled[name] = np.empty(self.size, array.dtype)
            self.filled[name][batch.at] = array


def write(job: Job, stage: str, tile: int, arrays: dict[str, Array]) -> None:
    for name, array in arrays.items():
        job[stage].write(name, tile, array, job.tiling.layout)
