"""What a worker of a cluster does around our tasks. It is left as it was found."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from cachetools import LRUCache

from sktdpc_scale.engine import allocator
from sktdpc_scale.engine.needs import Need, UnmetError
from sktdpc_scale.errors import SktdpcError
from sktdpc_scale.store import activity, pages

IDLE_SECONDS = 30.0  # After which the driver is taken for gone.
_SEEN: LRUCache[str, Any] = LRUCache(256)
_LOOKING, _LOCK = threading.Lock(), threading.Lock()
_BUSY: list[None] = []
_idle_since: float | None = None  # None while nothing is borrowed.


class Outcome(NamedTuple):
    seen: dict[str, Any]  # By the name of a need, for the driver to judge.
    results: list[Any]
    warnings: list[str]
    error: Exception | None = None


def run(
    needs: Sequence[Need], works: Sequence[Callable[..., Any]], worker: Any, *inputs: Any
) -> Outcome:
    """An error that users are meant to see is returned, so that the worker's log stays clean."""
    seen: dict[str, Any] = {}
    with activity.holding_warnings() as texts, _borrowing() if works else contextlib.nullcontext():
        try:
            for need in needs:
                with _LOOKING:
                    if need.name not in _SEEN:
                        _SEEN[need.name] = need.look(worker)
                    seen[need.name] = _SEEN[need.name]
            return Outcome(seen, [work(*inputs) for work in works], texts)
        except (UnmetError, SktdpcError, OSError) as error:
            return Outcome(seen, [], texts, error.with_traceback(None))


@contextlib.contextmanager
def _borrowing() -> Iterator[None]:
    global _idle_since
    with _LOCK:
        _BUSY.append(None)
        if _idle_since is None:
            allocator.borrow()
            threading.Thread(target=_watch, daemon=True).start()
        _idle_since = time.monotonic()
    try:
        yield
    finally:
        with _LOCK:
            _BUSY.pop()
            _idle_since = time.monotonic()


def _watch() -> None:
    while not release(None, IDLE_SECONDS):
        time.sleep(1)


def release(_worker: Any, after: float = 0) -> bool:
    """Give back what our tasks have kept, if none has run for so long. Says if all is back."""
    global _idle_since
    with _LOCK:
        if _idle_since is not None and not _BUSY and time.monotonic() >= _idle_since + after:
            pages.OF_THIS_PROCESS.clear()
            allocator.give_back()
            _idle_since = None
        return _idle_since is None
