"""Running tasks on a `distributed` cluster, whose workers come and go and may share nothing."""

import concurrent.futures
import contextlib
import functools
import io
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask

import sktdpc_scale
from sktdpc_scale.engine import on_worker
from sktdpc_scale.engine.budget import Resources, thread_memory
from sktdpc_scale.engine.needs import Need, UnmetError
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import InputError, SktdpcError, UnreadableError
from sktdpc_scale.store.activity import warn
from sktdpc_scale.tiling.job import Task

_CONNECT_SECONDS = 15
_LARGEST_BATCH, _BATCHES_EACH = 8, 8
Answer = tuple[str, str | None, Any]  # A host; what it lacks, if anything; and the call's result.


def _entrances(version: str) -> tuple[Callable[..., Answer], Callable[..., Any]]:
    """They travel as code, so they run where this package is absent or another release.

    The second is for `Client.run`, which must not hold up the event loop. Both call the payload
    with the worker, and any inputs.
    """

    def enter(payload: Any, *inputs: Any, worker: Any = None) -> Any:
        import pickle
        import socket

        host = socket.gethostname()
        try:
            found = __import__("sktdpc_scale").__version__
            if payload is None:
                return host, None, None
            if found != version:
                advice = "Install the same version on both."
                return host, f"has sktdpc-scale {found}, and this one {version}. {advice}", None
            call = pickle.loads(payload.getvalue())
        except ImportError as error:
            advice = "Install sktdpc-scale there, with the extras that this machine has."
            return host, f"lacks a package ({error}). {advice}", None
        return host, None, call(worker or __import__("distributed").get_worker(), *inputs)

    async def enter_aside(payload: Any, dask_worker: Any = None) -> Any:
        import asyncio

        return await asyncio.to_thread(enter, payload, worker=dask_worker)

    return enter, enter_aside


def _payload(work: Callable[..., Any], *arguments: Any) -> io.BytesIO:
    """The scheduler passes it on unread, and no log shows it: it may hold keys."""
    from distributed.protocol.pickle import dumps

    return io.BytesIO(dumps(functools.partial(work, *arguments)))


class Cluster:
    """Calling it runs tasks and returns their results in order."""

    def __init__(self, client: Any, progress: Progress) -> None:
        self.client, self._progress, self._needs = client, progress, list[Need]()
        self._enter, self._enter_aside = _entrances(sktdpc_scale.__version__)
        self._is_checked = self._has_worked = False

    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    @functools.cached_property
    def resources(self) -> Resources:
        shares = [share for _, share in self._ask(thread_memory)]
        return Resources(self.threads(), min(shares))

    def require(self, needs: Sequence[Need]) -> str | None:
        """What is wrong with the workers that there are. If nothing, later ones are held to it."""
        try:
            for name, outcome in self._ask(on_worker.run, needs, ()):
                _accepted(name, needs, outcome)
        except InputError as error:
            return str(error)
        self._needs += needs
        return None

    def close(self) -> None:
        if self._has_worked:
            self._has_worked = False
            with contextlib.suppress(Exception):  # Then they do it when they have been idle.
                self.client.run(self._enter_aside, _payload(on_worker.release), wait=False)

    def _ask(self, work: Callable[..., Any], *arguments: Any) -> list[tuple[str, Any]]:
        """Each worker's name and answer. One that is just leaving has none."""
        if not self._is_checked:  # Dask's own tasks, which read a lazy input, name our functions.
            host, lack, _ = self.client.run_on_scheduler(self._enter_aside, None)
            if lack:
                raise InputError(f"The scheduler on {host} {lack}")
            self._is_checked = True
        payload = _payload(work, *arguments)
        answers = self.client.run(self._enter_aside, payload, on_error="ignore")
        if not answers:  # A cluster that adapts has no workers until it has a task.
            self._progress.announce("Waiting for the cluster's first worker.")
            answers = {"": self.client.submit(self._enter, payload, pure=False).result()}
        return [_opened(answer, address) for address, answer in answers.items()]

    def __call__(self, tasks: list[Task]) -> list[Any]:
        import distributed

        self._has_worked = True
        batches, futures = self._submit(tasks)
        numbers, results = {future.key: i for i, future in enumerate(futures)}, [None] * len(tasks)
        failed, failure = len(futures), None  # An earlier error comes first.
        try:
            for done in distributed.as_completed(futures, loop=self.client.loop).batches():
                for future, answer in zip(done, self._gather(done), strict=True):
                    future.release()  # Or else Dask computes it again when its worker leaves.
                    number = numbers.pop(future.key)
                    try:
                        name, outcome = _opened(answer)
                        found = _accepted(name, self._needs, outcome)
                    except (SktdpcError, OSError) as error:
                        failed, failure = (number, error) if number < failed else (failed, failure)
                        continue
                    for place, result in zip(batches[number], found, strict=True):
                        results[place] = result
                        if note := tasks[place].done:
                            note(result)
                    self._progress.advance(len(found))
                if failure and min(numbers.values(), default=failed) >= failed:
                    raise failure
        finally:
            if numbers:
                self.client.cancel([futures[number] for number in numbers.values()])
        return results

    def _submit(self, tasks: list[Task]) -> tuple[list[range], list[Any]]:
        name, has_inputs = f"sktdpc-{uuid.uuid4().hex}", any(task.inputs for task in tasks)
        batches = list(_in_batches(len(tasks), len(tasks) if has_inputs else self.threads()))
        works = ([tasks[place].work for place in batch] for batch in batches)
        payloads = [_payload(on_worker.run, self._needs, some) for some in works]
        if not has_inputs:
            return batches, self.client.map(self._enter, payloads, key=name, pure=False)
        enter = dask.delayed(self._enter, name=name)
        calls = [
            enter(dask.delayed(payload, f"{name}-{i}", traverse=False), *task.inputs)
            for i, (payload, task) in enumerate(zip(payloads, tasks, strict=True))
        ]
        return batches, self.client.compute(calls)

    def _gather(self, futures: list[Any]) -> list[Answer]:
        from distributed import KilledWorker

        try:
            return list(self.client.gather(futures))
        except concurrent.futures.CancelledError:
            raise SktdpcError(
                "The cluster has gone, or has cancelled our tasks. With a store, the same command "
                "resumes the run."
            ) from None
        except Exception as error:
            self._ask(id)  # A worker may have failed to read a task of Dask's own.
            if isinstance(error, KilledWorker):
                raise SktdpcError(
                    "Workers keep dying on one task, most likely for lack of memory. Give them "
                    "more, or lower tile_size. The same command resumes the run."
                ) from None
            raise


def _opened(answer: Answer, address: str = "") -> tuple[str, Any]:
    host, lack, value = answer
    name = " ".join(filter(None, ["The worker", address, "on", host]))
    if lack:
        raise InputError(f"{name} {lack}")
    return name, value


def _accepted(name: str, needs: Sequence[Need], outcome: on_worker.Outcome) -> list[Any]:
    """The results of a worker that has met the needs."""
    try:
        for need in needs:
            if (seen := outcome.seen.get(need.name)) is not None:
                need.judge(seen)
        for text in outcome.warnings:
            warn(text)
        if outcome.error:
            raise outcome.error
    except UnmetError as error:
        raise InputError(f"{name} {error}") from None
    except (UnreadableError, OSError) as error:  # Another host may have no such trouble.
        own = type(error) if isinstance(error, SktdpcError) else OSError
        failure = own(f"{name} failed: {error}")
        vars(failure).update(vars(error))
        if isinstance(failure, OSError):
            failure.errno = getattr(error, "errno", None)
        raise failure from None
    return outcome.results


def _in_batches(count: int, threads: int) -> Iterator[range]:
    """The scheduler spends a millisecond on each. They shrink, so that all threads end together."""
    start, smallest = 0, max(1, count // (_BATCHES_EACH * threads))
    while start < count:
        size = min(_LARGEST_BATCH, count - start, max(smallest, (count - start) // (2 * threads)))
        yield range(start, start := start + size)


def active_client() -> Any:
    """A worker's task has none: it would hold its thread, and wait for tasks that need that."""
    # While another thread is importing the package, it lacks this function, and has no client.
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        distributed = sys.modules["distributed"]
        if not hasattr(distributed.worker.thread_state, "key"):
            return distributed.default_client()
    return None


def connect(scheduler: str) -> Any:
    import distributed

    if not os.path.isfile(scheduler) and ":" not in scheduler:
        raise InputError(
            f"The scheduler {scheduler} is neither a file nor an address like tcp://host:8786."
        )
    where = {"scheduler_file" if os.path.isfile(scheduler) else "address": scheduler}
    try:
        return distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
