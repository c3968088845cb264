"""Ids: carry the ids of an earlier result's clusters over to those that lie where they lay.

Reads a sample of each cluster in both results, and finds its nearest points in the other. Writes
the records `ids`, with one for each label, and `changes`.
"""

import numpy as np

from sktdpc_scale.kernels import matching
from sktdpc_scale.kernels.jit import Floats, Longs, Longs2D
from sktdpc_scale.kernels.matching import Overlaps
from sktdpc_scale.kernels.transform import apply
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Identified
from sktdpc_scale.tiles import derived, samples
from sktdpc_scale.tiles.job import Job, Stage
from sktdpc_scale.tiles.lasting import Followed, ids_of
from sktdpc_scale.tiles.nearest import nearest_points
from sktdpc_scale.tiles.points import LARGEST_VALUE

_NEAR = 1.5  # Mean neighbour distances, as both points have them.
_PARTS = 256  # Of a row, so that sums are whole numbers.
_BATCH_VALUES = 1 << 21


def run(stage: Stage, settings: Settings) -> Identified:
    followed: Followed = settings.follow
    job, old, sizes = stage.job, followed.job, stage.job["labels"].get("clusters")["size"]
    if old is None:
        ids, changes = matching.unmatched(sizes, followed.next_id)
    else:
        before = old["labels"].get("clusters")["size"]
        stage.each_tile("new", _from_new, old)
        stage.map("old", _from_old, [(tile, old) for tile in old.tiling.tiles])
        overlaps = _overlaps(job, old)
        ids, changes = matching.match(overlaps, ids_of(old), followed.next_id, before, sizes)
    stage.folder.put("ids", {"ids": ids}, changes._asdict())
    return {"next_id": max(followed.next_id, int(ids.max(initial=-1)) + 1)}


def _from_new(job: Job, tile: int, old: Job) -> None:
    job["ids"].scratch.put(f"new/{tile}", {"shared": _shared(job, tile, old)[:, [1, 0, 2]]})


def _from_old(job: Job, tile: int, old: Job) -> None:
    job["ids"].scratch.put(f"old/{tile}", {"shared": _shared(old, tile, job)})


def _surroundings(job: Job, ids: Longs, dimension: float) -> tuple[Floats, Floats]:
    """The spacing and the log density of rows at some points."""
    spread = derived.spread(job, read := derived.at(job, ids))
    return spread, derived.heights(job, read, spread, dimension)


def _shared(job: Job, tile: int, other: Job) -> Longs2D:
    """A tile's label, the other's label, and the rows that both results have where those meet."""
    sample, found = samples.draw(job, tile), [np.empty((0, 3), np.int64)]
    dimension = min(each.summary("graph")["dimension"] for each in (job, other))
    step = max(1, _BATCH_VALUES // len(job.transform.origin))
    for start in range(0, len(sample.ids), step):
        ids, _, labels, weights = (field[start : start + step] for field in sample)
        points = apply(other.transform, job.values_at(ids))
        usable = (abs(points) <= LARGEST_VALUE).all(axis=1)
        nearest, distances = nearest_points(other, points[usable])
        spread, level = _surroundings(job, ids[usable], dimension)
        their_spread, their_level = _surroundings(other, nearest, dimension)
        theirs = other.at("labels", "point_labels", nearest)
        near = (theirs >= 0) & (distances <= _NEAR * np.minimum(spread, their_spread))
        rows = np.rint(weights[usable] * _PARTS * np.exp((their_level - level).clip(max=0)))
        found.append(np.column_stack([labels[usable], theirs, rows.astype(np.int64)])[near])
    return _pooled(np.concatenate(found))


def _pooled(shared: Longs2D) -> Longs2D:
    keys, codes = np.unique(shared[:, 0] << 32 | shared[:, 1], return_inverse=True)
    rows = np.zeros(len(keys), np.int64)
    np.add.at(rows, codes, shared[:, 2])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, rows])


def _overlaps(job: Job, old: Job) -> Overlaps:
    """Of each pair's two estimates, the one from the fuller sample counts; or else their mean."""
    old_steps, new_steps, estimates = samples.steps(old), samples.steps(job), []
    for side, each, sign in ("old", old, 1), ("new", job, -1):
        shares = [share["shared"] for share in each.left_by_tiles(job["ids"].scratch, side)]
        shared = _pooled(np.concatenate(shares))
        shared[:, 2] *= 1 + sign * np.sign(new_steps[shared[:, 1]] - old_steps[shared[:, 0]])
        estimates.append(shared)
    before, after, rows = _pooled(np.concatenate(estimates)).T
    return Overlaps(before, after, rows / (2 * _PARTS))
