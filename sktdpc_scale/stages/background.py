"""Background: which points `noise=True` leaves out. It is the same for every cut.

Reads the levels and the merge tree. Each cluster of the default cut gets a floor from
`noise_floor`. Writes each point's `floor`, and `noise`, which is 1 under that floor and for points
far from all else.
"""

import numpy as np

from sktdpc_scale.autorule import network, noise_floor
from sktdpc_scale.autorule.noise_floor import ALL_NOISE, CLUSTER, NO_FLOOR
from sktdpc_scale.autorule.parameters import FEWEST_ROWS
from sktdpc_scale.autorule.small_groups import FOLLOWER, MEMBER
from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling.job import Job, Stage

_ROWS = noise_floor.POINTS + 1


def run(stage: Stage, _: Settings) -> Empty:
    cluster_roots.cut_tree(stage, 1.0, stage.folder.scratch)
    stage.each_tile("cells", _cells)
    stage.map("floors", _floors, [()])
    stage.each_tile("mark", _mark)
    return {}


def _cells(job: Job, tile: int) -> None:
    scratch, counts = job["background"].scratch, job.counts(tile)
    bins = noise_floor.bins(derived.level(job, tile), job.summary("graph")["dimension"])
    cells = np.column_stack([scratch.read("root", tile), bins, np.ones_like(counts), counts])
    # The levels in the basin of a far group say nothing of its density.
    is_plain = job["basins"].read("apart", tile) == 0
    scratch.put(f"cells/{tile}", {"cells": noise_floor.pooled(cells[is_plain])})


def _floors(job: Job) -> None:
    scratch, graph = job["background"].scratch, job.summary("graph")
    shares = [share["cells"] for share in job.left_by_tiles(scratch, "cells")]
    cells = noise_floor.pooled(np.concatenate(shares))
    roots, numbers = np.unique(cells[:, CLUSTER], return_inverse=True)
    floors = np.full(len(roots), NO_FLOOR)
    levels_differ = job.tiling.sizes.sum() > graph["width"] + 1
    if len(cells) and levels_differ:
        floors = noise_floor.floors(
            cells, noise_floor.Shape(graph["width"], graph["dimension"]), network.load("noise")
        )
    if job.summary("basins")["n_basins"] > 1 and job.summary("ingest")["weight"] > FEWEST_ROWS:
        floors[np.bincount(numbers, cells[:, _ROWS], len(roots)) < FEWEST_ROWS] = ALL_NOISE
    seen = (np.unique(share[:, CLUSTER]) for share in shares)
    scratch.put(
        "floors", *({"roots": own, "floors": floors[np.searchsorted(roots, own)]} for own in seen)
    )


def _mark(job: Job, tile: int) -> None:
    folder, basins = job["background"], job["basins"]
    own, roles = folder.scratch.get("floors", tile), basins.read("apart", tile)
    floors = np.append(own["floors"], NO_FLOOR)[
        np.searchsorted(own["roots"], folder.scratch.read("root", tile))
    ]
    level, smooth = derived.level(job, tile), basins.read("smooth", tile)
    noise = noise_floor.is_noise(level, smooth, floors, job.summary("graph")["dimension"])
    noise = (noise | (roles == FOLLOWER)) & (roles != MEMBER)
    folder.write("noise", tile, noise.astype(np.int8), job.tiling.layout)
    folder.write("floor", tile, floors.astype(np.int32), job.tiling.layout.coarse)
