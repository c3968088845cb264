"""Running several stages side by side, so that their waves of tasks become one."""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

from sktdpc_scale.store import activity
from sktdpc_scale.tiling.job import Execute, Task

_MOST_AT_ONCE = 512


def in_step(execute: Execute, drivers: Sequence[Callable[[Execute], Any]]) -> list[Any]:
    """Call each in a thread of its own. Once all wait for tasks, this thread runs those."""
    starts = range(0, len(drivers), _MOST_AT_ONCE)
    return [each for at in starts for each in _together(execute, drivers[at : at + _MOST_AT_ONCE])]


def _together(execute: Execute, drivers: Sequence[Callable[[Execute], Any]]) -> list[Any]:
    # A driver sends its tasks with the place for their results, or None when it ends.
    asked: queue.SimpleQueue[tuple[list[Task], Future[Any]] | None] = queue.SimpleQueue()
    given_up = Future[Any]()

    def ask(tasks: list[Task]) -> list[Any]:
        asked.put((tasks, answer := Future[Any]()))
        wait([answer, given_up], return_when=FIRST_COMPLETED)
        if not answer.done():
            raise CancelledError
        return list(answer.result())

    def drive(driver: Callable[[Execute], Any]) -> Any:
        try:
            return driver(lambda tasks: tasks and ask(tasks))
        finally:
            asked.put(None)

    command = threading.Event(), activity.recorded_warnings()
    with ThreadPoolExecutor(len(drivers), "sktdpc-group", activity.join_command, command) as pool:
        try:
            results, left = [pool.submit(drive, driver) for driver in drivers], len(drivers)
            while left:
                waiting: list[tuple[list[Task], Future[Any]]] = []
                while len(waiting) < left:
                    if (request := asked.get()) is None:
                        left -= 1
                    else:
                        waiting.append(request)
                found = iter(execute([task for tasks, _ in waiting for task in tasks]))
                for tasks, answer in waiting:
                    answer.set_result([next(found) for _ in tasks])
        except BaseException as error:
            command[0].set()
            given_up.set_result(error)
            raise
    return [each.result() for each in results]
