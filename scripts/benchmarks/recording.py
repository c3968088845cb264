"""A run on a stand-in for S3, with the time and the requests of each task and of the driver.

The tasks run one after the other, and none finds anything that another has fetched, as if each
had a host of its own.
"""

import contextlib
import dataclasses
import gc
import itertools
import re
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import fsspec
from fsspec.spec import AbstractBufferedFile

from sktdpc_scale.engine import cluster, executor
from sktdpc_scale.store import pages, remote
from sktdpc_scale.tiling.job import Stage

FILES: dict[str, bytes] = {}
_LISTED = 1000  # In one answer.


@dataclasses.dataclass
class Cost:
    cpu: float = 0
    requests: int = 0
    waits: int = 0  # The requests that had to follow each other.
    size: int = 0


@dataclasses.dataclass
class Wave:
    name: str
    driver: Cost  # Since the wave before.
    tasks: list[Cost]

    @property
    def kind(self) -> str:
        return re.sub(r"\d+", "", self.name)


_COSTS = [Cost()]  # The last one is being counted.


def _count(size: int = 0, requests: int = 1) -> None:
    cost = _COSTS[-1]
    cost.requests, cost.waits = cost.requests + requests, cost.waits + requests
    cost.size += size


@contextlib.contextmanager
def _uncounted() -> Iterator[None]:
    started = time.thread_time()
    yield
    _COSTS[-1].cpu -= time.thread_time() - started


class Counted(fsspec.AbstractFileSystem):
    protocol, async_impl = "counted", True

    def _under(self, path: str) -> list[str]:
        with _uncounted():
            start = f"{self._strip_protocol(path)}/"
            return [name for name in list(FILES) if name.startswith(start)]

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        _count()
        if (path := self._strip_protocol(path)) in FILES:
            return {"name": path, "type": "file", "size": len(FILES[path])}
        if self._under(path):
            return {"name": path, "type": "directory", "size": 0}
        raise FileNotFoundError(path)

    def find(self, path: str, detail: bool = False, **_: Any) -> Any:
        names = self._under(path) + [path] * (path in FILES)
        _count(requests=1 + len(names) // _LISTED)
        found = {name: {"name": name, "type": "file", "size": len(FILES[name])} for name in names}
        return found if detail else names

    def ls(self, path: str, **_: Any) -> list[str]:
        names = self._under(path)
        with _uncounted():
            names = {f"{path}/{name[len(path) + 1 :].partition('/')[0]}" for name in names}
        _count(requests=1 + len(names) // _LISTED)
        return list(names)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        _count(len(data := FILES.get(path, b"")[start:end]))
        if path not in FILES:
            raise FileNotFoundError(path)
        return data

    def pipe_file(self, path: str, value: bytes, **_: Any) -> None:
        _count(len(value))
        FILES[path] = value

    def put_file(self, local: str, path: str) -> None:
        with open(local, "rb") as file:
            self.pipe_file(path, file.read())

    def cp_file(self, source: str, path: str) -> None:
        _count()
        FILES[path] = FILES[source]

    def rm(self, paths: list[str]) -> None:
        _count(requests=1 + (len(paths) - 1) // _LISTED)
        for path in paths:
            FILES.pop(path, None)

    def _open(self, path: str, block_size: int, **_: Any) -> Any:
        return AbstractBufferedFile(self, path, block_size=block_size)


fsspec.register_implementation("counted", Counted)


def _each(_: Any, read: Callable[..., Any], items: Any) -> Iterator[Any]:
    items = iter(items)
    while some := list(itertools.islice(items, remote._REQUESTS)):
        found, waits, cost = [], [], _COSTS[-1]
        for item in some:
            before = cost.waits
            found.append(read(*item))
            waits.append(cost.waits - before)
        cost.waits -= sum(waits) - max(waits)
        yield from found


@contextlib.contextmanager
def recording(threads: int) -> Iterator[list[Wave]]:
    """Of the runs within, which divide their work as for so many threads."""
    waves, names, plain_map, started = list[Wave](), [""], Stage.map, [time.process_time()]

    def named(stage: Stage, wave: str, *arguments: Any) -> Any:
        names[0] = wave
        return plain_map(stage, wave, *arguments)

    def close(name: str) -> None:
        _COSTS[0].cpu += time.process_time() - started[0]
        waves.append(Wave(name, _COSTS[0], []))
        _COSTS[0] = Cost()

    def execute(own: executor.Executor, tasks: list[Any]) -> list[Any]:
        if not tasks:
            return []
        for batch in cluster._in_batches(len(tasks), threads):
            cluster._payload(list, [tasks[place].work for place in batch])
        close(f"{own.progress._name}: {names[0] or _called(tasks[0].work)}")
        results = []
        gc.disable()
        for task in tasks:
            pages.OF_THIS_PROCESS.clear()
            _COSTS.append(Cost(-time.thread_time()))
            results.append(task.work())
            _COSTS[-1].cpu += time.thread_time()
            waves[-1].tasks.append(_COSTS.pop())
        gc.enable()
        names[0], started[0] = "", time.process_time()
        for task, result in zip(tasks, results, strict=True):
            if task.done:
                task.done(result)
        return results

    _COSTS[0] = Cost()
    with (
        mock.patch.object(executor.Executor, "__call__", execute),
        mock.patch.object(executor.Executor, "on_workers", executor.Executor.each),
        mock.patch.object(
            executor.Executor, "n_jobs", property(lambda _: threads, lambda *_: None)
        ),
        mock.patch.object(remote.RemoteBackend, "each", _each),
        mock.patch.object(Stage, "map", named),
        mock.patch(
            "sktdpc_scale.io.files._at_once",
            lambda look, files: list(_each(0, look, zip(files, strict=True))),
        ),
        mock.patch("sktdpc_scale.engine.plan._MOST_HELD_BYTES", 0),
        mock.patch("sktdpc_scale.store.lock.HEARTBEAT_SECONDS", 1e6),
        mock.patch("sktdpc_scale.store.remote.TRUST_SECONDS", 1e6),
    ):
        yield waves
        close("end")


def _called(work: Any) -> str:
    while hasattr(work, "func"):
        work = work.func
    return work.__name__.strip("_")
