"""Changing a store, under its lock."""

import contextlib
import json
from collections.abc import Callable, Iterator

from sktdpc_scale.errors import InputError
from sktdpc_scale.store import ledger, lock
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import RUN_NAME, Entry, Manifest, Run, read_manifest
from sktdpc_scale.store.packs import Pack


class Writer:
    """A store whose lock is held."""

    def __init__(self, backend: Backend, check_lock: Callable[[], None]) -> None:
        self.backend = backend
        self.manifest = read_manifest(backend) or Manifest()
        self._check_lock = check_lock

    def save(self) -> None:
        self.switch(self.manifest)
        self.tidy()

    def switch(self, manifest: Manifest) -> None:
        """Write a manifest, which is the one step that changes what readers see."""
        self._check_lock()
        manifest.next_id = max(manifest.next_id, self.manifest.next_id)
        root = {**ledger.GROUP, "attributes": {"sktdpc": manifest.content()}}
        self.backend.write("zarr.json", [json.dumps(root, indent=1).encode()], durable=True)
        self.manifest = manifest

    def tidy(self) -> None:
        """Delete the runs that the manifest no longer names."""
        private = ledger.group_metadata("")
        del private["zarr.json"]
        ledger.write_metadata(self.backend, private)
        named = {run.path for run in (self.manifest.run, self.manifest.pending) if run}
        for name in self.backend.children():
            if RUN_NAME.fullmatch(name) and name not in named:
                self.backend.remove(name)


@contextlib.contextmanager
def holding(backend: Backend, token: bool = False) -> Iterator[Writer]:
    """Take the lock. Without a token that needs no free disk, and no task may write."""
    read_manifest(backend)  # Refuse a foreign folder before a lock is put in it.
    with contextlib.ExitStack() as stack:
        try:
            check_lock = stack.enter_context(lock.locked(backend))
            backend = stack.enter_context(backend.with_token()) if token else backend
        except OSError as error:
            cause = error.strerror or str(error).rstrip(".")
            raise InputError(f"Cannot write to the store {backend.name}: {cause}.") from None
        yield Writer(backend, check_lock)


def writing(backend: Backend) -> contextlib.AbstractContextManager[Writer]:
    return holding(backend, token=True)


def copy_result(run: Run, entry: Entry, folders: dict[str, Folder], target: Backend) -> None:
    """Make `target` a store that holds one result. Every file is checked on its way."""
    with writing(target) as writer:
        pending = writer.manifest.pending
        if writer.manifest.result or (pending and pending.path != run.path):
            raise InputError(f"{target.name} already holds a run. Save to a new folder.")
        writer.manifest = Manifest(pending=run)
        writer.save()
        for folder in folders.values():
            copy_stage(folder, writer.backend)
        home = read_manifest(folders["graph"].backend) if "ids" in folders else None
        writer.switch(Manifest(run, entry, next_id=home.next_id if home else 0))


def copy_stage(folder: Folder, target: Backend) -> None:
    seal = ledger.read_seal(folder)
    for key in [*seal.files, folder.record_key("seal")]:
        Pack(folder.backend, key, whole=True).copy_to(target)
    ledger.write_metadata(target, seal.metadata)
