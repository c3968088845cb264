"""The graph and the parents of each group."""

import numpy as np

from sktdpc_scale.grouping.batches import GroupTile, write
from sktdpc_scale.search import density, derived
from sktdpc_scale.search import in_memory as search
from sktdpc_scale.search.stored_lists import check_apart
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Graphed, Parented
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage


def graph(stage: Stage, settings: Settings) -> Graphed:
    job, k = stage.job, settings.n_neighbors
    flatness, lowered = map(sum, zip(*stage.each_tile("tile", _graph, k), strict=True))
    if lowered and not job.is_inner:
        warn(
            f"{lowered:,} of the {job.summary('tile')['n_groups']:,} groups "
            f"{'has' if lowered == 1 else 'have'} {k} rows or fewer, so n_neighbors is lowered "
            "there to one less than the rows."
        )
    pooled = density.dimension_of(flatness, int(job.tiling.sizes.sum()), 2 * len(job.metric.period))
    return {"k": k, "width": k, "dimension": float(pooled)}


def _graph(job: Job, number: int, k: int) -> tuple[int, int]:
    """Returns the sum of the flatness, and how many groups have a lower k."""
    if large := groups.within_large(job, number):
        (inner, own), read = large, derived.of_tile(*large)
        copied = {"spread": derived.spread(inner, read), "mass": derived.nearby(inner, read)}
        write(job, "graph", number, {"rho": read("rho"), **copied})
        return int(read("flatness").sum()), int(not own and inner.summary("graph")["k"] < k)
    tile, lists, flatness = GroupTile(job, number, k), list[Record](), 0
    dimensions = np.empty(len(tile.members.groups))
    for batch in tile.batches():
        found = search.neighbors(cases := tile.packed(batch), job.index)
        check_apart(found.distances, tile.read("tile", "rows")[batch.at])
        around, load = measured = search.measure(cases, found)
        tile.fill(batch, rho=measured.rho, spread=around.spread, mass=around.nearby)
        tile.fill(batch, radius=around.radius, **{} if load is None else {"load": load})
        dimensions[batch.members] = search.dimensions(cases, around.flatness)
        flatness += int(around.flatness.sum())
        within = found.targets - batch.starts[batch.cases, None].astype(np.int32)
        lists.append({"neighbors": within.astype(np.min_scalar_type(-cases.sizes.max()))})
    job["graph"].put(f"lists/{number}", {"dimensions": dimensions}, *lists)
    write(job, "graph", number, tile.filled)
    return flatness, int((tile.members.weights <= k).sum())


def parents(stage: Stage, _: Settings) -> Parented:
    return {"n_fallback": sum(stage.each_tile("tile", _parents))}


def _parents(job: Job, number: int) -> int:
    """Returns how many points have no denser neighbour."""
    if large := groups.within_large(job, number):
        inner, own = large
        parent = inner["parents"].read("parent", own)
        rows, linked = np.full(len(parent), -1), parent >= 0
        parent[linked] += job.tiling.first_id(number - own)
        rows[linked] = job.at("tile", "rows", parent[linked])
        arrays = {"parent": parent, "parent_row": rows, "delta": derived.delta(inner, own)}
        write(job, "parents", number, arrays)
        return len(derived.fallback(inner, own)[0])
    tile, count = GroupTile(job, number), 0
    for batch in tile.batches():
        rho = tile.read("graph", "rho")[batch.at]
        nearest, fallback = search.find_parents(tile.packed(batch), tile.neighbors(batch), rho)
        at, is_top = batch.at[nearest.ids], nearest.ids < 0
        parent = np.where(is_top, -1, tile.first_id + at)
        rows = np.where(is_top, -1, tile.read("tile", "rows")[at])
        tile.fill(batch, parent=parent, parent_row=rows, delta=nearest.delta)
        count += len(fallback)
    write(job, "parents", number, tile.filled)
    return count
