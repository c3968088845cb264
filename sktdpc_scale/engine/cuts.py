"""Cuts of a fitted job: centers, labels, summaries and ids, with no neighbour search."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

from sktdpc_scale.engine import following, runner
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.draft import Draft
from sktdpc_scale.engine.executor import Executor, executing
from sktdpc_scale.engine.fingerprints import version_of
from sktdpc_scale.engine.following import Earlier
from sktdpc_scale.engine.plan import KEPT_COPIES, point_bytes, search_bytes
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.engine.table import FITTED, SHARED, STAGES
from sktdpc_scale.errors import InputError
from sktdpc_scale.settings import Settings, load, names_in
from sktdpc_scale.stages.summaries import wanted
from sktdpc_scale.store import ledger
from sktdpc_scale.store.backends import Backend, MemoryBackend, TemporaryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import (
    Chain,
    Entry,
    Manifest,
    Run,
    raise_if_replaced,
    read_manifest,
)
from sktdpc_scale.store.writer import writing
from sktdpc_scale.tiles.job import Job, job_of

_IN_MEMORY_BYTES = 32_000_000
_CUT_MEMORY_BYTES, _CUT_DISK_BYTES = 150, 24  # For each point.


def unsaved_backend(size: int, executor: Executor) -> Backend:
    """Where a result with no store lives."""
    small = size <= _IN_MEMORY_BYTES and executor.client is None
    return MemoryBackend() if small else TemporaryBackend()


def check_summaries(settings: Settings, kept: list[str]) -> None:
    if settings.summarize and not kept:
        names = dict.fromkeys(each.rpartition(":")[0] for each in settings.summarize)
        raise InputError(f"summarize takes kept columns. Run with --keep {','.join(names)}")
    wanted(settings.summarize or (), kept)


def cut(
    job: Job,
    run: Run,
    settings: Settings,
    earlier: Earlier | None,
    backend: Backend,
    executor: Executor,
    ready: dict[str, Folder | None] | None = None,
) -> tuple[Job, Chain]:
    """The job with its labels, and with the summaries and the ids that are asked for."""
    job = runner.build(job, "labels", run, settings, backend, executor, ready)
    _warn_of_outcome(job, settings)
    if settings.summarize:
        job = runner.build(job, "summaries", run, settings, backend, executor)
    if earlier is None:
        return job, Chain()
    return following.with_ids(job, run, settings, earlier, backend, executor)


def recorded(settings: Settings, earlier: Earlier | None) -> dict[str, Any]:
    """The settings of a cut. What it followed is not named, since a URL may hold a password."""
    follow = None if earlier is None else "none" if earlier.ends else True
    return settings.of("cut", "describe") | {"follow": follow}


def next_id(job: Job) -> int:
    return job.summary("ids")["next_id"] if "ids" in job.folders else 0


@contextlib.contextmanager
def recutting(
    job: Job, run: Run, entry: Entry, settings: Settings, name: str | None
) -> Iterator[Draft]:
    """A new cut of a fitted job: in the store if it has a name, and otherwise beside it."""
    home, progress = job["graph"].backend, Progress(settings.quiet)
    fitted = job.only(name for name in FITTED if name in job.folders)
    settings = settings if job.has_vectors else without_delta(settings)
    check_summaries(settings, job.summary("ingest")["keep"])
    columns = job.summary("ingest")["columns"] * job.has_vectors
    about = entry.settings | {"crs": entry.source.get("crs")}
    # Workers cannot see this process's memory, nor be trusted to see its temporary folder.
    local = (name is None and settings.scheduler is None) or isinstance(home, MemoryBackend)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(writing(home)) if name is not None or not local else None
        if writer:  # The cut must not name a stage that has gone since the result was opened.
            for folder in fitted.folders.values():
                ledger.read_summary(folder)
            if not writer.manifest.run or writer.manifest.run.path != run.path:
                raise_if_replaced(home, run.path)
        earlier = following.find(settings, writer if name else None, name)
        following.check_alike(earlier, columns, about)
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
        task = _task_bytes(job, settings, reads_graph, earlier is not None)
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)
        made, chain = cut(fitted, run, settings, earlier, backend, executor, found)
        seconds = {n: s for n, s in entry.seconds.items() if n in made.folders or n not in STAGES}
        chosen = entry.settings | recorded(settings, earlier)
        entry = Entry(
            made.paths, chosen, seconds | progress.seconds, entry.source, next_id(made), chain
        )
        draft = Draft(job_of(home, entry.stages) if writer else made, run, entry)
        if writer and name is not None:
            named = writer.manifest.cuts | {name: entry}
            draft.writer, draft.manifest = writer, dataclasses.replace(writer.manifest, cuts=named)
        yield draft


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


def _task_bytes(job: Job, settings: Settings, reads_graph: bool, follows: bool) -> int:
    cutting = _CUT_MEMORY_BYTES * max(job.tiling.layout.slot, job.row_layout.slot)
    content = job.summary("ingest")
    if reads_graph:
        graph = job.summary("graph")
        if graph.get("has_distances"):  # Then no point is read.
            each = point_bytes(0, graph["k"], 1)
        else:
            each = point_bytes(len(job.metric.period), graph["k"])
        cutting = max(cutting, each * int(job.tiling.sizes.max()))
    if follows:
        cutting = max(cutting, search_bytes(job))
    if not (content["keep"] and (settings.output or settings.summarize)):
        return cutting
    packed = job["ingest"].backend.size(job["ingest"].record_key("block")) // len(content["used"])
    return max(cutting, KEPT_COPIES * 2 * packed)


def _warn_of_outcome(job: Job, settings: Settings) -> None:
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
        if name not in (*FITTED, "ids")
        and version_of(before.stages.get(name, path))
        not in (version_of(path), *STAGES[name].same_values)
    ]
    if changed and old == new and (new.cuts_tree or new.noise):
        warnings.warn(
            f"{what} came from an earlier version of the automatic rule. It was built anew, so "
            "its labels may differ.",
            stacklevel=2,
        )
