"""Where new rows wait while they are labelled: a temporary folder, or one that workers see."""

import contextlib
import uuid
import weakref
from typing import Any

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.lazy import needs_of
from sktdpc_scale.engine.needs import Store, needs_to_read
from sktdpc_scale.io.source import Source
from sktdpc_scale.store.backends import SPOOLS, Backend, MemoryBackend, TemporaryBackend
from sktdpc_scale.tiling.job import Job

MARK = "mark"


class _Owner:
    """The folder is deleted with the last backend that holds this. Copies do not own it."""

    def __init__(self, home: Backend, path: str) -> None:
        weakref.finalize(self, _delete, home, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


def _delete(home: Backend, path: str) -> None:
    with contextlib.suppress(Exception):  # Then `prune` does it.
        home.remove(path)


def for_rows(job: Job, source: Source, executor: Executor) -> Backend:
    """Within the result's store, if the cluster can work there. Or else the executor leaves it."""
    home, path = job["graph"].backend, f"{SPOOLS}/{uuid.uuid4().hex}"
    if executor.cluster and not any(
        isinstance(f.backend, MemoryBackend) for f in job.folders.values()
    ):
        spool = home.inside(path)
        vars(spool).update(lasting=False, owner=_Owner(home, path))
        try:
            spool.write(MARK, [b"spool"])
        except OSError:
            executor.progress.announce(f"{home.name} is read-only, so the work takes place here.")
        else:
            needs = Store(spool, MARK), *needs_of(job.folders.values()), *needs_to_read(source)
            executor.require(*needs, or_here="")
            if executor.cluster:
                return spool
    executor.leave_cluster()
    return TemporaryBackend()
