"""The search of `islets` across tiles: each point's view, and then their agreement."""

import functools
from collections.abc import Iterator

import numpy as np

from sktdpc_scale.autorule import islets
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.islets import Around, Islets, Seen
from sktdpc_scale.jit.compile import Flags, Longs, Longs2D
from sktdpc_scale.search import derived
from sktdpc_scale.search.stored_lists import Graph, Lengths, read_graph
from sktdpc_scale.store.folder import positions_of
from sktdpc_scale.tiling.job import Job


def _are_piles(job: Job, cases: Cases) -> Flags:
    if cases.n_points.min() > p.FEW_POINTS or not job.has_vectors:
        return np.zeros(len(cases.n_points), bool)
    ids = np.concatenate([job.tiling.ids(tile) for tile in job.tiling.tiles])
    points, counts = job.points_at(ids), job.counts_at(ids)
    return islets.are_piles(job.metric, points, counts, cases.starts(len(ids)), cases.fewest)


def _around(job: Job, lengths: Lengths, graph: Graph | None = None) -> Around:
    read = functools.cache(lambda: graph or read_graph(job, lengths.tile))
    first = job.tiling.first_id(lengths.tile)
    ids = functools.cache(lambda: read().ids(job, lengths.tile))

    def neighbors(at: Longs) -> Longs2D:
        return ids()[read().neighbors[at]]

    def seen(wanted: Longs) -> Iterator[tuple[Seen, Longs, Longs]]:
        for tile, where in positions_of(wanted // job.tiling.layout.slot):
            yield _seen(job, tile), wanted[where] - job.tiling.first_id(tile), where

    def spread(wanted: Longs) -> Longs:
        return derived.spread(job, derived.at(job, wanted))

    cases = Cases.of(job)
    facts = map(cases.each_point, (np.log(cases.n_points), cases.dimension, cases.fewest))
    whole = (np.broadcast_to(each, job.tiling.sizes[lengths.tile]) for each in facts)
    return Around(first, neighbors, lengths.of, spread, job.counts_at, seen, *whole)


def _seen(job: Job, tile: int, lists: bool = False) -> Seen:
    """Other tiles need not read the lists."""
    scratch, name = job["basins"].scratch, f"jumps/{tile}"
    return Seen(**scratch.get(name) | (scratch.get(name, 1) if lists else {}))


def note_jumps(job: Job, tile: int, graph: Graph, uphill: Longs, flatness: Longs) -> Longs:
    """Store the jumps of a tile's points. Returns those whose `uphill` id is in their own islet."""
    lengths, counts, lists = Lengths(job, tile), job.counts(tile, graph.halo), graph.neighbors
    if lengths.are_stored:
        asked = islets.with_a_jump(lengths.stored)
    else:
        fewest = int(Cases.of(job).fewest.min())
        asked = islets.suspects(job.metric, lengths.points, lists, counts, flatness, fewest)
    seen = islets.note_jumps(_around(job, lengths, graph), asked, lists, counts, uphill)
    without_lists = seen._replace(lists=seen.lists[:0])._asdict()
    job["basins"].scratch.put(f"jumps/{tile}", without_lists, {"lists": seen.lists})
    return seen.positions[seen.lower]


def find(job: Job, tile: int) -> Islets:
    """After `note_jumps` for every tile."""
    cases, near = Cases.of(job), _around(job, Lengths(job, tile))
    piles_only = np.full(job.tiling.sizes[tile], cases.each_point(_are_piles(job, cases)))
    return islets.find(near, _seen(job, tile, True), piles_only)
