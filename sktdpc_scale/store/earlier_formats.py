"""All that serves the stores and pickles of earlier formats. docs/store-format.md lists them.

The package imports this module at once, for `register`, so it must not load any large library.
"""

import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

from sktdpc_scale.redaction import without_secrets

Record = dict[str, Any]

# Manifests and records


def without_old_secrets(content: Record) -> Record:
    """Up to format 3, the names in an entry of the manifest could hold a password or a token."""
    if "source" in content and "chain" not in content:
        source = dict(content["source"])
        source |= {key: without_secrets(source[key]) for key in ("name", "path") if source.get(key)}
        return content | {"source": source | {"files": [*map(without_secrets, source["files"])]}}
    return content


def with_rule_named(content: Record) -> Record:
    """Before 0.3.0, a count with no other rule meant the highest gammas."""
    settings = content.get("settings", {})
    if settings.get("n_clusters") and settings["center_rule"] == "auto":
        return content | {"settings": settings | {"center_rule": "gamma"}}
    return content


def has_floors(background_path: str) -> bool:
    """Before format 4 the floors of the noise were not kept."""
    return version_of(background_path) > 1


def filled(record: Record, name: str, compute: Callable[[], Any]) -> Any:
    """Format 1 lacks the `rows` of a halo, and formats 1 and 2 the `delta` of fallback points."""
    return record[name] if name in record else compute()


def version_of(path: str) -> int:
    """Of the stage in a folder. Format 1 gave none in the name."""
    _, _, *suffix = path.rsplit("/", 1)[-1].split("-")
    return int(suffix[0][1:]) if suffix else 1


# Pickles

_MOVED = {  # The classes that pickles of format 1 name: by their old modules, where they are now.
    "stages.job": {"Job": "tiling.job"},
    "storage": {},
    "storage.backends": {
        "LocalBackend": "store.backends",
        "MemoryBackend": "store.backends",
        "RemoteBackend": "store.remote",
    },
    "storage.folder": {"Folder": "store.folder"},
    "storage.store": {"Entry": "store.manifest", "Run": "store.manifest"},
}


def _find(old: str, name: str) -> Any:
    if not (new := _MOVED[old].get(name)):
        raise AttributeError(name)
    module = importlib.import_module(f"sktdpc_scale.{new}")
    if new != "store.manifest":
        return getattr(module, name)

    def restore(self: Any, state: Record) -> None:
        current = module.from_dict(getattr(module, name), state)
        self.__class__, self.__dict__ = type(current), vars(current)

    return type(name, (), {"__setstate__": restore})


def register() -> None:
    """Stand-ins for those modules, which import nothing until a pickle asks them for a class."""
    for old in _MOVED:
        module = sys.modules[f"sktdpc_scale.{old}"] = types.ModuleType(f"sktdpc_scale.{old}")
        vars(module).update(__path__=[], __getattr__=functools.partial(_find, old))


def pickled_file_system(address: Record) -> Any:
    """Up to format 3, the pickle of a result on S3 held the file system itself."""
    return address.get("fs")


def estimator_state(state: Record, defaults: Record) -> Record:
    """With the parameters and attributes that came later."""
    if "result_" in state and "probabilities_" not in state:
        state["probabilities_"] = state["result_"].strength.compute(scheduler="synchronous")
    return defaults | state
