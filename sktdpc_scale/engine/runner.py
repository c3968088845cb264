"""Building a stage and what it needs: skipping, resuming or repairing each."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sktdpc_scale.engine.budget import BASE_BYTES, memory_budget
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import stage_path
from sktdpc_scale.engine.lockstep import in_step
from sktdpc_scale.engine.stage_table import BY_GROUP, STAGES
from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.jit.compile import compile_missing
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity, ledger
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Execute, Job, Stage, Task, here_and_now, remove

_FILES_PER_CHECK = 32
_GROUPS_EACH = 4  # For a thread, so that all end at about one time.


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
    stage = _unfinished(job, name, executor, executor.progress.note)
    run, files = STAGES[name].run, []
    if stage and job.is_grouped and name in BY_GROUP:
        run = BY_GROUP[name]
        files = _large_groups(job, name, settings, executor) if name != "labels" else []
    if stage:
        files = _seal(stage, files, lambda: run(stage, STAGES[name].given(settings), *more))
    remove(executor, job[name].scratch, files)
    return not stage


def _unfinished(
    job: Job, name: str, execute: Execute, note: Callable[[str], Any] = str
) -> Stage | None:
    try:
        seal = ledger.read_seal(folder := job[name])
    except DamagedStoreError:
        seal = None
    if seal and not (found := _faults(execute, folder, seal)):
        return None
    if seal:
        note(f"Repairing {len(found)} damaged files of {folder.path}.")
    reading = job if name == "ingest" else job.remembering()  # Ingest replaces blocks that it read.
    return Stage(reading, name, execute, seal.tasks if seal else {})


def _seal(stage: Stage, files: list[str], run: Callable[[], Mapping[str, Any]]) -> list[str]:
    """Returns all that the stage has written."""
    with activity.journal() as own:
        summary = run()
    files = [*own, *files, *(key for marker in stage.markers.values() for key in marker["files"])]
    ledger.write_seal(stage.folder, summary, stage.markers, files)
    return files


def _large_groups(job: Job, name: str, settings: Settings, executor: Executor) -> list[str]:
    """Take them all through a stage at once. Returns the files that they keep.

    One task takes a whole group, unless that would keep the other threads waiting.
    """
    spans = sorted((tiles for tiles in groups.spans(job) if len(tiles) > 1), key=len, reverse=True)
    share = len(job.tiling.tiles) / (_GROUPS_EACH * executor.n_jobs)
    own = Settings(**{each: getattr(settings, each) for each in STAGES[name].settings})
    work = [functools.partial(_large_group, job, name, own, tiles) for tiles in spans]
    many = sum(len(tiles) > share for tiles in spans)
    found = in_step(executor, work[:many])
    found += executor([Task(functools.partial(each, here_and_now)) for each in work[many:]])
    scratch = (groups.job_of_group(job, tiles)[name].scratch.path for tiles in spans)
    executor([Task(functools.partial(job[name].backend.remove, path)) for path in scratch])
    return [key for files in found for key in files]


def _large_group(
    job: Job, name: str, settings: Settings, tiles: range, execute: Execute
) -> list[str]:
    inner = groups.job_of_group(job, tiles)
    if stage := _unfinished(inner, name, execute):
        k = min(settings.n_neighbors, int(inner.summary("ingest")["weight"]) - 1)
        given = STAGES[name].given(dataclasses.replace(settings, n_neighbors=k))
        files = _seal(stage, [], lambda: STAGES[name].run(stage, given))
    else:
        files = ledger.read_seal(inner[name]).files
    lasting = (key for key in files if not key.startswith(inner[name].scratch.path))
    return [*lasting, inner[name].record_key("seal")]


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


def _faults(execute: Execute, folder: Folder, seal: ledger.Seal) -> list[str]:
    starts = range(0, len(seal.files), _FILES_PER_CHECK)
    batches = (seal.files[i : i + _FILES_PER_CHECK] for i in starts)
    checks = [functools.partial(ledger.faults, folder.backend, files) for files in batches]
    found = execute([Task(check) for check in checks])
    return ledger.metadata_faults(folder.backend, seal) + [
        fault for some in found for fault in some
    ]
