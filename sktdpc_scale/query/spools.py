"""Where new rows wait while they are labelled: a temporary folder, or one that workers see."""

import atexit
import contextlib
import json
import os
import threading
import time
import uuid
import weakref
from typing import Any

from sktdpc_scale.engine.cluster import active_client
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.lazy import needs_of
from sktdpc_scale.engine.needs import Store, needs_to_read
from sktdpc_scale.io.source import Source
from sktdpc_scale.store.backends import SPOOL_MARK, SPOOLS, Backend, MemoryBackend, TemporaryBackend
from sktdpc_scale.store.lock import this_process
from sktdpc_scale.tiling.job import Job

# Spools that nothing here refers to, with the futures that may still read each.
_DROPPED: dict[tuple[Backend, str], set[Any]] = {}
_EXITING = threading.Event()


class _Owner:
    """The folder is deleted with the last backend that holds this. Copies do not own it."""

    def __init__(self, home: Backend, path: str) -> None:
        weakref.finalize(self, _drop, home, path, os.getpid(), _futures())

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


def _futures() -> set[Any]:
    """Labels that were persisted live on as such."""
    client = None if _EXITING.is_set() else active_client()
    return set(client.futures.copy()) if client else set()


def _drop(home: Backend, path: str, pid: int, earlier: set[Any]) -> None:
    if pid == os.getpid():
        _DROPPED[home, path] = _futures() - earlier
        _delete_unread()


def _delete_unread() -> None:
    for (home, path), readers in _DROPPED.copy().items():
        if readers.isdisjoint(_futures()):
            _DROPPED.pop((home, path), None)
            with contextlib.suppress(Exception):  # Then `prune` does it.
                home.remove(path)


atexit.register(_delete_unread)
atexit.register(_EXITING.set)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_DROPPED.clear)


def for_rows(job: Job, source: Source, executor: Executor) -> Backend:
    """Within the result's store, if the cluster can work there. Or else the executor leaves it."""
    home, path = job["graph"].backend, f"{SPOOLS}/{uuid.uuid4().hex}"
    if executor.cluster and not any(
        isinstance(f.backend, MemoryBackend) for f in job.folders.values()
    ):
        spool = home.inside(path)
        vars(spool).update(lasting=False, owner=_Owner(home, path))
        try:
            spool.write(SPOOL_MARK, [json.dumps(this_process() | {"time": time.time()}).encode()])
        except OSError:
            executor.progress.announce(f"{home.name} is read-only, so the work takes place here.")
        else:
            needs = (
                Store(spool, SPOOL_MARK),
                *needs_of(job.folders.values()),
                *needs_to_read(source),
            )
            executor.require(*needs, or_here="")
            if executor.cluster:
                return spool
    executor.leave_cluster()
    return TemporaryBackend()
