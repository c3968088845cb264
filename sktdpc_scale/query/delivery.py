"""Writing the files that the settings ask for."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from sktdpc_scale.cutting import samples, table
from sktdpc_scale.engine import runner
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.cuts import Draft, settings_of
from sktdpc_scale.engine.executor import Executor, executing
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File, list_files
from sktdpc_scale.io.grid import Grid
from sktdpc_scale.io.outputs import geotiff, tabular, targets
from sktdpc_scale.io.outputs.targets import Outbox
from sktdpc_scale.io.source import ONE_GROUP
from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.query import maps, parquet_folder, strength, views
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.query.tables import changes_table, cluster_parts
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import grid, ingest
from sktdpc_scale.store.backends import TemporaryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Entry
from sktdpc_scale.store.places import would_change
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.blocks import is_passing, read_values
from sktdpc_scale.tiling.job import Job, Stage

_READING_BYTES = 100  # For each point of a tile, and of the clusters' samples.
_SHAPE_BYTES, _MOST_OUTLINES = 4000, 1_000_000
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
    paths, kind = settings.outputs, _kind(settings)
    if settings.strength and kind in (None, *tabular.ARRAYS, *tabular.CLOUDS, *tabular.IMAGES):
        raise InputError("strength is a column of a table of labels. Give an output that is one.")
    for (a, path), (b, other) in itertools.combinations(paths.items(), 2):
        if would_change(path, other, options):
            raise InputError(f"Two outputs name the same file: {a} and {b}. Choose another path.")
    for name, path in paths.items():
        targets.check_target(path, _FORMATS[name], options, [*spared, *followed])


def wants_map(settings: Settings) -> bool:
    return settings.outlines is not None or wants_points(settings)


def wants_points(settings: Settings) -> bool:
    return _kind(settings) in tabular.MAPS


def _kind(settings: Settings) -> str | None:
    return settings.output and targets.suffix(settings.output)


def check_grid(own: Grid | None, settings: Settings) -> None:
    if _kind(settings) in tabular.IMAGES:
        geotiff.check(own)


def cloud_files(source: dict[str, Any], settings: Settings) -> list[File]:
    """The files that an output in LAS takes its points from. Other input is refused."""
    if _kind(settings) not in tabular.CLOUDS:
        return []
    if source.get("format") == ONE_GROUP:
        raise InputError("A group cannot be written as LAS or LAZ. Write the whole result.")
    if source.get("format") != "LAS":
        raise InputError(
            "Only a run on LAS or LAZ files can be written as such. Write Parquet, with --keep='*'."
        )
    from sktdpc_scale.io.outputs import point_clouds

    files = list_files(source["path"], settings.storage_options)[0]
    point_clouds.check_alike(files)
    return files


def check_cloud_is_unchanged(job: Job, entry: Entry, settings: Settings) -> None:
    """A re-cut has not read the input, which may since have become another."""
    if not cloud_files(entry.source, settings):
        return
    own = dataclasses.replace(settings_of(entry), storage_options=settings.storage_options)
    if own.weights is True or own.mass is True:
        raise InputError("A result with an array of weights is written as LAS only by its run.")
    source, content = Input(entry.source["path"], own).source, job.summary("ingest")
    with reading(job, settings) as executor, executor.progress.stage("compare"):
        found = ingest.digest(executor, source, job.row_layout.slot, None)
    if found != content["points_digest"].removesuffix("+mass"):
        raise InputError(f"{source.name} has changed since the run, so its points have no labels.")


@contextlib.contextmanager
def reading(job: Job, settings: Settings, shapes: int = 0) -> Iterator[Executor]:
    """Threads, as many as the short arrays of a tile and the samples leave room for."""
    settings = dataclasses.replace(settings, scheduler=None)
    with executing(settings, Progress(settings.quiet), local=True) as executor:
        runner.prepare_kernels(executor, settings)
        points = job.tiling.layout.slot + samples.size(job)
        task = _READING_BYTES * points + _SHAPE_BYTES * shapes
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)
        yield executor


def outlines(job: Job, source: dict[str, Any], settings: Settings) -> Any:
    maps.check(job)
    table.check_count(job, "a table of outlines", _MOST_OUTLINES)
    count = job.summary("labels")["n_clusters"]
    with reading(job, settings, count) as executor, executor.progress.stage("outlines"):
        return maps.outlines(job, source, executor)


def write_outputs(draft: Draft, settings: Settings, outbox: Outbox) -> None:
    job, source = draft.job, draft.entry.source
    crs, values = maps.crs_of(job, source), None
    if settings.output is not None:
        if wants_points(settings):
            with reading(job, settings) as executor, executor.progress.stage("output"):
                values = values_in_order(job, executor)
        rows = LabelRows(
            job, source, strength.medians(job, draft.executor) if settings.strength else None
        )
        write_rows(rows, values, crs, grid.of(job), settings, draft.executor, outbox)
    if settings.outlines is not None:
        _write_outlines(settings.outlines, outlines(job, source, settings), crs, outbox)
    if settings.clusters is not None:
        tabular.write_tables(settings.clusters, cluster_parts(job), outbox)
    if settings.changes is not None:
        tabular.write_tables(settings.changes, [changes_table(job)], outbox)


def values_in_order(job: Job, executor: Executor) -> Callable[[int], Floats2D]:
    """What reads a block's values. Those that only the tiles hold go to a temporary folder."""
    if not is_passing(job):
        return functools.partial(read_values, job)
    folder = Folder(TemporaryBackend(), "values")
    unshuffle.restore_values(Stage(job.adding("values", folder), "values", executor, {}))
    return functools.partial(unshuffle.values_in_order, job, folder)


def write_rows(
    rows: LabelRows,
    values: Callable[[int], Floats2D] | None,
    crs: str | None,
    cells: Grid | None,
    settings: Settings,
    executor: Executor,
    outbox: Outbox,
) -> None:
    """Write `settings.output`. A map needs the `values` of each block."""
    path, kind, lengths = settings.output, _kind(settings), views.block_lengths(rows.read)
    assert path is not None
    labels = map(rows.labels, range(len(lengths)))
    blocks = (rows.block(block, str(kind)) for block in range(len(lengths)))
    if kind in tabular.ARRAYS:
        tabular.write_array(path, labels, outbox)
    elif kind in tabular.TABLES:
        tabular.write_tables(path, map(tabular.label_table, blocks), outbox)
    elif kind in tabular.IMAGES and cells:
        geotiff.write(path, cells, labels, outbox)
    elif kind == targets.FOLDER:
        parquet_folder.write(path, rows, executor, outbox)
    elif kind in tabular.CLOUDS:
        from sktdpc_scale.io.outputs import point_clouds

        point_clouds.write(path, cloud_files(rows.source, settings), labels, sum(lengths), outbox)
    else:
        from sktdpc_scale.io.outputs import map_files

        assert values is not None
        tables = (
            map_files.with_points(tabular.label_table(each), maps.coordinates(rows.job, values(i)))
            for i, each in enumerate(blocks)
        )
        map_files.write(path, tables, "Point", crs, outbox)


def _write_outlines(path: str, frame: Any, crs: str | None, outbox: Outbox) -> None:
    import pyarrow as pa
    import shapely

    from sktdpc_scale.io.outputs import map_files

    # One type for all, with the shells counterclockwise as GeoJSON wants them.
    shapes = [
        shapely.MultiPolygon([shapely.geometry.polygon.orient(p) for p in shapely.get_parts(shape)])
        for shape in frame.geometry
    ]
    rows = pa.Table.from_pandas(frame.drop(columns="geometry"), preserve_index=False)
    rows = map_files.with_geometry(rows, pa.array([shape.wkb for shape in shapes], pa.binary()))
    map_files.write(path, [rows], "MultiPolygon", crs, outbox)
