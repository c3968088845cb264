"""Running one stage: finding its folder, and skipping, resuming or repairing it."""

import functools
import hashlib
import json
from collections.abc import Callable
from typing import Any

from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.executor import Executor
from sktdpc_scale.stages.job import Job, Stage, Task
from sktdpc_scale.storage import activity, ledger
from sktdpc_scale.storage.backends import Backend
from sktdpc_scale.storage.folder import Folder, Record

_FILES_PER_CHECK = 32


def stage_path(run_path: str, name: str, depends: Any) -> str:
    fingerprint = hashlib.sha256(json.dumps(depends, sort_keys=True).encode()).hexdigest()[:16]
    return f"{run_path}/{name}-{fingerprint}"


class Runner:
    """Adds stages to a job, in folders of one run."""

    def __init__(self, job: Job, backend: Backend, run_path: str, executor: Executor) -> None:
        self.job, self.backend, self.run_path, self.executor = job, backend, run_path, executor

    def stage(self, name: str, depends: Any, run: Callable[..., Record], *arguments: Any) -> str:
        """Finish a stage, and return its path. `depends` is all that its output follows from."""
        folder = Folder(self.backend, stage_path(self.run_path, name, depends))
        job = self.job.adding(name, folder)
        with self.executor.progress.stage(name):
            try:
                seal = ledger.read_seal(folder)
            except DamagedStoreError:
                seal = None
            if seal is None or self._needs_repair(folder, seal):
                stage = Stage(job, name, self.executor, seal.tasks if seal else {})
                with activity.journal() as files:
                    summary = run(stage, *arguments)
                files += [key for marker in stage.markers.values() for key in marker["files"]]
                ledger.write_seal(folder, summary, stage.markers, files)
            else:
                self.executor.progress.note(f"{name}: kept from an earlier run")
                self.backend.remove(folder.scratch.path)
        self.job = job
        return folder.path

    def _needs_repair(self, folder: Folder, seal: ledger.Seal) -> bool:
        if found := faults(self.executor, folder, seal):
            self.executor.progress.note(f"Repairing {len(found)} damaged files of {folder.path}.")
        return bool(found)


def faults(executor: Executor, folder: Folder, seal: ledger.Seal) -> list[str]:
    """Read every kept file of a finished stage, and say what is wrong."""
    starts = range(0, len(seal.files), _FILES_PER_CHECK)
    checks = [
        functools.partial(ledger.faults, folder.backend, seal.files[i : i + _FILES_PER_CHECK])
        for i in starts
    ]
    found = executor([Task(check) for check in checks])
    return ledger.metadata_faults(folder.backend, seal) + [
        fault for some in found for fault in some
    ]
