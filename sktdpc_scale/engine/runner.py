"""Building a stage and what it needs: skipping, resuming or repairing each."""

import functools
from collections.abc import Mapping
from typing import Any

from sktdpc_scale.engine.budget import BASE_BYTES, memory_budget
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import path_at, stage_path, version_of
from sktdpc_scale.engine.table import STAGES
from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.kernels.jit import compile_missing
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity, ledger
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.tiles.job import Job, Stage, Task

_FILES_PER_CHECK = 32


def build(
    job: Job,
    name: str,
    run: Run,
    settings: Settings,
    backend: Backend,
    executor: Executor,
    ready: Mapping[str, Folder | None] | None = None,
) -> Job:
    """The job with a stage, and with those that the stage needs. What it has is taken as it is.

    `ready` may have finished folders for some of them. The rest is built in `backend`.
    """
    for each in missing_paths(job, name, run, settings):
        folder = (ready or {}).get(each) or _earlier(job, each, run, settings, backend, executor)
        if folder:
            job = job.adding(each, folder)
        else:
            path = path_at(STAGES[each].version, run, each, job, settings)
            job = finish(job, each, Folder(backend, path), settings, executor)
    return job


def _earlier(
    job: Job, name: str, run: Run, settings: Settings, backend: Backend, executor: Executor
) -> Folder | None:
    """The stage as an earlier version wrote it, if that has the same values and is whole."""
    if run.lean:
        return None
    folder = Folder(backend, stage_path(run, name, job, settings))
    if version_of(folder.path) == STAGES[name].version:
        return None
    with executor.progress.stage(name):
        return None if faults(executor, folder) else folder


def missing_paths(job: Job, name: str, run: Run, settings: Settings) -> dict[str, str]:
    """The stages that a job lacks up to this one, in an order in which they can be built."""
    paths: dict[str, str] = {}

    def visit(stage: str) -> None:
        nonlocal job
        if stage not in job.folders:
            for each in STAGES[stage].reads(settings):
                visit(each)
            paths[stage] = stage_path(run, stage, job, settings)
            job = job.adding(stage, Folder(job["ingest"].backend, paths[stage]))

    visit(name)
    return paths


def finish(
    job: Job, name: str, folder: Folder, settings: Settings, executor: Executor, *more: Any
) -> Job:
    """The job with one more stage, whose folder is now whole."""
    step, progress = STAGES[name], executor.progress
    prepare_kernels(executor, settings)
    with progress.stage(name):
        try:
            seal = ledger.read_seal(folder)
        except DamagedStoreError:
            seal = None
        if seal and not (found := _faults(executor, folder, seal)):
            progress.note(f"{name}: kept from an earlier run")
            folder.backend.remove(folder.scratch.path)
            return job.adding(name, folder)
        if seal:
            progress.note(f"Repairing {len(found)} damaged files of {folder.path}.")
        visible = job.only(step.reads(settings)).adding(name, folder)
        threads = executor.n_jobs if executor.client is None else 1
        stage = Stage(visible, name, executor, seal.tasks if seal else {}, threads)
        with activity.journal() as files:
            summary = step.run(stage, step.given(settings), *more)
        files += [key for marker in stage.markers.values() for key in marker["files"]]
        ledger.write_seal(folder, summary, stage.markers, files)
    return job.adding(name, folder)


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
    checks = [
        functools.partial(ledger.faults, folder.backend, seal.files[i : i + _FILES_PER_CHECK])
        for i in starts
    ]
    found = executor([Task(check) for check in checks])
    return ledger.metadata_faults(folder.backend, seal) + [
        fault for some in found for fault in some
    ]
