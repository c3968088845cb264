"""The far groups of `kernels.apart`, across tiles: each point's view, then their agreement."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import apart
from sktdpc_scale.kernels.apart import Jumps
from sktdpc_scale.kernels.jit import Flags, Floats, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.metric import distances
from sktdpc_scale.kernels.rounds import FEWEST_ROWS
from sktdpc_scale.store.folder import Record, group_by
from sktdpc_scale.tiles.job import Job
from sktdpc_scale.tiles.neighbors import Lengths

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
    return apart.are_piles(np.array(between), job.at("tile", "counts", ids))


def note_jumps(job: Job, tile: int, graph: Ints2D, halo: Longs, uphill: Longs) -> Longs:
    """Store the jumps of a tile's points. Returns those whose `uphill` id is in their own group."""
    n_points, first = int(job.tiling.sizes.sum()), job.tiling.first_id(tile)
    lengths = Lengths(job, tile)
    copies = n_points < job.summary("ingest")["weight"]
    counts = (
        job.with_halo("tile", "counts", tile, halo)
        if copies
        else np.ones(len(graph) + len(halo), np.int64)
    )
    if lengths.are_stored:
        asked = apart.with_a_jump(lengths.stored)
    else:
        flatness = job["graph"].read("flatness", tile)
        asked = apart.suspects(job.metric, lengths.points, graph, counts, flatness)
    found = [
        (np.empty(0, np.int64), np.empty(0, bool), *np.empty((2, 0), np.int64), *np.empty((3, 0)))
    ]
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
        fields = at, ((ids == uphill[at, None]) & inside).any(axis=1), *seen
        found.append(tuple(field[seen.size > 1] for field in fields))
    positions, lower, *rest = map(np.concatenate, zip(*found, strict=True))
    seen = Jumps(*rest)
    record = {
        "positions": positions,
        "lower": lower,
        "piles": np.flatnonzero(counts[: len(graph)] >= FEWEST_ROWS),
    }
    job["basins"].scratch.put(f"jumps/{tile}", record | seen._asdict())
    return positions[lower]


def _batches(positions: Longs, width: int) -> list[Longs]:
    step = max(1, _BATCH_LINKS // max(1, width))
    return [positions[start : start + step] for start in range(0, len(positions), step)]


def find(job: Job, tile: int, piles_only: bool) -> Found:
    """After `note_jumps` for every tile."""
    own, width = job["basins"].scratch.get(f"jumps/{tile}"), job.summary("graph")["width"]
    members, tops = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for some in _batches(np.arange(len(own["positions"])), width):
        at, seen = own["positions"][some], Jumps(*(own[name][some] for name in Jumps._fields))
        keys, spacing = _views(job, _neighbors(job, tile, at))
        inside = np.arange(width) < seen.size[:, None] - 1
        closed = ((keys == seen.key[:, None]) | ~inside).all(axis=1)
        beyond = np.where(inside, np.inf, spacing).min(axis=1) * (not piles_only)
        clear = apart.is_clear(seen.gap, beyond, seen.surprise, np.zeros(len(at), bool))
        members.append(at[closed])
        tops.append(at[closed & clear & ~own["lower"][some]])
    for at in _batches(np.setdiff1d(own["piles"], np.concatenate(members)), width):
        far = at if piles_only else at[_are_far_piles(job, tile, at)]
        members.append(far)
        tops.append(far)
    return Found(np.concatenate(members), np.concatenate(tops))


def _are_far_piles(job: Job, tile: int, at: Longs) -> Flags:
    ids, neighbors = job.tiling.first_id(tile) + at, _neighbors(job, tile, at)
    spacing = _views(job, neighbors)[1].min(axis=1)
    far = job.at("graph", "spread", ids) > apart.PILE_CLEAR * spacing  # The gap is no wider.
    if far.any():
        nearest = neighbors[far, :1]
        gap = Lengths(job, tile).of(at[far], nearest)[:, 0]
        outnumbers = job.at("tile", "counts", ids[far]) >= FEWEST_ROWS * job.at(
            "tile", "counts", nearest[:, 0]
        )
        far[far] = apart.is_clear(gap, spacing[far], np.zeros(len(gap)), outnumbers)
    return far


def _neighbors(job: Job, tile: int, positions: Longs) -> Longs2D:
    first, size = job.tiling.first_id(tile), job.tiling.sizes[tile]
    lists = job.at("graph", "neighbors", first + positions, ndim=2).astype(np.int64)
    ids, leaving = first + lists, lists >= size
    if leaving.any():
        ids[leaving] = job["graph"].get(f"halo/{tile}")["ids"][lists[leaving] - size]
    return ids


def _views(job: Job, ids: Longs2D) -> tuple[Longs2D, Floats]:
    """At each id: the key of its group, and the spacing there, which no outsider inflates."""
    flat, n_points = ids.ravel(), int(job.tiling.sizes.sum())
    keys, spacing = np.zeros(len(flat), np.int64), job.at("graph", "spread", flat)
    for tile, where in group_by(flat // job.tiling.layout.slot):
        seen: Record = job["basins"].scratch.get(f"jumps/{tile}")
        wanted = flat[where] - job.tiling.first_id(tile)
        known = np.isin(wanted, seen["positions"])
        where, at = where[known], np.searchsorted(seen["positions"], wanted[known])
        keys[where] = seen["key"][at]
        certain = apart.is_certain(seen["surprise"][at], n_points)
        spacing[where[certain]] = seen["extent"][at[certain]]
    return keys.reshape(ids.shape), spacing.reshape(ids.shape)
