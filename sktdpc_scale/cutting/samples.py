"""A sample of each cluster's points. It follows from their rows, so no tiling changes it."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.store.folder import Record
from sktdpc_scale.tiling.blocks import lots
from sktdpc_scale.tiling.groups import span_at
from sktdpc_scale.tiling.job import Job

_QUOTAS, _IN_ALL = (2000, 1000, 500, 200, 50), 1_000_000  # Of a cluster, and of a group.


class Sample(NamedTuple):
    ids: Longs
    rows: Longs
    labels: Longs
    weights: Floats  # The rows that each stands for, a whole number.


def _steps(clusters: Record) -> Longs:
    sizes = clusters["size"]
    groups = np.unique(clusters.get("group", np.zeros(len(sizes))), return_inverse=True)[1]
    quotas = np.full(len(sizes), _QUOTAS[-1])
    for quota in reversed(_QUOTAS):
        quotas[(np.bincount(groups, sizes.clip(max=quota)) <= _IN_ALL)[groups]] = quota
    return np.asarray(-(-sizes // quotas))


def steps(job: Job) -> Longs:
    """For each cluster: one of this many rows is drawn."""
    return np.concatenate([_steps(table.part(job, number)) for number in table.parts(job)])


def size(job: Job) -> int:
    """About how many points are drawn from a span of tiles, at most."""
    parts = (table.part(job, number) for number in table.parts(job))
    return int(min(job.tiling.sizes.sum(), max((p["size"] // _steps(p)).sum() for p in parts)))


def draw(job: Job, tile: int) -> Sample:
    labels, number = job["labels"].read("point_labels", tile), span_at(job, tile)[0]
    places = np.where(labels < 0, -1, labels - table.firsts(job)[number])
    step = np.append(_steps(table.part(job, number)), 1)[places]
    rows, counts = job["tile"].read("rows", tile), job.counts(tile)
    at = np.flatnonzero((lots(rows, draw=3) * step < counts) & (labels >= 0))
    weights = np.maximum(counts[at], step[at]).astype(float)
    return Sample(job.tiling.first_id(tile) + at, rows[at], labels[at].astype(np.int64), weights)
