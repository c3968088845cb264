"""The plan of a run: block size, tile size and concurrency, from the memory budget."""

import dataclasses
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sktdpc_scale.engine.budget import BASE_BYTES, OverBudgetError, Resources, memory_budget, size
from sktdpc_scale.engine.fingerprints import points_differ
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import Source
from sktdpc_scale.search.by_cells.bounds import MOST_MARGINS
from sktdpc_scale.search.by_cells.cells import cell_count
from sktdpc_scale.search.exact import index
from sktdpc_scale.search.list_codes import codes_pay
from sktdpc_scale.search.stored_lists import worth_holding
from sktdpc_scale.settings import NARROW, PROBES, Settings
from sktdpc_scale.stages.ingest import KEPT_BYTES, rows_for_kept
from sktdpc_scale.stages.tile import FILL
from sktdpc_scale.store import earlier_formats, pages
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.store.urls import is_url
from sktdpc_scale.tiling.job import Job

_DRIVER_BYTES_PER_BLOCK = 45_000  # Its share of the routes of the shuffle, and of the markers.
_TASK_BYTES = 40_000_000  # Buffers of a task that do not grow with its tile.
KEPT_COPIES = 4  # Of a block's kept columns, while they are joined, packed and written.
_BLOCK_BYTES = 8 << 20
_MANY_BLOCKS, _BLOCKS_OF_SMALL_TILES = 200, 24
# Fewer tiles cost less Python, and larger ones more fresh memory. Narrow tiles grow to twice this
# size, as long as each worker still gets several.
_LARGE_TILE, _TILES_EACH = 5 << 16, 8
_SMALLEST_TILE = 1 << 12
_SMALLEST_SHARED_TILE = 1 << 14  # Less than this is not worth another core.
_FLOPS_PER_CORE = 3e10
_PROBED_TILE_VALUES, _PROBED_TILES = 1 << 24, 32
_PROBING_BYTES = 80_000_000  # The sample that cells are fitted on, or a part of a given graph.
_CENTROID_COPIES = 2
_MASS_BYTES = 48
GROUPED_BYTES = 300  # The rule takes a group that fills a tile in one piece.
_GROUPED_DISK_BYTES = 60
_REPEAT_DISK_SHARE = 0.5
_LONG_ROW_BYTES = 20  # More, where row numbers take 64 bits.
_EXACT_PROBES = 8
_SMALLEST_BOUNDED_TILE, _BOUNDED_TILES_EACH = 1 << 15, 4
_OPEN_BYTES = 25_000_000  # Which cells are open to which queries.
# A run that needs more is long enough to want its scratch data in the store, should it be killed.
_HELD_FLOOR_BYTES, _MOST_HELD_BYTES = 1 << 20, 4 << 30
_HELD_OVER_DISK = 1.5  # What is held is not compressed.
_LINK_BYTES = 200  # Of a given graph.
_NARROWEST = 3
_LONG_SEARCH_SECONDS = 180
_TREE_COLUMNS = 12  # Up to here, a k-d tree does all exact searching.


@dataclass(frozen=True)
class Plan:
    n_rows: int  # An estimate for text files, until they have been read.
    n_columns: int
    block_rows: int
    tile_size: int
    n_tiles: int
    n_jobs: int
    memory_limit: int
    memory: int
    disk: int
    most_seconds: float | None  # For wide data, if no tree prunes.
    held: int  # Of `memory`: the room for what the stages write,
    fetched: int  # and for what they fetch from an object store.

    def as_dict(self) -> dict[str, Any]:
        return {n: value for n, value in asdict(self).items() if n not in ("held", "fetched")}

    def __str__(self) -> str:
        return (
            f"about {self.n_rows:,} rows x {self.n_columns} columns in about {self.n_tiles:,} "
            f"tiles of up to {self.tile_size:,} points, "
            f"{self.n_jobs} tasks at once; up to {size(self.memory)} of "
            f"memory (limit {size(self.memory_limit)}) and about {size(self.disk)} of disk"
        )


def _halo(columns: int, k: int) -> float:
    """Neighbours in other tiles, for each point. With many columns, all of them are."""
    return min(k, k / 64 * 1.5 ** min(columns - 2, 20))


def _width(columns: int, settings: Settings) -> int:
    """The columns of a point."""
    return settings.pca or columns + (settings.metric == "haversine")


def _has_tree(columns: int, settings: Settings) -> bool:
    return _width(columns, settings) <= _TREE_COLUMNS or any(settings.period or ())


def may_use_cells(columns: int, settings: Settings) -> bool:
    """In an exact search."""
    return settings.search == "exact" and not (settings.by or _has_tree(columns, settings))


def probes_for(columns: int, settings: Settings) -> int | None:
    """None if the run has no cells."""
    if settings.search == "exact":
        return _EXACT_PROBES if settings.index == "cells" else None
    if settings.is_graph_given and _has_tree(columns, settings):
        return None
    return settings.probes or PROBES


def point_bytes(columns: int, k: int, probes: int = 0, itemsize: int = 8) -> int:
    """The most memory that any task needs for each point of its tile."""
    if probes:
        return 220 + (14 + 3 * itemsize) * columns + 120 * k + 40 * probes
    return round(220 + 56 * columns + 20 * k + 100 * _halo(columns, k))


def probing_bytes(columns: int, n_cells: int) -> int:
    """What a task needs for cells, whatever its tile."""
    return _PROBING_BYTES + _CENTROID_COPIES * 8 * columns * n_cells


def _bounds_bytes(n_cells: int) -> int:
    """A process holds one copy of them."""
    return 8 * min(n_cells**2, MOST_MARGINS) + _OPEN_BYTES * bool(n_cells)


def search_bytes(job: Job) -> int:
    """What a task needs to look up nearest points in a fitted job, beside its queries."""
    if "cells" in job.folders:
        n_cells, is_exact = job.summary("cells")["n_cells"], job.summary("graph")["kind"] == "exact"
        return probing_bytes(len(job.metric.period), n_cells) + _bounds_bytes(n_cells) * is_exact
    return int(job.tiling.sizes.max()) * point_bytes(len(job.metric.period), 1) // 2


def repeat_bytes(job: Job) -> int:
    """What a task needs to take a fitted job's tile through the stages again."""
    graph, columns = job.summary("graph"), len(job.metric.period)
    each = point_bytes(columns, graph["k"], graph.get("probes", 0)) + GROUPED_BYTES * job.is_grouped
    return each * int(job.tiling.sizes.max()) + search_bytes(job) * ("cells" in job.folders)


def disk_bytes(n_rows: int, columns: int, k: int, itemsize: int, settings: Settings) -> int:
    """Kept data, and the most scratch data that is there at one time."""
    width, each = _width(columns, settings), 0.0
    repeats = 1 + _REPEAT_DISK_SHARE * bool(settings.stability)
    if settings.by:
        each, itemsize = _GROUPED_DISK_BYTES + 16 * columns, 8
    if columns > NARROW:  # Three copies of the values, while they are sorted into tiles.
        each += 3.2 * itemsize * columns + 16 * width * (width < columns) + 130 + 14 * k
        return round(n_rows * each * repeats)
    if settings.by or settings.weights is not None or points_differ(settings):
        each += 8 * columns
    each += 8 * width + 12 * _halo(width, k) + _LONG_ROW_BYTES * (n_rows >= 1 << 31)
    if codes_pay(width, k) and not settings.by:
        each += k + 49 + 8 * max(2, width)
    else:  # The borders between basins grow with the columns.
        each += 2 * k + 87 + max(0, 16 * width - 60)
    return round(n_rows * each * repeats)


def block_rows_for(columns: int, tile_size: int | None) -> int:
    most = min(_LARGE_TILE, max(256, _BLOCK_BYTES // (8 * columns)))
    wanted = most if tile_size is None else min(most, max(256, 4 * tile_size))
    return 1 << (wanted.bit_length() - 1)


def block_rows_of(source: Source, tile_size: int | None) -> int:
    # Each block is dealt to many tiles, so very many short ones would make tiny pieces.
    share = tile_size and max(tile_size, source.estimated_rows // _BLOCKS_OF_SMALL_TILES // 4)
    rows = block_rows_for(len(source.columns), share)
    if len(source.columns) > NARROW and source.estimated_rows > _MANY_BLOCKS * rows:
        rows = block_rows_for(len(source.columns) // 4, tile_size)  # Each is dealt to every tile.
    fitting = rows_for_kept(source.kept_bytes)
    return rows if source.estimated_rows <= fitting else min(rows, fitting)


def block_bytes(rows: int, columns: int) -> int:
    """The most memory that a task needs for a block of rows."""
    return rows * (100 + 40 * columns)


def make_plan(
    n_rows: int,
    columns: int,
    settings: Settings,
    resources: Resources,
    block_rows: int,
    recorded_tile_size: int | None = None,
    kept_bytes: float = 0,
    itemsize: int = 8,
    links: float | None = None,
) -> Plan:
    """Fit a run in its budget, or refuse it with the figure that it needs.

    `links` is the mean length of the lists of a given graph.
    """
    width, k = _width(columns, settings), min(settings.n_neighbors, n_rows)
    probes = probes_for(columns, settings)
    if settings.index == "pykdtree" and not probes and width > index.MAX_COLUMNS:
        raise InputError(f"pykdtree takes up to {index.MAX_COLUMNS} columns, not {width}.")
    n_cells = cell_count(n_rows, width) if probes else 0
    each = point_bytes(width, k, min(probes or 0, n_cells), itemsize if columns == width else 8)
    each += _MASS_BYTES * (settings.mass is not None)
    each += (GROUPED_BYTES + 24 * columns + 12 * k) * (settings.by is not None)
    each += 3 * itemsize * columns * (columns > max(NARROW, width))  # The values, beside the PCA.
    if links is not None:
        each += round(_LINK_BYTES * max(k, links))
    fixed = _TASK_BYTES + (32 * columns**2 if settings.pca else 0)
    if probes or links is not None:
        fixed += probing_bytes(width, n_cells)
    bounds = _bounds_bytes(n_cells) if settings.search == "exact" else 0
    fixed += bounds if resources.task_memory else _OPEN_BYTES * bool(bounds)
    block = block_bytes(min(block_rows, n_rows), columns)
    reading = fixed + block + KEPT_COPIES * KEPT_BYTES * bool(settings.keep or settings.by)
    block += round(KEPT_COPIES * kept_bytes * min(block_rows, n_rows))

    def task(points: int) -> int:
        return fixed + max(block, min(points, n_rows) * each)

    local = resources.task_memory is None
    limit = resources.task_memory or memory_budget(settings)
    base = BASE_BYTES + n_rows // block_rows * _DRIVER_BYTES_PER_BLOCK + bounds if local else 0
    room, workers = limit - base, resources.workers
    least = task(settings.tile_size or min(_SMALLEST_TILE, max(256, (64 << 20) // each)))
    if least > room:
        whose = "The memory limit is" if local else "The smallest worker has, for each thread,"
        raise OverBudgetError(
            f"{whose} {size(limit)}, and this run needs at least "
            f"{size(least + base)}. "
            "Raise the limit, or lower n_neighbors, tile_size or the number of columns."
        )
    fetched = min(pages.MOST_ROOM, (room - least) // 4) * is_url(settings.store or "")
    base, room = base + fetched, room - fetched
    sharing = min(workers, room // max(least, task(_SMALLEST_SHARED_TILE)) or 1) if local else 1
    tile_size = settings.tile_size
    # The recorded tiling is kept, and with it the finished work, as long as one tile fits.
    if tile_size is None and recorded_tile_size and task(recorded_tile_size) <= room:
        tile_size = recorded_tile_size
    if tile_size is None:
        largest = _LARGE_TILE
        if width <= _NARROWEST:
            largest = min(
                2 * largest, max(largest, int(n_rows / (FILL * workers * _TILES_EACH)) + 1)
            )
        if probes:  # Their tiles take unequal times, so there should be many.
            largest = min(largest, max(_PROBED_TILE_VALUES // width, n_rows // _PROBED_TILES))
        if bounds:  # Here they differ severalfold.
            largest = min(
                largest, max(_SMALLEST_BOUNDED_TILE, n_rows // (_BOUNDED_TILES_EACH * workers))
            )
        tile_size = _even_tile_size(
            n_rows, min(largest, (room // sharing - fixed) // each), workers
        )
    if local:
        workers = min(workers, room // task(tile_size), max(1, room // reading))
    disk = disk_bytes(n_rows, columns, k, itemsize, settings)
    searches_all = width >= NARROW and settings.search == "exact" and not settings.by
    memory = base + (workers if local else 1) * task(tile_size)
    held = round(_HELD_OVER_DISK * disk) + _HELD_FLOOR_BYTES
    held += worth_holding(n_rows, k) * codes_pay(width, k)
    held *= local and held <= min(limit - memory, _MOST_HELD_BYTES)
    return Plan(
        n_rows,
        columns,
        block_rows,
        tile_size,
        1 if n_rows <= tile_size else math.ceil(n_rows / (FILL * tile_size)),
        workers,
        limit,
        memory + held,
        disk,
        n_rows**2 * (2 * width + 30) / (_FLOPS_PER_CORE * workers) if searches_all else None,
        held,
        fetched,
    )


def first_plan(given: Input, resources: Resources) -> Plan:
    source, settings = given.source, given.settings
    rows, columns = max(1, source.estimated_rows), len(source.columns)
    sizes = block_rows_of(source, settings.tile_size), None, source.kept_bytes, source.itemsize
    plan = make_plan(rows, columns, settings, resources, *sizes, given.links)
    if (seconds := plan.most_seconds or 0) > _LONG_SEARCH_SECONDS:
        time = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:,.1f} hours"
        warn(
            f"With this many columns a tree may rule out few points, and the exact search can take "
            f"up to {time}. --graph=approximate takes far less."
        )
    return plan


def plan_job(
    job: Job, run: Run, settings: Settings, resources: Resources, links: float | None
) -> tuple[Plan, Settings]:
    """The plan for rows that have been read, and the settings with k, tiles and probes set."""
    content = job.summary("ingest")
    rows, columns = content["n_used"], len(content["columns"])
    itemsize = np.dtype(content.get("passing", "float64")).itemsize
    sizes = job.row_layout.slot, run.tile_size, 0, itemsize
    plan = make_plan(rows, columns, settings, resources, *sizes, links)
    k = settings.n_neighbors  # Under `by` each group lowers its own.
    k = k if settings.by else min(k, int(content["weight"]) - 1)
    probes = probes_for(columns, settings)
    if settings.search == "approximate" and not earlier_formats.has_fixed_probes(run):
        probes = settings.probes  # With None, the stage finds how many are enough.
    return plan, dataclasses.replace(
        settings, n_neighbors=k, tile_size=plan.tile_size, probes=probes
    )


def _even_tile_size(n_rows: int, most: int, workers: int) -> int:
    """A size that gives every worker the same number of tiles."""
    if n_rows <= min(most, _SMALLEST_SHARED_TILE):
        return min(most, _SMALLEST_SHARED_TILE)
    tiles = math.ceil(n_rows / (FILL * most) / workers) * workers
    return min(most, max(_SMALLEST_SHARED_TILE, math.ceil(n_rows / (FILL * tiles)) + 1))
