"""Bytes under keys: in a folder, in memory or behind fsspec. A write is whole or absent."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sktdpc_scale.errors import InputError, import_extra

Blob = bytes | memoryview
PARTIAL = "private/partial"  # Where a local file is written before it gets its name.


def is_url(path: str) -> bool:
    return "://" in path and not path.startswith("file://")


def shown(path: str) -> str:
    """A path without the credentials and signatures that a URL can carry."""
    if not is_url(path):
        return path
    return re.sub(r"\?[^/]*=.*", "", re.sub(r"(?<=://)[^/:]*:[^@]*@", "", path))


def filesystem(path: str, options: dict[str, Any] | None) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, and the path within it."""
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), os.path.abspath(path.removeprefix("file://"))
    if path.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", "S3")
    try:
        found: tuple[Any, str] = fsspec.url_to_fs(
            path, **{"use_listings_cache": False, **(options or {})}
        )
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {shown(path)}: {error}") from None
    return found


@contextlib.contextmanager
def reaching(path: str) -> Iterator[None]:
    """Turn a first contact that fails, with whatever error its library has, into bad input."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.startswith("sktdpc_scale"):
            raise
        cause = str(error).replace(path, shown(path)) or type(error).__name__
        raise InputError(f"Cannot read {shown(path)}: {cause}") from None


class Backend(ABC):
    name: str
    lasting = True  # Whether it outlives this process.

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @abstractmethod
    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        """A range of bytes, cut short at the end of the file. Raises FileNotFoundError."""

    @abstractmethod
    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        """Write the blobs end to end. A durable file also survives a power cut."""

    @abstractmethod
    def remove(self, prefix: str) -> None:
        """Delete a file or a whole folder, if it is there."""

    @abstractmethod
    def children(self, prefix: str = "") -> list[str]:
        """The names in a folder; none if it is not there."""


class LocalBackend(Backend):
    def __init__(self, path: str) -> None:
        self.name = path
        self.root = os.path.abspath(path.removeprefix("file://"))

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        # Each system call hands over the GIL, so there are as few as can be.
        handle = os.open(f"{self.root}/{key}", os.O_RDONLY)
        try:
            size = (os.fstat(handle).st_size if stop is None else stop) - start
            data = os.pread(handle, size, start)
            while len(data) < size and (
                more := os.pread(handle, size - len(data), start + len(data))
            ):
                data += more
            return data
        finally:
            os.close(handle)

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        target, partial = f"{self.root}/{key}", f"{self.root}/{PARTIAL}/{uuid.uuid4().hex}"
        try:
            with _in_folder(partial, open, partial, "wb", 1 << 20) as file:
                file.writelines(blobs)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            _in_folder(target, os.replace, partial, target)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(partial)
            raise

    def remove(self, prefix: str) -> None:
        path = f"{self.root}/{prefix}"
        if os.path.isfile(path):
            os.remove(path)
        shutil.rmtree(path, ignore_errors=True)

    def children(self, prefix: str = "") -> list[str]:
        try:
            return os.listdir(f"{self.root}/{prefix}")
        except FileNotFoundError:
            return []


def _in_folder(path: str, action: Callable[..., Any], *arguments: Any) -> Any:
    """Do something at a path, and make its folder first only if that turns out to be needed."""
    try:
        return action(*arguments)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return action(*arguments)


class TemporaryBackend(LocalBackend):
    """A folder that is deleted with the last array that reads from it. Copies do not own it."""

    lasting = False

    def __init__(self) -> None:
        super().__init__(tempfile.mkdtemp(prefix="sktdpc-"))
        self.delete = weakref.finalize(self, _delete_if_owner, self.root, os.getpid())
        _TEMPORARY.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalBackend, (self.root,)


_TEMPORARY: "weakref.WeakSet[TemporaryBackend]" = weakref.WeakSet()


def _delete_if_owner(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finalizer.
        shutil.rmtree(path, ignore_errors=True)


def delete_temporary() -> None:
    """For a process that is about to end without running its finalizers."""
    for backend in list(_TEMPORARY):
        backend.delete()


class MemoryBackend(Backend):
    name = "memory"
    lasting = False

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        if key not in self.files:
            raise FileNotFoundError(key)
        return memoryview(self.files[key])[start:stop]

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        self.files[key] = b"".join(blobs)

    def remove(self, prefix: str) -> None:
        for key in list(self.files):
            if key == prefix or key.startswith(f"{prefix}/"):
                del self.files[key]

    def children(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return list({k[len(start) :].split("/")[0] for k in self.files if k.startswith(start)})


class RemoteBackend(Backend):
    """An object store, where an upload is atomic as it is."""

    def __init__(self, url: str, options: dict[str, Any] | None) -> None:
        self.name = shown(url)
        self.fs, root = filesystem(url, options)
        self.root = root.rstrip("/")

    def read(self, key: str, start: int = 0, stop: int | None = None) -> Blob:
        try:
            data: bytes = self.fs.cat_file(f"{self.root}/{key}", start=start or None, end=stop)
        except OSError:
            # S3 refuses a range past the end of a file that was cut short.
            if stop is None or self.fs.size(f"{self.root}/{key}") > start:
                raise
            return b""
        return data

    def write(self, key: str, blobs: Sequence[Blob], durable: bool = False) -> None:
        self.fs.pipe_file(f"{self.root}/{key}", b"".join(blobs))

    def remove(self, prefix: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm(f"{self.root}/{prefix}", recursive=True)

    def children(self, prefix: str = "") -> list[str]:
        try:
            paths = self.fs.ls(f"{self.root}/{prefix}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rsplit("/", 1)[-1] for path in paths]


def open_backend(path: str, options: dict[str, Any] | None) -> Backend:
    return RemoteBackend(path, options) if is_url(path) else LocalBackend(path)
