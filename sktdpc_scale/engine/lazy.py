"""Tasks as Dask sees them, for results that the user computes, wherever that is."""

import contextlib
import functools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import cachetools
import dask

from sktdpc_scale.engine.cluster import Cluster, active_client
from sktdpc_scale.engine.needs import Need, Store
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.tiling.job import Task

_ANSWER_SECONDS = 2  # Workers come and go.


class Opaque:
    """Keeps Dask from looking into a task, and its logs from showing one: it may hold keys.

    Work whose `needs` the workers do not meet is done when the task is sent to them.
    """

    def __init__(self, work: Callable[..., Any], needs: Sequence[Need] = ()) -> None:
        self.work, self._needs = work, needs

    def __call__(self, *inputs: Any) -> Any:
        return self.work(*inputs)

    def __repr__(self) -> str:
        return "<sktdpc task>"

    def __reduce__(self) -> tuple[Any, ...]:
        done_here = hidden_from_workers(self._needs)
        return Opaque, (functools.partial(_given, self.work()) if done_here else self.work,)

    @functools.cached_property
    def _token(self) -> str:
        return uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _given(value: Any) -> Any:
    return value


def call(work: Callable[[], Any]) -> Any:
    return work()


def as_delayed(tasks: list[Task], name: str, needs: Sequence[Need] = ()) -> list[Any]:
    token = uuid.uuid4().hex
    return [
        dask.delayed(Opaque(work, () if inputs else needs), name=f"{name}-{token}")(
            *inputs, dask_key_name=(f"{name}-{token}", i)
        )
        for i, (work, inputs, _) in enumerate(tasks)
    ]


def needs_of(folders: Iterable[Folder]) -> list[Need]:
    """To read some finished stages. Every host reaches a URL."""
    last = {each.backend: each for each in folders if not each.backend.is_remote}
    return [Store(backend, folder.path) for backend, folder in last.items()]


def hidden_from_workers(needs: Sequence[Need]) -> bool:
    """Whether a worker of the active client fails one. A cluster that has none yet may get any."""
    return bool(needs) and (client := active_client()) is not None and _is_unmet(client, *needs)


@cachetools.cached(
    cachetools.TTLCache(64, _ANSWER_SECONDS),
    lambda client, *needs: (client.id, *(need.name for need in needs)),
    threading.Lock(),
)
def _is_unmet(client: Any, *needs: Need) -> bool:
    if not all(need.can_travel for need in needs):
        return True
    with _unlocked(client):
        return not client.nthreads() or bool(Cluster(client, Progress(quiet=True)).require(needs))


@contextlib.contextmanager
def _unlocked(client: Any) -> Iterator[None]:
    """A client holds a lock while it pickles a graph, and its event loop may wait for that."""
    lock, depth = getattr(client, "_refcount_lock", threading.RLock()), 0
    with contextlib.suppress(RuntimeError):
        while True:
            lock.release()
            depth += 1
    try:
        yield
    finally:
        for _ in range(depth):
            lock.acquire()
