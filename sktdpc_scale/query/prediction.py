"""Labelling new rows: reading them as the fitted ones were read, a block at a time."""

import functools
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.engine import runner
from sktdpc_scale.engine.budget import jobs_within, reading_room
from sktdpc_scale.engine.costs import point_bytes, search_bytes
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.inputs import record_of
from sktdpc_scale.engine.lazy import as_delayed, hidden_from_workers, needs_of
from sktdpc_scale.engine.needs import needs_to_read
from sktdpc_scale.engine.plan import block_rows_for, block_rows_of
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.opening import open_source, rereadable
from sktdpc_scale.io.outputs.targets import Outbox
from sktdpc_scale.io.roles import named_pair
from sktdpc_scale.io.source import (
    Part,
    Request,
    Source,
    UnnamedColumnsError,
    check_finite,
    in_blocks,
    listed,
)
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.query import delivery, new_noise, spools, views
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.search.new_points import nearest_points
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.stages import outliers
from sktdpc_scale.stages.ingest import drop_passing
from sktdpc_scale.store import ledger
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.folder import Array, Folder, Record, positions_of
from sktdpc_scale.tiling import key_table, unshuffle
from sktdpc_scale.tiling.blocks import (
    blank_strays,
    check_degrees,
    check_globe,
    check_strays,
    domain_of,
    read_values,
    to_points,
)
from sktdpc_scale.tiling.groups import span_at
from sktdpc_scale.tiling.job import Job, Stage, Task, remove

_FEWEST_POINTS = 1024  # In a tile of new rows.
_MOST_LAZY_VALUES = 1 << 23


class Question(NamedTuple):
    source: str
    columns: list[str]
    skip: bool
    max_distance: float | None
    noise: bool
    domain: str  # See `Source`.


def _unanswered(job: Job, n: int) -> Record:
    answers = {"label": np.full(n, -1), "distance": np.full(n, np.nan)}
    answers |= {"scores": np.full(n, np.nan)} if "outliers" in job.folders else {}
    count = views.n_levels(job)
    return answers | ({"levels": np.full((n, count), -1)} if count else {})


def predict(job: Job, question: Question, values: Floats2D, start: int) -> Record:
    """The `label`, `distance` and any `levels` of the rows from `start`; -1 and NaN if skipped."""
    if not question.skip:
        check_finite(values, start, question.source, question.columns)
    values, strays = blank_strays(values, values.shape[1], question.domain, start)
    check_strays([strays], len(values), question.columns)
    used = np.flatnonzero(np.isfinite(values).all(axis=1))
    if job.transform.metric == "haversine":
        check_degrees(values[used], start + used, question.columns)
    points = to_points(job.transform, values.take(used, axis=0), start + used)
    answers = _unanswered(job, len(values))
    for name, array in of_points(job, question, points).items() if len(used) else ():
        answers[name][used] = array
    return answers


def of_points(
    job: Job, question: Question, points: Floats2D, groups: Longs | None = None
) -> Record:
    """A point of a group that was not fitted gets -1 and inf."""
    ids, distances = nearest_points(job, points, groups)
    limit = np.inf if question.max_distance is None else question.max_distance
    answers = _unanswered(job, len(points)) | {"distance": distances}
    near = np.flatnonzero((ids >= 0) & (distances <= limit))
    answers["label"][near] = job.at("labels", "point_labels", ids[near])
    if "levels" in answers:
        answers["levels"][near] = job.at("labels", "point_levels", ids[near], ndim=2)
    if question.noise:
        at = near[distances[near] > 0]
        asked = points.take(at, axis=0), ids[at], None if groups is None else groups[at]
        noise = at[new_noise.are_noise(job, *asked)]
        for name in answers.keys() - {"distance", "scores"}:
            answers[name][noise] = -1
    if "scores" in answers:
        known = np.flatnonzero(ids >= 0)
        asked = points.take(known, axis=0), ids[known], distances[known]
        answers["scores"][known] = _scores(
            job, *asked, 0 * known if groups is None else groups[known]
        )
    return answers


def _scores(job: Job, points: Floats2D, nearest: Longs, distances: Floats, groups: Longs) -> Floats:
    """A new row is as near to others as its nearest fitted point is, unless that is farther."""
    near, spans = distances.copy(), np.zeros(len(points), np.int64)
    for tile, at in positions_of(nearest // job.tiling.layout.slot):
        own = outliers.near_of(job, tile, nearest[at] - job.tiling.first_id(tile))
        near[at], spans[at] = np.maximum(near[at], own), span_at(job, tile)[0]
    scores = np.empty(len(points))
    for span, at in positions_of(spans):
        at = at[np.argsort(nearest[at])]
        scores[at] = outliers.of_points(job, span, points.take(at, axis=0), near[at], groups[at])
    return scores


class Prediction(NamedTuple):
    labels: Any
    distances: Any


def open_new_rows(job: Job, fitted: dict[str, Any], data: Any, settings: Settings) -> Source:
    """Choose the columns that were chosen from the `fitted` source, if the new one is like it."""
    content, data = job.summary("ingest"), rereadable(data)
    by = settings.by or fitted.get("by")
    if len(by or ()) != len(content.get("by", ())):
        raise InputError(
            f"by must name the keys that the result was fitted by, which are "
            f"{listed(fitted.get('by', [])) or 'none'}."
        )
    chosen: Record = settings.of("input") | {"by": by}
    request = Request.of(
        chosen,
        storage_options=settings.storage_options,
        room=reading_room(settings),
        categories=list(content.get("categories", ())),
        day_first=fitted.get("day_first"),
        numeric_dates=not set(content.get("dates", ())).isdisjoint(fitted.get("scaled", ())),
    )
    try:
        source = open_source(data, request)
    except UnnamedColumnsError:
        source = open_source(data, request := request._replace(columns=fitted["chosen"]))
    haversine = job.transform.metric == "haversine"
    further = fitted.get("scaled", [])
    if settings.columns is None:
        if further and source.choice.geometry:
            source = open_source(data, request._replace(scaled=further))
        names, fitted_names = ([*s["chosen"], *s["left_out"]] for s in (record_of(source), fitted))
        alike = source.named == content["named"] and (
            source.named or len(names) == len(fitted_names)
        )
        found = {name.casefold() for name in fitted["chosen"]} <= {
            name.casefold() for name in names
        }
        counts = [sum(map(_is_numbered, each)) for each in (names, fitted_names)]
        if source.grid and found and counts[0] > counts[1] > 0:
            raise InputError(
                f"{source.name} has {counts[0]} numbered bands, and the fitted raster had "
                f"{counts[1]}. Choose those that match with --columns."
            )
        # A geometry's axes and a latitude are known by what they are, whatever they are called.
        by_role = (source.choice.geometry and fitted.get("geometry")) or (
            not found and (haversine or source.choice.geometry or fitted.get("geometry"))
        )
        if alike and not by_role:
            source = open_source(data, request._replace(columns=fitted["chosen"]))
        elif haversine and fitted.get("why") and not (source.named or fitted["in_order"]):
            raise InputError(
                f"The fitted table had its longitude first, and {source.name} has no names. Give "
                "the positions of the latitude and the longitude in --columns, as in 1,0."
            )
        elif haversine:
            source = open_source(data, request._replace(haversine=True, scaled=further))
        elif fitted.get("geometry") and (pair := named_pair(source.name, names)):
            source = open_source(data, request._replace(columns=[names[i] for i in pair[::-1]]))
        elif not fitted["in_order"] or (
            by_role and not (source.choice.geometry and fitted.get("geometry"))
        ):
            warn(
                f"The columns of {source.name} are taken as {listed(content['columns'])}, in that "
                "order."
            )
    if source.crs and fitted.get("crs"):
        from sktdpc_scale.io.formats.point_geometry import check_same_crs

        check_same_crs(source.name, source.crs, "the fitted points", fitted["crs"])
    if len(source.columns) != len(content["columns"]):
        raise InputError(
            f"{source.name} has {len(source.columns)} columns ({listed(source.columns)}), and the "
            f"result was fitted on {len(content['columns'])} ({listed(content['columns'])}). "
            "Choose them with --columns."
        )
    if settings.missing == "skip" or source.grid:
        source.domain = domain_of(job.transform.metric, is_shifted=bool(len(job.transform.shift)))
    return source


def _is_numbered(name: str) -> bool:
    return name.rpartition("_")[2].isdigit()


def _limit_jobs(job: Job, settings: Settings, executor: Executor) -> None:
    columns = len(job.summary("ingest")["columns"])
    task = block_rows_for(columns, None) * _row_bytes(columns) + search_bytes(job)
    if "cells" in job.folders:
        task += _new_tile_size(job) * _probing_point_bytes(job)
    if job.is_grouped:
        task += _new_tile_size(job) * point_bytes(columns, 1)
    if not executor.cluster:
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)


def _row_bytes(columns: int) -> int:
    return 200 + 64 * columns


def _lazy_rows(job: Job, n_rows: int, settings: Settings, executor: Executor) -> int:
    """For one task. Its rows may lie in every tile, so the more there are, the less each costs."""
    columns, n_jobs = len(job.summary("ingest")["columns"]), executor.n_jobs
    room = reading_room(settings) // n_jobs
    if executor.cluster and executor.cluster.client.nthreads() and not executor.cluster.require(()):
        room = executor.resources.task_memory or room
    fitting = (room - search_bytes(job)) // _row_bytes(columns)
    wanted = min(int(job.tiling.sizes.sum()) // 4, n_rows // n_jobs, _MOST_LAZY_VALUES // columns)
    block = block_rows_for(columns, None)
    return block * max(1, min(fitting, wanted) // block)


def _new_tile_size(job: Job) -> int:
    """With cells, new rows may be float64, where the fitted ones took half of that."""
    return max(_FEWEST_POINTS, int(job.tiling.sizes.max()) // (1 + ("cells" in job.folders)))


def _probing_point_bytes(job: Job) -> int:
    probes = min(job.summary("graph")["probes"], job.summary("cells")["n_cells"])
    return point_bytes(len(job.summary("ingest")["columns"]), 1, probes)


def _spool(job: Job, source: Source, settings: Settings, executor: Executor) -> Job:
    """Rows in a passing folder, where they have a known length and can be read in any order."""
    if not settings.scheduler and source.estimated_rows <= block_rows_for(
        len(source.columns), None
    ):
        executor.leave_cluster()  # One task would do it all.
    folder = Folder(spools.for_rows(job, source, executor), "new/ingest")
    _limit_jobs(job, settings, executor)
    rows = min(block_rows_of(source, None), block_rows_for(len(source.columns), None))
    is_wide = "cells" in job.folders and len(source.columns) > NARROW
    reading = source, rows, False, is_wide and not job.transform.prepared
    return runner.finish(Job({}), "ingest", folder, settings, executor, *reading)


def _answer_all(job: Job, question: Question, spool: Job, executor: Executor) -> Prediction:
    """Write `label` and `distance` for every row of the spool, beside its values."""
    lengths, folder = views.block_lengths(spool), spool["ingest"]
    lie_apart = "cells" in job.folders or job.tiling.sizes.sum() > 4 * lengths[0]
    if job.is_grouped or (len(lengths) > 1 and lie_apart):
        _answer_by_tile(job, question, spool, executor)
    else:
        with executor.progress.stage("predict"):
            work = functools.partial(_answer_block, job, question, spool)
            executor([Task(functools.partial(work, block)) for block in range(len(lengths))])
    drop_passing(spool, executor)
    return Prediction(
        views.lazy_array(folder, "label", lengths, np.int64),
        views.lazy_array(folder, "distance", lengths, np.float64),
    )


def _answer_block(job: Job, question: Question, spool: Job, block: int) -> None:
    answers = predict(job, question, read_values(spool, block), block * spool.row_layout.slot)
    _keep(job, spool, block, answers)


def _keep(job: Job, spool: Job, block: int, answers: Record) -> None:
    if "scores" in answers and job.transform.prepared:
        wild = job.summary("outliers")["usual"], read_values(spool, block)
        answers["scores"] = outliers.with_wild_values(job, *wild, answers["scores"])
    for name, array in answers.items():
        spool["ingest"].write(name, block, array, spool.row_layout)


def _answer_by_tile(job: Job, question: Question, spool: Job, executor: Executor) -> None:
    """A block of rows lies all over the store, so the rows are first sorted into tiles."""
    backend = spool["ingest"].backend
    if job.transform.metric == "haversine":
        check_globe(spool)
    new = spool.adding("transform", job["transform"])
    sizing = Settings(tile_size=_new_tile_size(job))
    if job.is_grouped:
        new = runner.finish(new, "keys", Folder(backend, "new/keys"), sizing, executor, job)
    if "cells" in job.folders:
        new = new.adding("cells", job["cells"])
    new = runner.finish(new, "tile", Folder(backend, "new/tile"), sizing, executor)
    new, job = new.adding("answers", Folder(backend, "new/answers")), job.remembering()
    stage = Stage(new.remembering(), "answers", executor, {})
    with executor.progress.stage("predict"):
        stage.each_tile("tile", _answer_tile, job, question)
        unshuffle.to_rows(stage, _unanswered(job, 1), functools.partial(_keep, job))
    remove(
        executor, stage.folder, (key for each in stage.markers.values() for key in each["files"])
    )
    for folder in new.only(["keys", "tile"]).folders.values():
        remove(executor, folder, ledger.read_seal(folder).files)


def _answer_tile(new: Job, tile: int, job: Job, question: Question) -> None:
    groups = key_table.of_tile(new, tile, job)
    answers = of_points(job, question, new.points(tile), groups)
    unshuffle.send_back(new, new["answers"].scratch, unshuffle.TILES, tile, answers)


def _of_part(
    job: Job, question: Question, step: int, part: Part, *inputs: Any
) -> tuple[Array, Array]:
    blocks = enumerate(in_blocks(part.read(*inputs), step))
    answers = [predict(job, question, batch.values, part.start + i * step) for i, batch in blocks]
    labels, distances = (np.concatenate([a[n] for a in answers]) for n in ("label", "distance"))
    return labels, distances


def lazily(
    job: Job, question: Question, source: Source, settings: Settings, executor: Executor
) -> Prediction:
    import dask
    import dask.array

    n_rows, needs = source.n_rows, needs_of(job.folders.values()) + needs_to_read(source)
    most = block_rows_for(len(source.columns), None)
    if n_rows is None or job.is_grouped or ("cells" in job.folders and n_rows > most):
        return _answer_all(job, question, _spool(job, source, settings, executor), executor)
    _limit_jobs(job, settings, executor)
    step = _lazy_rows(job, n_rows, settings, executor)
    parts = source.parts(step)
    # Rows that Dask computes are fetched now if only this process can label them.
    if parts[0].inputs and hidden_from_workers(needs):
        return _answer_all(job, question, _spool(job, source, settings, executor), executor)
    lengths = np.diff([*(part.start for part in parts), n_rows]).tolist()
    work = functools.partial(_of_part, job, question, step)
    tasks = [Task(functools.partial(work, part._replace(inputs=())), part.inputs) for part in parts]
    answers = as_delayed(tasks, "sktdpc-predict", needs)

    def joined(i: int, kind: Any) -> Any:
        meta, each = np.empty(0, kind), zip(answers, lengths, strict=True)
        return dask.array.concatenate(
            [dask.array.from_delayed(a[i], (n,), meta=meta) for a, n in each]
        )

    return Prediction(joined(0, np.int64), joined(1, np.float64))


def to_file(
    job: Job,
    question: Question,
    source: Source,
    crs: str | None,
    settings: Settings,
    executor: Executor,
) -> Prediction:
    """Label every row now, within the memory budget, and write `settings.output`."""
    delivery.cloud_files(record_of(source), settings)
    delivery.check_grid(source.grid, settings)
    spool = _spool(job, source, settings, executor)
    answer = _answer_all(job, question, spool, executor)
    rows = LabelRows(job, record_of(source), new=spool)
    values = functools.partial(read_values, spool)
    with Outbox(settings.storage_options) as outbox:
        delivery.write_rows(rows, values, crs, source.grid, settings, executor, outbox)
        outbox.put_in_place()
    return answer
