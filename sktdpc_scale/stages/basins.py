"""Basins: the sets of points that reach one peak by stepping to a near, higher point.

Reads the graph and parents. Writes each point's `smooth`, `basin` and `apart`, and for
each tile its share of the table of basins and borders, from which `merging` builds the tree.
"""

import numpy as np

from sktdpc_scale.kernels.apart import FOLLOWER, MEMBER
from sktdpc_scale.kernels.basins import BASINS, ID, A, B, Table, Terrain, summarise
from sktdpc_scale.kernels.evidence import Context
from sktdpc_scale.kernels.levels import (
    MANY_DIMENSIONS,
    SQUARE_UNIT,
    are_peaks,
    follows_parents,
    near_neighbors,
    quantise,
    smoothed,
)
from sktdpc_scale.kernels.parents import first_higher
from sktdpc_scale.kernels.partition import distinct
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.store.folder import Layout
from sktdpc_scale.store.schema import Merged
from sktdpc_scale.tiles import apart, clusters, derived, merging, votes
from sktdpc_scale.tiles.forest import Forest
from sktdpc_scale.tiles.job import Job, Stage, layout_for
from sktdpc_scale.tiles.neighbors import read_graph


def run(stage: Stage, _: Settings) -> Merged:
    job, graph = stage.job, stage.job.summary("graph")
    top, n_points = derived.at(job, np.array([graph["densest"]])), int(job.tiling.sizes.sum())
    origin = float(derived.loaded_heights(job, top, derived.spread(job, top))[0])
    sums = stage.each_tile("survey", _survey, origin)
    level, roughness, squared = map(sum, zip(*sums, strict=True))
    forest = Forest(stage.folder.scratch, "uphill", job.tiling.layout)
    peaks, exits = zip(
        *stage.each_tile("climb", _climb, forest, apart.only_piles(job)), strict=True
    )
    firsts = np.cumsum([0, *peaks])
    stage.folder.scratch.write("firsts", 0, firsts, _firsts_layout(job), np.int64)
    forest, by_links = forest.resolve(stage, list(exits)), _is_wide(job)
    rows = stage.each_tile("summarise", _summarise, forest, by_links)
    k, n_basins = max(1, graph["width"]), int(firsts[-1])
    context = Context(
        k, n_points, n_basins, graph["dimension"], level / n_points, roughness / n_points
    )
    variance = squared * SQUARE_UNIT / n_points - context.mean_level**2
    context = context._replace(level_spread=max(0.0, variance) ** 0.5, by_links=by_links)
    layout, specks = merging.build_tree(stage, context, rows)
    if by_links:
        votes.hold(stage, clusters.cut_basins(stage, 1.0, n_basins, layout))
    summary: Merged = {"n_basins": n_basins, "specks": specks, "layout": layout}
    return summary | {"derived": ["level"], "origin": origin}


def _firsts_layout(job: Job) -> Layout:
    """Of the number of each tile's first basin."""
    return layout_for(len(job.tiling.sizes) + 1, 1)


def _is_wide(job: Job) -> bool:
    if job.has_vectors:
        return len(job.metric.period) > NARROW
    return job.summary("graph")["dimension"] >= MANY_DIMENSIONS


def _survey(job: Job, tile: int, origin: float) -> tuple[int, int, int]:
    graph, folder = read_graph(job, tile), job["basins"]
    neighbors, read = graph.neighbors, derived.of_tile(job, tile, graph.halo)
    n_points, dimension = int(job.tiling.sizes.sum()), job.summary("graph")["dimension"]
    spread = derived.spread(job, read)
    height = derived.loaded_heights(job, read, spread)
    level = quantise(height, origin)
    smooth, sums = smoothed(neighbors, level)
    folder.write("smooth", tile, smooth, job.tiling.layout.coarse)
    if follows_parents(n_points, dimension):
        uphill, (ends, delta) = job["parents"].read("parent", tile), derived.fallback(job, tile)
        ends = ends[are_peaks(delta, spread[ends], n_points)]
    else:
        higher = first_higher(neighbors, height, read("rho"), graph.rows(job, tile))
        uphill = np.append(graph.ids(job, tile), -1)[higher]
        ends = np.flatnonzero(
            (neighbors[:, : near_neighbors(neighbors.shape[1])] != higher[:, None]).all(axis=1)
        )
    in_group = apart.note_jumps(job, tile, neighbors, graph.halo, uphill)
    uphill[ends[~np.isin(ends, in_group)]] = -1  # A small group has one peak.
    folder.scratch.put(f"surveyed/{tile}", {"uphill": uphill}, {"level": level})
    return sums


def _climb(job: Job, tile: int, forest: Forest, piles_only: bool) -> tuple[int, int]:
    scratch, far = job["basins"].scratch, apart.find(job, tile, piles_only)
    scratch.put(f"members/{tile}", {"positions": far.members})
    pointers = scratch.get(f"surveyed/{tile}")["uphill"]
    pointers[far.tops] = -1
    peaks = np.flatnonzero(pointers < 0)
    # A path ends in its peak's tile and number there, and a last bit for a far group.
    pointers[peaks] = ~(2 * (job.tiling.first_id(tile) + np.arange(len(peaks))))
    pointers[far.tops] -= 1
    return len(peaks), forest.plant(tile, pointers)


def _summarise(job: Job, tile: int, forest: Forest, voting: bool) -> int:
    graph, folder, layout = read_graph(job, tile), job["basins"], job.tiling.layout.coarse
    neighbors, halo = graph.neighbors, graph.halo
    ends, codes = distinct(np.concatenate([forest.ends(tile), forest.ends_at(halo)]))
    owner, number = np.divmod(ends >> 1, layout.slot)
    firsts = folder.scratch.take("firsts", np.append(owner, [tile, tile + 1]), _firsts_layout(job))
    basins, far, own = firsts[:-2] + number, (ends & 1).astype(np.int8), codes[: len(neighbors)]
    if voting:
        votes.enter(job, tile, basins[own], far[own])
    else:
        folder.write("basin", tile, basins[own], layout)
    roles = far[own] * np.int8(FOLLOWER)
    members = folder.scratch.get(f"members/{tile}")["positions"]
    roles[members] = far[own[members]] * MEMBER
    folder.write("apart", tile, roles, layout)
    points = Terrain(
        folder.scratch.get(f"surveyed/{tile}", 1)["level"],
        job.with_halo("basins", "smooth", tile, halo),
        graph.rows(job, tile),
        job.counts(tile),
        job["graph"].read("flatness", tile),
    )
    groups, borders = summarise(neighbors, basins, codes, points)
    if far.any():  # A far group touches nothing.
        borders = borders[~np.isin(borders[:, [A, B]], basins[far > 0]).any(axis=1)]
    # A basin is counted by the tile that holds its peak.
    groups[:, BASINS] = (groups[:, ID] >= firsts[-2]) & (groups[:, ID] < firsts[-1])
    return merging.leave_share(job, tile, Table(groups, borders))
