"""The ids that last. A result that follows none has its labels for ids."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.io.roles import names_a_time
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tracking import matching
from sktdpc_scale.tracking.matching import Changes


class Followed(NamedTuple):
    """The earlier result, if there is one."""

    job: Job | None
    next_id: int
    ends: bool = False  # Whether all its ids end, whatever lies in their places.
    is_owed: bool = False  # Whether its own changes were never delivered.
    marks: tuple[str, str] = ("", "")  # Of its settings, and of the new result's.

    def __str__(self) -> str:
        """For the fingerprint. No other result has these folders."""
        paths = {} if self.job is None else self.job.paths
        return " ".join(map(str, [paths.get("labels"), paths.get("ids"), *self[1:]]))


def is_new_input(job: Job, old: Job) -> bool:
    contents = (each.summary("ingest") for each in (old, job))
    return len({(each["points_digest"], each.get("keys_digest")) for each in contents}) > 1


def has_time(job: Job) -> bool:
    """Whether a time is among the columns, so that new input lies elsewhere by its nature."""
    content = job.summary("ingest")
    return bool(content.get("times")) or any(map(names_a_time, content["columns"]))


def ids_of(job: Job) -> Longs:
    """For each label."""
    if "ids" in job.folders:
        return job["ids"].get("ids")["ids"]
    return np.arange(job.summary("labels")["n_clusters"])


class Homes(NamedTuple):
    """Of the clusters that have taken others in: a few points of what each id named before."""

    labels: Longs
    values: Floats2D
    parts: Floats  # How much of the present cluster that earlier one makes up.


def homes_of(job: Job) -> Homes:
    if "ids" in job.folders and job.summary("ids").get("n_homes"):
        return Homes(**job["ids"].get("ids", 2))
    return Homes(np.empty(0, np.int64), np.empty((0, len(job.transform.origin))), np.empty(0))


def changes_of(job: Job) -> Changes:
    if "ids" in job.folders:
        return Changes(**job["ids"].get("ids", 1))
    return matching.unmatched(table.sizes(job))[1]
