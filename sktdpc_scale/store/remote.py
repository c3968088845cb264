"""A store behind fsspec, and the choice of a backend for a path or a URL."""

import collections
import contextlib
import errno
import functools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

from sktdpc_scale.redaction import cause_of, without_secrets
from sktdpc_scale.store import activity, pages
from sktdpc_scale.store.backends import PARTIAL, Backend, Blob, LocalBackend
from sktdpc_scale.store.urls import filesystem, is_url, remove_files, remove_tree

TRUST_SECONDS = 2.0
_TRUSTED_UNTIL: dict[str, float] = {}  # By token.
_REQUESTS = 16
_Read = TypeVar("_Read")


class RemoteBackend(Backend):
    """An object store, where an upload is atomic as it is. The token is looked up before one.

    A process trusts a look-up for a moment, so whoever shuts a run out waits that long.
    """

    checks_token_atomically, is_remote = False, True
    _scope: str | None = None

    def __init__(self, name: str, fs: Any, root: str) -> None:
        self.name, self.fs, self.root = without_secrets(name), fs, root.rstrip("/")

    def remembering(self, scope: str | None) -> Self:
        return self._twin(_scope=scope and (self.token or scope))

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        if self._scope is None:
            return self._fetch(key, start, stop)
        file, fetch = (self._scope, self.root, key), functools.partial(self._fetch, key)
        return pages.OF_THIS_PROCESS.read(file, start, stop, fetch, self.page_room)

    def _fetch(self, key: str, start: int, stop: int | None) -> bytes:
        with self.asking():
            try:  # Always as a range: without one, s3fs first asks for the size.
                data: bytes = self.fs.cat_file(f"{self.root}/{key}", start=start, end=stop)
            except FileNotFoundError:
                raise
            except OSError as error:
                # S3 refuses a range past the end of a file that was cut short.
                if error.errno not in (errno.EINVAL, errno.EIO, None):
                    raise
                if self.fs.size(f"{self.root}/{key}") > start:
                    raise
                return b""
        return data

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        data = b"".join(blobs)
        self._check_token()
        with self.asking():
            self.fs.pipe_file(f"{self.root}/{key}", data)
        if self._scope and not self.held:
            pages.OF_THIS_PROCESS.keep_whole((self._scope, self.root, key), data, self.page_room)

    def remove_files(self, keys: Sequence[str]) -> None:
        self._check_token()
        try:
            with self.asking():
                remove_files(self.fs, [f"{self.root}/{key}" for key in keys])
        except FileNotFoundError:  # S3 does not mind a key that has gone, but others stop there.
            for key in keys if len(keys) > 1 else ():
                self.remove_files([key])

    def has(self, key: str) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(self._fetch(key, 0, 1))
        return False

    def inside(self, path: str) -> "RemoteBackend":
        return RemoteBackend(f"{self.name}/{path}", self.fs, f"{self.root}/{path}")

    def _remove(self, prefix: str, wait: bool) -> None:
        self._check_token()
        with self.asking():
            remove_tree(self.fs, f"{self.root}/{prefix}")

    def children(self, prefix: str = "") -> list[str]:
        try:
            with self.asking():
                paths = self.fs.ls(f"{self.root}/{prefix}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rsplit("/", 1)[-1] for path in paths]

    def size(self, prefix: str) -> int:
        with self.asking():
            found = self.fs.find(f"{self.root}/{prefix}", detail=True)
        return sum(details["size"] for details in found.values())

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        """Whatever error the file system's library has becomes an OSError that names the store."""
        try:
            yield
        except Exception as error:
            known = FileNotFoundError, FileExistsError, PermissionError
            kind = next((each for each in known if isinstance(error, each)), ConnectionError)
            failure = kind(f"A request to {self.name} failed: {cause_of(error)}")
            failure.errno = getattr(error, "errno", None)
            raise failure from None

    def each(self, read: Callable[..., _Read], items: Iterable[Sequence[Any]]) -> Iterator[_Read]:
        """Several at once, since a request is mostly waiting."""
        with ThreadPoolExecutor(_REQUESTS, "sktdpc-read") as pool:
            started: collections.deque[Future[_Read]] = collections.deque()
            for item in items:
                activity.raise_if_stopped()
                started.append(pool.submit(read, *item))
                if len(started) == _REQUESTS:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()

    def _check_token(self) -> None:
        if self.token and (now := time.monotonic()) >= _TRUSTED_UNTIL.get(self.token, 0):
            if not self.has(f"{PARTIAL}/{self.token}"):
                raise self._ended()
            _TRUSTED_UNTIL[self.token] = now + TRUST_SECONDS

    def _withdraw(self, token: str) -> None:
        _TRUSTED_UNTIL.pop(token, None)
        with contextlib.suppress(FileNotFoundError):
            self.remove_files([f"{PARTIAL}/{token}"])

    def _outwait(self) -> None:
        time.sleep(TRUST_SECONDS)


def open_backend(path: str | os.PathLike[str], options: dict[str, Any] | None) -> Backend:
    path = os.path.expanduser(os.fspath(path))
    if is_url(path):
        return RemoteBackend(path, *filesystem(path, options))
    return LocalBackend(path)
