"""The approximate search: a query is offered the points of the cells that lie nearest to it."""

import threading
from collections.abc import Iterator

import numpy as np

from sktdpc_scale.geometry.transform import Transform
from sktdpc_scale.jit.compile import Floats2D, Longs, Longs2D
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.approximate import cells
from sktdpc_scale.search.approximate.candidates import Offered, Queries, largest, offer
from sktdpc_scale.search.approximate.cells import Centroids
from sktdpc_scale.search.neighbors import Merged, no_merged
from sktdpc_scale.settings import PROBES
from sktdpc_scale.tiling.job import Job

CELL, FIRST, LENGTH = range(3)  # Columns of a run: points of one cell that follow each other.
_READ_VALUES = 1 << 20
_CHOICES = 1 << 18  # Of cells, that are being made at one time.
_REACH = 0.035  # Of the k-th square in the nearest cell, for each probe.
_LOCK = threading.Lock()
_LAST_READ: dict[str, Centroids] = {}  # By the path of their folder, which no others ever have.


def centroids(job: Job) -> Centroids:
    """One copy for all the tasks of a process."""
    with _LOCK:
        if (folder := job["cells"]).path not in _LAST_READ:
            _LAST_READ.clear()
            _LAST_READ[folder.path] = Centroids(**folder.get("centroids"))
        return _LAST_READ[folder.path]


def size_of(transform: Transform, points: Floats2D) -> float:
    """A bound on the size of the coordinates. Unit vectors have one, with or without PCA."""
    return 2.0 if transform.metric == "cosine" or transform.is_sphere else largest(points)


def points_per_read(columns: int) -> int:
    return max(32, _READ_VALUES // columns)


def runs_of(cell_of_point: Longs, first_id: int, columns: int) -> Longs2D:
    """The runs of a tile whose points are in the order of their cells."""
    reads = np.arange(0, len(cell_of_point), points_per_read(columns))
    starts = np.union1d(np.flatnonzero(np.diff(cell_of_point)) + 1, reads)
    lengths = np.diff(starts, append=len(cell_of_point))
    return np.column_stack([cell_of_point[starts], first_id + starts, lengths])


def nearest(job: Job, queries: Queries, k: int, probes: int, denser: bool = False) -> Merged:
    """The k nearest points of each query's cells; with `denser`, of those that are denser.

    Otherwise a query doubles its probes until its cells hold k other points.
    """
    best, n_cells = no_merged(len(queries.rows), k), job.summary("cells")["n_cells"]
    short = np.arange(len(queries.rows))
    while len(short):
        for field, nothing in zip(best, no_merged(1, 1), strict=True):
            field[short] = nothing
        if probes >= n_cells:
            _offer(job, queries, short, None, denser, best)
            break
        chosen, gaps = _choose(job, queries.points, short, probes)
        _offer(job, queries, short, chosen[:, :1], denser, best)
        # What the nearest cell gave tells which of the others are too far to be worth a look.
        reach = _REACH * max(PROBES, probes) * best.distances[short, -1:] ** 2
        _offer(job, queries, short, np.where(gaps > reach, -1, chosen)[:, 1:], denser, best)
        short, probes = short[(best.ids[short, -1] < 0) & (not denser)], 2 * probes
    return best


def _choose(job: Job, points: Floats2D, at: Longs, probes: int) -> tuple[Longs2D, Floats2D]:
    """The nearest cells of some points, and by how much each square exceeds the first."""
    chosen, gaps = np.empty((len(at), probes), np.int32), np.empty((len(at), probes))
    step = max(1, min(_CHOICES // probes, points_per_read(points.shape[1])))
    for start in range(0, len(at), step):
        span = slice(start, start + step)
        found = cells.nearest_cells(centroids(job), points[at[span]], probes)
        chosen[span], gaps[span] = found.ids, found.distances**2 - found.distances[:, :1] ** 2
    return chosen, gaps


def _offer(
    job: Job, queries: Queries, at: Longs, chosen: Longs2D | None, denser: bool, best: Merged
) -> None:
    """Offer the queries `at` the cells that they have chosen, or with None all."""
    runs = job.summary("tile")["runs"]
    if chosen is not None:
        askers, starts = cells.askers(chosen, job.summary("cells")["n_cells"])
        runs = runs[np.diff(starts)[runs[:, CELL]] > 0]
    with one_blas_thread():
        for some in _reads(runs, points_per_read(queries.points.shape[1])):
            asked = [
                at if chosen is None else at[askers[starts[cell] : starts[cell + 1]]]
                for cell in some[:, CELL]
            ]
            ids = np.concatenate([np.arange(first, first + n) for _, first, n in some])
            rho = job.at("graph", "rho", ids) if denser else np.zeros(len(ids))
            wanted = rho >= np.repeat([queries.rho[a].min() for a in asked], some[:, LENGTH])
            ids = ids[wanted]
            rows, counts = job.at("tile", "rows", ids), job.counts_at(ids)
            points = job.points_at(ids)
            offered = Offered(
                points, ids, rows, counts, rho[wanted], size_of(job.transform, points)
            )
            firsts = np.searchsorted(ids, some[:, FIRST]).tolist()
            for each, start, stop in zip(asked, firsts, [*firsts[1:], len(ids)], strict=True):
                offer(job.metric, queries, each, offered.part(start, stop), best)


def _reads(runs: Longs2D, most: int) -> Iterator[Longs2D]:
    ends = np.cumsum(runs[:, LENGTH]) // most
    return filter(len, np.split(runs, np.flatnonzero(np.diff(ends)) + 1))
