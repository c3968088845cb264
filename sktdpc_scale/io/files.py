"""The files of a source. Their names and lengths are fixed when it is opened."""

import glob
import os
import posixpath
import re
import tempfile
import urllib.parse
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from fsspec.implementations.local import LocalFileSystem

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import filesystem, is_url

_WITHIN = re.compile(r"(?i)(.*?\.(?:h5|h5ad|hdf5?|he5|nc4?|loom|mat|npz|gpkg))/(.+)")


class File(NamedTuple):
    fs: Any
    path: str
    size: int
    name: str  # For messages.

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def open(self, in_order: bool = False) -> IO[bytes]:
        """A file that is read `in_order` can come from a web server that serves no ranges."""
        options = {"block_size": 0} if in_order and is_web(self.fs) else {}
        handle: IO[bytes] = self.fs.open(self.path, "rb", **options)
        return handle

    def __repr__(self) -> str:
        return self.name


def is_web(fs: Any) -> bool:
    return type(fs).__name__ == "HTTPFileSystem"


def natural_order(path: str) -> list[Any]:
    """part.2 comes before part.10."""
    pieces = re.split(r"(\d+)", path)
    return [[int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path]


def list_files(path: str, options: dict[str, Any] | None) -> tuple[list[File], str]:
    """One file, the files under a folder, or those that match a pattern; and a path within them."""
    fs, inner = filesystem(path, options)
    outer, member = inner, ""
    if not is_web(fs) and not fs.exists(inner) and (match := _WITHIN.fullmatch(inner)):
        outer, member = (inner, "") if fs.isdir(match[1]) else match.groups()
    if fs.isfile(outer):
        if (size := fs.size(outer)) is None:
            raise InputError(
                f"The server does not give the size of {without_secrets(path)}. Download it."
            )
        return [File(fs, outer, size, without_secrets(path).removesuffix(f"/{member}"))], member
    if fs.isdir(outer):
        # Writers leave files such as _SUCCESS and .crc beside the data.
        start = len(outer.rstrip("/"))
        found = [p for p in fs.find(outer) if not re.search(r"/[._]", p[start:])]
        found = [p for p in found if p.lower().endswith(".shp")] or found
    elif glob.has_magic(outer):
        found = [p for p in fs.glob(outer) if not fs.isdir(p)]
    elif not is_url(path) and os.path.exists(outer):
        raise InputError(f"{path} is a pipe or a device. Save it to a file first.")
    else:
        raise InputError(f"{without_secrets(path)} does not exist.")
    if not (found := found and _current(fs, found, without_secrets(path))):
        raise InputError(f"{without_secrets(path)} holds or matches no files.")
    names = {p: without_secrets(p) for p in sorted(found, key=natural_order)}
    common = len(posixpath.commonpath([posixpath.dirname(name) for name in names.values()]))
    common += "://" in found[0]  # `commonpath` takes one slash off a URL.
    return [File(fs, p, fs.size(p), n[common:].lstrip("/")) for p, n in names.items()], member


def _current(fs: Any, found: list[str], name: str) -> list[str]:
    """A table in a data lake keeps the files of its earlier versions beside the current ones."""
    if not found[0].endswith(".parquet"):
        return found
    for root in map(str, PurePosixPath(found[0]).parents[:-1]):
        if fs.isdir(f"{root}/_delta_log"):
            live = _delta_files(fs, root, name)
            return [path for path in found if path in live]
        iceberg = found[0].startswith(f"{root}/data/") and fs.glob(
            f"{glob.escape(root)}/metadata/*.metadata.json"
        )
        if iceberg or fs.isdir(f"{root}/.hoodie"):
            raise _unreadable(name, "an Iceberg" if iceberg else "a Hudi")
    return found


def _delta_files(fs: Any, root: str, name: str) -> set[str]:
    deltalake = import_extra("deltalake", "delta", "A Delta Lake table")
    with tempfile.TemporaryDirectory() as copy:  # Of the log, which may be on any file system.
        fs.get(f"{glob.escape(root)}/_delta_log/", f"{copy}/_delta_log/", recursive=True)
        try:
            table = deltalake.DeltaTable(copy)
            files = table.get_add_actions()["path"].to_pylist()
            has_deleted_rows = table.deletion_vectors().read_all().num_rows
        except Exception:
            raise _unreadable(name, "a Delta Lake") from None
    paths = {f"{root}/{urllib.parse.unquote(path)}" for path in files}
    if has_deleted_rows or not all(map(fs.isfile, paths)):
        raise _unreadable(name, "a Delta Lake")
    return paths


def _unreadable(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is part of {kind} table, whose files hold rows that have been removed. Export "
        "the current rows to Parquet, or pass them as a data frame."
    )
