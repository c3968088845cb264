"""A batch of small groups as a job of one tile in memory, which the rule's stages can take."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search import in_memory as search
from sktdpc_scale.search.neighbors import Neighbors
from sktdpc_scale.search.parents import first_denser
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity
from sktdpc_scale.store.backends import HeldBackend
from sktdpc_scale.store.folder import Array, Folder, Record
from sktdpc_scale.tiling.job import Job, Stage, here_and_now, layout_for

_STAGES = "ingest", "tile", "graph", "parents", "basins", "background"


def hold(job: Job, stage: str, summary: Mapping[str, Any], **arrays: Array) -> None:
    """As if the stage had run."""
    job[stage].put("seal", dict(summary), fixed=True)
    for name, array in arrays.items():
        job[stage].hold(name, 0, array, job.tiling.layout)


def of_points(counts: Longs, sizes: Longs, graph: Record, has_masses: bool = False) -> Job:
    """With the `sizes` of the cases, and the summary of their graph."""
    backend, no_box = HeldBackend(), np.empty((1, 0))
    job = Job({name: Folder(backend, name) for name in _STAGES}, is_inner=True)
    tiled = {"layout": layout_for(len(counts), 1), "lo": no_box, "hi": no_box, "case_sizes": sizes}
    tiled |= {"sizes": np.array([len(counts)]), "is_single": bool(counts.max() == 1)}
    hold(job, "tile", tiled | {"has_masses": has_masses}, counts=counts)
    hold(job, "ingest", {"weight": np.add.reduceat(counts, sizes.cumsum() - sizes)})
    hold(job, "graph", graph)
    return job


def fitted(batch: search.Packed, found: Neighbors, parent: Longs, delta: Floats) -> Job:
    """Up to the stage `parents`."""
    around, load = measured = search.measure(batch, found)
    dimension, rho = search.dimensions(batch, around.flatness), measured.rho
    graph = {"k": batch.k, "width": batch.width, "dimension": dimension, "has_distances": True}
    graph["densest"] = np.flatnonzero(parent < 0)
    job = of_points(batch.counts, batch.sizes, graph, load is not None)
    job.metric, none = batch.metric, np.empty(0, np.int64)
    masses = {} if batch.masses is None else {"masses": batch.masses}
    hold(job, "tile", job.summary("tile"), points=batch.points, rows=batch.rows, **masses)
    arrays = {"rho": rho, "spread": around.spread, "mass": around.nearby}
    arrays |= {"flatness": around.flatness, "dimension": batch.each_point(dimension)}
    arrays |= {"lists": found.targets, "distances": found.distances}
    hold(job, "graph", graph, **arrays, **{} if load is None else {"load": load})
    job["graph"].put("halo/0", {"ids": none, "rows": none})
    fallback = np.flatnonzero(first_denser(found.targets, rho, batch.rows) < 0)
    hold(job, "parents", {}, parent=parent)
    job["parents"].put("fallback/0", {"positions": fallback, "delta": delta[fallback]})
    return job


def searched(batch: search.Packed, owned: Longs | None = None) -> Job:
    """As `fitted`, from the points alone. With `owned`, they are a view."""
    found = search.neighbors(batch)
    nearest, _ = search.find_parents(batch, found.targets, search.measure(batch, found).rho)
    job = fitted(batch, found, nearest.ids, nearest.delta)
    if owned is not None:
        hold(
            job, "tile", {**job.summary("tile"), "view_rows": int(batch.counts.sum())}, owned=owned
        )
        hold(job, "ingest", {"weight": batch.sums(owned)})
        job = Job(job.folders, is_inner=True)  # One that has not yet read those summaries.
        job.metric = batch.metric
    return job


def stage_of(job: Job, name: str) -> Stage:
    """One that runs its tasks here and now."""
    return Stage(job, name, here_and_now, {})


def run(job: Job, name: str, work: Callable[[Stage, Settings], Mapping[str, Any]]) -> Folder:
    with activity.journal():  # What it writes is not the calling task's.
        hold(job, name, work(stage_of(job, name), Settings()))
    return job[name]
