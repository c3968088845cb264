"""Centers: cut the parent pointers into clusters, or the merge tree into leaves.

Reads rho and delta, or the merge tree. Writes each point's `root`: the id of its center or, under
the rules auto and tree, of the basin that heads its leaf. The leaves are fine enough for every
level, and `labels` joins them into clusters. For a count that the tree may not reach, they are
parts of basins, and a root is again a point.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from sktdpc_scale.cutting import center_rules, cluster_roots
from sktdpc_scale.cutting import choice_of_levels as levels
from sktdpc_scale.cutting.center_rules import Candidates
from sktdpc_scale.errors import InputError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record, positions_of
from sktdpc_scale.store.schema import Centered
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import end_to_end, left_by


def run(stage: Stage, settings: Settings) -> Centered:
    if settings.cuts_tree:
        return _cut_tree(stage, settings)
    if settings.rule != "thresholds":
        return {"rows_at_thresholds": _cut_at_gammas(stage, settings.n_clusters, by_basin=False)}
    forest = Forest(stage.folder.scratch, "parent", stage.job.tiling.layout)
    bounds = settings.rho_min or 0.0, settings.delta_min or 0.0
    met, exits = zip(*stage.each_tile("cut", _cut_at_thresholds, forest, *bounds), strict=True)
    stage.each_tile("roots", _roots_of_parents, forest.resolve(stage, list(exits)))
    return {"rows_at_thresholds": sum(met)}


def _cut_at_gammas(stage: Stage, n_clusters: int | None, by_basin: bool) -> int:
    """With `by_basin`, a path also ends where it leaves its basin."""
    forest = Forest(stage.folder.scratch, "parent", stage.job.tiling.layout)
    ids = _by_gamma(stage, n_clusters)
    own = {tile: ids[at] for tile, at in positions_of(ids // forest.layout.slot)}
    items = [(tile, forest, own.get(tile, ids[:0]), by_basin) for tile in stage.job.tiling.tiles]
    exits = stage.map("cut", _cut, items)
    stage.each_tile("roots", _roots_of_parents, forest.resolve(stage, exits))
    return len(ids)


def _by_gamma(stage: Stage, n_clusters: int | None) -> Longs:
    job = stage.job
    n_points, n_rows = int(job.tiling.sizes.sum()), int(job.summary("ingest")["weight"])
    if n_clusters is not None and n_clusters > n_points and not job.is_one_group:
        raise InputError(
            f"n_clusters is {n_clusters}, but there are only {n_points} distinct points."
        )
    count = n_clusters or math.isqrt(n_rows)
    stage.each_tile("leaders", _leaders, count)
    leaders = left_by(stage, "leaders", pool=functools.partial(_highest_gamma, count))
    best = Candidates(**leaders.pooled())
    return best.ids if n_clusters else best.ids[center_rules.paper_rule(best, count)]


def _highest_gamma(count: int, shares: Iterator[Record]) -> Record:
    best = next(shares)
    for more in shares:
        best = center_rules.highest_gamma(Candidates(**end_to_end([best, more])), count)._asdict()
    return best


def _leaders(job: Job, tile: int, count: int) -> None:
    rho, delta = job["graph"].read("rho", tile), derived.delta(job, tile)
    rows, counts = job["tile"].read("rows", tile), job.counts(tile)
    best = center_rules.highest_gamma(
        Candidates(rho, delta, rows, counts, job.tiling.ids(tile)), count
    )
    job["centers"].scratch.put(f"leaders/{tile}", best._asdict())


def _cut(job: Job, tile: int, forest: Forest, centers: Longs, by_basin: bool = False) -> int:
    pointers, first = job["parents"].read("parent", tile), job.tiling.first_id(tile)
    ends = pointers < 0  # The densest point is always a center.
    if by_basin:
        ends |= job.at("basins", "basin", pointers.clip(0)) != job["basins"].read("basin", tile)
    centers = np.union1d(centers, first + np.flatnonzero(ends))
    pointers[centers - first] = ~centers
    return forest.plant(tile, pointers)


def _cut_at_thresholds(
    job: Job, tile: int, forest: Forest, rho_min: float, delta_min: float
) -> tuple[int, int]:
    met = (job["graph"].read("rho", tile) >= rho_min) & (derived.delta(job, tile) >= delta_min)
    return int(met.sum()), _cut(job, tile, forest, job.tiling.ids(tile)[met])


def _roots_of_parents(job: Job, tile: int, forest: Forest) -> None:
    job["centers"].write("root", tile, forest.ends(tile), job.tiling.layout.coarse)


def _cut_tree(stage: Stage, settings: Settings) -> Centered:
    basins, count = stage.job.summary("basins"), settings.n_clusters or 1
    parts = range(math.ceil(basins["n_basins"] / basins["layout"][0]))
    counts, tops = zip(*stage.map("merges", _merges, [(p, count) for p in parts]), strict=True)
    finest, highest = levels.finest(np.sum(counts, 0)), np.sort(np.concatenate(tops))[-count:]
    if len(highest) + 1 < count and stage.job.has_vectors:  # The tree may have too few leaves.
        _cut_at_gammas(stage, count, by_basin=True)
        return {"finest": finest, "parts_basins": True}
    # The tree has more than `count` clusters at the lowest of the highest prominences.
    own = highest.min(initial=np.inf) if settings.n_clusters else 1 / settings.sensitivity
    cluster_roots.cut_tree(stage, min(float(own), 1 / finest), stage.folder)
    return {"finest": finest}


def _merges(job: Job, part: int, count: int) -> tuple[list[int], list[float]]:
    """Of a part of the tree: its `kept_apart`, and its highest prominences."""
    values = job["basins"].read("prominence", part)
    highest = np.sort(values[(values > 0) & np.isfinite(values)])[-count:]
    return levels.kept_apart(values).tolist(), highest.tolist()
