"""The plan of a run: block size, tile size and concurrency, from the memory budget."""

import dataclasses
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sktdpc_scale.engine import costs
from sktdpc_scale.engine.budget import BASE_BYTES, OverBudgetError, Resources, memory_budget
from sktdpc_scale.engine.costs import Size
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import Source
from sktdpc_scale.search.exact import index
from sktdpc_scale.search.list_codes import codes_pay
from sktdpc_scale.search.stored_lists import worth_holding
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.spelling import size
from sktdpc_scale.stages.ingest import rows_for_kept
from sktdpc_scale.stages.tile import FILL
from sktdpc_scale.store import pages
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.store.urls import is_url
from sktdpc_scale.tiling.job import Job

_DRIVER_BYTES_PER_BLOCK = 45_000  # Its share of the routes of the shuffle, and of the markers.
_BLOCK_BYTES = 8 << 20
_MANY_BLOCKS, _BLOCKS_OF_SMALL_TILES = 200, 24
# Fewer tiles cost less Python, and larger ones more fresh memory. Narrow tiles grow to twice this
# size, as long as each worker still gets several.
_LARGE_TILE, _TILES_EACH = 5 << 16, 8
_SMALLEST_TILE = 1 << 12
_SMALLEST_SHARED_TILE = 1 << 14  # Less than this is not worth another core.
_FLOPS_PER_CORE = 5e10
_PROBED_TILE_VALUES, _PROBED_TILES = 1 << 24, 32
_SMALLEST_BOUNDED_TILE, _BOUNDED_TILES_EACH = 1 << 15, 4
# A run that needs more is long enough to want its scratch data in the store, should it be killed.
_HELD_FLOOR_BYTES, _MOST_HELD_BYTES = 1 << 20, 4 << 30
_HELD_OVER_DISK = 1.5  # What is held is not compressed.
_NARROWEST = 3
_INNER = "usual_disk", "held", "fetched"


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
    most_seconds: float | None  # For the exact search of wide rows.
    usual_disk: int
    held: int  # Of `memory`: the room for what the stages write,
    fetched: int  # and for what they fetch from an object store.

    def as_dict(self) -> dict[str, Any]:
        return {n: value for n, value in asdict(self).items() if n not in _INNER}

    def __str__(self) -> str:
        return (
            f"about {self.n_rows:,} rows x {self.n_columns} columns in about {self.n_tiles:,} "
            f"tiles of up to {self.tile_size:,} points, "
            f"{self.n_jobs} tasks at once; up to {size(self.memory)} of "
            f"memory (limit {size(self.memory_limit)}) and {size(self.disk)} of disk"
        )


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
    fitting = rows_for_kept(source.kept.row_bytes)
    return rows if source.estimated_rows <= fitting else min(rows, fitting)


def make_plan(
    rows: Size, settings: Settings, resources: Resources, recorded_tile_size: int | None = None
) -> Plan:
    """Fit a run in its budget, or refuse it with the figure that it needs."""
    n_rows, columns, block_rows = rows[:3]
    width, k = costs.width_of(columns, settings), min(settings.n_neighbors, n_rows)
    has_cells = costs.probes_for(columns, settings)
    if settings.index == "pykdtree" and not has_cells and width > index.MAX_COLUMNS:
        raise InputError(f"pykdtree takes up to {index.MAX_COLUMNS} columns, not {width}.")
    local, limit = resources.task_memory is None, resources.task_memory or memory_budget(settings)
    task, workers = costs.task_bytes(rows, settings, local), resources.workers
    base = (BASE_BYTES + n_rows // block_rows * _DRIVER_BYTES_PER_BLOCK + task.bounds) * local
    smallest = settings.tile_size or min(_SMALLEST_TILE, max(256, (64 << 20) // task.point))
    if (needed := base + task.of(min(smallest, n_rows))) > limit:
        whose = "The memory limit is" if local else "The smallest worker has, for each thread,"
        raise OverBudgetError(
            f"{whose} {size(limit)}, and this run needs at least {size(needed)}. "
            "Raise the limit, or lower n_neighbors, tile_size or the number of columns."
        )
    fetched = min(pages.MOST_ROOM, (limit - needed) // 3) * is_url(settings.store or "")
    room, tile_size = limit - base - fetched, settings.tile_size
    # The recorded tiling is kept, and with it the finished work, as long as one tile fits.
    if not tile_size and recorded_tile_size and task.of(min(recorded_tile_size, n_rows)) <= room:
        tile_size = recorded_tile_size
    if not tile_size:
        shared = task.of(min(max(smallest, _SMALLEST_SHARED_TILE), n_rows))
        sharing = min(workers, room // shared or 1) if local else 1
        largest = _largest_tile(n_rows, width, workers, bool(has_cells), bool(task.bounds))
        fitting = (room // sharing - task.fixed) // task.point
        tile_size = _even_tile_size(n_rows, min(largest, fitting), workers)
    each = task.of(min(tile_size, n_rows))
    if local:
        workers = min(workers, room // each, max(1, room // task.reading))
    usual, disk = costs.disk_bytes(n_rows, columns, k, rows.itemsize, settings)
    memory = base + fetched + (workers if local else 1) * each
    held = round(_HELD_OVER_DISK * usual) + _HELD_FLOOR_BYTES
    held += worth_holding(n_rows, k) * codes_pay(width, k)
    held *= local and held <= min(limit - memory, _MOST_HELD_BYTES)
    searches_all = width >= NARROW and settings.search == "exact" and not settings.by
    seconds = n_rows**2 * (2 * width + 30) / (_FLOPS_PER_CORE * workers) if searches_all else None
    n_tiles = 1 if n_rows <= tile_size else math.ceil(n_rows / (FILL * tile_size))
    tiling = block_rows, tile_size, n_tiles, workers
    return Plan(n_rows, columns, *tiling, limit, memory + held, disk, seconds, usual, held, fetched)


def _largest_tile(n_rows: int, width: int, workers: int, has_cells: bool, has_bounds: bool) -> int:
    """That pays, whatever the memory."""
    largest = _LARGE_TILE
    if width <= _NARROWEST:
        largest = min(2 * largest, max(largest, int(n_rows / (FILL * workers * _TILES_EACH)) + 1))
    if has_cells:  # Their tiles take unequal times, so there should be many.
        largest = min(largest, max(_PROBED_TILE_VALUES // width, n_rows // _PROBED_TILES))
    if has_bounds:  # Here they differ severalfold.
        even = n_rows // (_BOUNDED_TILES_EACH * workers)
        largest = min(largest, max(_SMALLEST_BOUNDED_TILE, even))
    return largest


def first_plan(given: Input, resources: Resources) -> Plan:
    source, settings = given.source, given.settings
    rows, columns = max(1, source.estimated_rows), len(source.columns)
    sizes = block_rows_of(source, settings.tile_size), source.kept.row_bytes, source.itemsize
    return make_plan(Size(rows, columns, *sizes, given.links), settings, resources)


def plan_job(
    job: Job, run: Run, settings: Settings, resources: Resources, links: float | None
) -> tuple[Plan, Settings]:
    """The plan for rows that have been read, and the settings with k, tiles and probes set."""
    content = job.summary("ingest")
    rows, columns = content["n_used"], len(content["columns"])
    itemsize = np.dtype(content.get("passing", "float64")).itemsize
    sizes = Size(rows, columns, job.row_layout.slot, 0, itemsize, links)
    plan = make_plan(sizes, settings, resources, run.tile_size)
    k = settings.n_neighbors  # Under `by` each group lowers its own.
    k = k if settings.by else min(k, int(content["weight"]) - 1)
    probes = costs.probes_for(columns, settings)
    if settings.search == "approximate":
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
