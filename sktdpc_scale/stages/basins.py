"""Basins: the sets of points that reach one peak by stepping to a near, higher point.

This is the order of the automatic rule's steps, for a run's tiles and for small groups alike.

Reads the graph and parents. Writes each point's `smooth`, `basin` and `apart`, and for
each tile its share of the table of basins and borders, from which `merging` builds the tree.
"""

import numpy as np

from sktdpc_scale.autorule import islet_tasks, merging, slopes, votes, zone_tasks
from sktdpc_scale.autorule.border_table import Terrain, summarise
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.context import Context, context_of
from sktdpc_scale.autorule.islets import FOLLOWER, MEMBER
from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.jit.compile import Floats, Ints, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.search.density import quantise
from sktdpc_scale.search.stored_lists import read_graph, read_neighbors
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Layout
from sktdpc_scale.store.schema import Basined
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage, layout_for
from sktdpc_scale.tiling.partition import distinct


def run(stage: Stage, _: Settings) -> Basined:
    job, (origins, context, firsts, shares) = stage.job, survey(stage)
    looks_broadly = job.has_vectors and zone_tasks.chances(context).any()
    tree, n_basins = stage.folder.scratch if looks_broadly else stage.folder, int(firsts[-1])
    layout = merging.build_tree(stage, context, shares, tree)
    if looks_broadly or context.link_share.any():
        default = cluster_roots.cut_basins(stage, 1.0, n_basins, layout, tree)
    if context.link_share.any():
        votes.hold(stage, default)
    if looks_broadly:
        zone_tasks.part(stage, context, default, firsts)
    origin = origins if "case_sizes" in job.summary("tile") else origins[0]
    found: Basined = {"n_basins": n_basins, "layout": layout, "origin": origin}
    return found | {"has_loads": job.has_masses, "derived": [] if job.has_masses else ["level"]}


def survey(stage: Stage) -> tuple[Floats, Context, Longs, list[int]]:
    """All that comes before the merging.

    Gives each case's log density at height 0, and the context. Then each tile's first basin, with
    the end, and the rows of each tile's share.
    """
    job, graph, cases = stage.job, stage.job.summary("graph"), Cases.of(stage.job)
    origins = derived.log_densities_at(job, derived.at(job, np.ravel(graph["densest"])))
    if job.has_masses:
        stage.each_tile("loads", _loads)
    sums = np.array(stage.each_tile("survey", _survey, origins), object).sum(axis=0)
    forest = Forest(stage.folder.scratch, "uphill", job.tiling.layout)
    counts, exits = zip(*stage.each_tile("climb", _climb, forest), strict=True)
    peaks = np.reshape(counts, (len(exits), -1))  # By tile and case.
    firsts = np.cumsum([0, *peaks.sum(axis=1)])
    stage.folder.scratch.write("firsts", 0, firsts, _firsts_layout(job), np.int64)
    known = cases.n_points, peaks.sum(axis=0), cases.dimension
    context = context_of(graph["width"], *known, sums.astype(float).reshape(-1, 3))
    forest = forest.resolve(stage, list(exits))
    return origins, context, firsts, stage.each_tile("summarise", _summarise, forest, context)


def _firsts_layout(job: Job) -> Layout:
    """Of the number of each tile's first basin."""
    return layout_for(len(job.tiling.sizes) + 1, 1)


def _loads(job: Job, tile: int) -> None:
    neighbors, halo = read_neighbors(job, tile)
    masses, k = job.with_halo("tile", "masses", tile, halo), job.summary("graph")["k"]
    loads = slopes.capped_loads(neighbors, job.counts(tile, halo), masses, k)
    job["basins"].write("load", tile, loads, job.tiling.layout)


def _survey(job: Job, tile: int, origins: Floats) -> list[list[int]]:
    graph, folder, cases = read_graph(job, tile), job["basins"], Cases.of(job)
    neighbors, read = graph.neighbors, derived.of_tile(job, tile, graph.halo)
    spread, dimension = derived.spread(job, read), cases.each_point(cases.dimension)
    crowding = derived.crowding(job, read, spread)
    load = job.with_halo("basins", "load", tile, graph.halo) if job.has_masses else None
    logs = derived.log_densities(job, read, spread, crowding, load)
    height = quantise(logs, cases.each_point(origins))
    if job.has_masses:
        folder.write("level", tile, height[: len(neighbors)], job.tiling.layout.coarse)
    smooth, sums = slopes.smoothed(neighbors, height, crowding, cases.starts(len(neighbors)))
    folder.write("smooth", tile, smooth, job.tiling.layout.coarse)
    uphill, (fallback, delta) = job["parents"].read("parent", tile), derived.fallback(job, tile)
    steps = slopes.Steps(uphill, fallback, delta / spread[fallback])
    reach = cases.each_point(slopes.reach(neighbors.shape[1], cases.n_points, cases.dimension))
    flatness = job["graph"].read("flatness", tile)
    ends = slopes.local_peaks(neighbors, graph.ids(job, tile), flatness, steps, reach, dimension)
    in_islet = islet_tasks.note_jumps(job, tile, graph, uphill, flatness)
    uphill[ends[~np.isin(ends, in_islet)]] = -1  # An islet has one peak.
    folder.scratch.write("uphill-steps", tile, uphill, job.tiling.layout.coarse)
    folder.scratch.put(f"surveyed/{tile}", {"level": height}, squeeze=True, fixed=True)
    return sums


def heights_of(job: Job, tile: int) -> Ints:
    """Until the stage is sealed."""
    return job["basins"].scratch.get(f"surveyed/{tile}")["level"]


def by_point(job: Job, tile: int, with_load: bool) -> dict[str, Array]:
    """All that the stage knows of a tile's points, until it is sealed."""
    names = ["smooth", "basin", "apart"] + ["load"] * with_load
    height = heights_of(job, tile)[: job.tiling.sizes[tile]]
    return {"level": height} | {name: job["basins"].read(name, tile) for name in names}


def _climb(job: Job, tile: int, forest: Forest) -> tuple[list[int], int]:
    """Returns the tile's peaks in each case, and its exits."""
    scratch, far = job["basins"].scratch, islet_tasks.find(job, tile)
    pointers = scratch.read("uphill-steps", tile)
    pointers[far.tops] = -1
    peaks = np.flatnonzero(pointers < 0)
    scratch.put(f"members/{tile}", {"positions": far.members}, {"peaks": peaks})
    # A path ends in its peak's tile and number there, and a last bit for an islet.
    pointers[peaks] = ~(2 * (job.tiling.first_id(tile) + np.arange(len(peaks))))
    pointers[far.tops] -= 1
    counts = np.diff(np.searchsorted(peaks, Cases.of(job).starts(len(pointers))))
    return counts.tolist(), forest.plant(tile, pointers)


def _summarise(job: Job, tile: int, forest: Forest, context: Context) -> int:
    graph, folder, layout = read_graph(job, tile), job["basins"], job.tiling.layout.coarse
    neighbors, halo = graph.neighbors, graph.halo
    ends, codes = distinct(np.concatenate([forest.ends(tile), forest.ends_at(halo)]))
    owner, number = np.divmod(ends >> 1, layout.slot)
    firsts = folder.scratch.take("firsts", np.append(owner, [tile, tile + 1]), _firsts_layout(job))
    basins, far, own = firsts[:-2] + number, (ends & 1).astype(np.int8), codes[: len(neighbors)]
    if context.link_share.any():
        votes.enter(job, tile, basins[own], far[own])
    else:
        folder.write("basin", tile, basins[own], layout)
    roles = far[own] * np.int8(FOLLOWER)
    members = folder.scratch.get(f"members/{tile}")["positions"]
    roles[members] = far[own[members]] * MEMBER
    folder.write("apart", tile, roles, layout)
    height, smooth = heights_of(job, tile), job.with_halo("basins", "smooth", tile, halo)
    flatness = job["graph"].read("flatness", tile)
    points = Terrain(height, smooth, graph.rows(job, tile), job.owned(tile), flatness)
    cases = np.searchsorted(context.n_basins.cumsum(), basins, "right")
    table = summarise(neighbors, basins, codes, points, far, range(*firsts[-2:]), cases)
    return merging.leave_share(job, tile, table)
