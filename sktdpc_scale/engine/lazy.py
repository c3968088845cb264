"""Tasks as Dask sees them, and what the workers of a cluster can see of a store."""

import contextlib
import functools
import sys
import uuid
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import dask

from sktdpc_scale.store.backends import PARTIAL, Backend, TemporaryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.tiling.job import Task

_HIDDEN: "weakref.WeakKeyDictionary[Backend, dict[str, bool]]" = weakref.WeakKeyDictionary()


class Opaque:
    """Keeps Dask from looking into a task, and its logs from showing one: it may hold keys.

    Work that reads `folders` which the workers cannot see is done when the task is sent to them.
    """

    def __init__(self, work: Callable[..., Any], folders: Iterable[Folder] = ()) -> None:
        self.work, self._folders = work, list(folders)

    def __call__(self, *inputs: Any) -> Any:
        return self.work(*inputs)

    def __repr__(self) -> str:
        return "<sktdpc task>"

    def __reduce__(self) -> tuple[Any, ...]:
        done_here = hidden_from_workers(self._folders)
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


def as_delayed(tasks: list[Task], name: str, folders: Iterable[Folder] = ()) -> list[Any]:
    token = uuid.uuid4().hex
    return [
        dask.delayed(Opaque(work, () if inputs else folders), name=f"{name}-{token}")(
            *inputs, dask_key_name=(f"{name}-{token}", i)
        )
        for i, (work, inputs) in enumerate(tasks)
    ]


def active_client() -> Any:
    # While another thread is importing the package, it lacks this function, and has no client.
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].default_client()
    return None


def blind_workers(client: Any, backend: Backend) -> list[str]:
    """The addresses of the workers that do not see a store."""
    key = f"{PARTIAL}/probe-{uuid.uuid4().hex}"
    backend.write(key, [b"probe"])
    try:
        answers = client.run(functools.partial(_sees, backend, key))
    finally:
        backend.remove(key)
    return [address for address, seen in answers.items() if not seen]


def _sees(backend: Backend, key: str) -> bool:
    try:
        return bytes(backend.read(key)) == b"probe"
    except Exception:
        return False


def hidden_from_workers(folders: Iterable[Folder]) -> bool:
    """Whether some lie in a temporary folder that the active client's workers do not share."""
    backends = {each.backend for each in folders if isinstance(each.backend, TemporaryBackend)}
    if not backends or (client := active_client()) is None:
        return False
    for backend in backends:
        known = _HIDDEN.setdefault(backend, {})
        if client.id not in known:  # A cluster that has no workers yet may get any.
            known[client.id] = not client.nthreads() or bool(blind_workers(client, backend))
        if known[client.id]:
            return True
    return False
