"""Fewer and larger requests to an object store: a process remembers what it wrote and fetched.

The tasks of a run read the same files, and neighbouring tasks read neighbouring parts of them.
A file's head is fetched once. Other reads are exact, until one falls near the last one in its file.
Then whole pages are fetched, as more reads are likely to follow.
"""

import functools
import threading
from collections.abc import Callable, Hashable

from cachetools import LRUCache

LEAST_ROOM, MOST_ROOM = 8 << 20, 512 << 20  # In bytes. The least needs no place in a plan.
_PAGES = 85  # More than the files that a step of the shuffle reads.
_LARGEST_PAGE = 1 << 20
_WHOLE_FILES = 8  # The room holds at least so many.
_ENTRY_BYTES = 400
_LOCKS = 256
Fetch = Callable[[int, int | None], bytes]


class Pages:
    """What was used longest ago is forgotten first. A file must not change under one name."""

    def __init__(self) -> None:
        self._items, self._lock = _cache(LEAST_ROOM), threading.Lock()
        self._fetching = [threading.Lock() for _ in range(_LOCKS)]

    def keep_whole(self, file: Hashable, data: bytes, room: int) -> bytes:
        return self._put(room, file, "whole", data) if len(data) <= room // _WHOLE_FILES else data

    def read(self, file: Hashable, start: int, stop: int | None, fetch: Fetch, room: int) -> bytes:
        if (whole := self._get(file, "whole")) is not None:
            return whole[start:stop]
        if stop is None:
            return self.keep_whole(file, fetch(0, None), room)[start:]
        size, keep = min(room // _PAGES, _LARGEST_PAGE), functools.partial(self._put, room, file)
        with self._fetching[hash(file) % _LOCKS]:  # Those who wait may need no request.
            if (known := self._get(file, (start, stop))) is not None:
                return known
            if not start:
                head = fetch(0, stop)
                return keep("whole" if len(head) < stop else (0, stop), head)
            numbers = range(start // size, (stop - 1) // size + 1)
            pages = {n: page for n in numbers if (page := self._get(file, n)) is not None}
            last = self._get(file, "last")
            keep("last", stop.to_bytes(8))
            if missing := [n for n in numbers if n not in pages]:
                if stop - start > 2 * size:
                    return fetch(start, stop)
                if last is None or abs(start - int.from_bytes(last)) > size:
                    return keep((start, stop), fetch(start, stop))
                data = fetch(missing[0] * size, (missing[-1] + 1) * size)
                for n in missing:
                    pages[n] = keep(n, data[(n - missing[0]) * size : (n - missing[0] + 1) * size])
        return b"".join(pages[n][max(0, start - n * size) : stop - n * size] for n in numbers)

    def clear(self) -> None:
        with self._lock:
            self._items.clear()

    def _get(self, file: Hashable, part: Hashable) -> bytes | None:
        with self._lock:
            return self._items.get((file, part))

    def _put(self, room: int, file: Hashable, part: Hashable, data: bytes) -> bytes:
        with self._lock:
            if self._items.maxsize != room:
                self._items = _cache(room)
            if len(data) + _ENTRY_BYTES <= room:
                self._items[file, part] = data
        return data


def _cache(room: int) -> LRUCache[Hashable, bytes]:
    return LRUCache(room, lambda data: len(data) + _ENTRY_BYTES)


OF_THIS_PROCESS = Pages()
