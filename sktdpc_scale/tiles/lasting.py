"""The ids that last. A result that follows none has its labels for ids."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import matching
from sktdpc_scale.kernels.jit import Longs
from sktdpc_scale.kernels.matching import Changes
from sktdpc_scale.tiles.job import Job


class Followed(NamedTuple):
    """The earlier result, if there is one."""

    job: Job | None
    next_id: int

    def __str__(self) -> str:
        """For the fingerprint. No other result has these folders."""
        paths = {} if self.job is None else self.job.paths
        return f"{paths.get('labels')} {paths.get('ids')} {self.next_id}"


def ids_of(job: Job) -> Longs:
    """For each label."""
    if "ids" in job.folders:
        return job["ids"].get("ids")["ids"]
    return np.arange(job.summary("labels")["n_clusters"])


def changes_of(job: Job) -> Changes:
    if "ids" in job.folders:
        return Changes(**job["ids"].get("ids", 1))
    return matching.unmatched(job["labels"].get("clusters")["size"])[1]
