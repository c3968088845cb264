"""Which new rows `noise=True` leaves out: those that it would leave out if they had been fitted.

A new row is measured by its nearest fitted points, and held to the floor of the nearest one.
"""

import numpy as np

from sktdpc_scale.autorule import levels, noise_floor, small_groups
from sktdpc_scale.jit.compile import Flags, Floats2D, Longs
from sktdpc_scale.search import density, derived
from sktdpc_scale.search.neighbors import Merged
from sktdpc_scale.search.new_points import nearest_lists
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.tiling.job import Job


def are_noise(job: Job, points: Floats2D, nearest: Longs) -> Flags:
    """Of points that equal no fitted one. `nearest` has the id of each one's nearest."""
    noise, width = np.zeros(len(points), bool), job.summary("graph")["width"]
    if width:
        for at in small_groups.batches(np.argsort(nearest), width):  # A batch lies together.
            noise[at] = _judge(job, nearest_lists(job, points.take(at, axis=0), width + 1))
    return noise


def _judge(job: Job, lists: Merged) -> Flags:
    """The lists have one place more than the graph's, to see past a far group of any size."""
    dimension, nearest = job.summary("graph")["dimension"], lists.ids[:, 0]
    counts, distances = lists.counts[:, :-1], lists.distances[:, :-1]
    spread, k = distances.mean(axis=1), job.summary("graph")["k"]
    taken = (k - counts.cumsum(axis=1) + counts).clip(0, counts)  # The k nearest rows.
    with np.errstate(divide="ignore", invalid="ignore"):  # Distances can underflow.
        rho, own = 1 / (taken * distances).sum(axis=1), np.ones(len(spread), np.int64)
        crowding = density.crowding(rho, spread, own, 1 + counts.sum(axis=1), k, dimension)
    height = density.heights(spread, crowding, counts.shape[1], dimension)
    if job.has_masses:  # A new row has no mass of its own.
        height += np.log(job.at("graph", "load", nearest))
    level = density.quantise(height, job.summary("basins")["origin"])
    ids, places = np.unique(lists.ids[:, :-1].ravel(), return_inverse=True)
    theirs = derived.level_at(job, ids)[places].reshape(len(level), -1)
    smooth = levels.sharpened((level + theirs.sum(axis=1)) // lists.ids.shape[1], level, crowding)
    floors = np.full(len(level), noise_floor.NO_FLOOR)
    if earlier_formats.has_floors(job["background"].path):
        floors = job.at("background", "floor", nearest)
    noise = noise_floor.is_noise(level, smooth, floors, dimension)
    # Levels say nothing of a far group. A row belongs to it if it sees a gap around the group.
    outside = np.ones(len(level), bool)
    outside[small_groups.with_a_jump(lists.distances)] = False
    return np.where(job.at("basins", "apart", nearest) == small_groups.MEMBER, outside, noise)
