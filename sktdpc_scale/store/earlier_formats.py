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


def upgraded(kind: str, content: Record) -> Record:
    """A `Run` or an `Entry` of a manifest, with the keys of the current format."""
    if kind == "Run" and "format" not in content:
        return content | {"format": 3 if content.get("lean") else 1 + bool(content.get("one_copy"))}
    if kind == "Entry" and "chain" not in content:  # Some names held a password or a token.
        source = dict(content["source"])
        source |= {key: without_secrets(source[key]) for key in ("name", "path") if source.get(key)}
        return content | {"source": source | {"files": [*map(without_secrets, source["files"])]}}
    return content


def standing_choice(entry: Any, metric: str, columns: Any) -> Record | None:
    """The source of a result from before metric="auto", if a command goes on with its choice."""
    if entry is None or not entry.source.get("as_before", True):
        return None
    taken, named = entry.settings["metric"], entry.settings.get("columns")
    is_same = taken == {"auto": "euclidean"}.get(metric, metric) != "haversine"
    return dict(entry.source) if is_same and list(named or ()) == list(columns or ()) else None


def keeps_all_values(run: Any, is_wide: bool) -> bool:
    """Whether ingest keeps its copy of the values even though the tiles hold them too."""
    return bool(run.format < (2 if is_wide else 3))


def may_have_older_layouts(run: Any) -> bool:
    return bool(run.format < 3)


def has_fixed_probes(run: Any) -> bool:
    """Before format 4 the default was 16, and a rerun finds its graph under that."""
    return bool(run.format < 4)


def has_unbounded_blocks(run: Any, ingest_path: str) -> bool:
    """Format 1 put no bound on the kept columns of a block."""
    return ingest_path not in run.blocks


def has_floors(background_path: str) -> bool:
    """Before format 4 the floors of the noise were not kept."""
    return version_of(background_path) > 1


def filled(record: Record, name: str, compute: Callable[[], Any]) -> Any:
    """Format 1 lacks the `rows` of a halo, and formats 1 and 2 the `delta` of fallback points."""
    return record[name] if name in record else compute()


# Folder names. A run that was begun before format 4 goes on naming its folders as it did, so that
# it finds them again. In a key, a name stands for a stage's path, a setting or a fact about the
# input, and a set for a table of them.
_RULE = ["sensitivity", "n_clusters", "rho_min", "delta_min"]
_KEYS_OF_FORMAT_1: Record = {
    "ingest": ["used", "weighed_by", "kept", {"columns", "weights", "keep", "missing"}],
    "transform": ["points_digest", "n_columns", ["metric", "period", "scale", "pca"]],
    "tile": ["transform", "tile_size"],
    "graph": ["tile", "n_neighbors"],
    "parents": "graph",
    "basins": "graph",
    "export": "graph",
    "centers": ["graph", ["rule", *_RULE]],
    "labels": ["centers", {*_RULE, "center_rule", "min_cluster_size", "noise", "max_distance"}],
}


def version_of(path: str) -> int:
    """Of the stage in a folder. Format 1 gave none in the name."""
    _, _, *suffix = path.rsplit("/", 1)[-1].split("-")
    return int(suffix[0][1:]) if suffix else 1


def folder_path(
    run: Any,
    basis: Any,
    settings: Record,
    path_for: Callable[[Any], str],
    factors_in: Callable[[str], list[float] | None],
) -> str | None:
    """Of a stage with a `fingerprints.Basis`. None where it takes the name of the current format.

    `settings` has all of them and the `rule`, and `path_for` turns a key into a path.
    """
    if run.format >= 4 or basis.stage == "ids" or settings["by"] or "by" in basis.facts:
        return None
    values, covered = settings | basis.stages | basis.facts, set()

    def key_of(template: Any) -> Any:
        if isinstance(template, str):
            covered.update([template, "center_rule"] if template == "rule" else [template])
            return values[template]
        if isinstance(template, set):
            return {each: key_of(each) for each in template}
        return [key_of(each) for each in template]

    key = key_of(_KEYS_OF_FORMAT_1.get(basis.stage, []))
    is_new = basis.stage not in _KEYS_OF_FORMAT_1
    # Format 1's key implies the stages that it could have built. Anything else is added by name.
    newer = {n: p for n, p in basis.stages.items() if is_new or p.rsplit("-", 1)[-1][0] == "v"}
    if basis.facts.get("blocks", (1, run.block_rows)) != (1, run.block_rows):
        newer["ingest"] = basis.facts["blocks"]
    newer |= {name: basis.facts[name] for name in ("passing", "row_index") if basis.facts.get(name)}
    newer |= {"kept": basis.facts["kept"]} if basis.stage == "summaries" else {}
    added = {name: value for name, value in basis.settings.items() if name not in covered}
    path = path_for(key)
    if basis.version > 1 or newer or added or is_new:
        path = f"{path_for([key, basis.version, newer, added])}-v{basis.version}"
    # The key gave factors by name alone, and names can trade places.
    is_other = basis.facts.get("factors") and factors_in(path) != basis.facts["factors"]
    return None if is_other else path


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
