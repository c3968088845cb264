"""Paths and URLs, through fsspec."""

import contextlib
import glob
import os
import re
from collections.abc import Iterator
from typing import Any

from sktdpc_scale.errors import InputError, import_extra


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


def remove_tree(fs: Any, path: str) -> None:
    """Delete a file or a folder, if it is there. Its name is never taken as a pattern."""
    with contextlib.suppress(FileNotFoundError):
        if not glob.has_magic(path):
            fs.rm(path, recursive=True)
            return
        for name, details in sorted(
            fs.find(path, withdirs=True, detail=True).items(), reverse=True
        ):
            if details["type"] != "directory":
                fs.rm_file(name)
            else:
                with contextlib.suppress(OSError):  # An object store has no folders of its own.
                    fs.rmdir(name)
