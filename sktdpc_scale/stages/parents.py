"""Parents: each point's nearest denser point, and the distance to it.

Reads the graph and rho. Writes `parent` (an id), `parent_row` and `delta`, a list of the
fallback points, and an overview.

Where there are cells, a fallback point looks into those that it probes. The *summits*, which find
nothing denser there, look among each other.
"""

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Longs
from sktdpc_scale.kernels.metric import distances
from sktdpc_scale.kernels.neighbors import Merged, no_merged
from sktdpc_scale.kernels.offers import Offered, asking, largest, offer
from sktdpc_scale.kernels.parents import Nearest, Points, first_higher, nearest_denser, no_nearest
from sktdpc_scale.kernels.threads import one_blas_thread
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Parented
from sktdpc_scale.tiles import overview, probing, search
from sktdpc_scale.tiles.job import Job, Stage
from sktdpc_scale.tiles.neighbors import Lengths, measure_to, read_neighbors


def run(stage: Stage, _: Settings) -> Parented:
    if "cells" in stage.job.folders:
        farthest = max(stage.each_tile("probe", _probe))
        stage.map("summits", _link_summits, [(farthest,)])
        n_fallback = sum(stage.each_tile("tile", _with_summits))
    else:
        n_fallback = sum(stage.each_tile("tile", _tile))
    overview.merge_points(stage.job, stage.folder)
    return {"n_fallback": n_fallback}


def _tile(job: Job, tile: int) -> int:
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
        best.delta[densest] = _farthest(job, own.coordinates[densest])
    return _write(job, tile, own, best, fallback)


def _update(best: Nearest, positions: Longs, found: Nearest) -> None:
    for field, values in zip(best, found, strict=True):
        field[positions] = values


def _write(job: Job, tile: int, own: Points, best: Nearest, fallback: Longs) -> int:
    for name, array in zip(("delta", "parent_row", "parent"), best, strict=True):
        job["parents"].write(name, tile, array, job.tiling.layout)
    job["parents"].put(f"fallback/{tile}", {"positions": fallback})
    overview.note_points(job, job["parents"], tile, own, best.delta)
    return len(fallback)


def _shortcut(job: Job, tile: int) -> tuple[Points, Nearest, Longs]:
    """A point's first denser neighbour is its parent. Also gives the points that have none.

    A list is exact in its order by distance and row, so a point that ties with the last
    neighbour and was left out has a higher row, and cannot be the parent.
    """
    (neighbors, halo), lengths = read_neighbors(job, tile), Lengths(job, tile)
    points, n = lengths.points, len(neighbors)
    rho, rows = job.with_halo("graph", "rho", tile, halo), job.with_halo("tile", "rows", tile, halo)
    ids = np.concatenate([job.tiling.ids(tile), halo])
    parents = first_higher(neighbors, rho, rho, rows)
    if lengths.are_stored:
        delta = lengths.stored[np.arange(n), (neighbors == parents[:, None]).argmax(axis=1)]
    else:
        delta = distances(job.metric, points, points, np.where(parents < n, parents, 0))
        leaving = np.flatnonzero(parents >= n)
        delta[leaving] = measure_to(job, points, leaving, ids[parents[leaving]])
    best, fallback = Nearest(delta, rows[parents], ids[parents]), np.flatnonzero(parents < 0)
    _update(best, fallback, no_nearest(1))
    return Points(points, rho[:n], rows[:n], ids[:n]), best, fallback


def _first_of(found: Merged) -> Nearest:
    return Nearest(found.distances[:, 0], found.rows[:, 0], found.ids[:, 0])


def _probe(job: Job, tile: int) -> float:
    """Returns how far the tile's points reach from the densest."""
    (own, best, fallback), graph = _shortcut(job, tile), job.summary("graph")
    lost = own.at(fallback)
    queries = asking(lost.coordinates, lost.rows, lost.rho)
    _update(best, fallback, _first_of(probing.nearest(job, queries, 1, graph["probes"], True)))
    job["parents"].scratch.put(
        f"probed/{tile}",
        own.at(np.flatnonzero(best.ids < 0))._asdict(),
        own._replace(coordinates=own.coordinates[:, :0])._asdict(),
        best._asdict(),
        {"fallback": fallback},
    )
    densest, first = job.points_at(np.array([graph["densest"]])), np.zeros(len(own.ids), np.int64)
    return float(distances(job.metric, own.coordinates, densest, first).max())


def _link_summits(job: Job, farthest: float) -> None:
    scratch = job["parents"].scratch
    shares = [Points(**scratch.get(f"probed/{tile}")) for tile in job.tiling.tiles]
    points, rho, rows, ids = map(np.concatenate, zip(*shares, strict=True))
    best, offered = no_merged(len(ids), 1), Offered(points, ids, rows, rows, rho, largest(points))
    with one_blas_thread():
        offer(job.metric, asking(points, rows, rho), np.arange(len(ids)), offered, best)
    best.distances[best.ids < 0] = farthest
    each = np.split(np.arange(len(ids)), np.cumsum([len(share.ids) for share in shares])[:-1])
    found = _first_of(best)
    scratch.put("summits", *(Nearest(*(field[at] for field in found))._asdict() for at in each))


def _with_summits(job: Job, tile: int) -> int:
    scratch = job["parents"].scratch
    own, best, rest = (scratch.get(f"probed/{tile}", index) for index in (1, 2, 3))
    _update(
        Nearest(**best), np.flatnonzero(best["ids"] < 0), Nearest(**scratch.get("summits", tile))
    )
    return _write(job, tile, Points(**own), Nearest(**best), rest["fallback"])


def _search_outside(job: Job, home: int, queries: Points, best: Nearest) -> None:
    tree, peaks = build_tree(queries.coordinates), job.summary("graph")["peaks"]
    for tile in search.tiles_in_reach(job, home, tree, best.delta):
        radii = np.where(queries.rho <= peaks[tile], best.delta, -1.0)
        asked, chunks = search.chunks_in_reach(job, tile, tree, radii)
        if len(asked):
            rho, rows = (
                job["graph"].read("rho", tile, chunks),
                job["tile"].read("rows", tile, chunks),
            )
            targets = Points(job.points(tile, chunks), rho, rows, job.tiling.ids(tile, chunks))
            nearest_denser(
                job.metric, build_tree(targets.coordinates), targets, queries, asked, best
            )


def _farthest(job: Job, point: Floats) -> float:
    """The distance from a point to the farthest one. Tiles are read by their farthest corner."""
    lo, hi, origin = job.tiling.lo, job.tiling.hi, point.reshape(1, -1)
    unwrapped = job.metric._replace(period=np.full(len(point), np.inf))
    corners = np.where(point - lo > hi - point, lo, hi)
    bounds = distances(unwrapped, corners, origin, np.zeros(len(corners), np.int64))
    farthest = 0.0
    for tile in np.argsort(-bounds).tolist():
        if bounds[tile] * (1 + 1e-12) < farthest:
            break
        points = job.points(tile)
        found = distances(job.metric, points, origin, np.zeros(len(points), np.int64))
        farthest = max(farthest, float(found.max()))
    return farthest
