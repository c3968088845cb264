"""Strength: a row's rho, over the median rho of its cluster's 2k densest points, up to 1.

The center's own rho will not do, since a few copies can raise it without bound.
"""

import functools
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from sktdpc_scale.cutting import table, tallies
from sktdpc_scale.cutting.tallies import highest
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.query.views import by_block, row_array
from sktdpc_scale.tiling.job import Execute, Job, Task, here_and_now

if TYPE_CHECKING:
    import dask.array

_Densest = tuple[Longs, Floats]  # Some points of each cluster, as `highest` gives them.
_FAN_IN = 8
_HELD_POINTS = 1 << 21


def _densest(most: int, labels: Longs, rho: Floats, delta: Floats) -> _Densest:
    is_point = (labels >= 0) & (delta > 0)  # A copy has the delta 0.
    return highest(labels[is_point], rho[is_point], most)


def _pooled(most: int, *parts: _Densest) -> _Densest:
    labels, rho = map(np.concatenate, zip(*parts, strict=True))
    return highest(labels, rho, most)


def _medians(densest: _Densest, n_clusters: int) -> Floats:
    """The lower median for each label, and inf for -1. If all rows are equal, it is 0."""
    return np.append(tallies.medians(*densest, n_clusters), np.inf)


def _strength(labels: Longs, rho: Floats, full: Floats) -> Floats:
    rho = np.where(labels < 0, 0.0, rho)
    return np.divide(rho, full, out=np.ones(len(rho)), where=rho < full)


def _under(labels: Longs, rho: Floats, medians: Floats) -> Floats:
    return _strength(labels, rho, medians[labels])


def of_block(job: Job, medians: Floats, block: int) -> Floats:
    labels, rho = job["labels"].read("labels", block), job["export"].read("rho", block)
    if not job.is_grouped:
        return _under(labels, rho, medians)
    full = np.full(len(labels), np.inf)
    full[labels >= 0] = table.at(job, "core", labels[labels >= 0])
    return _strength(labels, rho, full)


def _most(job: Job) -> int:
    return tallies.core_points(job.summary("graph")["k"])


def _densest_in(job: Job, blocks: range) -> _Densest:
    found = []
    for block in blocks:
        rho, delta = (job["export"].read(name, block) for name in ("rho", "delta"))
        found.append(_densest(_most(job), job["labels"].read("labels", block), rho, delta))
    return _pooled(_most(job), *found)


def medians(job: Job, execute: Execute = here_and_now) -> Floats:
    """For `of_block`, from a pass over all rows. Under `by` the table of clusters has them."""
    if job.is_grouped:
        return np.empty(0)
    blocks, held = range(len(job.summary("ingest")["used"])), list[_Densest]()
    spans = [blocks[at : at + _FAN_IN] for at in blocks[::_FAN_IN]]
    # What the tasks return is held together, so with many clusters fewer run at once.
    step = 1 + _HELD_POINTS // (1 + _most(job) * job.summary("labels")["n_clusters"])
    for at in range(0, len(spans), step):
        tasks = [Task(functools.partial(_densest_in, job, each)) for each in spans[at : at + step]]
        held = [_pooled(_most(job), *held, *execute(tasks))]
    return _medians(held[0], job.summary("labels")["n_clusters"])


def lazy(job: Job) -> "dask.array.Array":
    """Any part of it takes a pass over all rows, which are read twice and not held in between."""
    if job.is_grouped:
        return by_block(job, "strength", functools.partial(of_block, job, medians(job)), float)
    most = _most(job)
    blocks = (row_array(job, name).to_delayed() for name in ("labels", "rho", "delta"))
    parts: list[Any] = [dask.delayed(_densest)(most, *each) for each in zip(*blocks, strict=True)]
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [dask.delayed(_pooled)(most, *parts[i : i + _FAN_IN]) for i in starts]
    found = dask.delayed(_medians)(parts[0], job.summary("labels")["n_clusters"])
    labels, rho = row_array(job, "labels"), row_array(job, "rho")
    return labels.map_blocks(_under, rho, found, meta=np.empty(0))
