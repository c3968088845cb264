"""Classes that pickles of format 1 name, by the modules that they were in."""

import functools
import importlib
import sys
import types
from typing import Any

_MOVED = {
    "stages.job": ("tiles.job", "Job"),
    "storage": ("", ""),
    "storage.backends": ("store.backends", "LocalBackend MemoryBackend RemoteBackend"),
    "storage.folder": ("store.folder", "Folder"),
    "storage.store": ("store.manifest", "Entry Run"),
}


def _find(old: str, name: str) -> Any:
    new, names = _MOVED[old]
    if name not in names.split():
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{new}"), name)


def register() -> None:
    """Stand-ins that import nothing until a pickle asks them for a class."""
    for old in _MOVED:
        module = sys.modules[f"{__package__}.{old}"] = types.ModuleType(f"{__package__}.{old}")
        vars(module).update(__path__=[], __getattr__=functools.partial(_find, old))
