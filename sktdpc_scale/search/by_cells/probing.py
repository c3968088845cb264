"""A query is offered the points of the cells that lie nearest to it.

The exact search then also offers it every other cell that `bounds` does not rule out.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.geometry.transform import Transform, largest
from sktdpc_scale.jit.compile import Flags, Floats2D, Longs, Longs2D
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.by_cells import bounds, cells
from sktdpc_scale.search.by_cells.candidates import Offered, Queries, offer
from sktdpc_scale.search.by_cells.cells import Centroids
from sktdpc_scale.search.neighbors import IdLists, no_id_lists
from sktdpc_scale.settings import PROBES
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.tiling.job import Job, Stage

CELL, FIRST, LENGTH = range(3)  # Columns of a run: points of one cell that follow each other.
_READ_VALUES, _MADE_VALUES = 1 << 20, 1 << 16
_CHOICES = 1 << 18  # Of cells, that are being made at one time.
_REACH = 0.035  # Of the k-th square in the nearest cell, for each probe.
_OPEN_BITS = 1 << 27  # One for each query and cell, at one time.
_FEW_PAIRS = 1 << 22  # They cost less than offering their cells one by one.
_TOGETHER_BITS = 6
_LOCK = threading.Lock()
_LAST_READ: dict[str, tuple[str, Record]] = {}  # With its folder's path, which no other ever has.


def _shared(folder: Folder, name: str) -> Record:
    """One copy for all the tasks of a process."""
    with _LOCK:
        if _LAST_READ.get(name, ("",))[0] != folder.path:
            _LAST_READ.pop(name, None)
            _LAST_READ[name] = folder.path, folder.get(name)
        return _LAST_READ[name][1]


def centroids(job: Job) -> Centroids:
    return Centroids(**_shared(job["cells"], "centroids"))


def find_bounds(stage: Stage) -> None:
    """Write the record `bounds` of the stage `graph`."""
    stage.each_tile("bounds", _bounds_of_tile)
    stage.map("all-bounds", _join_bounds, [()])


def _bounds_of_tile(job: Job, tile: int) -> None:
    runs = job.summary("tile")["runs"]
    own = runs[runs[:, FIRST] // job.tiling.layout.slot == tile]
    with one_blas_thread():
        frame, of_point = bounds.frame_of(centroids(job).cells), own[:, CELL].repeat(own[:, LENGTH])
        some, lines = bounds.of_points(frame, job.points(tile), of_point)
    job["graph"].scratch.put(f"bounds/{tile}", {"cells": some, "lines": lines})


def _join_bounds(job: Job) -> None:
    records = (job["graph"].scratch.get(f"bounds/{tile}") for tile in job.tiling.tiles)
    shares = ((each["cells"], each["lines"]) for each in records)
    job["graph"].put(
        "bounds", bounds.joined(bounds.frame_of(centroids(job).cells), shares)._asdict()
    )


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


def nearest(job: Job, queries: Queries, k: int, denser: bool = False) -> IdLists:
    """As the finished graph was searched."""
    graph = job.summary("graph")
    search = exactly if graph["kind"] == "exact" else approximately
    return search(job, queries, k, graph["probes"], denser)


def exactly(job: Job, queries: Queries, k: int, probes: int, denser: bool = False) -> IdLists:
    """The k nearest points; with `denser`, of those that are denser. The probes set the reach."""
    best, every = no_id_lists(len(queries.rows), k), np.arange(len(queries.rows))
    frame, known = (
        bounds.frame_of(centroids(job).cells),
        bounds.Bounds(**_shared(job["graph"], "bounds")),
    )
    n_cells = len(frame.norms)
    for at in filter(len, np.array_split(every, 1 + len(every) * n_cells // _OPEN_BITS)):
        chosen, _ = _choose(job, queries.points, at, min(probes, n_cells))
        for some in chosen[:, :1], chosen[:, 1:]:
            _offer_chosen(job, queries, at, some, denser, best)
        with one_blas_thread():
            rest = queries.points, at, best.distances[at, -1], chosen.astype(np.int64)
            bits = bounds.open_cells(job.metric, (frame, known), *rest)
        askers = functools.partial(_with_bit, at, bits)
        _offer(job, queries, bits.max(axis=1) > 0, askers, denser, best, is_rest=True)
    return best


def _all_of(at: Longs, _: int) -> Longs:
    return at


def _with_bit(at: Longs, bits: Any, cell: int) -> Longs:
    return at[np.flatnonzero(np.unpackbits(bits[cell]).view(bool))]


def approximately(job: Job, queries: Queries, k: int, probes: int, denser: bool = False) -> IdLists:
    """The k nearest points of each query's cells; with `denser`, of those that are denser.

    Otherwise a query doubles its probes until its cells hold k other points.
    """
    best, n_cells = no_id_lists(len(queries.rows), k), job.summary("cells")["n_cells"]
    short = np.arange(len(queries.rows))
    while len(short):
        for field, nothing in zip(best, no_id_lists(1, 1), strict=True):
            field[short] = nothing
        if probes >= n_cells:
            _offer(
                job,
                queries,
                np.ones(n_cells, bool),
                functools.partial(_all_of, short),
                denser,
                best,
            )
            break
        chosen, gaps = _choose(job, queries.points, short, probes)
        _offer_chosen(job, queries, short, chosen[:, :1], denser, best)
        # What the nearest cell gave tells which of the others are too far to be worth a look.
        reach = _REACH * max(PROBES, probes) * best.distances[short, -1:] ** 2
        _offer_chosen(job, queries, short, np.where(gaps > reach, -1, chosen)[:, 1:], denser, best)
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


def _offer_chosen(
    job: Job, queries: Queries, at: Longs, chosen: Longs2D, denser: bool, best: IdLists
) -> None:
    askers, starts = cells.askers(chosen, job.summary("cells")["n_cells"])
    is_asked = np.diff(starts) > 0
    _offer(job, queries, is_asked, lambda c: at[askers[starts[c] : starts[c + 1]]], denser, best)


def _offer(
    job: Job,
    queries: Queries,
    is_asked: Flags,
    askers: Callable[[int], Longs],
    denser: bool,
    best: IdLists,
    is_rest: bool = False,
) -> None:
    """Offer some cells, each to the queries that ask for it.

    In the rest of an exact search most are far, and a list of one may be offered a point again.
    """
    runs, columns = job.summary("tile")["runs"], queries.points.shape[1]
    reach = best.distances[:, -1].copy() if is_rest and not denser else None
    is_loose = is_rest and denser and best.distances.shape[1] == 1

    def work(some: Longs2D, read: Offered, of: Any, shares: int, share: int) -> None:
        """Threads share the queries out, so that no two change one list."""
        for cell, offered in _by_run(job, some, read):
            at = of(cell)
            at = at if shares == 1 else at[(at >> _TOGETHER_BITS) % shares == share]
            if len(at):
                offer(job.metric, queries, at, offered, best, reach=reach)

    with one_blas_thread():
        for some in _reads(runs[is_asked[runs[:, CELL]]], points_per_read(columns)):
            ids = np.concatenate([np.arange(first, first + n) for _, first, n in some])
            rho = np.zeros(len(ids))
            if denser:
                rho = job.at("graph", "rho", ids)
                least = [queries.rho[askers(cell)].min() for cell in some[:, CELL]]
                wanted = rho >= np.repeat(least, some[:, LENGTH])
                ids, rho = ids[wanted], rho[wanted]
            rows, counts = job.at("tile", "rows", ids), job.counts_at(ids)
            read = Offered(job.vectors_at(ids), ids, rows, counts, rho, 0.0)
            if is_loose and len(at := _all_askers(askers, some)) * len(ids) <= _FEW_PAIRS:
                whole = np.array([[0, some[0, FIRST], some[-1, FIRST:].sum() - some[0, FIRST]]])
                work(whole, read, functools.partial(_all_of, at), 1, 0)
            else:
                count = activity.threads()
                activity.shared(functools.partial(work, some, read, askers, count), range(count))


def _all_askers(askers: Callable[[int], Longs], runs: Longs2D) -> Longs:
    return np.unique(np.concatenate([askers(cell) for cell in runs[:, CELL]]))


def _by_run(job: Job, runs: Longs2D, read: Offered) -> Iterator[tuple[int, Offered]]:
    """Some points of the runs. They are read together, but made only as many as stay in a cache."""
    vectors, ids, rows, counts, rho, _ = read
    for some in _reads(runs, max(1, _MADE_VALUES // vectors.shape[1])):
        edges = np.searchsorted(ids, [*some[:, FIRST], some[-1, FIRST] + some[-1, LENGTH]])
        span = slice(edges[0], edges[-1])
        points = job.as_points(vectors[span])
        size = size_of(job.transform, points)
        offered = Offered(points, ids[span], rows[span], counts[span], rho[span], size)
        parts = itertools.starmap(offered.part, itertools.pairwise((edges - edges[0]).tolist()))
        yield from zip(some[:, CELL].tolist(), parts, strict=True)


def _reads(runs: Longs2D, most: int) -> Iterator[Longs2D]:
    ends = np.cumsum(runs[:, LENGTH]) // most
    return filter(len, np.split(runs, np.flatnonzero(np.diff(ends)) + 1))
