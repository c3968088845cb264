"""The memory that a task needs, and the disk that a run does."""

from typing import NamedTuple

from sktdpc_scale.autorule.parameters import LINE_K
from sktdpc_scale.engine.fingerprints import points_differ
from sktdpc_scale.preparing.parameters import MORE_AXES
from sktdpc_scale.search.by_cells.bounds import MOST_MARGINS
from sktdpc_scale.search.by_cells.cells import cell_count
from sktdpc_scale.search.list_codes import codes_pay
from sktdpc_scale.settings import NARROW, PROBES, Settings
from sktdpc_scale.stages.ingest import KEPT_BYTES
from sktdpc_scale.tiling import disk
from sktdpc_scale.tiling.job import Job

_TASK_BYTES = 40_000_000  # Buffers of a task that do not grow with its tile.
KEPT_COPIES = 4  # Of a block's kept columns, while they are joined, packed and written.
_PROBING_BYTES = 80_000_000  # The sample that cells are fitted on, or a part of a given graph.
_CENTROID_COPIES = 2
_MASS_BYTES = 48
GROUPED_BYTES = 300  # The rule takes a group that fills a tile in one piece.
_GROUPED_DISK_BYTES = 60
_REPEAT_DISK_SHARE = 0.5
_WIDE_BORDERS = 2
_PADDING_BYTES = 3_000_000  # Of the last chunks.
_LONG_ROW_BYTES = 20  # More, where row numbers take 64 bits.
_EXACT_PROBES = 8
_OPEN_BYTES = 25_000_000  # Which cells are open to which queries.
_LINK_BYTES = 200  # Of a given graph.
_TREE_COLUMNS = 12  # Up to here, a k-d tree does all exact searching.


def width_of(columns: int, settings: Settings) -> int:
    """The columns of a point, at most."""
    if settings.scale == "prepare":
        return columns + MORE_AXES
    return settings.pca or columns + (settings.metric == "haversine")


def _has_tree(columns: int, settings: Settings) -> bool:
    return width_of(columns, settings) <= _TREE_COLUMNS or any(settings.period or ())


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
    return round(220 + 56 * columns + 20 * k + 100 * disk.halo(columns, k))


def probing_bytes(columns: int, n_cells: int) -> int:
    """What a task needs for cells, whatever its tile."""
    return _PROBING_BYTES + _CENTROID_COPIES * 8 * columns * n_cells


def bounds_bytes(n_cells: int) -> int:
    """A process holds one copy of them."""
    return 8 * min(n_cells**2, MOST_MARGINS) + _OPEN_BYTES * bool(n_cells)


def search_bytes(job: Job) -> int:
    """What a task needs to look up nearest points in a fitted job, beside its queries."""
    if "cells" in job.folders:
        n_cells, is_exact = job.summary("cells")["n_cells"], job.summary("graph")["kind"] == "exact"
        return probing_bytes(len(job.metric.period), n_cells) + bounds_bytes(n_cells) * is_exact
    return int(job.tiling.sizes.max()) * point_bytes(len(job.metric.period), 1) // 2


def repeat_bytes(job: Job) -> int:
    """What a task needs to take a fitted job's tile through the stages again."""
    graph, columns = job.summary("graph"), len(job.metric.period)
    each = point_bytes(columns, graph["k"], graph.get("probes", 0)) + GROUPED_BYTES * job.is_grouped
    return each * int(job.tiling.sizes.max()) + search_bytes(job) * ("cells" in job.folders)


def disk_bytes(
    n_rows: int, columns: int, k: int, itemsize: int, settings: Settings
) -> tuple[int, int]:
    """Kept data, and the scratch data that is there at one time: as a rule, and at most."""
    width, each = width_of(columns, settings), 0.0
    rows, borders = (
        n_rows * (1 + _REPEAT_DISK_SHARE * bool(settings.stability)),
        disk.border_bytes(width, k),
    )
    if settings.by:
        each, itemsize = _GROUPED_DISK_BYTES + 16 * columns, 8
    if columns > NARROW:  # Three copies of the values, while they are sorted into tiles.
        each += 3.2 * itemsize * columns + 16 * width * (width < columns) + 130 + 14 * k
        borders = max(0, _WIDE_BORDERS * borders - 2.2 * itemsize * columns)
    else:
        each += (
            8
            * columns
            * bool(settings.by or settings.weights is not None or points_differ(settings))
        )
        each += disk.usual_bytes(width, k, codes_pay(width, k) and not settings.by)
    each += _LONG_ROW_BYTES * (n_rows >= 1 << 31)
    if width == 1:  # A line always gets a view. Whether other rows do shows only later.
        borders += disk.usual_bytes(1, max(k, LINE_K), codes_pay(1, max(k, LINE_K)))
    return round(rows * each), round(rows * (each + borders)) + _PADDING_BYTES


def block_bytes(rows: int, columns: int) -> int:
    """The most memory that a task needs for a block of rows."""
    return rows * (100 + 40 * columns)


class Size(NamedTuple):
    """Of the rows of a run."""

    n_rows: int
    columns: int
    block_rows: int
    kept_bytes: float = 0  # For each row.
    itemsize: int = 8
    links: float | None = None  # The mean length of the lists of a given graph.


class TaskBytes(NamedTuple):
    fixed: int
    block: int
    point: int
    reading: int  # Of a task that reads a block, however long its kept text turns out to be.
    bounds: int  # Those between cells, which the tasks of a process share.

    def of(self, points: int) -> int:
        return self.fixed + max(self.block, points * self.point)


def task_bytes(size: Size, settings: Settings, is_local: bool) -> TaskBytes:
    n_rows, columns, block_rows, kept_bytes, itemsize, links = size
    width, k = width_of(columns, settings), min(settings.n_neighbors, n_rows)
    probes, rows = probes_for(columns, settings), min(block_rows, n_rows)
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
    bounds = bounds_bytes(n_cells) if settings.search == "exact" else 0
    fixed += _OPEN_BYTES * bool(bounds) if is_local else bounds
    block = block_bytes(rows, columns)
    reading = fixed + block + KEPT_COPIES * KEPT_BYTES * bool(settings.keep or settings.by)
    return TaskBytes(fixed, block + round(KEPT_COPIES * kept_bytes * rows), each, reading, bounds)
