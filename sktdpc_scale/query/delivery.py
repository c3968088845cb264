"""Writing the files that the settings ask for."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.cutting import samples
from sktdpc_scale.engine import runner
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.executor import Executor, executing
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.outputs import tabular, targets
from sktdpc_scale.io.outputs.tabular import Rows
from sktdpc_scale.io.outputs.targets import Outbox
from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.query import maps, views
from sktdpc_scale.query.tables import changes_table, cluster_table
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.backends import TemporaryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.places import would_change
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.blocks import is_passing, read_values
from sktdpc_scale.tiling.job import Job, Stage

_READING_BYTES = 100  # For each point of a tile, and of the clusters' samples.
_SHAPE_BYTES = 4000
_FORMATS = {
    "output": tabular.ALL_FORMATS,
    "clusters": tabular.TABLES,
    "outlines": (*tabular.MAPS, ".parquet"),
    "changes": tabular.TABLES,
}


def check_outputs(settings: Settings, *spared: Any) -> None:
    """Refuse an output that would replace another, what is followed, or one of `spared`."""
    follow, options = settings.follow, settings.storage_options
    followed = follow._own_paths() if hasattr(follow, "_job") else [follow] * (follow != "none")
    paths = {name: path for name, path in settings.of("output").items() if path is not None}
    for (a, path), (b, other) in itertools.combinations(paths.items(), 2):
        if would_change(path, other, options):
            raise InputError(f"Two outputs name the same file: {a} and {b}. Choose another path.")
    for name, path in paths.items():
        targets.check_target(path, _FORMATS[name], options, [*spared, *followed])


def wants_map(settings: Settings) -> bool:
    return settings.outlines is not None or wants_points(settings)


def wants_points(settings: Settings) -> bool:
    return targets.suffix(settings.output or "") in tabular.MAPS


@contextlib.contextmanager
def reading(job: Job, settings: Settings) -> Iterator[Executor]:
    """Threads, as many as the short arrays of a tile and the samples leave room for."""
    settings = dataclasses.replace(settings, scheduler=None)
    with executing(settings, Progress(settings.quiet), local=True) as executor:
        runner.prepare_kernels(executor, settings)
        points = job.tiling.layout.slot + samples.size(job)
        task = _READING_BYTES * points + _SHAPE_BYTES * job.summary("labels")["n_clusters"]
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)
        yield executor


def outlines(job: Job, source: dict[str, Any], settings: Settings) -> Any:
    maps.check(job)
    with reading(job, settings) as executor, executor.progress.stage("outlines"):
        return maps.outlines(job, source, executor)


def write_outputs(job: Job, source: dict[str, Any], settings: Settings, outbox: Outbox) -> None:
    crs, values = maps.crs_of(job, source), None
    if settings.output is not None:
        if wants_points(settings):
            with reading(job, settings) as executor, executor.progress.stage("output"):
                values = _values_in_order(job, executor)
        rows = views.all_rows(job, targets.suffix(settings.output))
        write_rows(job, values, rows, crs, settings, outbox)
    if settings.outlines is not None:
        _write_outlines(settings.outlines, outlines(job, source, settings), crs, outbox)
    for path, table in (settings.clusters, cluster_table), (settings.changes, changes_table):
        if path is not None:
            tabular.write_frame(path, table(job), outbox)


def _values_in_order(job: Job, executor: Executor) -> Callable[[int], Floats2D]:
    """What reads a block's values. Those that only the tiles hold go to a temporary folder."""
    if not is_passing(job):
        return functools.partial(read_values, job)
    folder = Folder(TemporaryBackend(), "values")
    stage = Stage(job.adding("values", folder), "values", executor, {})
    stage.each_tile("tile", _send_values)
    unshuffle.to_rows(stage, {"values": np.full((1, len(job.metric.period)), np.nan)}, _keep_values)
    return functools.partial(folder.read, "values", ndim=2)


def _send_values(job: Job, tile: int) -> None:
    values = {"values": job.points(tile)}
    unshuffle.send_back(job, job["values"].scratch, unshuffle.TILES, tile, values)


def _keep_values(job: Job, block: int, values: unshuffle.Values) -> None:
    job["values"].write("values", block, values["values"], job.row_layout)


def write_rows(
    job: Job,
    values: Callable[[int], Floats2D] | None,
    blocks: Iterable[Rows],
    crs: str | None,
    settings: Settings,
    outbox: Outbox,
) -> None:
    """Write `settings.output`. A map needs the `values` of each block."""
    assert settings.output is not None
    if values is None or not wants_points(settings):
        tabular.write_labels(settings.output, blocks, outbox)
        return
    from sktdpc_scale.io.outputs import map_files

    tables = (
        map_files.with_points(tabular.label_table(rows), maps.coordinates(job, values(i)))
        for i, rows in enumerate(blocks)
    )
    map_files.write(settings.output, tables, "Point", crs, outbox)


def _write_outlines(path: str, frame: Any, crs: str | None, outbox: Outbox) -> None:
    import pyarrow as pa
    import shapely

    from sktdpc_scale.io.outputs import map_files

    # One type for all, with the shells counterclockwise as GeoJSON wants them.
    shapes = [
        shapely.MultiPolygon([shapely.geometry.polygon.orient(p) for p in shapely.get_parts(shape)])
        for shape in frame.geometry
    ]
    table = pa.Table.from_pandas(frame.drop(columns="geometry"), preserve_index=False)
    table = map_files.with_geometry(table, pa.array([shape.wkb for shape in shapes], pa.binary()))
    map_files.write(path, [table], "MultiPolygon", crs, outbox)
