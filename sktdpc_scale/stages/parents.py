"""Parents: each point's nearest denser point, and the distance to it.

Reads the graph and rho. Writes `parent` (an id), a list of the fallback points, and an overview.
`parent_row` and `delta` are whole arrays only where the graph has its distances.

Where there are cells, a fallback point looks into those that it probes. The *summits*, which find
nothing denser there, look among each other. In an exact search only the densest point is one.
"""

import numpy as np

from sktdpc_scale.geometry.kd_tree import KdTree, build_tree, reach
from sktdpc_scale.geometry.metric import distances
from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search import decision_graph
from sktdpc_scale.search.by_cells import probing
from sktdpc_scale.search.by_cells.candidates import Offered, asking, offer
from sktdpc_scale.search.exact import across_tiles
from sktdpc_scale.search.neighbors import IdLists, no_id_lists
from sktdpc_scale.search.parents import Nearest, Points, first_denser, nearest_denser, to_parents
from sktdpc_scale.search.stored_lists import Lengths, measure_to, read_graph
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Parented
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import Shares, left_by

_RING_GROWTH = 4


def run(stage: Stage, _: Settings) -> Parented:
    if "cells" in stage.job.folders:
        farthest = max(stage.each_tile("probe", _probe))
        stage.map("summits", _link_summits, [(left_by(stage, "probed"), farthest)])
        tiles = stage.each_tile("tile", _with_summits)
    else:
        farthest = _survey(stage) if stage.job.has_vectors else np.inf
        tiles = stage.each_tile("tile", _tile, farthest)
    decision_graph.merge_points(stage)
    summary: Parented = {"n_fallback": sum(tile["fallback"] for tile in tiles)}
    if not stage.job.summary("graph").get("has_distances"):
        summary["derived"] = ["delta", "parent_row"]
        summary["farthest"] = max(tile["farthest"] for tile in tiles)
    return summary


def _densest(job: Job) -> Floats2D:
    return job.points_at(np.array([job.summary("graph")["densest"]]))


def _reach_from(job: Job, point: Floats2D, points: Floats2D) -> float:
    return float(distances(job.metric, points, point, np.zeros(len(points), np.int64)).max())


def _survey(stage: Stage) -> float:
    """Note the peaks. Returns the distance from the densest point to the farthest one.

    Only tiles whose farthest corner lies that far are read for it.
    """
    job, point = stage.job, _densest(stage.job)
    lo, hi = job.tiling.lo, job.tiling.hi
    unwrapped = job.metric._replace(period=np.full(point.size, np.inf))
    corners = np.where(point - lo > hi - point, lo, hi)
    bounds = distances(unwrapped, corners, point, np.zeros(len(corners), np.int64))
    first = int(bounds.argmax())
    items = [(tile, point if tile == first else None) for tile in job.tiling.tiles]
    found = max(stage.map("peaks", _note_peaks, items))
    others = set(np.flatnonzero(bounds * (1 + 1e-12) >= found).tolist()) - {first}
    return max([found, *stage.map("far", _far, [(tile, point) for tile in sorted(others)])])


def _far(job: Job, tile: int, point: Floats2D) -> float:
    return _reach_from(job, point, job.points(tile))


def _note_peaks(job: Job, tile: int, point: Floats2D | None) -> float:
    """The box of each chunk, with its highest rho. Returns the tile's reach from a point."""
    rho, boxes = job["graph"].look("rho", tile), job["tile"].get(f"boxes/{tile}")
    peaks = np.maximum.reduceat(rho, np.arange(0, len(rho), job.tiling.layout.chunk))
    job["parents"].scratch.put(f"peaks/{tile}", boxes | {"peaks": peaks})
    return 0.0 if point is None else _far(job, tile, point)


def _tile(job: Job, tile: int, farthest: float) -> Record:
    own, best, fallback = _shortcut(job, tile)
    if not job.has_vectors:
        return _write(job, tile, own, best, fallback)
    nearest_denser(job.metric, build_tree(own.coordinates), own, own, fallback, best)
    densest = job.summary("graph")["densest"] - job.tiling.first_id(tile)
    if len(searching := fallback[fallback != densest]):
        found = Nearest(*(field[searching] for field in best))
        _search_outside(job, tile, own.at(searching), found)
        _update(best, searching, found)
    if 0 <= densest < len(own.ids):
        best.delta[densest] = farthest
    return _write(job, tile, own, best, fallback)


def _update(best: Nearest, positions: Longs, found: Nearest) -> None:
    for field, values in zip(best, found, strict=True):
        field[positions] = values


def _write(job: Job, tile: int, own: Points, best: Nearest, fallback: Longs) -> Record:
    folder, layout, first = job["parents"], job.tiling.layout, job.tiling.first_id(tile)
    folder.write("parent", tile, best.ids, layout.coarse)
    if job.summary("graph").get("has_distances"):
        folder.write("delta", tile, best.delta, layout)
        folder.write("parent_row", tile, best.rows, layout.coarse)
        leaving = fallback[:0]
    else:
        leaving = np.flatnonzero((best.ids - first).view(np.uint64) >= len(best.ids))
    folder.put(
        f"fallback/{tile}",
        {"positions": fallback, "delta": best.delta[fallback]},
        {"positions": leaving, "delta": best.delta[leaving], "rows": best.rows[leaving]},
        squeeze=True,
    )
    decision_graph.note_points(job, folder, tile, own, best.delta)
    farthest = best.delta[leaving[best.ids[leaving] < 0]].max(initial=0)
    return {"fallback": len(fallback), "farthest": float(farthest)}


def _shortcut(job: Job, tile: int) -> tuple[Points, Nearest, Longs]:
    """A point's first denser neighbour is its parent. Also gives the points that have none.

    A list is exact in its order by distance and row, so a point that ties with the last
    neighbour and was left out has a higher row, and cannot be the parent.
    """
    graph, lengths = read_graph(job, tile), Lengths(job, tile)
    points, neighbors, n = lengths.points, graph.neighbors, len(graph.neighbors)
    rho = job.with_halo("graph", "rho", tile, graph.halo)
    own = Points(points, rho, graph.rows(job, tile), graph.ids(job, tile))
    parents = first_denser(neighbors, rho, own.rows)
    best, rest = to_parents(job.metric, own, parents, not lengths.are_stored)
    fallback, leaving = rest[parents[rest] < 0], rest[parents[rest] >= 0]
    if lengths.are_stored:
        best.delta[:] = lengths.stored[np.arange(n), (neighbors == parents[:, None]).argmax(axis=1)]
        best.delta[fallback] = np.inf
    else:
        best.delta[leaving] = measure_to(job, points, leaving, best.ids[leaving])
    return Points(*(field[:n] for field in own)), best, fallback


def _first_of(found: IdLists) -> Nearest:
    return Nearest(found.distances[:, 0], found.rows[:, 0], found.ids[:, 0])


def _probe(job: Job, tile: int) -> float:
    """Returns how far the tile's points reach from the densest."""
    own, best, fallback = _shortcut(job, tile)
    lost = own.at(fallback)
    queries = asking(lost.coordinates, lost.rows, lost.rho)
    _update(best, fallback, _first_of(probing.nearest(job, queries, 1, denser=True)))
    job["parents"].scratch.put(
        f"probed/{tile}",
        own.at(np.flatnonzero(best.ids < 0))._asdict(),
        own._replace(coordinates=own.coordinates[:, :0])._asdict(),
        best._asdict(),
        {"fallback": fallback},
    )
    return _reach_from(job, _densest(job), own.coordinates)


def _link_summits(job: Job, summits: Shares, farthest: float) -> None:
    scratch, (points, rho, rows, ids) = job["parents"].scratch, Points(**summits.pooled())
    best, offered = no_id_lists(len(ids), 1), Offered(points, ids, rows, rows, rho, largest(points))
    with one_blas_thread():
        offer(job.metric, asking(points, rows, rho), np.arange(len(ids)), offered, best)
    best.distances[best.ids < 0] = farthest
    starts = np.arange(1, len(job.tiling.sizes)) * job.tiling.layout.slot
    each = np.split(np.arange(len(ids)), ids.searchsorted(starts))
    found = _first_of(best)
    scratch.put("summits", *(Nearest(*(field[at] for field in found))._asdict() for at in each))


def _with_summits(job: Job, tile: int) -> Record:
    scratch = job["parents"].scratch
    own, best, rest = (scratch.get(f"probed/{tile}", index) for index in (1, 2, 3))
    _update(
        Nearest(**best), np.flatnonzero(best["ids"] < 0), Nearest(**scratch.get("summits", tile))
    )
    return _write(job, tile, Points(**own), Nearest(**best), rest["fallback"])


def _search_outside(job: Job, home: int, queries: Points, best: Nearest) -> None:
    """In growing rings, since the ball of the tile's densest point holds every tile at first."""
    peaks, done, at = job.summary("graph")["peaks"], {home}, np.arange(len(queries.ids))
    ring = best.delta[np.isfinite(best.delta)].max(initial=0) or np.inf
    while len(at):
        open_ones, found = queries.at(at), Nearest(*(field[at] for field in best))
        tree, lowest = build_tree(open_ones.coordinates), open_ones.rho.min()
        for tile in across_tiles.tiles_in_reach(job, home, tree, found.delta.clip(max=ring)):
            if tile not in done and peaks[tile] >= lowest:
                done.add(tile)
                _search_tile(job, tile, tree, open_ones, found)
        _update(best, at, found)
        at, ring = at[found.delta > ring], ring * _RING_GROWTH


def _search_tile(job: Job, tile: int, tree: KdTree, queries: Points, best: Nearest) -> None:
    radii = np.where(queries.rho <= job.summary("graph")["peaks"][tile], best.delta, -1.0)
    box = job.tiling.lo[tile : tile + 1], job.tiling.hi[tile : tile + 1]
    if not len(reach(job.metric, tree, radii, *box)[0]):
        return
    boxes = job["parents"].scratch.get(f"peaks/{tile}")
    heights = queries.rho, boxes["peaks"]
    asked, chunks = reach(job.metric, tree, radii, boxes["lo"], boxes["hi"], heights)
    if len(asked):
        rho, rows = job["graph"].read("rho", tile, chunks), job["tile"].read("rows", tile, chunks)
        targets = Points(job.points(tile, chunks), rho, rows, job.tiling.ids(tile, chunks))
        nearest_denser(job.metric, build_tree(targets.coordinates), targets, queries, asked, best)
