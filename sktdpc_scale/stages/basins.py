"""Basins: the sets of points that reach one peak by stepping to the nearest higher neighbour.

Reads the graph and parents. Writes each point's `level` and `basin`, and for each tile its share
of the table of basins and borders, from which `merging` builds the merge tree.
"""

import numpy as np

from sktdpc_scale.kernels import valleys
from sktdpc_scale.kernels.basins import BASINS, ID, levels, quantise, summarise
from sktdpc_scale.kernels.jit import Longs
from sktdpc_scale.kernels.parents import first_higher
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Merged
from sktdpc_scale.tiles import merging
from sktdpc_scale.tiles.forest import Forest
from sktdpc_scale.tiles.job import Job, Stage
from sktdpc_scale.tiles.neighbors import read_neighbors


def run(stage: Stage, _: Settings) -> Merged:
    forest = Forest(stage.folder.scratch, "uphill", stage.job.tiling.layout)
    peaks, exits = zip(*stage.each_tile("climb", _climb, forest), strict=True)
    firsts = np.cumsum([0, *peaks])
    rows = stage.each_tile("summarise", _summarise, forest.resolve(stage, list(exits)), firsts)
    return {"n_basins": int(firsts[-1]), "layout": merging.build_tree(stage, int(firsts[-1]), rows)}


def _climb(job: Job, tile: int, forest: Forest) -> tuple[int, int]:
    dimension = job.summary("graph")["dimension"]
    if job.tiling.sizes.sum() == job.summary("ingest")["weight"]:
        # With no copies the level rises with rho, so the shortcut has already taken these steps.
        level = levels(
            job["graph"].read("mass", tile), job["graph"].read("spread", tile), dimension
        )
        pointers = job["parents"].read("parent", tile)
        peaks = job["parents"].get(f"fallback/{tile}")["positions"]
    else:
        neighbors, halo = read_neighbors(job, tile)
        mass, spread, rho = (
            job.with_halo("graph", name, tile, halo) for name in ("mass", "spread", "rho")
        )
        level = levels(mass, spread, dimension)
        uphill = first_higher(neighbors, level, rho, job.with_halo("tile", "rows", tile, halo))
        pointers = np.concatenate([job.tiling.ids(tile), halo])[uphill]
        peaks = np.flatnonzero(uphill < 0)
    pointers[peaks] = ~(job.tiling.first_id(tile) + np.arange(len(peaks)))
    job["basins"].write("level", tile, quantise(level[: len(pointers)]), job.tiling.layout)
    return len(peaks), forest.plant(tile, pointers)


def _summarise(job: Job, tile: int, forest: Forest, firsts: Longs) -> int:
    neighbors, halo = read_neighbors(job, tile)
    owner, number = np.divmod(
        np.concatenate([forest.ends(tile), forest.ends_at(halo)]), job.tiling.layout.slot
    )
    basins = firsts[owner] + number
    job["basins"].write("basin", tile, basins[: len(neighbors)], job.tiling.layout)
    level, rows = (
        job.with_halo("basins", "level", tile, halo),
        job.with_halo("tile", "rows", tile, halo),
    )
    reach = valleys.border_reach(neighbors.shape[1])
    table = summarise(neighbors, reach, basins, level, job["graph"].read("flatness", tile), rows)
    # A basin is counted by the tile that holds its peak.
    table.groups[:, BASINS] = (table.groups[:, ID] >= firsts[tile]) & (
        table.groups[:, ID] < firsts[tile + 1]
    )
    return merging.leave_share(job, tile, table)
