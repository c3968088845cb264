"""The files of a source. Their names and lengths are fixed when it is opened."""

import contextlib
import contextvars
import functools
import glob
import itertools
import os
import posixpath
import re
import urllib.parse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NamedTuple, TypeVar

from fsspec.implementations.local import LocalFileSystem

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import lakes
from sktdpc_scale.io.source import Each
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import filesystem, is_url

_FOLDER_MARK = re.compile(r"(/|_\$folder\$)$")  # Empty objects that stand for folders on S3.
_READ_AHEAD = 1 << 17  # Tasks read parts of a file, and s3fs would fetch 50 MB more for each.
_AT_ONCE = 16
_RUNS_CALLS = contextvars.ContextVar[Each | None]("each", default=None)
_Found = TypeVar("_Found")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_WITHIN = re.compile(
    r"(?i)(.*?\.(?:h5|h5ad|hdf5?|he5|nc4?|loom|mat|npz|gpkg|gpx|xlsx|xlsm|fits?|zip))/(.+)"
)


class File(NamedTuple):
    fs: Any
    path: str
    size: int
    name: str  # For messages.
    is_listed: bool = False  # Whether a folder or a pattern led to it.
    logged: lakes.Logged | None = None  # If it belongs to a Delta table.

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def open(self, in_order: bool = False) -> IO[bytes]:
        """A file that is read `in_order` can come from a web server that serves no ranges."""
        options = {"block_size": 0 if in_order and is_web(self.fs) else _READ_AHEAD}
        handle: IO[bytes] = self.fs.open(self.path, "rb", **options)
        return handle

    def __repr__(self) -> str:
        return self.name


@contextlib.contextmanager
def opening_by(each: Each | None) -> Iterator[None]:
    """What runs the calls of `of_each` for files at a URL."""
    before = _RUNS_CALLS.set(each)
    try:
        yield
    finally:
        _RUNS_CALLS.reset(before)


def of_each(look: Callable[[File], _Found], files: list[File]) -> list[_Found]:
    """For a first look at many files, each of which takes a request or two."""
    starts, each = range(0, len(files), _AT_ONCE), _RUNS_CALLS.get()
    calls: list[Any] = [
        functools.partial(_at_once, look, files[at : at + _AT_ONCE]) for at in starts
    ]
    by_tasks = each and len(calls) > 1 and not files[0].is_local
    return list(
        itertools.chain(*(each(calls) if each and by_tasks else (call() for call in calls)))
    )


def _at_once(look: Callable[[File], _Found], files: list[File]) -> list[_Found]:
    if len(files) == 1:
        return [look(files[0])]
    with ThreadPoolExecutor(len(files)) as pool:
        return list(pool.map(look, files))


def folder_values(file: File) -> dict[str, str | None]:
    """The columns that the key=value folders above a file stand for."""
    above = without_secrets(file.path).split("/")[:-1]
    folders = [part.split("=", 1) for part in above if "=" in part]
    return {
        key: None if value == _NULL_KEY else urllib.parse.unquote(value) for key, value in folders
    }


def is_web(fs: Any) -> bool:
    return type(fs).__name__ == "HTTPFileSystem"


def natural_order(path: str) -> list[Any]:
    """part.2 comes before part.10."""
    pieces = re.split(r"(\d+)", path)
    return [[int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path]


def _size(listed: dict[str, Any]) -> int | None:
    """Of a plain file, if its listing has it."""
    return listed.get("size") if listed.get("type") == "file" and not listed.get("islink") else None


def list_files(path: str, options: dict[str, Any] | None) -> tuple[list[File], str]:
    """One file, the files under a folder, or those that match a pattern; and a path within them."""
    fs, inner = filesystem(path, options)
    outer, member = inner, ""
    if not is_web(fs) and not fs.exists(inner) and (match := _WITHIN.fullmatch(inner)):
        outer, member = (inner, "") if fs.isdir(match[1]) else match.groups()
    if fs.isfile(outer) and (fs.size(outer) != 0 or not fs.isdir(f"{outer}/")):
        if (size := fs.size(outer)) is None:
            raise InputError(
                f"The server does not give the size of {without_secrets(path)}. Download it."
            )
        return [File(fs, outer, size, without_secrets(path).removesuffix(f"/{member}"))], member
    if fs.isdir(outer):
        # Writers leave files such as _SUCCESS and .crc beside the data.
        start = len(outer.rstrip("/"))
        details = fs.find(outer, detail=True)
        found = [p for p in details if not re.search(r"/(\.|_(?![^/]*=.*/))", p[start:])]
        found = [p for p in found if p.lower().endswith(".shp")] or found
    elif glob.has_magic(outer):
        details = fs.glob(outer, detail=True)
        found = [p for p in details if _size(details[p]) or not fs.isdir(p)]
    elif not is_url(path) and os.path.exists(outer):
        raise InputError(f"{path} is a pipe or a device. Save it to a file first.")
    else:
        raise InputError(f"{without_secrets(path)} does not exist.")
    found = [p for p in found if not _FOLDER_MARK.search(p)]
    if not (logged := lakes.current(fs, found, without_secrets(path))):
        raise InputError(f"{without_secrets(path)} holds or matches no files.")
    names = {p: without_secrets(p) for p in sorted(logged, key=natural_order)}
    common = len(posixpath.commonpath([posixpath.dirname(name) for name in names.values()]))
    common += "://" in found[0]  # `commonpath` takes one slash off a URL.
    sizes = {p: _size(details.get(p, {})) or fs.size(p) for p in names}
    files = [File(fs, p, sizes[p], n[common:].lstrip("/"), True) for p, n in names.items()]
    folders = {posixpath.dirname(file.path) for file in files}
    files = [file for file in files if file.size or file.path not in folders]
    return [file._replace(logged=logged[file.path]) for file in files], member
