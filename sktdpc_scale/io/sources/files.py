"""The files of a source. Their names and lengths are fixed when it is opened."""

import os
import posixpath
import re
from typing import IO, Any, NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.store.urls import filesystem, is_url, shown


class File(NamedTuple):
    fs: Any
    path: str
    size: int
    name: str  # For messages.

    def open(self) -> IO[bytes]:
        handle: IO[bytes] = self.fs.open(self.path, "rb")
        return handle

    def __repr__(self) -> str:
        return self.name


def natural_order(path: str) -> list[Any]:
    """part.2 comes before part.10."""
    pieces = re.split(r"(\d+)", path)
    return [[int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path]


def list_files(path: str, options: dict[str, Any] | None) -> list[File]:
    """One file, the files under a folder, or those that match a pattern."""
    fs, inner = filesystem(path, options)
    if fs.isfile(inner):
        return [File(fs, inner, fs.size(inner), shown(path))]
    if fs.isdir(inner):
        found = fs.find(inner, detail=True)
        # Writers leave files such as _SUCCESS and .crc beside the data.
        found = {
            p: i for p, i in found.items() if not re.search(r"/[._]", p[len(inner.rstrip("/")) :])
        }
    elif re.search(r"[*?\[]", inner):
        found = {p: i for p, i in fs.glob(inner, detail=True).items() if not fs.isdir(p)}
    elif not is_url(path) and os.path.exists(inner):
        raise InputError(f"{path} is a pipe or a device. Save it to a file first.")
    else:
        raise InputError(f"{shown(path)} does not exist.")
    if not found:
        raise InputError(f"{shown(path)} holds or matches no files.")
    common = len(posixpath.commonpath([posixpath.dirname(p) for p in found]))
    return [
        File(fs, p, fs.size(p), p[common:].lstrip("/")) for p in sorted(found, key=natural_order)
    ]
