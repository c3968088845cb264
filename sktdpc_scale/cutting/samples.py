"""A sample of each cluster's points. It follows from their rows, so no tiling changes it."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.tiling.blocks import lots
from sktdpc_scale.tiling.job import Job

_QUOTAS, _IN_ALL = (2000, 1000, 500, 200, 50), 1_000_000  # Rows of a cluster, and of all.


class Sample(NamedTuple):
    ids: Longs
    rows: Longs
    labels: Longs
    weights: Floats  # The rows that each stands for, a whole number.


def steps(job: Job) -> Longs:
    """For each cluster: one of this many rows is drawn."""
    sizes = job["labels"].get("clusters")["size"]
    fitting = (quota for quota in _QUOTAS if sizes.clip(max=quota).sum() <= _IN_ALL)
    return -(-sizes // next(fitting, _QUOTAS[-1]))


def size(job: Job) -> int:
    """About how many points are drawn."""
    return int(
        min(job.tiling.sizes.sum(), (job["labels"].get("clusters")["size"] // steps(job)).sum())
    )


def draw(job: Job, tile: int) -> Sample:
    labels, step = job["labels"].read("point_labels", tile), np.append(steps(job), 1)
    rows, counts = job["tile"].read("rows", tile), job.counts(tile)
    at = np.flatnonzero((lots(rows, draw=3) * step[labels] < counts) & (labels >= 0))
    weights = np.maximum(counts[at], step[labels[at]]).astype(float)
    return Sample(job.tiling.first_id(tile) + at, rows[at], labels[at].astype(np.int64), weights)
