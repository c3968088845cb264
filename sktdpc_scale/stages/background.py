"""Background: which points `noise=True` leaves out. It is the same for every cut.

Reads the heights and the merge tree. Each cluster of the default cut gets a floor from
`noise_floor`. Writes each point's `floor`, and `noise`, which is 1 under that floor and for points
far from all else.
"""

from collections.abc import Iterator

import numpy as np

from sktdpc_scale.autorule import network, noise_floor
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.histograms import CLUSTER, ROWS, Shapes, pooled
from sktdpc_scale.autorule.islets import FOLLOWER, MEMBER
from sktdpc_scale.autorule.noise_floor import NO_FLOOR
from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Layout, Record
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pooling import Shares, end_to_end, left_by


def run(stage: Stage, _: Settings) -> Empty:
    cluster_roots.cut_tree(stage, 1.0, stage.folder.scratch)
    stage.each_tile("cells", _cells)
    stage.map("floors", _floors, [(left_by(stage, "cells", pool=_pooled_cells),)])
    stage.each_tile("mark", _mark)
    return {}


def _cases(job: Job) -> Cases:
    """With the dimension that the heights have."""
    cases, view = Cases.of(job), job.summary("basins").get("view")
    return cases._replace(dimension=np.ravel(view["dimension"])) if view else cases


def _cells(job: Job, tile: int) -> None:
    scratch, cases = job["background"].scratch, _cases(job)
    heights = derived.height(job, tile), job["basins"].read("smooth", tile)
    bins = noise_floor.bins(*heights, cases.each_point(cases.dimension))
    roots = scratch.read("root", tile)
    # The heights in the basin of an islet say nothing of its density.
    is_plain = job["basins"].read("apart", tile) == 0
    cells, _ = pooled(np.column_stack([roots, bins, job.counts(tile)])[is_plain])
    firsts = np.minimum.reduceat(roots, cases.starts(len(roots))[:-1])  # Roots rise with the cases.
    scratch.put(f"cells/{tile}", {"cells": cells, "firsts": firsts[1:]})


def _pooled_cells(shares: Iterator[Record]) -> Record:
    joined = end_to_end(shares)
    return joined | {"cells": pooled(joined["cells"])[0]}


def _floors(job: Job, shares: Shares) -> None:
    cells, firsts = shares.pooled().values()
    roots = np.unique(cells[:, CLUSTER])
    owners = np.searchsorted(firsts, roots, "right")
    shapes = Shapes(job.summary("graph")["width"], *_cases(job))
    if (shared := job.summary("basins").get("shared")) is not None:
        cells[:, ROWS] = -(
            -cells[:, ROWS] // shared[owners[np.searchsorted(roots, cells[:, CLUSTER])]]
        )
        shapes = shapes._replace(n_rows=np.maximum(shapes.n_rows // shared, shapes.n_points))
    prominence = job["basins"].take("prominence", roots, Layout(*job.summary("basins")["layout"]))
    floors = noise_floor.floors(cells, owners, prominence, shapes, network.load("noise"))
    job["background"].scratch.put("floors", {"roots": roots, "floors": floors})


def _mark(job: Job, tile: int) -> None:
    folder, basins = job["background"], job["basins"]
    own, roles = folder.scratch.get("floors"), basins.read("apart", tile)
    roots, codes = distinct(folder.scratch.read("root", tile))
    at = np.where(np.isin(roots, own["roots"]), np.searchsorted(own["roots"], roots), -1)
    floors = np.append(own["floors"], NO_FLOOR)[at][codes]
    height, smooth = derived.height(job, tile), basins.read("smooth", tile)
    cases = _cases(job)
    noise = noise_floor.is_noise(height, smooth, floors, cases.each_point(cases.dimension))
    noise = (noise | (roles == FOLLOWER)) & (roles != MEMBER)
    folder.write("noise", tile, noise.astype(np.int8), job.tiling.layout)
    folder.write("floor", tile, floors.astype(np.int32), job.tiling.layout.coarse)
