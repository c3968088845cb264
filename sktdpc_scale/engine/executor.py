"""Running tasks with Dask: on threads, or on a `distributed` cluster."""

import contextlib
import functools
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.local
import numpy as np

import sktdpc_scale
from sktdpc_scale.engine.budget import Resources, available_memory, workers_for
from sktdpc_scale.engine.lazy import Opaque, active_client, as_delayed, blind_workers, call
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import InputError, SktdpcError
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.tiling.job import Task

_CONNECT_SECONDS = 15
_LARGEST_BATCH = 8
_FREED_BYTES = 31 << 20
_WORKER_BASE_BYTES = 250_000_000


class Executor:
    """Calling it runs tasks and returns their results in order."""

    def __init__(self, settings: Settings, progress: Progress, client: Any = None) -> None:
        self.progress, self.client = progress, client
        self.resources = self._own_resources = Resources(workers_for(settings.n_jobs))
        self.n_jobs = self.resources.workers  # The plan lowers this to what memory allows.
        self._feeder = active_client()  # Computes the inputs of local tasks, which it may hold.
        self._stop = threading.Event()
        self._pools: dict[int, ThreadPoolExecutor] = {}
        self._lock = threading.Lock()
        if client is not None:
            self.resources = self._survey(client)

    def __call__(self, tasks: list[Task]) -> list[Any]:
        if not tasks:
            return []
        self.progress.expect(len(tasks))
        return self._on_threads(tasks) if self.client is None else self._on_cluster(tasks)

    def close(self) -> None:
        """Wait for running tasks, which stop at their next use of the store."""
        self._stop.set()
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)

    def _on_threads(self, tasks: list[Task]) -> list[Any]:
        if self.n_jobs not in self._pools:
            # glibc keeps freed memory up to twice the largest block that it has seen freed. Fresh
            # pages cost more than the work on them, so it is shown one, which is never touched.
            np.empty(_FREED_BYTES, np.uint8)
            command = self._stop, activity.recorded_warnings()
            self._pools[self.n_jobs] = ThreadPoolExecutor(
                self.n_jobs, "sktdpc", activity.join_command, command
            )
        options = {"pool": self._pools[self.n_jobs]}
        errors: dict[int, SktdpcError] = {}

        def counted(number: int, work: Callable[..., Any], *inputs: Any) -> Any:
            # Tasks before a failed one still run, so that the error is the first in input order.
            if errors and number > min(errors.copy()):
                return None
            try:
                result = work(*inputs)
            except SktdpcError as error:
                errors[number] = error
                return None
            with self._lock:
                self.progress.advance()
            return result

        if self._feeder is not None:
            tasks = [
                Task(functools.partial(_fed, self._feeder, t)) if t.inputs else t for t in tasks
            ]
        tasks = [
            Task(functools.partial(counted, i, task.work), task.inputs)
            for i, task in enumerate(tasks)
        ]
        try:
            if any(task.inputs for task in tasks):
                results = dask.compute(*as_delayed(tasks, "read"), scheduler="threads", **options)
            else:
                graph = {("task", i): (Opaque(task.work),) for i, task in enumerate(tasks)}
                # Twice the threads, so that each finds its next task waiting.
                submit = options["pool"].submit
                results = dask.local.get_async(submit, 2 * self.n_jobs, graph, list(graph))
        except BaseException:
            self.close()
            raise
        if errors:
            raise errors[min(errors)]
        return list(results)

    def _on_cluster(self, tasks: list[Task]) -> list[Any]:
        import distributed

        if any(task.inputs for task in tasks):
            alone = [Task(functools.partial(_on_worker, [work]), inputs) for work, inputs in tasks]
            futures = self.client.compute(as_delayed(alone, "sktdpc-read"))
        else:
            batches = _in_batches([task.work for task in tasks], self.resources.workers)
            works = [Opaque(functools.partial(_on_worker, batch)) for batch in batches]
            futures = self.client.map(call, works, key=f"sktdpc-{uuid.uuid4().hex}", pure=False)
        results, numbers = {}, {future.key: i for i, future in enumerate(futures)}
        try:
            for done in distributed.as_completed(futures, loop=self.client.loop).batches():
                if failed := [numbers[each.key] for each in done if each.status == "error"]:
                    self.client.gather(futures[: min(failed)])  # An earlier error comes first.
                    futures[min(failed)].result()
                for future, (some, texts) in zip(done, self.client.gather(done), strict=True):
                    results[future.key] = some
                    for text in texts:
                        warn(text)
                    self.progress.advance(len(some))
        except distributed.KilledWorker:
            raise SktdpcError(
                "Workers keep dying on one task, most likely for lack of memory. Give them more, "
                "or lower tile_size. The same command resumes the run."
            ) from None
        finally:
            if len(results) < len(futures):
                self.client.cancel(futures)
        return [result for future in futures for result in results[future.key]]

    def _on_each_worker(self, work: Callable[[], Any]) -> dict[str, Any]:
        try:
            # A cluster that adapts has no workers until it has a task.
            if not self.client.nthreads():
                self.progress.announce("Waiting for the cluster's first worker.")
                self.client.submit(int, pure=False).result()
            return dict(self.client.run(work))
        except ImportError as error:
            raise InputError(
                f"The workers lack a package. Install sktdpc-scale there: {error}"
            ) from None

    def _survey(self, client: Any) -> Resources:
        workers = self._on_each_worker(_describe_worker)
        for address, (version, _) in workers.items():
            if version != sktdpc_scale.__version__:
                raise InputError(
                    f"The worker {address} has sktdpc-scale {version}, and this process has "
                    f"{sktdpc_scale.__version__}. Install the same version on both."
                )
        threads = client.nthreads()
        limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
        # A worker pauses at 80% of its limit.
        shares = [
            (0.8 * (limits.get(address) or memory) - _WORKER_BASE_BYTES) / threads.get(address, 1)
            for address, (_, memory) in workers.items()
        ]
        return Resources(sum(threads.values()), max(1, int(min(shares))))

    def reach(self, backend: Backend) -> None:
        """Refuse a store that some worker does not see. With a temporary one, work here instead."""
        if self.client is None or not (blind := blind_workers(self.client, backend)):
            return
        if backend.lasting:
            raise InputError(
                f"The worker {blind[0]} cannot see the store {backend.name}. Give a store on S3, "
                "or on a file system that every worker mounts at the same path."
            )
        self.progress.announce(
            "The workers do not share this machine's temporary folder, so the run takes place "
            "here. To use them, give a store that they see."
        )
        self._feeder, self.client, self.resources = self.client, None, self._own_resources
        self.n_jobs = self.resources.workers


def _describe_worker() -> tuple[str, int]:
    return sktdpc_scale.__version__, available_memory()


def _in_batches(works: list[Any], threads: int) -> Iterator[list[Any]]:
    """The scheduler spends milliseconds on each. They shrink, so that all threads end together."""
    start = 0
    while start < len(works):
        size = min(_LARGEST_BATCH, max(1, (len(works) - start) // (2 * threads)))
        yield works[start : start + size]
        start += size


def _on_worker(works: list[Callable[..., Any]], *inputs: Any) -> tuple[list[Any], list[str]]:
    with activity.holding_warnings() as texts:
        return [work(*inputs) for work in works], texts


def _fed(client: Any, task: Task) -> Any:
    return task.work(*client.compute(list(task.inputs), sync=True))


@contextlib.contextmanager
def executing(settings: Settings, progress: Progress, local: bool = False) -> Iterator[Executor]:
    with contextlib.ExitStack() as stack:
        client = None if local else active_client()
        if settings.scheduler is not None:
            client = stack.enter_context(_connect(settings.scheduler))
        yield stack.enter_context(contextlib.closing(Executor(settings, progress, client)))


def _connect(scheduler: str) -> Any:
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
