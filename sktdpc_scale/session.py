"""One run on a store, from the lock to the published result."""

import contextlib
import warnings
from typing import Any

from sktdpc_scale import identity, pipeline
from sktdpc_scale.errors import InputError
from sktdpc_scale.executor import Executor, executing
from sktdpc_scale.kernels.jit import compile_missing
from sktdpc_scale.plan import Plan, block_rows_for, check_disk, jobs_within, make_plan
from sktdpc_scale.progress import Progress
from sktdpc_scale.runner import Runner
from sktdpc_scale.settings import Settings, load, names_in
from sktdpc_scale.stages.job import Job
from sktdpc_scale.storage import store
from sktdpc_scale.storage.backends import Backend, LocalBackend, MemoryBackend, TemporaryBackend
from sktdpc_scale.storage.folder import Folder
from sktdpc_scale.storage.sources.base import Source, listed, quoted
from sktdpc_scale.storage.store import Entry, Run, Writer

_LONG_RUN_SECONDS = 3600
_IN_MEMORY_BYTES = 32_000_000
_CUT_MEMORY_BYTES, _CUT_DISK_BYTES = 150, 24  # For each point.


def describe(source: Source, progress: Progress) -> None:
    text = f"Using columns {listed(source.columns)} of {source.name}."
    if source.left_out:
        reasons = [f"{quoted(name)} ({reason})" for name, reason in source.left_out.items()]
        text += f" Left out: {', '.join(reasons[:30])}{', ...' * (len(reasons) > 30)}."
    progress.note(text)


def first_plan(source: Source, settings: Settings, executor: Executor) -> Plan:
    columns = len(source.columns)
    block_rows = block_rows_for(columns, settings.tile_size)
    plan = make_plan(
        max(1, source.estimated_rows), columns, settings, executor.resources, block_rows
    )
    if (plan.most_seconds or 0) > _LONG_RUN_SECONDS:
        warnings.warn(
            f"With this many columns a tree may rule out few points, and the search can take up to "
            f"{(plan.most_seconds or 0) / 3600:,.1f} hours. Fewer columns, as with --pca 8, take "
            "far less.",
            stacklevel=2,
        )
    executor.n_jobs = plan.n_jobs
    return plan


def prepare_kernels(progress: Progress) -> None:
    compile_missing(
        lambda: progress.announce("Compiling the kernels for this machine. This happens once.")
    )


def run_on_store(
    data: Any, source: Source, plan: Plan, settings: Settings, backend: Backend, executor: Executor
) -> tuple[Job, Run, Entry]:
    with store.writing(backend) as writer:
        executor.check_store(backend)
        run = identity.find_run(writer, data, source, plan.block_rows, settings, executor)
        if isinstance(backend, LocalBackend):
            check_disk(backend.root, plan.disk, reused=run.path)
        writer.save()
        try:
            job = _run_stages(writer, run, source, settings, executor)
        except InputError:
            run.refused = True
            writer.save()
            raise
        finally:
            executor.close()  # No task may outlive the lock.
        about = {
            name: getattr(source, name)
            for name in ("name", "path", "files", "chosen", "in_order", "weight", "left_out")
        }
        entry = entry_of(job, settings.of("input", "fit", "cut"), executor.progress.seconds, about)
        writer.publish(run, entry)
    return job, run, entry


def entry_of(
    job: Job, settings: dict[str, Any], seconds: dict[str, float], source: dict[str, Any]
) -> Entry:
    return Entry(
        {name: folder.path for name, folder in job.folders.items()}, settings, seconds, source
    )


def _run_stages(
    writer: Writer, run: Run, source: Source, settings: Settings, executor: Executor
) -> Job:
    prepare_kernels(executor.progress)
    runner = Runner(Job({}, settings.index), writer.backend, run.path, executor)
    folder = Folder(writer.backend, identity.ingest_path(run, source, settings))
    if folder.path not in run.digests:  # A kill may have come between its seal and the manifest.
        writer.backend.remove(folder.record_key("seal"))
    pipeline.read(runner, source, run.block_rows, settings)
    content = runner.job.summary("ingest")
    if run.digests.setdefault(folder.path, content["digest"]) != content["digest"]:
        writer.backend.remove(folder.record_key("seal"))
        raise InputError(f"{source.name} changed while it was being read. Run the command again.")
    run.n_rows = content["n_rows"]
    columns = len(source.columns)
    plan = make_plan(
        content["n_used"], columns, settings, executor.resources, run.block_rows, run.tile_size
    )
    run.tile_size, run.refused, executor.n_jobs = plan.tile_size, False, plan.n_jobs
    writer.save()
    executor.progress.note(f"Plan: {plan}.")
    pipeline.fit(runner, plan.tile_size, settings)
    pipeline.cut(runner, settings)
    _repair_named_cuts(writer, run, runner.job, executor)
    return runner.job


def _repair_named_cuts(writer: Writer, run: Run, job: Job, executor: Executor) -> None:
    for entry in writer.manifest.cuts.values():
        if entry.stages["graph"] == job["graph"].path:
            settings = load({name: entry.settings[name] for name in names_in("cut")})
            pipeline.cut(Runner(job, writer.backend, run.path, executor), settings)


def recut(
    job: Job, run: Run, entry: Entry, settings: Settings, name: str | None
) -> tuple[Job, Run, Entry]:
    """A new cut of a fitted job: in the store if it has a name, and otherwise beside it."""
    home, progress = job["graph"].backend, Progress(settings.quiet)
    # Workers cannot see this process's memory, nor be trusted to see its temporary folder.
    local = (name is None and settings.scheduler is None) or isinstance(home, MemoryBackend)
    with contextlib.ExitStack() as stack:
        writer = None
        if name is not None or not local:
            writer = stack.enter_context(store.writing(home))
            if not writer.manifest.run or writer.manifest.run.path != run.path:
                raise InputError(f"{home.name} now holds another run. Open it again.")
        executor = stack.enter_context(executing(settings, progress, local))
        executor.n_jobs = jobs_within(
            settings,
            executor.n_jobs,
            _CUT_MEMORY_BYTES * max(job.tiling.layout.slot, run.block_rows),
        )
        backend = (
            home
            if writer
            else unsaved_backend(job.summary("ingest")["n_rows"] * _CUT_DISK_BYTES, executor)
        )
        executor.check_store(backend)
        prepare_kernels(progress)
        runner = Runner(job, backend, run.path, executor)
        pipeline.cut(runner, settings)
        entry = entry_of(
            runner.job,
            entry.settings | settings.of("cut"),
            entry.seconds | progress.seconds,
            entry.source,
        )
        if writer and name is not None:
            writer.manifest.cuts[name] = entry
            writer.save()
    return runner.job, run, entry


def unsaved_backend(size: int, executor: Executor) -> Backend:
    """Where a result with no store lives."""
    return (
        MemoryBackend()
        if size <= _IN_MEMORY_BYTES and executor.client is None
        else TemporaryBackend()
    )
