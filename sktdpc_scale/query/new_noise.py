"""Which new rows `noise=True` leaves out: those that it would leave out if they had been fitted.

A new row is measured by its nearest fitted points, and held to the floor of the nearest one.
"""

from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.autorule import islets, noise_floor, slopes
from sktdpc_scale.jit.compile import Flags, Floats2D, Longs
from sktdpc_scale.search import density, derived
from sktdpc_scale.search.neighbors import IdLists
from sktdpc_scale.search.new_points import lists_in_small, nearest_lists
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.store.folder import positions_of
from sktdpc_scale.tiling.groups import by_span, job_of_group, members
from sktdpc_scale.tiling.job import Job


class _Fit(NamedTuple):
    k: int
    dimension: density.Each
    origin: density.Each
    is_viewed: bool | Flags


def are_noise(job: Job, points: Floats2D, nearest: Longs, groups: Longs | None = None) -> Flags:
    """Of points that equal no fitted one. `nearest` has the id of each one's nearest."""
    noise, graph = np.zeros(len(points), bool), job.summary("graph")
    if groups is not None:
        for tiles, at, places in by_span(job, groups):
            if len(tiles) > 1:
                inner, first = job_of_group(job, tiles), job.tiling.first_id(tiles.start)
                noise[at] = are_noise(inner, points[at], nearest[at] - first)
            else:
                noise[at] = _in_small(job, tiles.start, points[at], places)
    elif width := graph["width"]:
        basins = job.summary("basins")
        own: Any = basins.get("view", graph)
        width, k = min(width, own["width"]), min(graph["k"], own.get("k", own["width"]))
        fit = _Fit(k, own["dimension"], basins["origin"], "view" in basins)
        for at in islets.batches(np.argsort(nearest), width):  # A batch lies together.
            noise[at] = _judge(job, fit, nearest_lists(job, points.take(at, axis=0), width + 1))
    return noise


def _in_small(job: Job, tile: int, points: Floats2D, places: Longs) -> Flags:
    noise = np.zeros(len(points), bool)
    ks, widths = (each[places] for each in members(job, tile).lists(job.summary("graph")["k"]))
    # Before there were views, the graph's record alone had the dimensions.
    known = job["graph"].get(f"lists/{tile}") | job["basins"].get(f"trees/{tile}")
    dimensions, origins = known["dimensions"][places], known["origins"][places]
    viewed = known.get("view_widths", np.zeros(len(known["origins"]), np.int64))[places]
    ks, widths = (np.where(viewed, np.minimum(each, viewed), each) for each in (ks, widths))
    for _, alike in positions_of(ks << 32 | widths):
        if width := int(widths[alike[0]]):
            for at in islets.batches(alike, width):
                lists = lists_in_small(job, tile, points[at], places[at], width + 1)
                fit = _Fit(int(ks[at[0]]), dimensions[at], origins[at], viewed[at] > 0)
                noise[at] = _judge(job, fit, lists)
    return noise


def _judge(job: Job, fit: _Fit, lists: IdLists) -> Flags:
    """The lists have one place more than the graph's, to see past an islet of any size."""
    (k, dimension, origin, is_viewed), nearest = fit, lists.ids[:, 0]
    counts, distances = lists.counts[:, :-1], lists.distances[:, :-1]
    spread = distances.mean(axis=1)
    taken = (k - counts.cumsum(axis=1) + counts).clip(0, counts)  # The k nearest rows.
    with np.errstate(divide="ignore", invalid="ignore"):  # Distances can underflow.
        rho, own = 1 / (taken * distances).sum(axis=1), np.ones(len(spread), np.int64)
        crowding = density.crowding(rho, spread, own, 1 + counts.sum(axis=1), k, dimension)
    logs = density.log_densities(spread, crowding, counts.shape[1], dimension)
    if job.has_masses:  # A new row has no mass of its own.
        stage = "basins" if job.summary("basins").get("has_loads") else "graph"
        logs += np.log(job.at(stage, "load", nearest))
    height = density.quantise(logs, origin)
    ids, places = np.unique(lists.ids[:, :-1].ravel(), return_inverse=True)
    theirs = derived.height_at(job, ids)[places].reshape(len(height), -1)
    # Along a stripe of rounded values the fitted points lie closer than they did in the view.
    height = np.where(is_viewed, np.minimum(height, np.int32(theirs.mean(axis=1))), height)
    smooth = slopes.sharpened((height + theirs.sum(axis=1)) // lists.ids.shape[1], height, crowding)
    floors = np.full(len(height), noise_floor.NO_FLOOR)
    if earlier_formats.has_floors(job["background"].path):
        floors = job.at("background", "floor", nearest)
    noise = noise_floor.is_noise(height, smooth, floors, dimension)
    # Heights say nothing of an islet. A row belongs to it if it sees a gap around the group.
    outside = np.ones(len(height), bool)
    outside[islets.with_a_jump(lists.distances)] = False
    return np.where(job.at("basins", "apart", nearest) == islets.MEMBER, outside, noise)
