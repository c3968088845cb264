"""Cuts of a fitted job: centers, labels, summaries and ids, with no neighbour search."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sktdpc_scale.engine import runner
from sktdpc_scale.engine.budget import jobs_within
from sktdpc_scale.engine.costs import (
    GROUPED_BYTES,
    KEPT_COPIES,
    point_bytes,
    repeat_bytes,
    search_bytes,
)
from sktdpc_scale.engine.executor import Executor, executing
from sktdpc_scale.engine.inputs import check_needs_no_vectors, check_scorable
from sktdpc_scale.engine.needs import Store
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.engine.repeats import Repeater
from sktdpc_scale.engine.runner import Builder
from sktdpc_scale.engine.stage_table import FITTED, SHARED, STAGES
from sktdpc_scale.settings import Settings, load, names_in
from sktdpc_scale.stages.summaries import wanted
from sktdpc_scale.store import ledger
from sktdpc_scale.store.activity import recorded_warnings, warn
from sktdpc_scale.store.backends import Backend, MemoryBackend, TemporaryBackend
from sktdpc_scale.store.earlier_formats import version_of
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import (
    Chain,
    Entry,
    Manifest,
    Run,
    raise_if_replaced,
    read_manifest,
)
from sktdpc_scale.store.writer import Writer, writing
from sktdpc_scale.tiling.job import Job, job_of
from sktdpc_scale.tracking import chains
from sktdpc_scale.tracking.chains import Earlier

_IN_MEMORY_BYTES = 32_000_000
_CUT_MEMORY_BYTES, _CUT_DISK_BYTES = 150, 24  # For each point.


@dataclass
class Draft:
    """Publishing has one order: write every output, `switch`, put them in place, `settle`."""

    job: Job
    run: Run
    entry: Entry
    executor: Executor
    writer: Writer | None = None  # None if no store is to keep it.
    manifest: Manifest = field(default_factory=Manifest)  # The store's, once it has switched.

    def switch(self) -> None:
        fitted = self.entry.fit_warnings
        self.entry.cut_warnings = [text for text in recorded_warnings() if text not in fitted]
        if self.writer:
            self.writer.switch(self.manifest)

    def settle(self, wrote_changes: bool) -> None:
        """Note that the changes have been delivered, and delete the input that was replaced."""
        chain = self.entry.chain
        if delivered := chain.is_owed and (wrote_changes or not chain.goes_to_file):
            self.entry.chain = dataclasses.replace(chain, is_owed=False)
        if self.writer:
            (self.writer.save if delivered else self.writer.tidy)()


def unsaved_backend(size: int, executor: Executor) -> Backend:
    """Where a result with no store lives."""
    small = size <= _IN_MEMORY_BYTES and not executor.cluster
    return MemoryBackend() if small else TemporaryBackend()


def cut(
    builder: Builder,
    job: Job,
    fitted: Entry,
    earlier: Earlier | None,
    ready: dict[str, Folder | None] | None = None,
) -> tuple[Job, Entry]:
    """A fitted job with its labels, and with the summaries and the ids that are asked for."""
    settings, chain, next_id, follow = builder.settings, Chain(), 0, None
    wanted(settings.summarize, job.summary("ingest")["keep"], job.columns)
    job = builder.build(job, "labels", ready)
    builder.backend.set_room()  # What follows may need the memory.
    if not (job.is_grouped or job.is_one_group):
        _warn_of_outcome(job, settings)
    if settings.stability:
        repeater = Repeater(settings, builder.executor)
        job = builder._replace(outside={"stability": repeater}).build(job, "stability")
    if settings.outlier_scores:
        job = builder.build(job, "outliers", ready)
    if settings.summarize:
        job = builder.build(job, "summaries")
    chosen = fitted.settings | settings.of("cut", "describe")
    if earlier:
        job, chain = chains.with_ids(
            job,
            earlier,
            settings,
            chosen,
            lambda followed: builder._replace(outside={"ids": followed}).build(job, "ids"),
            functools.partial(runner.faults, builder.executor),
        )
        # What it followed is not named, since a URL may hold a password.
        next_id, follow = job.summary("ids")["next_id"], "none" if earlier.ends else True
    chosen["follow"] = follow
    seconds = {n: s for n, s in fitted.seconds.items() if n in job.folders or n not in STAGES}
    seconds |= builder.executor.progress.seconds
    return job, Entry(
        job.paths, chosen, seconds, fitted.source, next_id, chain, fitted.fit_warnings
    )


@contextlib.contextmanager
def recutting(
    job: Job, run: Run, entry: Entry, settings: Settings, name: str | None
) -> Iterator[Draft]:
    """A new cut of a fitted job: in the store if it has a name, and otherwise beside it."""
    home, progress = job["graph"].backend, Progress(settings.quiet)
    fitted = job.only(FITTED)
    if not job.has_vectors:
        check_needs_no_vectors(settings)
    # Workers cannot see this process's memory, nor be trusted to see its temporary folder.
    local = (name is None and settings.scheduler is None) or isinstance(home, MemoryBackend)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(writing(home)) if name is not None or not local else None
        if writer:  # The cut must not name a stage that has gone since the result was opened.
            for folder in fitted.folders.values():
                ledger.read_summary(folder)
            if not writer.manifest.run or writer.manifest.run.path != run.path:
                raise_if_replaced(home, run.path)
        earlier = chains.find(settings, writer if name else None, name)
        chains.check_alike(earlier, job.columns, entry.settings | entry.source)
        executor = stack.enter_context(executing(settings, progress, local))
        size = (
            job.summary("ingest")["n_rows"] * _CUT_DISK_BYTES * (1 + 8 * bool(settings.stability))
        )
        backend = writer.backend if writer else unsaved_backend(size, executor)
        advice = None if home.lasting else "To use the workers, save the result where they see it."
        executor.require(Store(backend), or_here=advice)

        def ready(stage: str, path: str) -> Folder | None:
            if stage not in SHARED or writer:
                return None
            if job.paths.get(stage) == path:
                return job[stage]
            used = path in (read_manifest(home) or Manifest()).used  # Or else prune may take it.
            folder = Folder(home, path)
            return folder if used and not runner.faults(executor, folder) else None

        builder = Builder(run, settings, backend, executor)
        missing = builder.missing(fitted, "labels")
        missing |= builder.missing(fitted, "outliers") if settings.outlier_scores else {}
        found = {name: ready(name, path) for name, path in missing.items()}
        reads_graph = any(name in missing and not found[name] for name in ("basins", "pieces"))
        task = _task_bytes(job, settings, reads_graph, earlier is not None)
        executor.n_jobs = jobs_within(settings, executor.n_jobs, task)
        made, entry = cut(builder, fitted, entry, earlier, found)
        draft = Draft(job_of(home, entry.stages) if writer else made, run, entry, executor)
        if writer and name is not None:
            named = writer.manifest.cuts | {name: entry}
            draft.writer, draft.manifest = writer, dataclasses.replace(writer.manifest, cuts=named)
        yield draft


def with_scores(job: Job, run: Run, executor: Executor) -> Job:
    """With outlier scores, which are found beside the store if it has none."""
    if "outliers" in job.folders:
        return job
    check_scorable(job.has_vectors)
    backend = unsaved_backend(job.summary("ingest")["n_rows"] * _CUT_DISK_BYTES, executor)
    return Builder(run, Settings(), backend, executor).build(job, "outliers")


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
    if job.is_grouped:
        cutting += GROUPED_BYTES * int(job.tiling.sizes.max())
    if settings.stability:
        cutting = max(cutting, repeat_bytes(job))
    if follows:
        cutting = max(cutting, search_bytes(job))
    if not (content["keep"] and (settings.output or settings.summarize)):
        return cutting
    packed = job["ingest"].backend.size(job["ingest"].record_key("block")) // len(content["used"])
    return max(cutting, KEPT_COPIES * 2 * packed)


def _warn_of_outcome(job: Job, settings: Settings) -> None:
    asked, found = settings.n_clusters, job.summary("labels")["n_clusters"]
    causes = [n for n in ("max_gap", "min_cluster_size") if getattr(settings, n) is not None]
    wants_pieces = asked == 1 and settings.max_gap is not None
    if causes and asked not in (None, found) and not wants_pieces:
        warn(f"n_clusters is {asked}, but {' and '.join(causes)} changed the count to {found:,}.")
    if settings.rule == "thresholds" and not job.summary("centers")["rows_at_thresholds"]:
        warn("No row meets both rho_min and delta_min, so there is one cluster.")


def settings_of(entry: Entry) -> Settings:
    """A setting that is newer than the entry is at its default."""
    names = [*names_in("input", "fit", "cut"), "summarize", "stability", "outlier_scores"]
    recorded = {name: entry.settings.get(name) for name in names}
    unchecked: dict[str, Any] = {name: recorded.pop(name) for name in ("weights", "mass")}
    return dataclasses.replace(load(recorded), **unchecked)


def warn_of_new_versions(what: str, before: Entry, after: Entry) -> None:
    """Only the stages of the automatic rule and its noise may ever give other labels."""
    old, new = settings_of(before), settings_of(after)
    changed = [
        name
        for name, path in after.stages.items()
        if name not in (*FITTED, "ids", "outliers")
        and version_of(before.stages.get(name, path)) != version_of(path)
    ]
    if changed and old == new and (new.cuts_tree or new.noise):
        warn(
            f"{what} came from an earlier version of the automatic rule. It was built anew, so "
            "its labels may differ."
        )
