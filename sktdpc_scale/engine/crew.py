"""The threads of one command on one machine.

Whoever hands out work also takes part in it, since waking a thread can take longer than a task.
"""

import collections
import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sktdpc_scale.store import activity

Calls = Sequence[Callable[[], Any]]


class Crew:
    def __init__(self) -> None:
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._command = self._stop, activity.recorded_warnings(), self
        self._pools: dict[int, ThreadPoolExecutor] = {}
        self._size, self._idle = 1, 0

    def pool(self, threads: int) -> ThreadPoolExecutor:
        with self._lock:
            if threads not in self._pools:
                joining = activity.join_command, self._command
                self._pools[threads] = ThreadPoolExecutor(threads, "sktdpc", *joining)
            return self._pools[threads]

    def close(self) -> None:
        """Wait for running tasks, which stop at their next use of the store."""
        self._stop.set()
        for pool in list(self._pools.values()):
            pool.shutdown(cancel_futures=True)

    def idle(self) -> int:
        return self._idle

    def wave(self, calls: Calls, threads: int) -> list[Any]:
        """For the driver, when no task is running."""
        self._size, self._idle = threads, threads - 1
        try:
            with activity.apart():
                activity.join_command(*self._command)
                # Each thread has a heap of its own, so a wave always gets the same ones.
                spread = functools.partial(self._spread, calls, threads - 1, is_wave=True)
                return contextvars.Context().run(spread)  # As theirs: no errstate of the caller.
        finally:
            self._idle = 0

    def together(self, calls: Calls) -> list[Any]:
        """For a task."""
        return self._spread(calls, self._size, is_wave=False)

    def _take(self, wanted: int) -> int:
        """Of the idle threads. A negative number gives them back."""
        with self._lock:
            self._idle -= (taken := min(wanted, self._idle))
            return taken

    def _spread(self, calls: Calls, pool: int, is_wave: bool) -> list[Any]:
        results, numbers = [None] * len(calls), iter(range(len(calls)))
        failures: list[BaseException] = []

        def work(is_idle_then: bool) -> None:
            try:
                for number in numbers:
                    activity.raise_if_stopped()
                    results[number] = calls[number]()
            except BaseException as error:
                failures.append(error)
                collections.deque(numbers, 0)
                if is_wave:  # A task's own error may yet be caught.
                    self._stop.set()
            self._take(-is_idle_then)

        helpers = [self.pool(pool).submit(work, True) for _ in range(self._take(len(calls) - 1))]
        work(is_wave)
        for helper in helpers:
            if helper.cancel():
                self._take(-1)
            else:
                helper.result()
        if failures:
            raise failures[0]
        return results
