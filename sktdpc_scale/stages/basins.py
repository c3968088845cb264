"""Basins: the sets of points that reach one peak by stepping to a near, higher point.

Reads the graph and parents. Writes each point's `smooth`, `basin` and `apart`, and for
each tile its share of the table of basins and borders, from which `merging` builds the tree.
"""

import numpy as np

from sktdpc_scale.autorule import levels, merging, small_group_tasks, votes
from sktdpc_scale.autorule.border_table import Terrain, summarise
from sktdpc_scale.autorule.context import Facts, context_of
from sktdpc_scale.autorule.small_groups import FOLLOWER, MEMBER
from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.search import derived
from sktdpc_scale.search.density import quantise
from sktdpc_scale.search.stored_lists import read_graph
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Layout
from sktdpc_scale.store.schema import Merged
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage, layout_for
from sktdpc_scale.tiling.partition import distinct


def run(stage: Stage, _: Settings) -> Merged:
    job, graph = stage.job, stage.job.summary("graph")
    top, n_points = derived.at(job, np.array([graph["densest"]])), int(job.tiling.sizes.sum())
    origin = float(derived.heights_of(job, top)[0])
    sums = stage.each_tile("survey", _survey, origin)
    forest = Forest(stage.folder.scratch, "uphill", job.tiling.layout)
    peaks, exits = zip(
        *stage.each_tile("climb", _climb, forest, small_group_tasks.only_piles(job)), strict=True
    )
    firsts = np.cumsum([0, *peaks])
    stage.folder.scratch.write("firsts", 0, firsts, _firsts_layout(job), np.int64)
    forest, link_share = forest.resolve(stage, list(exits)), levels.link_share(graph["dimension"])
    rows = stage.each_tile("summarise", _summarise, forest, link_share > 0)
    n_basins, totals = int(firsts[-1]), map(sum, zip(*sums, strict=True))
    context = context_of(graph["width"], [Facts(n_points, n_basins, graph["dimension"], *totals)])
    layout = merging.build_tree(stage, context, rows)
    if link_share:
        votes.hold(stage, cluster_roots.cut_basins(stage, 1.0, n_basins, layout))
    summary: Merged = {"n_basins": n_basins, "layout": layout}
    return summary | {"derived": ["level"], "origin": origin}


def _firsts_layout(job: Job) -> Layout:
    """Of the number of each tile's first basin."""
    return layout_for(len(job.tiling.sizes) + 1, 1)


def _survey(job: Job, tile: int, origin: float) -> list[int]:
    graph, folder = read_graph(job, tile), job["basins"]
    neighbors, read = graph.neighbors, derived.of_tile(job, tile, graph.halo)
    spread, dimension = derived.spread(job, read), job.summary("graph")["dimension"]
    crowding = derived.crowding(job, read, spread)
    level = quantise(derived.heights(job, read, spread, crowding), origin)
    smooth, (sums,) = levels.smoothed(neighbors, level, crowding, np.array([0, len(neighbors)]))
    folder.write("smooth", tile, smooth, job.tiling.layout.coarse)
    uphill, (fallback, delta) = job["parents"].read("parent", tile), derived.fallback(job, tile)
    steps = levels.Steps(uphill, fallback, delta / spread[fallback])
    reach = levels.reach(neighbors.shape[1], int(job.tiling.sizes.sum()), dimension)
    flatness = job["graph"].read("flatness", tile)
    ends = levels.local_peaks(neighbors, graph.ids(job, tile), flatness, steps, reach, dimension)
    in_group = small_group_tasks.note_jumps(job, tile, graph, uphill, flatness)
    uphill[ends[~np.isin(ends, in_group)]] = -1  # A small group has one peak.
    folder.scratch.put(f"surveyed/{tile}", {"uphill": uphill}, {"level": level}, squeeze=True)
    return sums


def _climb(job: Job, tile: int, forest: Forest, piles_only: bool) -> tuple[int, int]:
    scratch, far = job["basins"].scratch, small_group_tasks.find(job, tile, piles_only)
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
    level = folder.scratch.get(f"surveyed/{tile}", 1)["level"]
    smooth, flatness = (
        job.with_halo("basins", "smooth", tile, halo),
        job["graph"].read("flatness", tile),
    )
    points = Terrain(level, smooth, graph.rows(job, tile), job.counts(tile), flatness)
    table = summarise(neighbors, basins, codes, points, far, range(*firsts[-2:]))
    return merging.leave_share(job, tile, table)
