"""What a worker must have to take part in a run. Each one checks before its first task."""

import functools
import glob
import os
import uuid
from typing import Any

import xxhash

from sktdpc_scale.engine.budget import thread_memory
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import list_files
from sktdpc_scale.io.source import Source
from sktdpc_scale.spelling import size
from sktdpc_scale.store.backends import PARTIAL, Backend, MemoryBackend
from sktdpc_scale.store.urls import is_url

_SPREAD_FILES, _LATEST_FILES = 12, 4  # Whose sizes and times a worker compares.
_READ_BYTES = 1 << 22


class UnmetError(Exception):
    """Its text follows the name of a worker."""


class Need:
    name: str
    can_travel = True

    def look(self, worker: Any) -> Any:
        """On a worker. Returns None if it is met, or what `judge` has to see."""
        raise NotImplementedError

    def judge(self, seen: Any) -> None:
        """On the driver."""


class Store(Need):
    """Its `key` has a name that no other store has. By default that is the token."""

    def __init__(self, backend: Backend, key: str | None = None, called: str = "") -> None:
        self._called = called or f"the store {backend.name}"
        self._backend, self._key = backend, f"{PARTIAL}/{backend.token}" if key is None else key
        self.name = f"{backend.address or backend.name}/{self._key}"
        self.can_travel = not isinstance(backend, MemoryBackend)

    def look(self, worker: Any) -> None:
        try:
            if self._backend.has(self._key):
                return
        except OSError as error:
            advice = "Give it the same address, keys and rights as this machine."
            raise UnmetError(f"cannot read the store. {str(error).rstrip('.')}. {advice}") from None
        raise UnmetError(
            f"cannot see {self._called}. Give a store on S3, or on a file system "
            "that every worker mounts at the same path."
        )


class Spool(Need):
    """The rows of a query or a stream, in the driver's temporary folder."""

    def __init__(self, source: Source) -> None:
        self.name, self._source = source.spool.root, source.name

    def look(self, worker: Any) -> None:
        if not os.path.isdir(self.name):
            raise UnmetError(
                f"cannot read {self._source} from this machine. Save it as Parquet where the "
                "workers see it, and pass that path."
            )


class Memory(Need):
    def __init__(self, needed: int) -> None:
        self.name, self._needed = f"{needed} bytes", needed

    def look(self, worker: Any) -> None:
        if (own := thread_memory(worker)) < self._needed:
            raise UnmetError(
                f"has {size(own)} for each thread, and this run needs {size(self._needed)}. Give "
                "it more, or lower tile_size."
            )


class Files(Need):
    """The driver's files at a path: the very same, or else copies with the same bytes."""

    def __init__(self, path: str) -> None:
        self.name, self._path = uuid.uuid4().hex, path

    def __reduce__(self) -> tuple[Any, ...]:
        return Files, (self._path,), {"name": self.name, "_stamps": self._stamps}

    @functools.cached_property
    def _stamps(self) -> dict[str, tuple[int, ...]]:
        """A copy has another time of change, however it was made."""
        paths = _listed(self._path)
        if len(paths) > _SPREAD_FILES + _LATEST_FILES:
            latest = sorted(paths, key=os.path.getctime)[-_LATEST_FILES:]
            paths = paths[:: 1 + len(paths) // _SPREAD_FILES] + latest
        return {path: _stamp(path) for path in paths}

    @functools.cached_property
    def _content(self) -> str:
        state = xxhash.xxh3_128()
        for path in _listed(self._path):
            state.update(os.fsencode(path) + os.path.getsize(path).to_bytes(8))
            with open(path, "rb") as file:
                while data := file.read(_READ_BYTES):
                    state.update(data)
        return state.hexdigest()

    def look(self, worker: Any) -> str | None:
        try:
            is_shared = all(_stamp(path) == own for path, own in self._stamps.items())
            return None if is_shared else self._content
        except (OSError, InputError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UnmetError(
                f"cannot read {self._path} ({cause}). Put it on S3, or on a file system that every "
                "worker mounts at the same path."
            ) from None

    def judge(self, seen: Any) -> None:
        if seen != self._content:
            raise UnmetError(
                f"has other data at {self._path} than this machine. Put it on S3, or on a file "
                "system that they share."
            )


def needs_to_read(source: Source) -> list[Need]:
    """A URL means the same on every host."""
    if source.spool:
        return [Spool(source)]
    return [Files(source.path)] if source.path and not is_url(source.path) else []


def _listed(path: str) -> list[str]:
    paths = [file.path for file in list_files(path, None)[0]]
    stems = (glob.escape(each[:-3]) for each in paths if each.lower().endswith(".shp"))
    return paths + sorted(each for stem in stems for each in glob.glob(f"{stem}*"))


def _stamp(path: str) -> tuple[int, ...]:
    """With the first bytes, for two files that were written within one tick of the clock."""
    status = os.stat(path)
    with open(path, "rb") as file:
        start = xxhash.xxh3_64_intdigest(file.read(_READ_BYTES))
    return start, status.st_size, status.st_mtime_ns, status.st_ctime_ns
