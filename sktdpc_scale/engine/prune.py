"""Deleting what no result or named cut uses."""

import contextlib
import json
import re
import time
from typing import NamedTuple

from sktdpc_scale.errors import OutputError
from sktdpc_scale.store.backends import PARTIAL, SPOOL_MARK, SPOOLS, Backend
from sktdpc_scale.store.lock import has_died
from sktdpc_scale.store.manifest import RUN_NAME, Manifest, find_entry, read_manifest
from sktdpc_scale.store.writer import holding

_STAGE_NAME = re.compile(r"[a-z]+-[0-9a-f]{16}(-v\d+)?")
_SPOOL_SECONDS = 7 * 86_400


class Pruned(NamedTuple):
    folders: list[str]
    size: int  # In bytes.


def prune(backend: Backend, cut: str | None, dry_run: bool) -> Pruned:
    """Drop a named cut, if one is given, and an unfinished replacement, and free their files."""
    find_entry(backend, cut)
    with contextlib.nullcontext() if dry_run else holding(backend) as writer:
        find_entry(backend, cut)  # Again, now that nobody can change it.
        manifest = writer.manifest if writer else read_manifest(backend)
        assert manifest is not None
        unnamed = _unused(backend, manifest)
        changed = cut is not None or manifest.pending is not None
        if cut is not None:
            del manifest.cuts[cut]
        manifest.pending = None
        folders = _unused(backend, manifest)
        pruned = Pruned(folders, sum(map(backend.size, folders)))
        if writer:
            for folder in unnamed:  # Before any write, since the disk may be full.
                backend.remove(folder)
            if changed:
                writer.save()
            for folder in set(folders) - set(unnamed):
                backend.remove(folder)
            if not backend.is_remote and backend.size(PARTIAL):  # They were moved there to go.
                raise OutputError(f"Cannot delete some files under {backend.name}/{PARTIAL}.")
    return pruned


def _unused(backend: Backend, manifest: Manifest) -> list[str]:
    assert manifest.run is not None
    home = manifest.run.path
    runs = [name for name in backend.children() if RUN_NAME.fullmatch(name) and name != home]
    stages = {f"{home}/{name}" for name in backend.children(home) if _STAGE_NAME.fullmatch(name)}
    scratch = [
        f"{path}/private/{name}"
        for path in manifest.used
        for name in {"scratch", "passing"}.intersection(backend.children(f"{path}/private"))
    ]
    partial = [f"{PARTIAL}/{name}" for name in backend.children(PARTIAL)]
    spools = (f"{SPOOLS}/{name}" for name in backend.children(SPOOLS))
    partial += [path for path in spools if _is_abandoned(backend, path)]
    return sorted([*partial, *runs, *(stages - manifest.used), *scratch])


def _is_abandoned(backend: Backend, spool: str) -> bool:
    try:
        owner = json.loads(bytes(backend.read(f"{spool}/{SPOOL_MARK}")))
    except (FileNotFoundError, ValueError):
        return True
    return has_died(owner) or time.time() > owner["time"] + _SPOOL_SECONDS
