"""Parents: each point's nearest denser point, and the distance to it.

Reads the graph and rho. Writes `parent` (an id), `parent_row` and `delta`, a list of the
fallback points, and an overview.
"""

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Longs
from sktdpc_scale.kernels.metric import distances
from sktdpc_scale.kernels.parents import Nearest, Points, first_higher, nearest_denser, no_nearest
from sktdpc_scale.kernels.tree import build_tree
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Parented
from sktdpc_scale.tiles import overview, search
from sktdpc_scale.tiles.job import Job, Stage
from sktdpc_scale.tiles.neighbors import read_neighbors


def run(stage: Stage, _: Settings) -> Parented:
    n_fallback = sum(stage.each_tile("tile", _tile))
    overview.merge_points(stage.job, stage.folder)
    return {"n_fallback": n_fallback}


def _tile(job: Job, tile: int) -> int:
    own, best, fallback = _shortcut(job, tile)
    nearest_denser(job.metric, build_tree(own.coordinates), own, own, fallback, best)
    densest = job.summary("graph")["densest"] - job.tiling.first_id(tile)
    if len(searching := fallback[fallback != densest]):
        found = Nearest(*(field[searching] for field in best))
        _search_outside(job, tile, own.at(searching), found)
        for field, values in zip(best, found, strict=True):
            field[searching] = values
    if 0 <= densest < len(own.ids):
        best.delta[densest] = _farthest(job, own.coordinates[densest])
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
    neighbors, halo = read_neighbors(job, tile)
    points, n = job.points(tile), len(neighbors)
    rho, rows = job.with_halo("graph", "rho", tile, halo), job.with_halo("tile", "rows", tile, halo)
    ids = np.concatenate([job.tiling.ids(tile), halo])
    parents = first_higher(neighbors, rho, rho, rows)
    delta = distances(job.metric, points, points, np.where(parents < n, parents, 0))
    if len(leaving := np.flatnonzero(parents >= n)):
        others = job.at("tile", "points", ids[parents[leaving]], ndim=2)
        delta[leaving] = distances(job.metric, points[leaving], others, np.arange(len(leaving)))
    best, fallback = Nearest(delta, rows[parents], ids[parents]), np.flatnonzero(parents < 0)
    for field, nothing in zip(best, no_nearest(1), strict=True):
        field[fallback] = nothing
    return Points(points, rho[:n], rows[:n], ids[:n]), best, fallback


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
