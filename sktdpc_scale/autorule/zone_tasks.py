"""Parting the clusters of the default cut into the `zones` that a broad look shows.

Each zone gets a basin as its head, which joins the cluster's root only in a coarser cut. A merge
that would cross into another zone goes to the own zone's head.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule import zones
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.cutting.cluster_roots import cut_basins
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.search.density import UNIT
from sktdpc_scale.search.in_memory import nearest_in_spans
from sktdpc_scale.store.folder import Record, positions_of
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import hashes


class _Tree(NamedTuple):
    default: Forest
    forced: Forest | None  # Only the merges that every cut makes.
    firsts: Longs  # Each tile's first basin.


def chances(context: Context) -> Floats:
    """For each case, of a point being in the sample. Lumpy data has too many valleys already."""
    looks = (context.n_points >= p.BROAD_POINTS) & (context.link_share + context.lumpiness == 0)
    return np.minimum(p.BROAD_SHARE, p.BROAD_SAMPLE / context.n_points) * looks


def part(stage: Stage, context: Context, default: Forest, firsts: Longs) -> None:
    """Write the tree that lies in the scratch folder, with the zones that there are."""
    n_basins, tree = int(firsts[-1]), _Tree(default, None, firsts)
    stage.each_tile("broad", _sample, context, default)
    if stage.map("zones", _find, [(context,)])[0]:
        forced = cut_basins(
            stage, p.FORCED, n_basins, default.layout, stage.folder.scratch, "forced"
        )
        stage.map("heads", _heads, [(tree := tree._replace(forced=forced),)])
    parts = range(math.ceil(n_basins / default.layout.slot))
    stage.map("parted", _write, [(number, tree) for number in parts])


def _sample(job: Job, tile: int, context: Context, default: Forest) -> None:
    """The lots follow from a point's list, and not from its row or its place in a tile."""
    cases, read, folder = Cases.of(job), derived.of_tile(job, tile), job["basins"]
    keys = (read("flatness") << 32) | (derived.spread(job, read).view(np.int64) >> 32)
    marks = hashes(keys[:, None])
    at = np.flatnonzero(marks < cases.each_point((chances(context) * 2.0**63).astype(np.int64)))
    basins, heights = folder.read("basin", tile)[at], folder.read("smooth", tile)[at] / UNIT
    points, rows = job.points(tile)[at], job["tile"].read("rows", tile)[at]
    sample = zones.Sample(default.ends_at(basins), points, rows, heights, marks[at])
    more = {"basins": basins, "cases": cases.at(at)}
    folder.scratch.put(f"broad/{tile}", sample._asdict() | more)


def _find(job: Job, context: Context) -> bool:
    shares = list(job.left_by_tiles(job["basins"].scratch, "broad"))
    given = {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}
    basins, cases = given.pop("basins"), given.pop("cases")
    noise = (context.roughness / UNIT / p.EVEN_ROUGHNESS).clip(1) * p.SMOOTH_NOISE
    sample = zones.Sample(**given)
    at, tops, depths = zones.find(job.metric, sample, chances(context)[cases], noise[cases])
    found = {"roots": sample.clusters[at], "points": sample.points[at], "rows": sample.rows[at]}
    job["basins"].scratch.put("zones", found | {"basins": basins[tops], "depths": depths})
    return len(at) > 0


def _nearest(job: Job, tree: _Tree, found: Record, basins: Longs, roots: Longs) -> Longs:
    """The point of the sample that is nearest to each basin's peak, within its cluster."""
    ids, scratch = np.empty(len(basins), np.int64), job["basins"].scratch
    for tile, at in positions_of(np.searchsorted(tree.firsts, basins, "right") - 1):
        peaks = scratch.get(f"members/{tile}", 1)["peaks"]
        ids[at] = job.tiling.first_id(tile) + peaks[basins[at] - tree.firsts[tile]]
    spans = np.searchsorted(found["roots"], roots[:, None] + [0, 1])
    sample = found["points"], found["rows"]
    return nearest_in_spans(job.metric, *sample, job.points_at(ids), spans, 1).targets[:, 0]


def _heads(job: Job, tree: _Tree) -> None:
    """The root heads the zone that it lies in, and hands that zone's valley to the highest one."""
    assert tree.forced
    found = job["basins"].scratch.get("zones")
    roots, clusters = np.unique(found["roots"], return_inverse=True)
    heads, depths = tree.forced.ends_at(found["basins"]), found["depths"]
    at = _nearest(job, tree, found, roots, roots)[clusters]
    heads = np.where(heads == heads[at], found["roots"], heads)
    depths = np.where(np.isinf(depths), depths[at], depths)
    job["basins"].scratch.put("heads", {"heads": heads, "prominence": depths**p.BROAD_SURENESS})


def _write(job: Job, number: int, tree: _Tree) -> None:
    folder, layout = job["basins"], tree.default.layout
    into, prominence = (folder.scratch.read(name, number) for name in ("into", "prominence"))
    if tree.forced:
        found = folder.scratch.get("zones") | folder.scratch.get("heads")
        ids, roots = number * layout.slot + np.arange(len(into)), tree.default.ends(number)
        at = np.flatnonzero(np.isin(roots, found["roots"]) & (prominence > 0) & (ids != roots))
        both = np.append(ids[at], tree.forced.ends_at(into[at]))
        nearest = _nearest(job, tree, found, both, np.tile(roots[at], 2))
        heads = np.where(np.isin(both, found["heads"]), both, found["heads"][nearest])
        own, theirs = heads.reshape(2, -1)
        into[at] = np.where(own == ids[at], roots[at], np.where(own == theirs, into[at], own))
        for head in at[own == ids[at]]:
            prominence[head] = found["prominence"][found["heads"] == ids[head]].min()
    for name, array in ("into", into), ("prominence", prominence):
        folder.write(name, number, array, layout)
