"""What a stage has done: a marker after each task, and a seal after the last one.

Nothing counts as done because its files exist. It is done when its marker, written after its
data, names files that all pass their checksums.
"""

import contextlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale import __version__
from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.store import activity
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import BLOSC_LEVEL, Folder, Record, is_compressed
from sktdpc_scale.store.packs import Pack, fault

GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}
_PRIVATE = {"dtype": "uint8", "slot": 1, "chunk": 1}
_DONE = f"done-{__version__}"  # Another release's tasks may have left other scratch data.


class Seal(NamedTuple):
    summary: Record
    tasks: dict[str, Record]  # The marker of each task that wrote kept files.
    files: list[str]  # Every kept file.
    metadata: dict[str, Any]  # The content of each zarr.json.


def marked_tasks(folder: Folder) -> set[str]:
    return set(folder.backend.children(folder.scratch.record_key(_DONE)))


def attempt(
    folder: Folder, task: str, marker: Record | None, is_marked: bool, work: Callable[[], Any]
) -> Record:
    """Do a task unless it is done, and return its marker: its result and the files it wrote."""
    if is_marked and not marker:
        with contextlib.suppress(DamagedStoreError):
            marker = folder.scratch.get(f"{_DONE}/{task}")
    if marker and not faults(folder.backend, marker["files"]):
        return marker
    with activity.journal() as files:
        result = json.loads(json.dumps(work()))  # The same types, fresh or resumed.
    marker = {"result": result, "files": files}
    held = folder.backend.held
    if not any(held and key.startswith(folder.scratch.path) and held.get(key) for key in files):
        folder.scratch.put_out(f"{_DONE}/{task}", marker)
    return marker


def faults(backend: Backend, keys: Iterable[str]) -> list[str]:
    return [found for key in keys if (found := fault(backend, key))]


def metadata_faults(backend: Backend, seal: Seal) -> list[str]:
    found = []
    for key, content in seal.metadata.items():
        try:
            if json.loads(bytes(backend.read(key))) == content:
                continue
        except (FileNotFoundError, ValueError):
            pass
        found.append(f"{backend.name}: {key} is missing or changed.")
    return found


def write_metadata(backend: Backend, metadata: dict[str, Any]) -> None:
    for key, content in metadata.items():
        backend.write(key, [json.dumps(content).encode()])


def write_seal(
    folder: Folder, summary: Mapping[str, Any], tasks: dict[str, Record], files: list[str]
) -> None:
    """Describe the stage's arrays to Zarr, mark the stage done, and delete its scratch data."""
    files = sorted({key for key in files if not key.startswith(folder.scratch.path)})
    last_parts: dict[str, tuple[int, str]] = {}
    for key in files:
        if match := re.fullmatch(r"(.*)/c/(\d+)(/0)?", key):
            last_parts[match[1]] = max(last_parts.get(match[1], (0, "")), (int(match[2]), key))
    metadata = group_metadata(folder.path) | {f"{folder.path.split('/')[0]}/zarr.json": GROUP}
    for path, (part, key) in last_parts.items():
        note = Pack(folder.backend, key, whole=False).note
        length, *rest = note["shape"]
        shape = [part * note["slot"] + length, *rest]
        metadata[f"{path}/zarr.json"] = _array(note, shape)
    write_metadata(folder.backend, metadata)
    lasting = set(files)
    kept = {name: each for name, each in tasks.items() if not lasting.isdisjoint(each["files"])}
    folder.put("seal", dict(summary), {"tasks": kept, "files": files, "metadata": metadata})
    folder.backend.remove(folder.scratch.path, wait=False)


def is_sealed(backend: Backend, path: str) -> bool:
    return "seal" in backend.children(f"{path}/private")


def read_summary(folder: Folder) -> Record:
    return folder.get("seal")


def read_seal(folder: Folder) -> Seal:
    return Seal(read_summary(folder), **folder.get("seal", 1))


def group_metadata(path: str) -> dict[str, Any]:
    """A group, with `private` declared an empty array so that Zarr does not look inside it."""
    start = f"{path}/" if path else ""
    return {f"{start}private/zarr.json": _array(_PRIVATE, [0]), f"{start}zarr.json": GROUP}


def _array(note: Record, shape: list[int]) -> dict[str, Any]:
    dtype, slot, chunk = note["dtype"], note["slot"], note["chunk"]
    plain = {"name": "bytes", "configuration": {"endian": "little"}}
    checksum = {"name": "crc32c"}
    blosc = {"cname": "lz4", "clevel": BLOSC_LEVEL, "shuffle": "shuffle", "blocksize": 0}
    blosc["typesize"] = np.dtype(dtype).itemsize
    squeeze = [{"name": "blosc", "configuration": blosc}] if is_compressed(note) else []
    sharding = {
        "chunk_shape": [chunk, *shape[1:]],
        "codecs": [plain, *squeeze, checksum],
        "index_codecs": [plain, checksum],
        "index_location": "start",
    }
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [slot, *shape[1:]]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": 0,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": {},
    }
