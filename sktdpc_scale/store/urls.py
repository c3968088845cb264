"""Paths and URLs, through fsspec."""

import contextlib
import glob
import inspect
import os
import re
from collections.abc import Iterator
from typing import Any

from sktdpc_scale.errors import InputError, import_extra

_S3_OPTIONS = {
    *("key", "secret", "token", "anon", "profile", "endpoint_url", "region_name", "use_ssl"),
    *("config_kwargs", "s3_additional_kwargs", "requester_pays", "version_aware"),
}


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
    if re.search(r"(^|::)s3a?://", path):
        import_extra("s3fs", "s3", "S3")
    try:
        found: tuple[Any, str] = fsspec.url_to_fs(path, **options_for(path, options))
    except (ImportError, TypeError, ValueError) as error:
        raise InputError(f"Cannot open {shown(path)}: {error}") from None
    return found


def options_for(url: str, options: dict[str, Any] | None) -> dict[str, Any]:
    """The options that a URL's file system gets. One table serves all the URLs of a run."""
    import fsspec

    protocol, options = url.rsplit("::", 1)[-1].split("://")[0], dict(options or {})
    chain = [link.split("://")[0] for link in url.split("::")]
    tables = {
        name: options.pop(name)
        for name in fsspec.available_protocols()
        if isinstance(options.get(name), dict)
    }
    kind = fsspec.get_filesystem_class(protocol)
    if protocol not in ("s3", "s3a"):
        own = inspect.signature(kind.__init__).parameters
        for_s3 = _S3_OPTIONS.intersection(options.get("client_kwargs", ()))
        options = {
            n: v
            for n, v in options.items()
            if (n in own or n not in _S3_OPTIONS) and not (for_s3 and n == "client_kwargs")
        }
    # A run must see what other processes have written. Object stores are the ones that cache.
    options = (
        ({"use_listings_cache": False} if kind.async_impl else {})
        | options
        | tables.get(protocol, {})
    )
    return (
        {name: tables.get(name, {}) for name in chain} | {protocol: options}
        if len(chain) > 1
        else options
    )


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
