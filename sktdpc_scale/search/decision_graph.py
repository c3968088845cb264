"""A bounded picture of a result, gathered while its tiles are in memory, for decision graphs.

It has an even *sample* of the points, and the *leaders*: those of highest gamma and of highest
delta. Every point above `gamma_floor` or `delta_floor` is a leader.
"""

from collections.abc import Iterator

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search.parents import Points
from sktdpc_scale.store.folder import Array, Folder, Record
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import end_to_end, left_by

_SAMPLE_SIZE = 40_000
_LEADERS = 5_000
_PROBES = 32
_FLOORS = "gamma_floor", "delta_floor"


def sample_positions(job: Job, tile: int) -> Longs:
    """Evenly spaced in k-d order, which spreads them as the points are spread."""
    sizes = job.tiling.sizes
    count = min(sizes[tile], -(-_SAMPLE_SIZE * sizes[tile] // sizes.sum()))
    return np.arange(count) * sizes[tile] // count


def _highest(values: Floats, count: int) -> tuple[Array, float]:
    """The positions of up to `count` highest values, and the highest of the others."""
    if len(values) <= count:
        return np.arange(len(values)), -1.0
    some = np.sort(values[:: max(1, count // _PROBES)])
    at = np.flatnonzero(values >= some[-min(len(some), 2 * _PROBES)])  # Mostly twice the count.
    at = at if len(at) > count else np.arange(len(values))
    floor = float(np.partition(values[at], -count - 1)[-count - 1])
    return at[values[at] > floor], floor


def _leaders(rho: Floats, delta: Floats, rows: Longs, count: int) -> Record:
    (by_gamma, gamma_floor) = _highest(rho * delta, count)
    (by_delta, delta_floor) = _highest(delta, count)
    is_chosen = np.zeros(len(rho), bool)
    is_chosen[by_gamma] = is_chosen[by_delta] = True
    chosen = np.flatnonzero(is_chosen)
    arrays = {"rho": rho[chosen], "delta": delta[chosen], "rows": rows[chosen]}
    return {**arrays, "gamma_floor": gamma_floor, "delta_floor": delta_floor}


def note_points(job: Job, folder: Folder, tile: int, own: Points, delta: Floats) -> None:
    at = sample_positions(job, tile)
    sample = {"rho": own.rho[at], "delta": delta[at]}
    count = min(_LEADERS, max(64, 4 * _LEADERS // len(job.tiling.sizes)))
    folder.scratch.put(f"overview/{tile}", sample, _leaders(own.rho, delta, own.rows, count))


def _pooled_leaders(records: Iterator[Record]) -> Record:
    shares = list(records)
    floors = {name: max(share.pop(name) for share in shares) for name in _FLOORS}
    leaders = _leaders(count=_LEADERS, **end_to_end(shares))
    return leaders | {name: max(leaders[name], floor) for name, floor in floors.items()}


def merge_points(stage: Stage) -> None:
    leaders = left_by(stage, "overview", index=1, pool=_pooled_leaders)
    stage.folder.put("overview", left_by(stage, "overview").pooled(), leaders.pooled())
