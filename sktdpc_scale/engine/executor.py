"""Running tasks: on this machine's threads, or on a `distributed` cluster."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask

from sktdpc_scale.engine import allocator
from sktdpc_scale.engine.budget import Resources, workers_for
from sktdpc_scale.engine.cluster import Cluster, active_client, connect
from sktdpc_scale.engine.crew import Crew
from sktdpc_scale.engine.lazy import as_delayed
from sktdpc_scale.engine.needs import Need
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.errors import InputError, SktdpcError
from sktdpc_scale.settings import Settings
from sktdpc_scale.tiling.job import Task


class Executor:
    """Calling it runs tasks and returns their results in order."""

    def __init__(self, settings: Settings, progress: Progress, client: Any = None) -> None:
        self.progress, self._cores = progress, workers_for(settings.n_jobs)
        self.cluster = None if client is None else Cluster(client, progress)
        self._n_jobs: int | None = None
        self._feeder = active_client()  # Computes the inputs of local tasks, which it may hold.
        self._crew, self._lock = Crew(), threading.Lock()

    @property
    def resources(self) -> Resources:
        return self.cluster.resources if self.cluster else Resources(self._cores)

    @property
    def n_jobs(self) -> int:
        """On one machine, the plan lowers this to what memory allows."""
        return self.cluster.threads() if self.cluster else self._n_jobs or self._cores

    @n_jobs.setter
    def n_jobs(self, count: int) -> None:
        self._n_jobs = None if self.cluster else count

    def __call__(self, tasks: list[Task]) -> list[Any]:
        if not tasks:
            return []
        self.progress.expect(len(tasks))
        return self.cluster(tasks) if self.cluster else self._on_threads(tasks)

    def each(self, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        return self([Task(call) for call in calls])

    def on_workers(self, calls: list[Callable[[], Any]]) -> list[Any]:
        """Or else in this thread, for calls that start threads of their own."""
        return self.each(calls) if self.cluster else [call() for call in calls]

    def require(self, *needs: Need, or_here: str | None = None) -> None:
        """From now on, every worker must meet these. Given advice, work `or_here` if one fails."""
        if not self.cluster or not (complaint := self.cluster.require(needs)):
            return
        if or_here is None:
            raise InputError(complaint)
        cause = complaint.partition(". ")[0]
        self.progress.announce(f"{cause}, so the work takes place here. {or_here}".strip())
        self.leave_cluster()

    def leave_cluster(self) -> None:
        if self.cluster:
            self.cluster.close()
            self._feeder, self.cluster = self.cluster.client, None

    def close(self) -> None:
        """Wait for running tasks, which stop at their next use of the store."""
        self._crew.close()
        if self.cluster:
            self.cluster.close()

    def _on_threads(self, tasks: list[Task]) -> list[Any]:
        allocator.keep_freed()
        errors: dict[int, SktdpcError] = {}

        def counted(number: int, task: Task, *inputs: Any) -> Any:
            # Tasks before a failed one still run, so that the error is the first in input order.
            if errors and number > min(errors.copy()):
                return None
            try:
                result = task.work(*inputs)
                if task.done:
                    task.done(result)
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
            Task(functools.partial(counted, i, task._replace(inputs=())), task.inputs)
            for i, task in enumerate(tasks)
        ]
        try:
            if any(task.inputs for task in tasks):
                pool = self._crew.pool(self.n_jobs)
                results = dask.compute(*as_delayed(tasks, "read"), scheduler="threads", pool=pool)
            else:
                results = self._crew.wave([task.work for task in tasks], self.n_jobs)
        except BaseException:
            self.close()
            raise
        if errors:
            raise errors[min(errors)]
        return list(results)


def _fed(client: Any, task: Task) -> Any:
    return task.work(*client.compute(list(task.inputs), sync=True))


@contextlib.contextmanager
def executing(settings: Settings, progress: Progress, local: bool = False) -> Iterator[Executor]:
    with contextlib.ExitStack() as stack:
        client = None if local else active_client()
        if settings.scheduler is not None:
            client = stack.enter_context(connect(settings.scheduler))
            stack.enter_context(client.as_current())  # For Dask's own look at a lazy input.
        yield stack.enter_context(contextlib.closing(Executor(settings, progress, client)))
