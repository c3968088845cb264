"""Bytes under keys: in a folder, in memory or `remote`. A write is whole or absent.

A run writes through a backend that holds a *token*. The token is withdrawn when the run ends or
the next one begins, so a task that lingers on some worker can change nothing.
"""

import contextlib
import itertools
import math
import os
import shutil
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

from sktdpc_scale.errors import StoreInUseError
from sktdpc_scale.store import pages
from sktdpc_scale.store.held import Held
from sktdpc_scale.store.urls import local_path
from sktdpc_scale.store.workspace import Workspace

Blob = bytes | memoryview
PARTIAL = "private/partial"  # Holds the token, and local files until they get their names.
SPOOLS = "private/predict"  # New rows that a cluster labels, and their labels.
SPOOL_MARK = "mark"  # In each spool: whose it is, and since when.
_READ = os.O_RDONLY | getattr(os, "O_BINARY", 0)
_WRITE = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
# For larger writes Linux finds huge pages, which can take three times as long.
WRITE_BYTES = 1 << 18
_MOST_TARGETS = 512  # Of one system call.
_PROCESS, _NUMBERS = uuid.uuid4().hex, itertools.count()
_Read = TypeVar("_Read")


class Backend(ABC):
    name: str
    lasting = True  # Whether it outlives this process, so that a run in it can be resumed.
    checks_token_atomically = True
    is_remote = False  # Whether each request takes time, whatever its size.
    needs_files = True  # Also for what is held.
    token: str | None = None
    held: Held | None = None
    page_room = pages.LEAST_ROOM

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @property
    def address(self) -> str | None:
        """Where it is, from any working folder."""
        return self.root if isinstance(self, LocalBackend) else self.name if self.lasting else None

    @abstractmethod
    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        """A range of bytes, cut short at the end of the file. Raises FileNotFoundError."""

    def read_into(self, key: str, start: int, targets: Sequence[Any]) -> int:
        """Fill some arrays of bytes from a range, as far as the file goes. Returns that length."""
        data, done = memoryview(self.read(key, start, start + sum(map(len, targets)))), 0
        for target in targets:
            some = data[done : done + len(target)]
            target[: len(some)], done = some, done + len(some)
        return done

    @abstractmethod
    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        """Write the blobs end to end. A durable file also survives a power cut."""

    def remove(self, prefix: str, wait: bool = True) -> None:
        """Delete a file or a folder, if it is there. The token's withdrawal waits in any case."""
        if self.held:
            self.held.drop(prefix)
        self._remove(prefix, wait)

    @abstractmethod
    def _remove(self, prefix: str, wait: bool) -> None: ...

    @abstractmethod
    def children(self, prefix: str = "") -> list[str]:
        """The names in a folder; none if it is not there."""

    @abstractmethod
    def size(self, prefix: str) -> int:
        """The bytes under a folder."""

    def each(self, read: Callable[..., _Read], items: Iterable[Sequence[Any]]) -> Iterator[_Read]:
        """`read(*item)` for each item, in order. No journal notes what it writes."""
        return itertools.starmap(read, items)

    def remembering(self, scope: str | None) -> Self:
        """For tasks that replace no file. Those of one token, or else scope, share requests."""
        return self

    def remove_files(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.remove(key)

    def has(self, key: str) -> bool:
        """Whether this process finds a file, or on a disk a folder."""
        return False

    def inside(self, path: str) -> "Backend":
        """With a folder of this one as its root, and no token."""
        raise NotImplementedError

    def set_room(self, held: int = 0, fetched: int = 0) -> None:
        """The memory for what is written, and for what is fetched. Frees it, unless it all fits."""
        if not (held and self.held and self.held.resize(held)):
            self.held = Held(held) if held else None
        self.page_room = max(fetched, pages.LEAST_ROOM)
        pages.OF_THIS_PROCESS.clear()

    def _twin(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    @contextlib.contextmanager
    def with_token(self) -> Iterator[Self]:
        """A twin to write through, for the holder of the lock. Earlier tokens are withdrawn."""
        twin = self._twin(token=(token := uuid.uuid4().hex))
        if earlier := self.children(PARTIAL):
            for each in earlier:
                self._withdraw(each)
            self._outwait()
        self._grant(token)
        try:
            yield twin
        except BaseException:
            with contextlib.suppress(OSError):  # Then the next writer does it.
                self._withdraw(token)
                self._outwait()
            raise
        finally:
            twin.set_room()
        self._withdraw(token)

    def _outwait(self) -> None:  # noqa: B027
        """Until every task has seen that a token is gone."""

    def _grant(self, token: str) -> None:
        self.write(f"{PARTIAL}/{token}", [b"token"])

    def _withdraw(self, token: str) -> None:
        self.remove(f"{PARTIAL}/{token}")

    def _ended(self) -> StoreInUseError:
        return StoreInUseError(f"This run no longer holds {self.name}, and cannot write to it.")


def _delete(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        os.remove(path)


def _in_batches(blobs: Sequence[Blob]) -> Iterator[list[memoryview]]:
    batch, room = list[memoryview](), WRITE_BYTES
    for blob in (memoryview(each) for each in blobs):
        while len(blob):
            batch.append(blob[:room])
            blob, room = blob[room:], room - len(batch[-1])
            if not room or len(batch) == _MOST_TARGETS:
                yield batch
                batch, room = [], WRITE_BYTES
    yield batch


def _write_all(handle: int, batch: list[memoryview]) -> None:
    done = os.writev(handle, batch) if hasattr(os, "writev") else 0
    while done < sum(map(len, batch)):
        done += os.write(handle, b"".join(batch)[done:])


class LocalBackend(Backend):
    """The token is a folder that every file passes through, so one rename shuts a run out."""

    def __init__(self, path: str, token: str | None = None) -> None:
        self.name, self.token = path, token
        self.root = local_path(path)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        # Each system call hands over the GIL, so there are as few as can be.
        handle = os.open(f"{self.root}/{key}", _READ)
        try:
            size = (os.fstat(handle).st_size if stop is None else stop) - start
            if start:
                os.lseek(handle, start, os.SEEK_SET)
            data = os.read(handle, size)
            while len(data) < size and (more := os.read(handle, size - len(data))):
                data += more
            return data
        finally:
            os.close(handle)

    def read_into(self, key: str, start: int, targets: Sequence[Any]) -> int:
        if not hasattr(os, "preadv"):
            return super().read_into(key, start, targets)
        handle, done = os.open(f"{self.root}/{key}", _READ), 0
        try:
            for first in range(0, len(targets), _MOST_TARGETS):
                done += os.preadv(handle, targets[first : first + _MOST_TARGETS], start + done)
            return done
        finally:
            os.close(handle)

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        target, partial = f"{self.root}/{key}", self._passing_name()
        try:
            handle = os.open(partial, _WRITE, 0o666)
            try:
                for batch in _in_batches(blobs):
                    _write_all(handle, batch)
                if durable:
                    os.fsync(handle)
            finally:
                os.close(handle)
            try:
                os.replace(partial, target)
            except FileNotFoundError:
                self._check_token()
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(partial, target)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(partial)
            self._check_token()
            raise

    def _remove(self, prefix: str, wait: bool) -> None:
        if (path := self._set_aside(prefix)) and (wait or not self.token):
            _delete(path)
        elif path:
            threading.Thread(target=_delete, args=[path], name=self.token).start()

    def _set_aside(self, prefix: str) -> str | None:
        path = self._passing_name()
        try:
            os.rename(f"{self.root}/{prefix}", path)
        except FileNotFoundError:
            self._check_token()
            return None
        return path

    def _withdraw(self, token: str) -> None:
        for thread in threading.enumerate():
            if thread.name == token:
                thread.join()
        super()._withdraw(token)

    def has(self, key: str) -> bool:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return bool(os.stat(f"{self.root}/{key}"))
        return False

    def inside(self, path: str) -> "LocalBackend":
        return LocalBackend(f"{self.root}/{path}")

    def children(self, prefix: str = "") -> list[str]:
        try:
            return os.listdir(f"{self.root}/{prefix}")
        except FileNotFoundError:
            return []

    def size(self, prefix: str) -> int:
        folders = os.walk(f"{self.root}/{prefix}")
        return sum(os.path.getsize(f"{at}/{name}") for at, _, names in folders for name in names)

    def _passing_name(self) -> str:
        folder = f"{self.root}/{PARTIAL}/{self.token or ''}"
        if self.token is None:
            os.makedirs(folder, exist_ok=True)
        return f"{folder}/{_PROCESS}-{os.getpid()}-{next(_NUMBERS)}"

    def _grant(self, token: str) -> None:
        os.makedirs(f"{self.root}/{PARTIAL}/{token}")

    def _check_token(self) -> None:
        if self.token and not os.path.isdir(f"{self.root}/{PARTIAL}/{self.token}"):
            raise self._ended() from None


class TemporaryBackend(LocalBackend):
    """A folder that is deleted with the last array that reads from it. Copies do not own it."""

    lasting = False

    def __init__(self) -> None:
        self._workspace = Workspace()
        super().__init__(os.path.join(self._workspace.path, "store"))
        os.mkdir(self.root)

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalBackend, (self.root, self.token)


class MemoryBackend(Backend):
    """Only this process's threads reach it, and those end with their run."""

    name = "memory"
    lasting = False

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        self.files = {} if files is None else files

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        if key not in self.files:
            raise FileNotFoundError(key)
        return memoryview(self.files[key])[start:stop]

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        self.files[key] = b"".join(blobs)

    def _remove(self, prefix: str, wait: bool) -> None:
        for key in self._under(prefix):
            del self.files[key]

    def children(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return list({k[len(start) :].split("/")[0] for k in self.files if k.startswith(start)})

    def size(self, prefix: str) -> int:
        return sum(len(self.files[key]) for key in self._under(prefix))

    def _under(self, prefix: str) -> list[str]:
        return [key for key in list(self.files) if key == prefix or key.startswith(f"{prefix}/")]


class HeldBackend(MemoryBackend):
    """For work that is thrown away, so that nothing needs coding."""

    needs_files = False

    def __init__(self) -> None:
        super().__init__()
        self.held = Held(math.inf)
