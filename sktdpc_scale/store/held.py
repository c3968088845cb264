"""What a run has written, kept as it is in this process, so that no later task has to decode it."""

import threading
from collections.abc import Callable
from typing import Any


class Held:
    """Values by the key of their file. Nothing is evicted, as scratch data is nowhere else."""

    def __init__(self, room: float) -> None:
        self._room, self._whole, self._lock = room, room, threading.Lock()
        self._items: dict[str, tuple[Any, int]] = {}

    def resize(self, room: float) -> bool:
        """Returns whether what it has fits that."""
        with self._lock:
            self._room, self._whole = self._room + room - self._whole, room
            return self._room >= 0

    def get(self, key: str) -> Any:
        """None if it is not held."""
        return self._items.get(key, (None, 0))[0]

    def keep(self, key: str, make: Callable[[], Any], size: int) -> bool:
        """Returns whether there was room for so many bytes. Only then is the value made."""
        with self._lock:
            self._room += self._items.pop(key, (None, 0))[1]
            if size > self._room:
                return False
            self._room -= size
        value = make()
        with self._lock:
            self._items[key] = value, size
        return True

    def drop(self, prefix: str) -> None:
        """A file, or a whole folder."""
        with self._lock:
            inside = (key for key in self._items if key.startswith(f"{prefix}/"))
            for key in [prefix] if prefix in self._items else list(inside):
                self._room += self._items.pop(key)[1]
