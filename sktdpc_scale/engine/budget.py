"""The cores, memory and disk that a run may use."""

import contextlib
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from sktdpc_scale.errors import InputError
from sktdpc_scale.settings import Settings

BASE_BYTES = 330_000_000  # The interpreter, the libraries and the kernels.


class OverBudgetError(InputError):
    """The work does not fit the memory that there is."""


class Resources(NamedTuple):
    workers: int
    task_memory: int | None = None  # On a cluster: what one thread of the smallest worker has.


def size(count: float) -> str:
    """Rounded up, so that a figure that we ask for is enough."""
    for unit, scale in ("TB", 1e12), ("GB", 1e9):
        if count >= scale:
            return f"{math.ceil(count / scale * 10) / 10:g} {unit}"
    return f"{math.ceil(count / 1e6)} MB"


def workers_for(n_jobs: int | None) -> int:
    """As in scikit-learn, -1 is all cores and -2 all but one."""
    from dask.system import cpu_count  # It counts cgroups and CPU affinity.

    n_jobs = n_jobs or -1
    return n_jobs if n_jobs > 0 else max(1, int(cpu_count()) + 1 + n_jobs)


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


def check_disk(path: str, needed: int, reusable: Callable[[], int] = int) -> None:
    """Refuse a run that the disk cannot hold. `reusable` gives the bytes already written."""
    existing = next(folder for folder in (Path(path), *Path(path).parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    if free < needed and free < (needed := needed - reusable()):
        raise InputError(
            f"The run needs about {size(needed)} of disk at {path}, and {size(free)} is free. "
            "Free some space, as sktdpc prune does in a store, or choose another store."
        )
