"""What a stage has done: a marker after each task, and a seal after the last one.

Nothing counts as done because its files exist. It is done when its marker, written after its
data, names files that all pass their checksums.
"""

import contextlib
import json
import re
import threading
import time
import uuid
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


_PATIENCE = 50  # The pause after saving markers, as a multiple of the time that it took.
_REQUEST_SECONDS, _FILE_SECONDS = 0.03, 0.005


class Seal(NamedTuple):
    summary: Record
    tasks: dict[str, Record]  # The marker of each task that wrote kept files.
    files: list[str]  # Every kept file.
    metadata: dict[str, Any]  # The content of each zarr.json.


class Markers:
    """The driver's record of a stage's finished tasks: the result of each, and its files.

    They are saved in batches, as often as takes a small share of the time.
    """

    def __init__(self, folder: Folder) -> None:
        self._scratch, self._lock = folder.scratch, threading.Lock()
        self._unsaved: dict[str, Record] = {}
        usual = _REQUEST_SECONDS if folder.backend.is_remote else _FILE_SECONDS
        self._due = time.monotonic() + _PATIENCE * usual

    def of_earlier_runs(self) -> dict[str, Record]:
        def saved(name: str) -> Record:
            with contextlib.suppress(DamagedStoreError):
                return self._scratch.get(f"{_DONE}/{name}")
            return {}

        backend = self._scratch.backend
        names = backend.children(self._scratch.record_key(_DONE)) if backend.lasting else []
        batches = backend.each(saved, zip(names, strict=True))
        return {task: marker for batch in batches for task, marker in batch.items()}

    def note(self, task: str, marker: Record) -> None:
        backend, path = self._scratch.backend, self._scratch.path
        scratch = (key for key in marker["files"] if key.startswith(path))
        if backend.lasting and not (backend.held and any(map(backend.held.get, scratch))):
            with self._lock:
                self._unsaved[task] = marker
            if time.monotonic() >= self._due:
                self.save()

    def save(self) -> None:
        with self._lock:
            batch, self._unsaved, started = self._unsaved, {}, time.monotonic()
            if batch:
                self._scratch.put_out(f"{_DONE}/{uuid.uuid4().hex}", batch)
                self._due = started + _PATIENCE * min(
                    _REQUEST_SECONDS * 4, time.monotonic() - started
                )


def attempt(backend: Backend, marker: Record | None, work: Callable[[], Any]) -> Record:
    """Do a task unless its marker holds, and return its marker."""
    if marker and not faults(backend, marker["files"]):
        return marker
    with activity.journal() as files:
        result = json.loads(json.dumps(work()))  # The same types, fresh or resumed.
    return {"result": result, "files": files}


def faults(backend: Backend, keys: Iterable[str]) -> list[str]:
    return [found for key in keys if (found := fault(backend, key))]


def _has(backend: Backend, key: str, content: Any) -> bool:
    try:
        return bool(json.loads(bytes(backend.read(key))) == content)
    except (FileNotFoundError, ValueError):
        return False


def metadata_faults(backend: Backend, seal: Seal) -> list[str]:
    wrong = (key for key, content in seal.metadata.items() if not _has(backend, key, content))
    return [f"{backend.name}: {key} is missing or changed." for key in wrong]


def write_metadata(backend: Backend, metadata: dict[str, Any]) -> None:
    """A disk takes much longer to replace a file than to read it."""
    new = (each for each in metadata.items() if backend.is_remote or not _has(backend, *each))
    list(backend.each(backend.write, ((key, [json.dumps(own).encode()]) for key, own in new)))


def write_seal(
    folder: Folder, summary: Mapping[str, Any], tasks: dict[str, Record], files: list[str]
) -> None:
    """Describe the stage's arrays to Zarr, and mark the stage done."""
    brief = folder.scratch.path, folder.passing.path
    files = sorted({key for key in files if not key.startswith(brief)})
    last_parts: dict[str, tuple[int, str]] = {}
    for key in files:
        if match := re.fullmatch(r"(.*)/c/(\d+)(/0)?", key):
            last_parts[match[1]] = max(last_parts.get(match[1], (0, "")), (int(match[2]), key))
    metadata = group_metadata(folder.path) | {f"{folder.path.split('/')[0]}/zarr.json": GROUP}
    if "/private/" in folder.path:  # Zarr does not look there.
        last_parts, metadata = {}, {}
    packs = folder.backend.each(
        Pack, ((folder.backend, key, False) for _, key in last_parts.values())
    )
    for (path, (part, _)), pack in zip(last_parts.items(), packs, strict=True):
        length, *rest = pack.note["shape"]
        metadata[f"{path}/zarr.json"] = _array(
            pack.note, [part * pack.note["slot"] + length, *rest]
        )
    write_metadata(folder.backend, metadata)
    lasting = set(files)
    kept = {name: each for name, each in tasks.items() if not lasting.isdisjoint(each["files"])}
    folder.put("seal", dict(summary), {"tasks": kept, "files": files, "metadata": metadata})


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
