"""A bounded picture of a result, gathered while its tiles are in memory, for decision graphs.

It has an even *sample* of the points, and the *leaders*: those of highest gamma and of highest
delta. Every point above `gamma_floor` or `delta_floor` is a leader.
"""

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search.parents import Points
from sktdpc_scale.store.folder import Array, Folder, Record
from sktdpc_scale.tiling.job import Job

_SAMPLE_SIZE = 40_000
_LEADERS = 5_000


def sample_positions(job: Job, tile: int) -> Longs:
    """Evenly spaced in k-d order, which spreads them as the points are spread."""
    sizes = job.tiling.sizes
    count = min(sizes[tile], -(-_SAMPLE_SIZE * sizes[tile] // sizes.sum()))
    return np.arange(count) * sizes[tile] // count


def _highest(values: Floats, count: int) -> tuple[Array, float]:
    """The positions of up to `count` highest values, and the highest of the others."""
    if len(values) <= count:
        return np.arange(len(values)), -1.0
    floor = float(np.partition(values, -count - 1)[-count - 1])
    return np.flatnonzero(values > floor), floor


def _leaders(rho: Floats, delta: Floats, rows: Longs, count: int) -> Record:
    (by_gamma, gamma_floor) = _highest(rho * delta, count)
    (by_delta, delta_floor) = _highest(delta, count)
    chosen = np.union1d(by_gamma, by_delta)
    arrays = {"rho": rho[chosen], "delta": delta[chosen], "rows": rows[chosen]}
    return {**arrays, "gamma_floor": gamma_floor, "delta_floor": delta_floor}


def note_points(job: Job, folder: Folder, tile: int, own: Points, delta: Floats) -> None:
    at = sample_positions(job, tile)
    sample = {"rho": own.rho[at], "delta": delta[at]}
    count = min(_LEADERS, max(64, 4 * _LEADERS // len(job.tiling.sizes)))
    folder.scratch.put(f"overview/{tile}", sample, _leaders(own.rho, delta, own.rows, count))


def gather(job: Job, folder: Folder, index: int = 0) -> Record:
    """One record of every tile's overview: arrays end to end, and the highest of each number."""
    records = list(job.left_by_tiles(folder.scratch, "overview", index))
    joins = {
        name: np.concatenate if isinstance(value, np.ndarray) else max
        for name, value in records[0].items()
    }
    return {name: join([record[name] for record in records]) for name, join in joins.items()}


def merge_points(job: Job, folder: Folder) -> None:
    pooled = gather(job, folder, 1)
    leaders = _leaders(pooled["rho"], pooled["delta"], pooled["rows"], _LEADERS)
    for floor in ("gamma_floor", "delta_floor"):
        leaders[floor] = max(leaders[floor], pooled[floor])
    folder.put("overview", gather(job, folder), leaders)
