"""Where outputs go. Each appears whole or not at all, and touches no other file."""

import contextlib
import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import PurePath, PurePosixPath
from typing import Any

from sktdpc_scale.errors import InputError
from sktdpc_scale.store.urls import filesystem, is_url, remove_tree, shown
from sktdpc_scale.store.workspace import Workspace

MARK = "sktdpc_labels"  # An attribute of a Zarr array that we wrote, and so may replace.


def suffix(path: str) -> str:
    return os.path.splitext(path.rstrip("/" + os.sep))[1].lower()


def check_target(
    path: str, formats: tuple[str, ...], options: dict[str, Any] | None, spared: Iterable[Any] = ()
) -> None:
    """Refuse, before the work is done, a path that cannot be written or must not be."""
    if suffix(path) not in formats:
        raise InputError(
            f"Cannot tell the format of {shown(path)}. End it in {', '.join(formats)}."
        )
    fs, inner = filesystem(path, options)
    check_apart(path, spared, options)
    if not is_url(path) and not os.access(os.path.dirname(inner), os.W_OK):
        raise InputError(f"Cannot write {path}: its folder does not exist or is read-only.")
    if suffix(path) != ".zarr":
        if fs.isdir(inner):
            raise InputError(f"Cannot write {shown(path)}: it is a folder.")
    elif fs.exists(inner) and fs.ls(inner):
        metadata = f"{inner}/zarr.json"
        if not fs.isfile(metadata) or MARK.encode() not in fs.cat_file(metadata):
            raise InputError(
                f"{shown(path)} exists and is not an array of our labels. It was left as it is."
            )


def check_apart(path: str, spared: Iterable[Any], options: dict[str, Any] | None) -> None:
    for other in (os.fsdecode(each) for each in spared if isinstance(each, str | os.PathLike)):
        if _overlap(path, os.path.expanduser(other), options):
            raise InputError(
                f"Writing {shown(path)} would change {shown(other)}. Choose another path."
            )


def _place(path: str, options: dict[str, Any] | None) -> PurePath:
    if is_url(path):
        return PurePosixPath(path)
    return PurePath(os.path.realpath(filesystem(path, options)[1]))


def is_same_place(path: str, other: str, options: dict[str, Any] | None) -> bool:
    return _place(path, options) == _place(other, options)


def _overlap(target: str, other: str, options: dict[str, Any] | None) -> bool:
    """Whether a target is another path, holds it, or would be read as a part of it."""
    a, b = _place(target, options), _place(other, options)
    is_pattern = glob.has_magic(str(b)) and not os.path.exists(b)
    return a.is_relative_to(b) or b.is_relative_to(a) or (is_pattern and a.match(str(b)))


@contextlib.contextmanager
def whole(path: str, options: dict[str, Any] | None = None) -> Iterator[str]:
    """A local path to write a file or folder at. It takes the place of `path` on success."""
    fs, inner = filesystem(path, options)
    beside = os.path.dirname(inner), f".{os.path.basename(inner)[:100]}.", ".partial"
    workspace = Workspace() if is_url(path) else Workspace(*beside)
    partial = os.path.join(workspace.path, "new")
    try:
        yield partial
        if is_url(path):
            _upload(fs, partial, inner)
        else:
            if os.path.isdir(inner):
                os.rename(inner, os.path.join(workspace.path, "old"))
            elif os.path.isfile(partial):
                with open(partial, "rb+") as file:
                    os.fsync(file.fileno())
            os.replace(partial, inner)
    finally:
        workspace.delete()


def _upload(fs: Any, local: str, remote: str) -> None:
    if os.path.isfile(local):
        fs.put_file(local, remote)
        return
    # Without its zarr.json an array cannot be opened, so that goes first and comes back last.
    remove_tree(fs, f"{remote}/zarr.json")
    remove_tree(fs, remote)
    for name in os.listdir(f"{local}/c"):
        fs.put_file(f"{local}/c/{name}", f"{remote}/c/{name}")
    fs.put_file(f"{local}/zarr.json", f"{remote}/zarr.json")
