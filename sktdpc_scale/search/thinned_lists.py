"""The lists of a thinned job, from the stored lists of the whole one."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.search.neighbors import IdLists
from sktdpc_scale.search.stored_lists import read_graph
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.thinning import source


class ThinnedLists(NamedTuple):
    """It takes the place of a given graph."""

    whole: Job
    sources: list[int]  # The whole job's tile for each of the thinned one.

    @property
    def is_alone(self) -> bool:
        return not self.whole.has_vectors

    def deal(self, stage: Stage) -> None:
        numbers = {tile: number for number, tile in enumerate(self.sources)}
        stage.map(
            "ids", _new_ids, [(self.whole, t, numbers.get(t)) for t in self.whole.tiling.tiles]
        )

    def read(self, job: Job, tile: int, width: int) -> tuple[IdLists, Floats]:
        """A short list is padded with inf and -1. Also gives how far each list went before."""
        whole, old, at = self.whole, self.sources[tile], source(job, tile)
        graph, scratch = read_graph(whole, old), job["graph"].scratch
        ids = np.append(scratch.read("id", old), scratch.take("id", graph.halo, job.tiling.layout))
        counts = np.full(len(ids), -1)
        counts[ids >= 0] = job.counts_at(ids[ids >= 0])
        links, distances = graph.neighbors[at], whole["graph"].read("distances", old, ndim=2)[at]
        is_gone = (ids[links] < 0) | (links == at[:, None])  # An empty list holds its own point.
        order = np.argsort(is_gone, axis=1, kind="stable")[:, :width]
        links, kept, is_gone = (
            np.take_along_axis(a, order, 1) for a in (links, distances, is_gone)
        )
        rest = (
            np.where(is_gone, -1, each[links]) for each in (ids, graph.rows(whole, old), counts)
        )
        return IdLists(np.where(is_gone, np.inf, kept), *rest), distances[:, -1]


def _new_ids(job: Job, whole: Job, old: int, tile: int | None) -> None:
    ids = np.full(whole.tiling.sizes[old], -1)
    if tile is not None:
        ids[source(job, tile)] = job.tiling.ids(tile)
    job["graph"].scratch.write("id", old, ids, job.tiling.layout)
