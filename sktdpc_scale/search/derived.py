"""Values by point that follow from others, and are computed where a stage has not stored them."""

import functools
from collections.abc import Callable

import numpy as np

from sktdpc_scale.geometry.metric import distances
from sktdpc_scale.jit.compile import Floats, Ints, Longs
from sktdpc_scale.search import density
from sktdpc_scale.search.stored_lists import Lengths, read_neighbors
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling.job import Job

Read = Callable[[str], Array]  # Gives `counts`, or one of the graph's arrays, at some points.


def is_stored(job: Job, stage: str, name: str) -> bool:
    return name not in job.summary(stage).get("derived", ())  # type: ignore[call-overload]


def _stage_of(name: str) -> str:
    return "tile" if name == "counts" else "graph"


def of_tile(job: Job, tile: int, halo: Longs | None = None) -> Read:
    others = np.empty(0, np.int64) if halo is None else halo
    return functools.cache(lambda name: job.with_halo(_stage_of(name), name, tile, others))


def at(job: Job, ids: Longs) -> Read:
    return functools.cache(lambda name: job.at(_stage_of(name), name, ids))


def spread_from(rho: Floats, width: int) -> Longs:
    """The bits of the spread, to within the last few if no row has a copy or a mass."""
    return (1 / (rho * max(1, width))).view(np.int64)


def spread(job: Job, read: Read) -> Floats:
    if is_stored(job, "graph", "spread"):
        return read("spread")
    bits = spread_from(read("rho"), job.summary("graph")["width"])
    bits += read("spread_rest")
    return bits.view(np.float64)


def nearby(job: Job, read: Read) -> Longs:
    """The rows in each point and its neighbours."""
    if is_stored(job, "graph", "mass"):
        return read("mass")
    return np.full(len(read("rho")), job.summary("graph")["width"] + 1)


def _dimension(job: Job, read: Read) -> density.Each:
    """A batch of small groups has one for each."""
    dimension = job.summary("graph")["dimension"]
    return read("dimension") if np.ndim(dimension) else dimension


def crowding(job: Job, read: Read, spreads: Floats) -> Floats | None:
    """None if no row has a copy."""
    graph, rho = job.summary("graph"), read("rho")
    if job.is_single or not graph["width"]:
        return None
    if job.has_masses:
        rho = np.divide(rho, read("load"), out=1 / (graph["k"] * spreads), where=rho > 0)
    rows = read("counts"), nearby(job, read)
    return density.crowding(rho, spreads, *rows, graph["k"], _dimension(job, read))


def log_densities(
    job: Job, read: Read, spreads: Floats, crowded: Floats | None, load: Floats | None
) -> Floats:
    """The log density of rows, or of their mass."""
    logs = density.log_densities(
        spreads, crowded, job.summary("graph")["width"], _dimension(job, read)
    )
    return logs if load is None else logs + np.log(load)


def log_densities_at(job: Job, read: Read) -> Floats:
    spreads, load = spread(job, read), read("load") if job.has_masses else None
    return log_densities(job, read, spreads, crowding(job, read, spreads), load)


def height(job: Job, tile: int) -> Ints:
    if is_stored(job, "basins", "level"):
        return job["basins"].read("level", tile)
    return _height(job, of_tile(job, tile))


def height_at(job: Job, ids: Longs) -> Ints:
    if is_stored(job, "basins", "level"):
        return job.at("basins", "level", ids)
    return _height(job, at(job, ids))


def _height(job: Job, read: Read) -> Ints:
    return density.quantise(log_densities_at(job, read), job.summary("basins")["origin"])


def radius(job: Job, tile: int) -> Floats:
    """The distance to the k-th nearest other row."""
    if is_stored(job, "graph", "radius"):
        return job["graph"].read("radius", tile)
    (neighbors, halo), k = read_neighbors(job, tile), job.summary("graph")["k"]
    own, counts = np.arange(len(neighbors)), job.counts(tile, halo)
    last, wanted = own.copy(), k + 1 - counts[own]
    if job.is_single and k:
        last = neighbors[:, -1]
    else:
        for targets in neighbors.T:
            last, wanted = np.where(wanted > 0, targets, last), wanted - counts[targets]
    ids = np.concatenate([job.tiling.ids(tile), halo])
    return Lengths(job, tile).to(own, ids[last])


def _inside(job: Job, tile: int) -> tuple[Longs, dict[str, Array]]:
    """The parents' positions, and the record of those that have none in the tile."""
    positions = job["parents"].look("parent", tile) - job.tiling.first_id(tile)
    leaving = job["parents"].get(f"fallback/{tile}", 1)
    positions[leaving["positions"]] = 0
    return positions, leaving


def delta_and_parent_row(job: Job, tile: int) -> tuple[Floats, Longs]:
    if is_stored(job, "parents", "delta"):
        return job["parents"].read("delta", tile), job["parents"].read("parent_row", tile)
    (positions, leaving), points = _inside(job, tile), job.points(tile)
    found = distances(job.metric, points, points, positions)
    rows = job["tile"].look("rows", tile).take(positions)
    found[leaving["positions"]], rows[leaving["positions"]] = leaving["delta"], leaving["rows"]
    return found, rows


def delta(job: Job, tile: int) -> Floats:
    return delta_and_parent_row(job, tile)[0]


def delta_at(job: Job, ids: Longs) -> Floats:
    if is_stored(job, "parents", "delta"):
        return job.at("parents", "delta", ids)
    parents = job.at("parents", "parent", ids)
    points = job.points_at(np.concatenate([ids, np.where(parents < 0, ids, parents)]))
    found = distances(job.metric, points[: len(ids)], points, len(ids) + np.arange(len(ids)))
    found[parents < 0] = job.summary("parents")["farthest"]
    return found


def fallback(job: Job, tile: int) -> tuple[Longs, Floats]:
    """The positions of the fallback points, and their delta."""
    record = job["parents"].get(f"fallback/{tile}")
    positions = record["positions"]
    return positions, earlier_formats.filled(record, "delta", lambda: delta(job, tile)[positions])
