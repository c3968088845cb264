"""Ids: carry the ids of an earlier result's clusters over to those that lie where they lay.

Reads a sample of each cluster in both results, and finds its nearest points in the other. Writes
the record `ids`: one for each label, the changes, and the homes of merged clusters; and the record
`waiting`. Under `by`, a point looks only within its group.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import samples, table
from sktdpc_scale.geometry.transform import apply
from sktdpc_scale.io import kept
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, Longs2D
from sktdpc_scale.search import derived
from sktdpc_scale.search.density import log_density
from sktdpc_scale.search.new_points import nearest_points
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.store.schema import Identified
from sktdpc_scale.tiling import key_table
from sktdpc_scale.tiling.blocks import LARGEST_VALUE, lots
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import end_to_end, left_by
from sktdpc_scale.tracking import matching, waiting
from sktdpc_scale.tracking.matching import Changes, Groups, Overlaps
from sktdpc_scale.tracking.stored_ids import (
    Followed,
    Homes,
    changes_of,
    has_time,
    homes_of,
    ids_of,
    is_new_input,
)
from sktdpc_scale.tracking.waiting import Cohort

_NEAR = 1.5  # Mean neighbour distances, as both points have them.
_PARTS = 256  # Of a row, so that sums are whole numbers.
_HOME_POINTS = 16
_BATCH_VALUES = 1 << 21


def run(stage: Stage, _: Settings, followed: Followed) -> Identified:
    old, sizes = followed.job, table.sizes(stage.job)
    if old is None:
        step = _Step(*matching.unmatched(sizes, followed.next_id))
    elif followed.ends:
        absent = waiting.absent_ids(waiting.cohorts_of(old))
        gone, before = np.append(ids_of(old), absent), np.append(table.sizes(old), 0 * absent)
        step = _Step(*matching.unmatched(sizes, followed.next_id, gone, before))
    else:
        step = _matched(stage, old, followed, sizes)
    changes = step.changes
    if old and followed.is_owed:
        changes = matching.in_one_step(changes_of(old), changes)
    stage.folder.put("ids", {"ids": step.ids}, changes._asdict(), step.homes)
    if step.cohorts:
        stage.folder.put("waiting", *(cohort._asdict() for cohort in step.cohorts))
    return {
        "next_id": max(followed.next_id, int(step.ids.max(initial=-1)) + 1),
        "turnover": step.turnover,
        "mark": followed.marks[1],
        "n_homes": len(step.homes.get("labels", ())),
        "n_cohorts": len(step.cohorts),
    }


class _Step(NamedTuple):
    ids: Longs
    changes: Changes
    homes: Record = {}
    cohorts: Sequence[Cohort] = ()
    turnover: tuple[int, int] = (0, 0)


def _groups(job: Job, old: Job) -> Groups:
    """Counted from 1, with 0 for a group that is absent."""
    if not job.is_grouped:
        return Groups(*(np.ones(each.summary("labels")["n_clusters"], int) for each in (old, job)))
    before = key_table.translated(old, table.whole(old, "group")["group"], job)
    before[~key_table.have_points(job, before)] = -1
    return Groups(before + 1, table.whole(job, "group")["group"] + 1)


def _matched(stage: Stage, old: Job, followed: Followed, sizes: Longs) -> _Step:
    job, old_ids, before = stage.job, ids_of(old), table.sizes(old)
    stage.each_tile("new", _from_new, old)
    stage.map("old", _from_old, [(tile, old) for tile in old.tiling.tiles])
    from_old = left_by(stage, "old", len(old.tiling.sizes), pool=_pooled_shares).pooled()
    from_new = left_by(stage, "new", pool=_pooled_shares).pooled()
    overlaps = _overlaps(job, old, from_old["shared"], from_new["shared"])
    groups, homes = _groups(job, old), homes_of(old)
    cohorts = [*waiting.cohorts_of(old), *_set_aside(stage, old, followed, groups.old == 0)]
    labels_at = functools.partial(_labels_at, job)
    sought = [waiting.seek(each, job, followed.marks[1], labels_at) for each in cohorts]
    back = waiting.claims(sought, len(sizes))
    parts = np.ones(len(before))
    now = labels_at(homes.values, groups.old[homes.labels] - 1 if job.is_grouped else None)
    parts[homes.labels] = homes.parts
    at_home, held = matching.where_homes_are(homes.labels, now, len(before))
    free = matching.left_open(overlaps, back, old_ids, before)
    paired = matching.pair_up(free, before, sizes, parts, at_home)
    heirs = paired.copy()
    _, labels, old_labels = np.intersect1d(back, old_ids, return_indices=True)
    heirs[labels] = old_labels
    known = old_ids, followed.next_id, before, sizes, groups
    ids, changes = matching.match(overlaps, heirs, *known, back)
    staying, changes, turnover = waiting.settle(sought, ids, changes, is_new_input(job, old))
    step = _Step(ids, changes, {}, staying, turnover)
    if has_time(job):  # Every place passes.
        return step
    after = matching.parts_after(overlaps, paired, parts * held, before, sizes, groups)
    merged = np.flatnonzero(after < 1)
    first_time = merged[parts[heirs[merged]] == 1]
    drawn = from_old["points"]
    pairs, *_, points = drawn[np.isin(drawn[:, 0], heirs[first_time] << 32 | first_time)].T
    stay = np.isin(homes.labels << 32 | now, heirs[merged] << 32 | merged)
    labels = np.concatenate([now[stay], pairs & 0xFFFFFFFF])
    values = np.concatenate([homes.values[stay], old.values_at(points)])
    returned = waiting.homes(sought, back, matching.shares(groups.new, sizes))
    every = zip(Homes(labels, values, after[labels]), *returned, strict=True)
    return step._replace(homes=Homes(*map(np.concatenate, every))._asdict())


def _set_aside(stage: Stage, old: Job, followed: Followed, is_absent: Array) -> list[Cohort]:
    """The earlier clusters of absent groups; and all of them, if the settings have changed."""
    # A result keeps its stage under other settings if its clusters stay the same.
    built_under = old.summary("ids").get("mark") if "ids" in old.folders else None
    marks = sorted({followed.marks[0], built_under or followed.marks[0]})
    if not (wanted := is_absent | (followed.marks[1] not in marks)).any():
        return []
    stage.map(
        "aside", _few_of_each, [(tile, old, np.packbits(wanted)) for tile in old.tiling.tiles]
    )
    few = left_by(stage, "aside", len(old.tiling.sizes), pool=_pooled_few).pooled()["points"]
    keys, spellings, sizes = None, [], table.sizes(old)
    numbers = table.whole(old, "group")["group"] if old.is_grouped else 0 * sizes
    if old.is_grouped:
        keys, spellings = key_table.keys_of(old, numbers[wanted]), key_table.spellings(old)
    shares, homes = matching.shares(numbers, sizes), homes_of(old)
    shares[homes.labels] *= homes.parts  # Such an id names only its home.
    few, at_home = few[~np.isin(few[:, 0], homes.labels)], wanted[homes.labels]
    owners = (np.cumsum(wanted) - 1)[np.append(few[:, 0], homes.labels[at_home])]
    values = np.concatenate([old.values_at(few[:, -1]), homes.values[at_home]])
    own = [each[wanted] for each in (ids_of(old), sizes, shares, is_absent)]
    return [Cohort._make([marks, 0, *own, kept.encode(keys), spellings, owners, values])]


def _pooled_few(shares: Iterator[Record]) -> Record:
    return {"points": _first_few(end_to_end(shares)["points"], waiting.POINTS)}


def _pooled_shares(shares: Iterator[Record]) -> Record:
    shared, points = end_to_end(shares).values()
    return {"shared": _pooled(shared), "points": _first_few(points, _HOME_POINTS)}


def _few_of_each(job: Job, tile: int, old: Job, wanted: Array) -> None:
    ids, rows, labels, _ = samples.draw(old, tile)
    drawn = np.column_stack([labels, lots(rows, draw=4).view(np.int64), rows, ids])
    drawn = drawn[np.unpackbits(wanted)[labels] > 0]
    job["ids"].scratch.put(f"aside/{tile}", {"points": _first_few(drawn, waiting.POINTS)})


def _nearest(job: Job, values: Floats2D, groups: Longs | None) -> tuple[Longs, Longs, Floats]:
    """The positions of the rows that have a nearest point, its id, and the distance to it."""
    points = apply(job.transform, values)
    at = np.flatnonzero((abs(points) <= LARGEST_VALUE).all(axis=1))
    if not len(at):
        return at, at, np.empty(0)
    ids, distances = nearest_points(job, points[at], None if groups is None else groups[at])
    return at[ids >= 0], ids[ids >= 0], distances[ids >= 0]


def _labels_at(job: Job, values: Floats2D, groups: Longs | None) -> Longs:
    """-1 where no point is near."""
    labels, (usable, nearest, distances) = np.full(len(values), -1), _nearest(job, values, groups)
    near = distances <= _NEAR * derived.spread(job, derived.at(job, nearest))
    labels[usable[near]] = job.at("labels", "point_labels", nearest[near])
    return labels


def _from_new(job: Job, tile: int, old: Job) -> None:
    shared, points = _shared(job, tile, old)
    job["ids"].scratch.put(f"new/{tile}", {"shared": shared[:, [1, 0, 2]], "points": points[:0]})


def _from_old(job: Job, tile: int, old: Job) -> None:
    shared, points = _shared(old, tile, job)
    job["ids"].scratch.put(f"old/{tile}", {"shared": shared, "points": points})


def _surroundings(job: Job, ids: Longs, dimension: float) -> tuple[Floats, Floats]:
    """The spacing and the log density of rows at some points."""
    spread = derived.spread(job, read := derived.at(job, ids))
    return spread, log_density(derived.nearby(job, read), spread, dimension)


def _shared(job: Job, tile: int, other: Job) -> tuple[Longs2D, Longs2D]:
    """A tile's label, the other's label, and the rows that both results have where those meet.

    Also some points of each such meeting, as `_first_few` gives them.
    """
    sample, found = samples.draw(job, tile), [np.empty((0, 3), np.int64)]
    drawn = [np.empty((0, 4), np.int64)]
    dimension = min(each.summary("graph")["dimension"] for each in (job, other))
    step = max(1, _BATCH_VALUES // len(job.transform.origin))
    groups = key_table.of_tile(job, tile, other)
    for start in range(0, len(sample.ids), step):
        ids, numbers, labels, weights = (field[start : start + step] for field in sample)
        within = None if groups is None else groups[ids - job.tiling.first_id(tile)]
        usable, nearest, distances = _nearest(other, job.values_at(ids), within)
        spread, level = _surroundings(job, ids[usable], dimension)
        their_spread, their_level = _surroundings(other, nearest, dimension)
        theirs = other.at("labels", "point_labels", nearest)
        near = (theirs >= 0) & (distances <= _NEAR * np.minimum(spread, their_spread))
        rows = np.rint(weights[usable] * _PARTS * np.exp((their_level - level).clip(max=0)))
        found.append(np.column_stack([labels[usable], theirs, rows.astype(np.int64)])[near])
        pairs, lot = labels[usable] << 32 | theirs, lots(numbers[usable], draw=4).view(np.int64)
        drawn.append(np.column_stack([pairs, lot, numbers[usable], ids[usable]])[near])
    return _pooled(np.concatenate(found)), _first_few(np.concatenate(drawn), _HOME_POINTS)


def _first_few(drawn: Longs2D, count: int) -> Longs2D:
    """Of each label or pair, the first lines by lot and row. The last column is their points."""
    drawn = drawn[np.lexsort(drawn.T[::-1])]
    return drawn[np.arange(len(drawn)) - np.searchsorted(drawn[:, 0], drawn[:, 0]) < count]


def _pooled(shared: Longs2D) -> Longs2D:
    keys, codes = np.unique(shared[:, 0] << 32 | shared[:, 1], return_inverse=True)
    rows = np.zeros(len(keys), np.int64)
    np.add.at(rows, codes, shared[:, 2])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, rows])


def _overlaps(job: Job, old: Job, from_old: Longs2D, from_new: Longs2D) -> Overlaps:
    """Of each pair's two estimates, the one from the fuller sample counts; or else their mean."""
    old_steps, new_steps, estimates = samples.steps(old), samples.steps(job), []
    for shared, sign in (from_old, 1), (from_new, -1):
        shared[:, 2] *= 1 + sign * np.sign(new_steps[shared[:, 1]] - old_steps[shared[:, 0]])
        estimates.append(shared)
    before, after, rows = _pooled(np.concatenate(estimates)).T
    return Overlaps(before, after, rows / (2 * _PARTS))
