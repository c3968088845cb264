"""A result as plain values, for a pickle. What is in a lasting store is named, and not copied."""

import dataclasses
from typing import Any

from sktdpc_scale.errors import InputError
from sktdpc_scale.redaction import public_options, without_secrets
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.store.backends import Backend, LocalBackend, MemoryBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import FORMAT, Entry, Run, from_dict
from sktdpc_scale.store.remote import RemoteBackend
from sktdpc_scale.store.urls import patient
from sktdpc_scale.store.writer import copy_result, copy_stage
from sktdpc_scale.tiling.job import Job


def pack(job: Job, run: Run, entry: Entry) -> dict[str, Any]:
    home, memory = job["graph"].backend, MemoryBackend()
    # A temporary folder ends with this process, so its content goes into the pickle.
    carried = [name for name, folder in job.folders.items() if not folder.backend.lasting]
    if home.lasting:
        for name in carried:
            copy_stage(job[name], memory)
    else:
        copy_result(run, entry, job.folders, memory)
    return {
        "format": FORMAT,
        "run": dataclasses.asdict(run),
        "entry": dataclasses.asdict(entry),
        "store": _address(home) if home.lasting else None,
        "carried": carried,
        "files": memory.files,
    }


def unpack(content: dict[str, Any]) -> tuple[Job, Run, Entry]:
    if content["format"] > FORMAT:
        raise InputError("This result was pickled by a newer release. Upgrade sktdpc-scale.")
    memory, entry = MemoryBackend(content["files"]), from_dict(Entry, content["entry"])
    home = _backend(content["store"]) if content["store"] else memory
    homes = dict.fromkeys(entry.stages, home) | dict.fromkeys(content["carried"], memory)
    folders = {name: Folder(homes[name], path) for name, path in entry.stages.items()}
    return Job(folders), from_dict(Run, content["run"]), entry


def _address(backend: Backend) -> dict[str, Any]:
    """Where the store is. Whoever loads the pickle brings the credentials."""
    if not isinstance(backend, RemoteBackend):
        return {"name": backend.name, "root": getattr(backend, "root", None)}
    protocol, options = backend.fs.protocol, public_options(backend.fs.storage_options)
    protocol = protocol if isinstance(protocol, str) else protocol[0]
    root = without_secrets(backend.root)
    return {"name": backend.name, "root": root, "protocol": protocol, "options": options}


def _backend(address: dict[str, Any]) -> Backend:
    import fsspec

    if "protocol" in address:
        fs = fsspec.filesystem(address["protocol"], **address["options"])
    elif not (fs := earlier_formats.pickled_file_system(address)):
        backend = LocalBackend(address["root"])
        backend.name = address["name"]
        return backend
    return RemoteBackend(address["name"], patient(fs), address["root"])
