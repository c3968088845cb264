"""Parting the clusters of the default cut into the `zones` that a broad look shows.

Each zone gets a basin as its head, which joins the cluster's root only in a coarser cut. A merge
that would cross into another zone goes to the own zone's head.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule import zones
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.cutting.cluster_roots import cut_basins
from sktdpc_scale.jit.compile import Flags, Floats, Longs
from sktdpc_scale.search.density import UNIT
from sktdpc_scale.search.in_memory import nearest_in_spans
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Record, positions_of
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import hashes
from sktdpc_scale.tiling.pooling import Shares, end_to_end, left_by

_BLURRED_BITS = 24  # Of rho, which the order of the rows may change through a fitted scale.
_FEWEST_SHARED = 4096  # Points that are worth another thread.
_MOST = 2 * p.BROAD_SAMPLE[1]  # Only points of equal rho, as on a grid, make a larger sample.


class _Tree(NamedTuple):
    default: Forest
    forced: Forest | None  # Only the merges that every cut makes.
    firsts: Longs  # Each tile's first basin.


def chances(context: Context) -> Floats:
    """For each case, of a point being in the sample. Lumpy data has too many valleys already."""
    looks = (context.n_points >= p.BROAD_POINTS) & (context.link_share + context.lumpiness == 0)
    size = (p.BROAD_SHARE[0] * context.n_points).clip(*p.BROAD_SAMPLE)
    return (size / context.n_points).clip(max=p.BROAD_SHARE[1]) * looks


def part(stage: Stage, context: Context, default: Forest, firsts: Longs) -> None:
    """Write the tree that lies in the scratch folder, with the zones that there are."""
    n_basins, tree = int(firsts[-1]), _Tree(default, None, firsts)
    sizes = np.sum(stage.each_tile("broad", _sample, context, default), axis=0)
    is_fair = sizes <= _MOST
    sample = left_by(stage, "broad", pool=functools.partial(_fair_part, is_fair))
    if stage.map("zones", _find, [(context, sample)])[0]:
        forced = cut_basins(
            stage, p.FORCED, n_basins, default.layout, stage.folder.scratch, "forced"
        )
        stage.map("heads", _heads, [(tree := tree._replace(forced=forced),)])
    parts = range(math.ceil(n_basins / default.layout.slot))
    stage.map("parted", _write, [(number, tree) for number in parts])


def _sample(job: Job, tile: int, context: Context, default: Forest) -> list[int]:
    """Returns its size in each case. The lots follow from densities, and not from a row or a place.

    On a lattice many points have one rho, and their smoothed heights tell them apart.
    """
    cases, folder = Cases.of(job), job["basins"]
    rho = job["graph"].look("rho", tile).view(np.int64) >> _BLURRED_BITS
    marks = hashes(np.column_stack([rho, folder.look("smooth", tile)]))
    at = np.flatnonzero(marks < cases.each_point((chances(context) * 2.0**63).astype(np.int64)))
    sizes = np.bincount(cases.at(at), minlength=len(cases.n_points))
    at = at[sizes[cases.at(at)] <= _MOST]
    ids = job.tiling.first_id(tile) + at
    basins, heights = job.at("basins", "basin", ids), job.at("basins", "smooth", ids) / UNIT
    points, rows = job.points_at(ids), job.at("tile", "rows", ids)
    sample = zones.Sample(default.ends_at(basins), points, rows, heights, marks[at])
    more = {"basins": basins, "cases": cases.at(at)}
    folder.scratch.put(f"broad/{tile}", sample._asdict() | more)
    return sizes.tolist()


def _fair_part(is_fair: Flags, shares: Iterator[Record]) -> Record:
    return end_to_end(
        {name: array[is_fair[share["cases"]]] for name, array in share.items()} for share in shares
    )


def _find(job: Job, context: Context, shares: Shares) -> bool:
    given = shares.pooled()
    basins, cases = given.pop("basins"), given.pop("cases")
    noise = (context.roughness / UNIT / p.EVEN_ROUGHNESS).clip(1) * p.SMOOTH_NOISE
    sample = zones.Sample(**given)

    def among(some: Longs) -> tuple[Longs, Longs, Floats]:
        own, their = zones.Sample(*(field[some] for field in sample)), cases[some]
        at, tops, depths = zones.find(job.metric, own, chances(context)[their], noise[their])
        return some[at], some[tops], depths

    each = activity.shared(among, _by_whole_clusters(sample.clusters, activity.threads()))
    at, tops, depths = map(np.concatenate, zip(*each, strict=True))
    found = {"roots": sample.clusters[at], "points": sample.points[at], "rows": sample.rows[at]}
    job["basins"].scratch.put("zones", found | {"basins": basins[tops], "depths": depths})
    return len(at) > 0


def _by_whole_clusters(clusters: Longs, most: int) -> list[Longs]:
    """The points in shares of about one size, with the clusters rising from share to share."""
    count, rising = min(most, 1 + len(clusters) // _FEWEST_SHARED), np.sort(clusters)
    shares = np.searchsorted(rising[np.arange(1, count) * len(rising) // count], clusters, "right")
    return [np.flatnonzero(shares == share) for share in range(count)]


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
