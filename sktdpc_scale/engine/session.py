"""One run on a store, from the lock to the published result."""

import contextlib
import warnings
from typing import Any

from sktdpc_scale.engine import cuts, following, given, identity, runner
from sktdpc_scale.engine.budget import check_disk
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import ingest_path
from sktdpc_scale.engine.plan import Plan, block_rows_of, make_plan, plan_job
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.io.sources.base import Source, listed, quoted
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages.transform import warn_of_units
from sktdpc_scale.store.backends import Backend, LocalBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Entry, Run
from sktdpc_scale.store.writer import Writer, writing
from sktdpc_scale.tiles.job import Job

_LONG_SEARCH_SECONDS = 180
_ABOUT_SOURCE = (
    "name",
    "path",
    "files",
    "chosen",
    "in_order",
    "weight",
    "mass",
    "scaled",
    "day_first",
    "left_out",
    "crs",
    "geometry",
)


def describe(source: Source, progress: Progress) -> None:
    text = f"Using columns {listed(source.columns)} of {source.name}."
    if source.left_out:
        reasons = [f"{quoted(name)} ({reason})" for name, reason in source.left_out.items()]
        text += f" Left out: {', '.join(reasons[:30])}{', ...' * (len(reasons) > 30)}."
    progress.note(text)


def first_plan(source: Source, settings: Settings, executor: Executor) -> Plan:
    columns = len(source.columns)
    block_rows = block_rows_of(source, settings.tile_size)
    plan = make_plan(
        max(1, source.estimated_rows),
        columns,
        settings,
        executor.resources,
        block_rows,
        None,
        source.kept_bytes,
        source.itemsize,
    )
    if (seconds := plan.most_seconds or 0) > _LONG_SEARCH_SECONDS:
        time = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:,.1f} hours"
        warnings.warn(
            f"With this many columns a tree may rule out few points, and the exact search can take "
            f'up to {time}. --graph approximate (graph="approximate") takes far less.',
            stacklevel=2,
        )
    executor.n_jobs = plan.n_jobs
    return plan


def run_on_store(
    data: Any, source: Source, plan: Plan, settings: Settings, backend: Backend, executor: Executor
) -> tuple[Run, Entry]:
    with writing(backend) as writer, contextlib.closing(executor):  # No task outlives the lock.
        executor.reach(writer.backend)
        columns = source.columns * (not getattr(settings.graph, "is_alone", False))
        about = {"columns": columns, "crs": source.crs} | settings.of("fit")
        followed = following.find(settings, about)  # Under the lock, as it may be this store's.
        run = identity.find_run(writer, data, source, plan.block_rows, settings, executor)
        if isinstance(backend, LocalBackend):
            check_disk(
                backend.root,
                plan.disk,
                lambda: sum(map(backend.size, _reusable(writer, run, source, settings, executor))),
            )
        writer.save()
        try:
            job = _run_stages(writer, run, source, settings, executor)
            job = following.describe(job, run, settings, followed, writer.backend, executor)
        except InputError:
            run.refused = True
            writer.save()
            raise
        about = {name: getattr(source, name) for name in _ABOUT_SOURCE}
        recorded = settings.of("input", "fit", "cut", "describe")
        seconds = dict(executor.progress.seconds)
        entry = Entry(job.paths, recorded, seconds, about, following.next_id(job))
        if run is writer.manifest.run and writer.manifest.result:
            cuts.warn_of_new_versions("The store's result", writer.manifest.result, entry)
        writer.publish(run, entry)
        cuts.repair_named(writer, run, data, settings, executor)
    return run, entry


def _reusable(
    writer: Writer, run: Run, source: Source, settings: Settings, executor: Executor
) -> list[str]:
    """The folders that this run will use, as far as they are known before it reads its input."""
    job = Job({"ingest": Folder(writer.backend, ingest_path(run, source, settings))})
    paths = job.paths
    with contextlib.suppress(DamagedStoreError):
        _, settings = plan_job(job, run, settings, executor.resources)
        for name in ("export", "labels"):
            paths |= runner.missing_paths(job, name, run, settings)
    return list(paths.values())


def _run_stages(
    writer: Writer, run: Run, source: Source, settings: Settings, executor: Executor
) -> Job:
    was_read = ingest_path(run, source, settings) in run.digests
    job, wanted = identity.read_input(writer, run, source, settings, executor), settings.n_neighbors
    given.check_rows(settings, source.name, job.summary("ingest")["n_rows"])
    plan, settings = plan_job(job, run, settings, executor.resources)
    run.tile_size, run.refused, executor.n_jobs = plan.tile_size, False, plan.n_jobs
    writer.save()
    executor.progress.note(f"Plan: {plan}.")
    if (k := settings.n_neighbors) < wanted:
        rows = "is only 1 row" if k == 0 else f"are only {k + 1} rows"
        warnings.warn(
            f"There {rows}, so n_neighbors is lowered from {wanted} to {k}.", stacklevel=2
        )
    ready = (
        identity.restore_values(job, run, lambda: source, settings, executor) if was_read else {}
    )
    job = runner.build(job, "transform", run, settings, writer.backend, executor, ready)
    if "tile" not in ready:
        warn_of_units(job, settings)
    job = runner.build(job, "tile", run, settings, writer.backend, executor, ready)
    writer.backend.discard(job["ingest"].passing.path)
    for name in ("export", "labels"):
        job = runner.build(job, name, run, settings, writer.backend, executor)
    cuts.warn_of_outcome(job, settings)
    return job
