"""Cuts of a fitted job: making a new one, and repairing the named ones."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

from sktdpc_scale.engine import following, identity, runner
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.executor import Executor, executing
from sktdpc_scale.engine.fingerprints import version_of
from sktdpc_scale.engine.plan import KEPT_COPIES, plan_job, point_bytes, search_bytes
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.engine.table import FITTED, SHARED, STAGES
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import Source
from sktdpc_scale.settings import Settings, load, names_in
from sktdpc_scale.store import ledger
from sktdpc_scale.store.backends import Backend, MemoryBackend, TemporaryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Entry, Manifest, Run, raise_if_replaced, read_manifest
from sktdpc_scale.store.writer import Writer, writing
from sktdpc_scale.tiles.job import Job, job_of

_IN_MEMORY_BYTES = 32_000_000
_CUT_MEMORY_BYTES, _CUT_DISK_BYTES = 150, 24  # For each point.


def unsaved_backend(size: int, executor: Executor) -> Backend:
    """Where a result with no store lives."""
    small = size <= _IN_MEMORY_BYTES and executor.client is None
    return MemoryBackend() if small else TemporaryBackend()


def recut(
    job: Job, run: Run, entry: Entry, settings: Settings, name: str | None
) -> tuple[Job, Entry]:
    """A new cut of a fitted job: in the store if it has a name, and otherwise beside it."""
    home, progress = job["graph"].backend, Progress(settings.quiet)
    fitted = job.only(name for name in FITTED if name in job.folders)
    settings = settings if job.has_vectors else without_delta(settings)
    following.check_summaries(settings, job.summary("ingest")["keep"])
    columns = job.summary("ingest")["columns"] * job.has_vectors
    about = entry.settings | {"columns": columns, "crs": entry.source.get("crs")}
    # Workers cannot see this process's memory, nor be trusted to see its temporary folder.
    local = (name is None and settings.scheduler is None) or isinstance(home, MemoryBackend)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(writing(home)) if name is not None or not local else None
        if writer:  # The cut must not name a stage that has gone since the result was opened.
            for folder in fitted.folders.values():
                ledger.read_summary(folder)
            if not writer.manifest.run or writer.manifest.run.path != run.path:
                raise_if_replaced(home, run.path)
        followed = following.find(settings, about, name)
        executor = stack.enter_context(executing(settings, progress, local))
        size = job.summary("ingest")["n_rows"] * _CUT_DISK_BYTES
        backend = writer.backend if writer else unsaved_backend(size, executor)
        executor.reach(backend)

        def ready(stage: str, path: str) -> Folder | None:
            if stage not in SHARED or writer:
                return None
            if job.paths.get(stage) == path:
                return job[stage]
            used = path in (read_manifest(home) or Manifest()).used  # Or else prune may take it.
            return (
                Folder(home, path)
                if used and not runner.faults(executor, Folder(home, path))
                else None
            )

        missing = runner.missing_paths(fitted, "labels", run, settings)
        found = {name: ready(name, path) for name, path in missing.items()}
        reads_graph = any(name in missing and not found[name] for name in ("basins", "pieces"))
        task = _task_bytes(job, settings, reads_graph)
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)
        cut = runner.build(fitted, "labels", run, settings, backend, executor, found)
        warn_of_outcome(cut, settings)
        cut = following.describe(cut, run, settings, followed, backend, executor)
        seconds = {n: s for n, s in entry.seconds.items() if n in cut.folders or n not in STAGES}
        recorded = entry.settings | settings.of("cut", "describe")
        seconds |= progress.seconds
        entry = Entry(cut.paths, recorded, seconds, entry.source, following.next_id(cut))
        if writer and name is not None:
            writer.manifest.cuts[name] = entry
            writer.save()
    return job_of(home, entry.stages) if writer else cut, entry


def without_delta(settings: Settings) -> Settings:
    """For a graph with no vectors, whose local peaks have no delta to be ranked by."""
    if settings.rule in ("paper", "thresholds"):
        raise InputError(
            "Without the vectors, local peaks have no delta, and this center rule needs it. Use "
            "sensitivity or n_clusters, or give the vectors too."
        )
    return (
        dataclasses.replace(settings, center_rule="tree") if settings.rule == "count" else settings
    )


def _task_bytes(job: Job, settings: Settings, reads_graph: bool) -> int:
    cutting = _CUT_MEMORY_BYTES * max(job.tiling.layout.slot, job.row_layout.slot)
    content = job.summary("ingest")
    if reads_graph:
        graph = job.summary("graph")
        if graph.get("has_distances"):  # Then no point is read.
            each = point_bytes(0, graph["k"], 1)
        else:
            each = point_bytes(len(job.metric.period), graph["k"])
        cutting = max(cutting, each * int(job.tiling.sizes.max()))
    if settings.follow is not None:
        cutting = max(cutting, search_bytes(job))
    if not (content["keep"] and (settings.output or settings.summarize)):
        return cutting
    packed = job["ingest"].backend.size(job["ingest"].record_key("block")) // len(content["used"])
    return max(cutting, KEPT_COPIES * 2 * packed)


def warn_of_outcome(job: Job, settings: Settings) -> None:
    asked, found = settings.n_clusters, job.summary("labels")["n_clusters"]
    causes = [n for n in ("max_gap", "min_cluster_size") if getattr(settings, n) is not None]
    if causes and asked not in (None, found):
        warnings.warn(
            f"n_clusters is {asked}, but {' and '.join(causes)} changed the count to {found:,}.",
            stacklevel=2,
        )
    if settings.rule == "thresholds" and not job.summary("centers")["rows_at_thresholds"]:
        warnings.warn(
            "No row meets both rho_min and delta_min, so there is one cluster.", stacklevel=2
        )


def settings_of(entry: Entry) -> Settings:
    """A setting that is newer than the entry is at its default."""
    recorded = {n: entry.settings.get(n) for n in [*names_in("input", "fit", "cut"), "summarize"]}
    unchecked: dict[str, Any] = {name: recorded.pop(name) for name in ("weights", "mass")}
    return dataclasses.replace(load(recorded), **unchecked)


def warn_of_new_versions(what: str, before: Entry, after: Entry) -> None:
    """Only the stages of the automatic rule and its noise may ever give other labels."""
    old, new = settings_of(before), settings_of(after)
    changed = [
        name
        for name, path in after.stages.items()
        if name not in FITTED
        and version_of(before.stages.get(name, path))
        not in (version_of(path), *STAGES[name].same_values)
    ]
    if changed and old == new and (new.cuts_tree or new.noise):
        warnings.warn(
            f"{what} came from an earlier version of the automatic rule. It was built anew, so "
            "its labels may differ.",
            stacklevel=2,
        )


def repair_named(writer: Writer, run: Run, data: Any, given: Settings, executor: Executor) -> None:
    """Check every named cut, whatever its settings, and build again what is damaged."""
    manifest = writer.manifest
    assert manifest.result is not None
    sound = set(manifest.result.stages.values())
    for name, entry in manifest.cuts.items():
        job = job_of(writer.backend, entry.stages, given.index)
        with executor.progress.stage("cuts"):
            unchecked = [folder for folder in job.folders.values() if folder.path not in sound]
            sound |= {folder.path for folder in unchecked if not runner.faults(executor, folder)}
        if sound.issuperset(entry.stages.values()):
            continue
        settings = dataclasses.replace(
            settings_of(entry), memory_limit=given.memory_limit, index=given.index
        )
        if settings.graph == given.of("fit")["graph"]:
            settings = dataclasses.replace(settings, graph=given.graph)
        source = functools.partial(_source_of, writer, run, job, data, settings, given, executor)
        try:
            if job["ingest"].path not in sound:
                read = identity.read_input(writer, run, source(), settings, executor)
                job = job.adding("ingest", read["ingest"])
            job = _repaired(writer, run, job, sound, source, settings, executor)
        except InputError as error:
            warnings.warn(
                f"The cut {name!r} is damaged, and this run cannot repair it: {error} Run with "
                "the cut's own settings, or drop it with sktdpc prune --cut.",
                stacklevel=2,
            )
            continue
        manifest.cuts[name] = dataclasses.replace(entry, stages=job.paths)
        writer.save()
        sound |= set(job.paths.values())
        warn_of_new_versions(f"The damaged cut {name!r}", entry, manifest.cuts[name])


def _source_of(
    writer: Writer,
    run: Run,
    job: Job,
    data: Any,
    settings: Settings,
    given: Settings,
    executor: Executor,
) -> Source:
    source = identity.source_for(data, identity.selection_of(settings), given)
    if not identity.has_content(writer, run, job["ingest"].path, source, given, executor):
        raise InputError(f"{source.name} lacks the values that it was made from.")
    return source


def _repaired(
    writer: Writer,
    run: Run,
    old: Job,
    sound: set[str],
    source: Callable[[], Source],
    settings: Settings,
    executor: Executor,
) -> Job:
    """Sound stages stay, in whatever version, as long as all that they read has stayed too."""
    job = old.only(["ingest"])
    plan, settings = plan_job(job, run, settings, executor.resources)
    executor.n_jobs = plan.n_jobs
    sorting = {old.paths[name] for name in ("transform", "cells", "tile") if name in old.folders}
    if not (sorting <= sound and job.paths.items() <= old.paths.items()):
        identity.restore_values(job, run, source, settings, executor)
    for name in (name for name in FITTED[1:] if name in old.folders):
        if old[name].path in sound and job.paths.items() <= old.paths.items():
            job = job.adding(name, old[name])
        elif name == "graph" and settings.is_graph_given and isinstance(settings.graph, str):
            raise InputError("It was made from another graph.")
        else:
            job = runner.build(job, name, run, settings, writer.backend, executor)
    writer.backend.remove(job["ingest"].passing.path)
    rest = {path for name, path in old.paths.items() if name not in FITTED}
    if rest <= sound and job.paths.items() <= old.paths.items():
        return old
    job = runner.build(job, "labels", run, settings, writer.backend, executor)
    job = following.describe(job, run, settings, None, writer.backend, executor)
    if "ids" not in old.folders:
        return job
    if old["ids"].path not in sound or old["labels"].path != job["labels"].path:
        raise InputError("Its ids cannot be built again.")
    return job.adding("ids", old["ids"])
