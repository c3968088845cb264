"""Centers: cut the parent pointers, or the merge tree, into clusters.

Reads rho and delta, or the merge tree. Writes each point's `root`: the id of its center or, under
the rules auto and tree, of the basin that heads its cluster.
"""

import math

import numpy as np

from sktdpc_scale.autorule.parameters import fewest_rows
from sktdpc_scale.cutting import center_rules, cluster_roots
from sktdpc_scale.cutting.center_rules import Candidates
from sktdpc_scale.cutting.tallies import named_by_largest, tops, without_specks
from sktdpc_scale.errors import InputError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import group_by
from sktdpc_scale.store.schema import Centered
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage


def run(stage: Stage, settings: Settings) -> Centered:
    if settings.cuts_tree:
        _cut_tree(stage, settings)
        return {}
    forest = Forest(stage.folder.scratch, "parent", stage.job.tiling.layout)
    if settings.rule == "thresholds":
        bounds = settings.rho_min or 0.0, settings.delta_min or 0.0
        met, exits = zip(*stage.each_tile("cut", _cut_at_thresholds, forest, *bounds), strict=True)
    else:
        ids = _by_gamma(stage, settings.n_clusters)
        by_tile = {tile: ids[at] for tile, at in group_by(ids // forest.layout.slot)}
        items = [(tile, forest, by_tile.get(tile, ids[:0])) for tile in stage.job.tiling.tiles]
        met, exits = (len(ids),), tuple(stage.map("cut", _cut, items))
    stage.each_tile("roots", _roots_of_parents, forest.resolve(stage, list(exits)))
    return {"rows_at_thresholds": sum(met)}


def _by_gamma(stage: Stage, n_clusters: int | None) -> Longs:
    job = stage.job
    n_points, n_rows = int(job.tiling.sizes.sum()), int(job.summary("ingest")["weight"])
    if n_clusters is not None and n_clusters > n_points and not job.is_one_group:
        raise InputError(
            f"n_clusters is {n_clusters}, but there are only {n_points} distinct points."
        )
    count = n_clusters or math.isqrt(n_rows)
    stage.each_tile("leaders", _leaders, count)
    shares = (Candidates(**each) for each in job.left_by_tiles(stage.folder.scratch, "leaders"))
    best = next(shares)
    for more in shares:
        best = center_rules.highest_gamma(
            Candidates(*map(np.concatenate, zip(best, more, strict=True))), count
        )
    return best.ids if n_clusters else best.ids[center_rules.paper_rule(best, count)]


def _leaders(job: Job, tile: int, count: int) -> None:
    rho, delta = job["graph"].read("rho", tile), derived.delta(job, tile)
    rows, counts = job["tile"].read("rows", tile), job.counts(tile)
    best = center_rules.highest_gamma(
        Candidates(rho, delta, rows, counts, job.tiling.ids(tile)), count
    )
    job["centers"].scratch.put(f"leaders/{tile}", best._asdict())


def _cut(job: Job, tile: int, forest: Forest, centers: Longs) -> int:
    pointers, first = job["parents"].read("parent", tile), job.tiling.first_id(tile)
    densest = first + np.flatnonzero(pointers < 0)  # It is always a center.
    centers = np.union1d(centers, densest)
    pointers[centers - first] = ~centers
    return forest.plant(tile, pointers)


def _cut_at_thresholds(
    job: Job, tile: int, forest: Forest, rho_min: float, delta_min: float
) -> tuple[int, int]:
    met = (job["graph"].read("rho", tile) >= rho_min) & (derived.delta(job, tile) >= delta_min)
    return int(met.sum()), _cut(job, tile, forest, job.tiling.ids(tile)[met])


def _roots_of_parents(job: Job, tile: int, forest: Forest) -> None:
    job["centers"].write("root", tile, forest.ends(tile), job.tiling.layout.coarse)


def _cut_tree(stage: Stage, settings: Settings) -> None:
    job, count = stage.job, settings.n_clusters
    least = 1 / settings.sensitivity if count is None else _least_prominence(stage, count)
    if count is None and not job.summary("basins")["specks"]:
        cluster_roots.cut_tree(stage, least, stage.folder)
        return
    # Beyond the ends of the tree, clusters are linked by their parents.
    cluster_roots.cut_tree(stage, least, stage.folder.scratch)
    found = cluster_roots.count(stage, stage.folder.scratch, cluster_roots.Noise())
    links, sizes = cluster_roots.tree_links(job, found), found.whole.sizes
    (into, _, order), owners = links, without_specks(links, sizes, fewest_rows(sizes.sum()))
    if count is not None:
        most = len(np.unique(owners))
        count = min(count, most) if job.is_one_group else count
        if most < count:
            raise InputError(
                f"n_clusters is {count}, but the merge tree has only {most} clusters. Leave out "
                "center_rule, or lower n_neighbors."
            )
        if (fewest := len(np.unique(owners[into < 0]))) > count:
            raise InputError(
                f"n_clusters is {count}, but the graph has {fewest} parts that no link joins. "
                "Give the vectors too, or more neighbours."
            )
        linked = owners[into] != owners
        kept_apart = order[linked[order] & (into[order] >= 0)][most - count :]
        into[kept_apart] = -1
        owners = tops(into)
    names = named_by_largest(owners, found.roots, found.whole)
    stage.map("join", _join, [(tile, names[at]) for tile, at in enumerate(found.places)])


def _least_prominence(stage: Stage, count: int) -> float:
    """One at which the tree has more than `count` clusters, if there is any."""
    basins, highest = stage.job.summary("basins"), np.empty(0)
    for part in range(math.ceil(basins["n_basins"] / basins["layout"][0])):
        values = stage.job["basins"].read("prominence", part)
        highest = np.sort(np.concatenate([highest, values[(values > 0) & np.isfinite(values)]]))[
            -count:
        ]
    return float(highest.min(initial=np.inf))


def _join(job: Job, tile: int, of_root: Longs) -> None:
    roots = cluster_roots.spread_out(job["centers"].scratch, tile, of_root)
    job["centers"].write("root", tile, roots, job.tiling.layout.coarse)
