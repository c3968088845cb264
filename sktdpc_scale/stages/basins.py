"""Basins: the sets of points that reach one peak by stepping to a near, higher point.

Reads the graph and parents. Writes each point's `level`, `smooth`, `basin` and `apart`, and for
each tile its share of the table of basins and borders, from which `merging` builds the tree.
"""

import numpy as np

from sktdpc_scale.kernels.apart import FOLLOWER, MEMBER
from sktdpc_scale.kernels.basins import BASINS, ID, A, B, Table, Terrain, summarise
from sktdpc_scale.kernels.evidence import Context
from sktdpc_scale.kernels.jit import Longs
from sktdpc_scale.kernels.levels import (
    MANY_DIMENSIONS,
    SQUARE_UNIT,
    are_peaks,
    follows_parents,
    levels,
    near_neighbors,
    quantise,
    smoothed,
    squares,
)
from sktdpc_scale.kernels.parents import first_higher
from sktdpc_scale.kernels.partition import distinct
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.store.schema import Merged
from sktdpc_scale.tiles import apart, clusters, merging, votes
from sktdpc_scale.tiles.forest import Forest
from sktdpc_scale.tiles.job import Job, Stage
from sktdpc_scale.tiles.neighbors import read_neighbors


def run(stage: Stage, _: Settings) -> Merged:
    job, graph = stage.job, stage.job.summary("graph")
    densest, n_points = np.array([graph["densest"]]), int(job.tiling.sizes.sum())
    top = levels(
        job.at("graph", "mass", densest), job.at("graph", "spread", densest), graph["dimension"]
    )
    top += np.log(job.at("graph", "load", densest)) if job.has_masses else 0
    level, roughness, squared = map(
        sum, zip(*stage.each_tile("survey", _survey, float(top[0])), strict=True)
    )
    forest = Forest(stage.folder.scratch, "uphill", job.tiling.layout)
    peaks, exits = zip(
        *stage.each_tile("climb", _climb, forest, apart.only_piles(job)), strict=True
    )
    firsts = np.cumsum([0, *peaks])
    forest, by_links = forest.resolve(stage, list(exits)), _is_wide(job)
    rows = stage.each_tile("summarise", _summarise, forest, firsts, by_links)
    k, n_basins = max(1, graph["width"]), int(firsts[-1])
    context = Context(
        k, n_points, n_basins, graph["dimension"], level / n_points, roughness / n_points
    )
    variance = squared * SQUARE_UNIT / n_points - context.mean_level**2
    context = context._replace(level_spread=max(0.0, variance) ** 0.5, by_links=by_links)
    layout, specks = merging.build_tree(stage, context, rows)
    if by_links:
        votes.hold(stage, clusters.cut_basins(stage, 1.0, n_basins, layout))
    return {"n_basins": n_basins, "specks": specks, "layout": layout}


def _is_wide(job: Job) -> bool:
    if job.has_vectors:
        return len(job.metric.period) > NARROW
    return job.summary("graph")["dimension"] >= MANY_DIMENSIONS


def _survey(job: Job, tile: int, origin: float) -> tuple[int, int, int]:
    (neighbors, halo), folder = read_neighbors(job, tile), job["basins"]
    n_points, dimension = int(job.tiling.sizes.sum()), job.summary("graph")["dimension"]
    mass, spread = (job.with_halo("graph", name, tile, halo) for name in ("mass", "spread"))
    height = levels(mass, spread, dimension)
    if job.has_masses:
        height += np.log(job.with_halo("graph", "load", tile, halo))
    level = quantise(height, origin)
    smooth, sums = smoothed(neighbors, level)
    folder.write("level", tile, level[: len(smooth)], job.tiling.layout)
    folder.write("smooth", tile, smooth, job.tiling.layout)
    if follows_parents(n_points, dimension):
        uphill, ends = (
            job["parents"].read("parent", tile),
            job["parents"].get(f"fallback/{tile}")["positions"],
        )
        ends = ends[are_peaks(job["parents"].read("delta", tile)[ends], spread[ends], n_points)]
    else:
        rho, rows = (
            job.with_halo("graph", "rho", tile, halo),
            job.with_halo("tile", "rows", tile, halo),
        )
        higher = first_higher(neighbors, height, rho, rows)
        uphill = np.concatenate([job.tiling.ids(tile), halo, [-1]])[higher]
        ends = np.flatnonzero(
            (neighbors[:, : near_neighbors(neighbors.shape[1])] != higher[:, None]).all(axis=1)
        )
    in_group = apart.note_jumps(job, tile, neighbors, halo, uphill)
    uphill[np.setdiff1d(ends, in_group)] = -1  # A small group has one peak.
    folder.scratch.put(f"uphill/{tile}", {"ids": uphill})
    return *sums, squares(level[: len(smooth)])


def _climb(job: Job, tile: int, forest: Forest, piles_only: bool) -> tuple[int, int]:
    scratch, far = job["basins"].scratch, apart.find(job, tile, piles_only)
    scratch.put(f"members/{tile}", {"positions": far.members})
    pointers = scratch.get(f"uphill/{tile}")["ids"]
    pointers[far.tops] = -1
    peaks = np.flatnonzero(pointers < 0)
    # A path ends in its peak's tile and number there, and a last bit for a far group.
    pointers[peaks] = ~(2 * (job.tiling.first_id(tile) + np.arange(len(peaks))))
    pointers[far.tops] -= 1
    return len(peaks), forest.plant(tile, pointers)


def _summarise(job: Job, tile: int, forest: Forest, firsts: Longs, voting: bool) -> int:
    (neighbors, halo), folder, layout = read_neighbors(job, tile), job["basins"], job.tiling.layout
    ends, codes = distinct(np.concatenate([forest.ends(tile), forest.ends_at(halo)]))
    owner, number = np.divmod(ends >> 1, layout.slot)
    basins, far, own = firsts[owner] + number, (ends & 1).astype(np.int8), codes[: len(neighbors)]
    if voting:
        votes.enter(job, tile, basins[own], far[own])
    else:
        folder.write("basin", tile, basins[own], layout)
    roles, members = (
        far[own] * np.int8(FOLLOWER),
        folder.scratch.get(f"members/{tile}")["positions"],
    )
    roles[members] = far[own[members]] * MEMBER
    folder.write("apart", tile, roles, layout)
    points = Terrain(
        job.with_halo("basins", "level", tile, halo),
        job.with_halo("basins", "smooth", tile, halo),
        job.with_halo("tile", "rows", tile, halo),
        job["tile"].read("counts", tile),
        job["graph"].read("flatness", tile),
    )
    groups, borders = summarise(neighbors, basins, codes, points)
    if far.any():  # A far group touches nothing.
        borders = borders[~np.isin(borders[:, [A, B]], basins[far > 0]).any(axis=1)]
    # A basin is counted by the tile that holds its peak.
    groups[:, BASINS] = (groups[:, ID] >= firsts[tile]) & (groups[:, ID] < firsts[tile + 1])
    return merging.leave_share(job, tile, Table(groups, borders))
