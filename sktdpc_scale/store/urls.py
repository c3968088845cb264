"""Paths and URLs, through fsspec."""

import contextlib
import glob
import inspect
import os
import re
from collections.abc import Iterator
from typing import Any

from sktdpc_scale.errors import InputError, UnreadableError, import_extra
from sktdpc_scale.redaction import cause_of, note_secrets, without_secrets

_LOCAL = re.compile(r"^(file|local)://")
_S3_OPTIONS = {
    *("key", "secret", "token", "anon", "profile", "endpoint_url", "region_name", "use_ssl"),
    *("config_kwargs", "s3_additional_kwargs", "requester_pays", "version_aware"),
}


def is_url(path: str) -> bool:
    return "://" in path and not _LOCAL.match(path)


def local_path(path: str) -> str:
    """From the root, for a path that is no URL of another file system."""
    return os.path.abspath(os.path.expanduser(_LOCAL.sub("", path)))


def recorded(path: str) -> str:
    """As a store keeps it: from the root, and with no secret."""
    return without_secrets(path) if is_url(path) else local_path(path)


def filesystem(path: str, options: dict[str, Any] | None) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, and the path within it."""
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), local_path(path)
    note_secrets(path, options or {})
    if re.search(r"(^|::)s3a?://", path):
        import_extra("s3fs", "s3", "S3")
    try:
        fs, inner = fsspec.url_to_fs(path, **options_for(path, options))
    except Exception as error:  # Some file systems connect at once.
        raise InputError(f"Cannot open {without_secrets(path)}: {cause_of(error)}") from None
    return patient(fs), inner


def patient(fs: Any, **more: Any) -> Any:
    """Our own file system in place of s3fs. The others try again by themselves."""
    if not type(fs).__name__.endswith(("S3FileSystem", "PatientS3")):
        return fs
    from sktdpc_scale.store.s3 import PatientS3

    return PatientS3(**fs.storage_options | more)


def system_of(protocol: str) -> str:
    """One name for all the spellings of a protocol, such as s3 and s3a."""
    from fsspec.registry import known_implementations

    return str(known_implementations.get(protocol, {}).get("class", protocol))


def options_for(url: str, options: dict[str, Any] | None) -> dict[str, Any]:
    """The options that a URL's file system gets. One table serves all the URLs of a run."""
    import fsspec

    protocol, options = url.rsplit("::", 1)[-1].split("://")[0], dict(options or {})
    chain = [link.split("://")[0] for link in url.split("::")]
    named = [name for name in fsspec.available_protocols() if isinstance(options.get(name), dict)]
    tables = {system_of(name): options.pop(name) for name in named}
    is_s3 = protocol in ("s3", "s3a")
    kind = None if is_s3 else fsspec.get_filesystem_class(protocol)
    if kind:
        own = {
            name for each in kind.__mro__ for name in inspect.signature(each.__init__).parameters
        }
        own -= {"token"} if {"key", "secret"} <= options.keys() else set()  # Then it is S3's.
        for_s3 = _S3_OPTIONS.intersection(options.get("client_kwargs", ()))
        foreign = _S3_OPTIONS.difference(own) | ({"client_kwargs"} if for_s3 else set())
        options = {name: value for name, value in options.items() if name not in foreign}
    # A run must see what other processes have written. Object stores are the ones that cache.
    fresh = {"use_listings_cache": False} if not kind or kind.async_impl else {}
    options = fresh | options | tables.get(system_of(protocol), {})
    chained = {name: tables.get(system_of(name), {}) for name in chain} | {protocol: options}
    return chained if len(chain) > 1 else options


@contextlib.contextmanager
def reaching(path: str) -> Iterator[None]:
    """Turn a first contact that fails, with whatever error its library has, into bad input."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.startswith("sktdpc_scale"):
            raise
        raise UnreadableError(f"Cannot read {without_secrets(path)}: {cause_of(error)}") from None


def remove_tree(fs: Any, path: str) -> None:
    """Delete a file or a folder, if it is there. Its name is never taken as a pattern."""
    with contextlib.suppress(FileNotFoundError):
        if fs.async_impl:  # An object store has no folders, though some keep a mark for each.
            remove_files(fs, fs.find(path, withdirs=True))
            return
        remove_files(fs, fs.find(path))
        for name in sorted(fs.find(path, withdirs=True), reverse=True):
            with contextlib.suppress(OSError):
                fs.rmdir(name)


def remove_files(fs: Any, paths: list[str]) -> None:
    for path in filter(glob.has_magic, paths):
        fs.rm_file(path)
    if plain := [path for path in paths if not glob.has_magic(path)]:
        fs.rm(plain)
