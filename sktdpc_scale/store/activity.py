"""What the running task has written and warned of, and whether it should stop."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, Protocol

from sktdpc_scale.redaction import text_without_secrets
from sktdpc_scale.spelling import spelled

_TASK = threading.local()
_MOST_RECORDED = 100


@contextlib.contextmanager
def journal() -> Iterator[list[str]]:
    """Collect the keys that this thread writes."""
    outer, _TASK.written = getattr(_TASK, "written", None), []
    try:
        yield _TASK.written
    finally:
        _TASK.written = outer


@contextlib.contextmanager
def apart() -> Iterator[None]:
    """For work that has nothing to do with what this thread was at."""
    outer = dict(vars(_TASK))
    vars(_TASK).clear()
    try:
        yield
    finally:
        vars(_TASK).clear()
        vars(_TASK).update(outer)


def note_written(key: str) -> None:
    if getattr(_TASK, "written", None) is not None:
        _TASK.written.append(key)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect what this thread warns of, for a worker to send to the user."""
    outer, _TASK.warnings = getattr(_TASK, "warnings", None), []
    try:
        yield _TASK.warnings
    finally:
        _TASK.warnings = outer


@contextlib.contextmanager
def recording_warnings() -> Iterator[None]:
    """Note what one command warns of, here and in the threads that it starts."""
    outer, _TASK.recorded = recorded_warnings(), []
    try:
        yield
    finally:
        _TASK.recorded = outer


def recorded_warnings() -> list[str]:
    return getattr(_TASK, "recorded", [])


def warn(text: str) -> None:
    """The one way to warn the user. It also works from a task on a worker."""
    if getattr(_TASK, "warnings", None) is not None:
        _TASK.warnings.append(text)
        return
    text = spelled(text)
    recorded, shown = recorded_warnings(), text_without_secrets(text)
    if shown not in recorded and len(recorded) < _MOST_RECORDED:
        recorded.append(shown)
    warnings.warn(text, stacklevel=3)


def join_command(stop: threading.Event, recorded: list[str], crew: "Crew | None" = None) -> None:
    """Make this thread a command's. Once `stop` is set, its next use of a store raises."""
    _TASK.stop, _TASK.recorded, _TASK.crew = stop, recorded, crew


class Crew(Protocol):
    """The threads of one machine. When a wave has no more tasks, the idle ones help the others."""

    def idle(self) -> int: ...
    def together(self, calls: Sequence[Callable[[], Any]]) -> list[Any]: ...


def threads() -> int:
    """That this task could use now."""
    return 1 + (crew.idle() if (crew := getattr(_TASK, "crew", None)) else 0)


def shared(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`work` for each item, with the help of any idle threads. It must write no file."""
    calls = [functools.partial(work, item) for item in items]
    is_helped = min(threads(), len(calls)) > 1
    return _TASK.crew.together(calls) if is_helped else [call() for call in calls]


def raise_if_stopped() -> None:
    if hasattr(_TASK, "stop") and _TASK.stop.is_set():
        raise CancelledError
