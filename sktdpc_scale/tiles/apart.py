"""The far groups of `kernels.apart`, across tiles: each point's view, then their agreement."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import apart
from sktdpc_scale.kernels.apart import Jumps
from sktdpc_scale.kernels.jit import Flags, Floats, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.metric import distances
from sktdpc_scale.kernels.rounds import FEWEST_ROWS
from sktdpc_scale.store.folder import Record, group_by
from sktdpc_scale.tiles import derived
from sktdpc_scale.tiles.job import Job
from sktdpc_scale.tiles.neighbors import Lengths, read_graph

_BATCH_LINKS = 1 << 18


class Found(NamedTuple):
    """Positions in a tile."""

    members: Longs  # Of groups that all their points agree on, and far piles.
    tops: Longs  # The highest point of each far group.


def only_piles(job: Job) -> bool:
    if job.tiling.sizes.sum() > apart.FEW_POINTS or not job.has_vectors:
        return False
    ids = np.concatenate([job.tiling.ids(tile) for tile in job.tiling.tiles])
    points = job.points_at(ids)
    between = [distances(job.metric, points, points, np.full(len(ids), i)) for i in range(len(ids))]
    return apart.are_piles(np.array(between), job.counts_at(ids))


def note_jumps(job: Job, tile: int, graph: Ints2D, halo: Longs, uphill: Longs) -> Longs:
    """Store the jumps of a tile's points. Returns those whose `uphill` id is in their own group."""
    n_points, first = int(job.tiling.sizes.sum()), job.tiling.first_id(tile)
    lengths = Lengths(job, tile)
    counts = job.counts(tile, halo)
    if lengths.are_stored:
        asked = apart.with_a_jump(lengths.stored)
    else:
        flatness = job["graph"].read("flatness", tile)
        asked = apart.suspects(job.metric, lengths.points, graph, counts, flatness)
    nothing = np.empty(0, np.int64), np.empty((0, graph.shape[1]), np.int64), np.empty(0, bool)
    found = [(*nothing, *np.empty((2, 0), np.int64), *np.empty((3, 0)))]
    for at in _batches(asked, graph.shape[1]):
        lists = np.column_stack([at, graph[at]])
        ids = np.where(
            lists < len(graph), first + lists, np.append(halo, 0)[(lists - len(graph)).clip(0)]
        )
        measured = lengths.of(at, ids[:, 1:])
        seen = apart.jumps(
            measured, counts[lists], ids, job.summary("graph")["dimension"], n_points
        )
        inside = np.arange(lists.shape[1]) < seen.size[:, None]
        fields = at, ids[:, 1:], ((ids == uphill[at, None]) & inside).any(axis=1), *seen
        found.append(tuple(field[seen.size > 1] for field in fields))
    positions, lists, lower, *rest = map(np.concatenate, zip(*found, strict=True))
    seen = Jumps(*rest)
    record = {
        "positions": positions,
        "lower": lower,
        "piles": np.flatnonzero(counts[: len(graph)] >= FEWEST_ROWS),
    }
    job["basins"].scratch.put(f"jumps/{tile}", record | seen._asdict(), {"lists": lists})
    return positions[lower]


def _batches(positions: Longs, width: int) -> list[Longs]:
    step = max(1, _BATCH_LINKS // max(1, width))
    return [positions[start : start + step] for start in range(0, len(positions), step)]


def find(job: Job, tile: int, piles_only: bool) -> Found:
    """After `note_jumps` for every tile."""
    own, width = job["basins"].scratch.get(f"jumps/{tile}"), job.summary("graph")["width"]
    members, tops = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    lists = job["basins"].scratch.get(f"jumps/{tile}", 1)["lists"]
    for some in _batches(np.arange(len(own["positions"])), width):
        at, seen = own["positions"][some], Jumps(*(own[name][some] for name in Jumps._fields))
        keys, spacing = _views(job, lists[some])
        inside = np.arange(width) < seen.size[:, None] - 1
        closed = ((keys == seen.key[:, None]) | ~inside).all(axis=1)
        beyond = np.where(inside, np.inf, spacing).min(axis=1) * (not piles_only)
        clear = apart.is_clear(seen.gap, beyond, seen.surprise, np.zeros(len(at), bool))
        members.append(at[closed])
        tops.append(at[closed & clear & ~own["lower"][some]])
    if len(piles := np.setdiff1d(own["piles"], np.concatenate(members))):
        graph = read_graph(job, tile)
        ids = graph.ids(job, tile)
    for at in _batches(piles, width):
        far = at if piles_only else at[_are_far_piles(job, tile, at, ids[graph.neighbors[at]])]
        members.append(far)
        tops.append(far)
    return Found(np.concatenate(members), np.concatenate(tops))


def _are_far_piles(job: Job, tile: int, at: Longs, neighbors: Longs2D) -> Flags:
    ids, spacing = job.tiling.first_id(tile) + at, _views(job, neighbors)[1].min(axis=1)
    # The gap is no wider than the spread.
    far = derived.spread(job, derived.at(job, ids)) > apart.PILE_CLEAR * spacing
    if far.any():
        nearest = neighbors[far, :1]
        gap = Lengths(job, tile).of(at[far], nearest)[:, 0]
        outnumbers = job.counts_at(ids[far]) >= FEWEST_ROWS * job.counts_at(nearest[:, 0])
        far[far] = apart.is_clear(gap, spacing[far], np.zeros(len(gap)), outnumbers)
    return far


def _views(job: Job, ids: Longs2D) -> tuple[Longs2D, Floats]:
    """At each id: the key of its group, and the spacing there, which no outsider inflates."""
    flat, n_points = ids.ravel(), int(job.tiling.sizes.sum())
    keys, spacing = np.zeros(len(flat), np.int64), derived.spread(job, derived.at(job, flat))
    for tile, where in group_by(flat // job.tiling.layout.slot):
        seen: Record = job["basins"].scratch.get(f"jumps/{tile}")
        wanted = flat[where] - job.tiling.first_id(tile)
        known = np.isin(wanted, seen["positions"])
        where, at = where[known], np.searchsorted(seen["positions"], wanted[known])
        keys[where] = seen["key"][at]
        certain = apart.is_certain(seen["surprise"][at], n_points)
        spacing[where[certain]] = seen["extent"][at[certain]]
    return keys.reshape(ids.shape), spacing.reshape(ids.shape)
