"""Whether two paths or URLs name the same place, however each is spelled."""

import contextlib
import glob
import os
import posixpath
import re
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import is_url, local_path, options_for, system_of

_DISK = "file"


class _Place(NamedTuple):
    system: str  # One name for all the spellings of a protocol.
    path: PurePosixPath


def _place(name: str, options: dict[str, Any] | None) -> _Place:
    # In a chain such as zip://a.csv::s3://b/c.zip, the last link holds the bytes.
    name = without_secrets(name.rpartition("::")[2] if is_url(name) else name)
    if not is_url(name):
        return _Place(_DISK, PurePosixPath(os.path.realpath(local_path(name))))
    s3 = options_for("s3://", options) if name.startswith("http") and options else {}
    if endpoint := s3.get("endpoint_url") or s3.get("client_kwargs", {}).get("endpoint_url"):
        name = re.sub(f"^{re.escape(without_secrets(endpoint).rstrip('/'))}/", "s3://", name)
    protocol, _, path = name.partition("://")
    return _Place(system_of(protocol), PurePosixPath(posixpath.normpath("/" + path.lstrip("/"))))


def _identity(place: _Place) -> object:
    """On a disk, a file can have several real paths: by letter case, a mount or a hard link."""
    if place.system == _DISK and os.path.exists(place.path):
        status = os.stat(place.path)
        return status.st_dev, status.st_ino
    return place


def is_same_place(name: str, other: str, options: dict[str, Any] | None) -> bool:
    return _identity(_place(name, options)) == _identity(_place(other, options))


def _holds(outer: _Place, inner: _Place) -> bool:
    paths = inner.path, *inner.path.parents
    return _identity(outer) in (_identity(inner._replace(path=path)) for path in paths)


def would_change(target: str, other: str, options: dict[str, Any] | None) -> bool:
    """Whether a target is another place, holds it, or would be read as a part of it."""
    from fsspec.utils import glob_translate

    a, b = _place(target, options), _place(other, options)
    if _holds(a, b) or _holds(b, a):
        return True
    if a.system != b.system:
        return False
    is_pattern = glob.has_magic(str(b.path)) and _identity(b) is b
    with contextlib.suppress(ValueError):  # Reading will refuse a pattern that is none.
        if is_pattern and re.match(glob_translate(str(b.path)), str(a.path)):
            return True
    if (wanted := _identity(a)) is a or os.path.exists(b.path / "zarr.json"):
        return False
    # A folder or a pattern can reach the target through a link.
    pattern = str(b.path) if is_pattern else f"{glob.escape(str(b.path))}/**"
    found = map(PurePosixPath, glob.iglob(pattern, recursive=True))
    return any(_identity(_Place(_DISK, path)) == wanted for path in found)
