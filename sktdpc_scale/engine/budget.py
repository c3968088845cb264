"""The cores and the memory that a run may use."""

import contextlib
import threading
from pathlib import Path
from typing import Any, NamedTuple

import cachetools
import psutil

from sktdpc_scale.errors import InputError
from sktdpc_scale.settings import Settings
from sktdpc_scale.spelling import size

BASE_BYTES = 330_000_000  # The interpreter, the libraries and the kernels.


class OverBudgetError(InputError):
    """The work does not fit the memory that there is."""


class Resources(NamedTuple):
    workers: int
    task_memory: int | None = None  # On a cluster: what one thread of the smallest worker has.


def workers_for(n_jobs: int | None) -> int:
    """As in scikit-learn, -1 is all cores and -2 all but one."""
    from dask.system import cpu_count  # It counts cgroups and CPU affinity.

    n_jobs = n_jobs or -1
    return n_jobs if n_jobs > 0 else max(1, int(cpu_count()) + 1 + n_jobs)


@cachetools.cached(cachetools.TTLCache(1, 1), lock=threading.Lock())  # A run asks several times.
def available_memory() -> int:
    """The machine's memory, or the tightest limit of this process's cgroup and its ancestors."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{mount}{folder}/{name}").read_text()))
    return int(min(limits))


def thread_memory(worker: Any) -> int:
    """For each thread of a Dask worker. It pauses at 80% of its limit."""
    limit = worker.memory_manager.memory_limit or available_memory()
    return max(1, int((0.8 * limit - BASE_BYTES) / worker.state.nthreads))


def memory_budget(settings: Settings) -> int:
    return settings.memory_limit or available_memory() // 2


def reading_room(settings: Settings) -> int:
    """The memory for a file that can only be read whole."""
    return max(0, memory_budget(settings) - BASE_BYTES)


def jobs_within(settings: Settings, most: int, task_bytes: int) -> int:
    """How many tasks of one size fit the budget at once."""
    if memory_budget(settings) < BASE_BYTES + task_bytes:
        raise OverBudgetError(
            f"The memory limit is too low: this needs {size(BASE_BYTES + task_bytes)}."
        )
    return min(most, (memory_budget(settings) - BASE_BYTES) // task_bytes)
