"""Progress on stderr: bars on a terminal and in a notebook, and log records everywhere."""

import contextlib
import importlib
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

LOG = logging.getLogger("sktdpc_scale")
_SECONDS_BETWEEN_RECORDS = 30


def _bar_class() -> Any:
    """None where nobody watches: the log has the progress there."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return importlib.import_module("tqdm.auto").tqdm if is_watched else None


class Progress:
    """Counts the tasks of one stage at a time, and keeps each stage's seconds."""

    def __init__(self, quiet: bool) -> None:
        self.seconds: dict[str, float] = {}
        self._quiet = quiet
        self._bar_class = None if quiet else _bar_class()
        self._bar: Any = None
        self._name = "opening"
        self._done = self._expected = 0
        self._last_record = time.perf_counter()

    def note(self, text: str) -> None:
        if self._bar_class:
            self._bar_class.write(text, file=sys.stderr)
        self._record(text)

    def announce(self, text: str) -> None:
        """A note that explains a long wait, so it is shown even where nothing else is."""
        if not (self._quiet or self._bar_class or LOG.isEnabledFor(logging.INFO)):
            print(text, file=sys.stderr)
        self.note(text)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = self._last_record = time.perf_counter()
        self._name, self._done, self._expected = name, 0, 0
        self._record(f"{name}: started")
        if self._bar_class:
            self._bar = self._bar_class(desc=f"{name:<9}", total=0, unit="task", file=sys.stderr)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None
        seconds = time.perf_counter() - started
        self.seconds[name] = round(self.seconds.get(name, 0) + seconds, 4)
        self._record(f"{name}: done in {seconds:.2f} s")

    def expect(self, tasks: int) -> None:
        self._expected += tasks
        if self._bar is not None:
            self._bar.total = self._expected
            self._bar.refresh()

    def advance(self, tasks: int = 1) -> None:
        self._done += tasks
        if self._bar is not None:
            self._bar.update(tasks)
        if time.perf_counter() - self._last_record > _SECONDS_BETWEEN_RECORDS:
            self._last_record = time.perf_counter()
            self._record(f"{self._name}: {self._done:,} of {self._expected:,} tasks")

    def _record(self, text: str) -> None:
        if not self._quiet:
            LOG.info(text)
