"""Ids that wait for their clusters: those of an absent group, and those from before a trial.

A *cohort* is the clusters that were set aside at one step, each with a few of its points. An id of
an absent group waits for that group. The others wait for a run with the settings that they had.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling import key_table
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tracking import matching
from sktdpc_scale.tracking.matching import Changes
from sktdpc_scale.tracking.stored_ids import Homes

POINTS = 8  # Of each cluster.
_MOST_RUNS = 30  # On new input. A run on the same input does not count.
_MOST_SET_ASIDE = 1_000_000  # By trials. Past that, the ids of the latest trials do not wait.
_THERE = 0.25  # Of its points, which a cluster must hold to get a waiting id.


class Cohort(NamedTuple):
    marks: list[str]  # Of the settings that its clusters were found under.
    age: int
    ids: Longs
    sizes: Longs
    shares: Floats  # Of the rows of its group's clusters.
    is_absent: Array  # Whether the table of changes has called the id absent since.
    keys: Array  # Under `by`, an encoded table with a row for each id.
    spellings: list[Any]  # Of the dates among the keys.
    owners: Longs  # For each point, the place of its id.
    values: Floats2D

    def only(self, wanted: Array) -> "Cohort":
        keys, has = kept.decode(self.keys), wanted[self.owners]
        return self._replace(
            ids=self.ids[wanted],
            sizes=self.sizes[wanted],
            shares=self.shares[wanted],
            is_absent=self.is_absent[wanted],
            keys=kept.encode(None if keys is None else keys.filter(wanted)),
            owners=(np.cumsum(wanted) - 1)[self.owners[has]],
            values=self.values[has],
        )


class Sought(NamedTuple):
    """A cohort in a new result."""

    cohort: Cohort
    is_here: Array  # For each id, whether its group is.
    is_called: bool  # Whether the result has the cohort's settings.
    labels: Longs  # For each id, the new cluster that holds most of its points; or -1.
    point_labels: Longs


def cohorts_of(job: Job) -> list[Cohort]:
    """The oldest first."""
    count = job.summary("ids").get("n_cohorts", 0) if "ids" in job.folders else 0
    return [Cohort(**job["ids"].get("waiting", i)) for i in range(count)]


def seek(
    cohort: Cohort, job: Job, mark: str, labels_at: Callable[[Floats2D, Longs | None], Longs]
) -> Sought:
    groups, is_here = None, np.ones(len(cohort.ids), bool)
    if job.is_grouped:
        groups = key_table.groups_of(job, kept.decode(cohort.keys), cohort.spellings)
        is_here = key_table.have_points(job, groups)
    is_called = mark in cohort.marks
    asked = (is_here & (cohort.is_absent | is_called))[cohort.owners]
    owners, found = cohort.owners, np.full(len(asked), -1)
    found[asked] = labels_at(
        cohort.values[asked], None if groups is None else groups[owners[asked]]
    )
    labels = matching.where_homes_are(owners, found, len(cohort.ids))[0]
    held, drawn = (np.bincount(owners, w, len(labels)) for w in (found == labels[owners], None))
    return Sought(cohort, is_here, is_called, np.where(held >= _THERE * drawn, labels, -1), found)


def claims(sought: list[Sought], count: int) -> Longs:
    """For each of `count` new labels, the id that comes back to it, or -1."""
    ids, taken = np.full(count, -1), set()
    for cohort, _, _, labels, _ in sought:
        order = np.argsort(-cohort.sizes, kind="stable")
        for at in order[labels[order] >= 0].tolist():
            if ids[labels[at]] < 0 and cohort.ids[at] not in taken:
                ids[labels[at]] = cohort.ids[at]
                taken.add(cohort.ids[at])
    return ids


def homes(sought: list[Sought], back: Longs, shares: Floats) -> Iterator[Homes]:
    """Of the ids that come back to a cluster that has since taken others in."""
    for cohort, _, _, labels, found in sought:
        owners = cohort.owners
        at = np.flatnonzero(np.append(back, -1)[found] == cohort.ids[owners])
        held, near = (np.bincount(owners[some], minlength=len(labels)) for some in (at, found >= 0))
        parts = (cohort.shares * held / near.clip(1))[owners[at]] / shares[found[at]]
        few = parts < matching.MOSTLY
        yield Homes(found[at[few]], cohort.values[at[few]], parts[few])


def settle(
    sought: list[Sought], ids: Longs, changes: Changes, is_new_input: bool
) -> tuple[list[Cohort], Changes, tuple[int, int]]:
    """The cohorts that go on waiting, the changes with the absent ids, and the turnover."""
    cohorts, away, room = [], [], _MOST_SET_ASIDE
    judged = changes.cluster_id[changes.size_before > 0]
    for cohort, is_here, is_called, labels, _ in sought:
        age = cohort.age + is_new_input
        stays = ~(is_here & is_called) & (age <= _MOST_RUNS)
        is_absent = cohort.is_absent & ~is_here & stays
        stays &= is_absent | (np.cumsum(stays & ~is_absent) <= room)
        room -= int((stays & ~is_absent).sum())
        if stays.any():
            cohorts.append(cohort._replace(age=age, is_absent=is_absent).only(stays))
        fates = np.where(labels < 0, matching.ENDED, matching.MERGED)
        events = np.where(is_absent, matching.ABSENT, fates)
        before = cohort.sizes * np.isin(cohort.ids, changes.cluster_id[changes.size_before > 0])
        own = Changes(cohort.ids, events, np.append(ids, -1)[labels], before, 0 * before)
        away.append(own.where(cohort.is_absent & ~np.isin(cohort.ids, ids)))
        judged = np.union1d(judged, cohort.ids[cohort.is_absent & is_here])
        judged = np.setdiff1d(judged, cohort.ids[cohort.is_absent & ~is_here])
    was_absent = np.isin(changes.cluster_id, absent_ids([each.cohort for each in sought]))
    changes.event[was_absent], changes.other_id[was_absent] = matching.CONTINUED, -1
    changes = matching.by_id(changes.where(~was_absent | (changes.size > 0)), *away)
    ended = np.isin(changes.cluster_id[changes.event == matching.ENDED], judged)
    return cohorts, changes, (int(ended.sum()), len(judged))


def absent_ids(cohorts: list[Cohort]) -> Longs:
    return np.concatenate([np.empty(0, np.int64), *(c.ids[c.is_absent] for c in cohorts)])
