"""What the running task has written and warned of, and whether it should stop."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError

_TASK = threading.local()


@contextlib.contextmanager
def journal() -> Iterator[list[str]]:
    """Collect the keys that this thread writes."""
    _TASK.written = []
    try:
        yield _TASK.written
    finally:
        del _TASK.written


def note_written(key: str) -> None:
    getattr(_TASK, "written", []).append(key)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect what this thread warns of, for a worker to send to the user."""
    outer, _TASK.warnings = getattr(_TASK, "warnings", None), []
    try:
        yield _TASK.warnings
    finally:
        _TASK.warnings = outer


def warn(text: str) -> None:
    """The one way to warn the user. It also works from a task on a worker."""
    if getattr(_TASK, "warnings", None) is not None:
        _TASK.warnings.append(text)
    else:
        warnings.warn(text, stacklevel=3)


def stop_on(event: threading.Event) -> None:
    """Once `event` is set, this thread's next use of a store raises."""
    _TASK.stop = event


def raise_if_stopped() -> None:
    if hasattr(_TASK, "stop") and _TASK.stop.is_set():
        raise CancelledError
