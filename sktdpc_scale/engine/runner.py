"""Building a stage and what it needs: skipping, resuming or repairing each."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from sktdpc_scale.engine.budget import BASE_BYTES, memory_budget
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import stage_path
from sktdpc_scale.engine.stage_table import BY_GROUP, STAGES
from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.jit.compile import compile_missing
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity, ledger
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage, Task

_FILES_PER_CHECK = 32


class Builder(NamedTuple):
    """Builds the stages of one run under one set of settings."""

    run: Run
    settings: Settings
    backend: Backend
    executor: Executor
    outside: Mapping[str, Any] = {}  # By stage: a given graph, or the result that is followed.

    def build(self, job: Job, name: str, ready: Mapping[str, Folder | None] | None = None) -> Job:
        """The job with a stage and those that it needs. What the job has is taken as it is.

        `ready` may have finished folders for some of them.
        """
        for each, path in self.missing(job, name).items():
            if folder := (ready or {}).get(each):
                job = job.adding(each, folder)
                continue
            outside = [self.outside[each]] if each in self.outside else []
            job = finish(
                job, each, Folder(self.backend, path), self.settings, self.executor, *outside
            )
        return job

    def missing(self, job: Job, name: str) -> dict[str, str]:
        """The folders that a job lacks up to a stage, in an order in which they can be built."""
        paths: dict[str, str] = {}

        def visit(stage: str) -> None:
            nonlocal job
            if stage not in job.folders:
                for each in STAGES[stage].reads(self.settings, job):
                    visit(each)
                paths[stage] = stage_path(
                    self.run, stage, job, self.settings, self.outside.get(stage)
                )
                job = job.adding(stage, Folder(job["ingest"].backend, paths[stage]))

        visit(name)
        return paths


def finish(
    job: Job, name: str, folder: Folder, settings: Settings, executor: Executor, *more: Any
) -> Job:
    """The job with one more stage, whose folder is now whole."""
    prepare_kernels(executor, settings)
    with executor.progress.stage(name):
        visible = job.only(STAGES[name].reads(settings, job)).adding(name, folder)
        if make_whole(visible, name, settings, executor, *more):
            executor.progress.note(f"{name}: kept from an earlier run")
    return job.adding(name, folder)


def make_whole(job: Job, name: str, settings: Settings, executor: Executor, *more: Any) -> bool:
    """Returns whether the stage was whole already."""
    step, folder = STAGES[name], job[name]
    try:
        seal = ledger.read_seal(folder)
    except DamagedStoreError:
        seal = None
    if seal and not (found := _faults(executor, folder, seal)):
        folder.backend.remove(folder.scratch.path)
        return True
    if seal:
        executor.progress.note(f"Repairing {len(found)} damaged files of {folder.path}.")
    threads = executor.n_jobs if executor.client is None else 1
    reading = job if name == "ingest" else job.remembering()  # Ingest replaces blocks that it read.
    stage = Stage(reading, name, executor, seal.tasks if seal else {}, threads)
    run, inner = step.run, []
    if job.is_grouped and name in BY_GROUP:
        run = BY_GROUP[name]
        inner = _large_groups(job, name, settings, executor) if name != "labels" else []
    with activity.journal() as files:
        summary = run(stage, step.given(settings), *more)
    files += inner + [key for marker in stage.markers.values() for key in marker["files"]]
    ledger.write_seal(folder, summary, stage.markers, files)
    return False


def _large_groups(job: Job, name: str, settings: Settings, executor: Executor) -> list[str]:
    """Take each through a stage, one after the other. Returns the files that they keep."""
    files = []
    for tiles in (tiles for tiles in groups.spans(job) if len(tiles) > 1):
        inner = groups.job_of_group(job, tiles)
        k = min(settings.n_neighbors, int(inner.summary("ingest")["weight"]) - 1)
        make_whole(inner, name, dataclasses.replace(settings, n_neighbors=k), executor)
        files += [*ledger.read_seal(inner[name]).files, inner[name].record_key("seal")]
    return files


def prepare_kernels(executor: Executor, settings: Settings) -> None:
    notice = "Compiling the kernels for this machine. This happens once."
    compile_missing(
        announce=lambda: executor.progress.announce(notice),
        has_room=lambda: executor.n_jobs > 1 and memory_budget(settings) >= 2 * BASE_BYTES,
    )


def faults(executor: Executor, folder: Folder) -> list[str]:
    """Read every kept file of a stage that should be finished, and say what is wrong."""
    try:
        return _faults(executor, folder, ledger.read_seal(folder))
    except DamagedStoreError as error:
        return [str(error)]


def _faults(executor: Executor, folder: Folder, seal: ledger.Seal) -> list[str]:
    starts = range(0, len(seal.files), _FILES_PER_CHECK)
    batches = (seal.files[i : i + _FILES_PER_CHECK] for i in starts)
    checks = [functools.partial(ledger.faults, folder.backend, files) for files in batches]
    found = executor([Task(check) for check in checks])
    return ledger.metadata_faults(folder.backend, seal) + [
        fault for some in found for fault in some
    ]
