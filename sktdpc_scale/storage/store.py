"""The store as a whole. Its manifest says which folders make up which result.

Replacing the manifest is the one step that publishes a result, so a reader gets the old result
or the new one, and never a mixture.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from sktdpc_scale.errors import InputError
from sktdpc_scale.storage import ledger, lock
from sktdpc_scale.storage.backends import PARTIAL, Backend, reaching
from sktdpc_scale.storage.folder import Folder
from sktdpc_scale.storage.packs import Pack

FORMAT = 1
ARRAYS = {"labels": "labels", "rho": "export", "delta": "export", "parent": "export"}


@dataclass
class Run:
    """One input, and the choices about it that every later run on it reuses."""

    path: str
    block_rows: int
    selection: dict[str, Any]  # The settings under which it was first read.
    tile_size: int | None = None
    # The content under each choice of columns that was read to its end, by its ingest folder.
    digests: dict[str, str] = field(default_factory=dict)
    n_rows: int | None = None
    refused: bool = False  # It ended on bad input, so nothing is lost by replacing it.


@dataclass
class Entry:
    """A finished result."""

    stages: dict[str, str]  # The folder of each stage.
    settings: dict[str, Any]
    seconds: dict[str, float]
    source: dict[str, Any]


@dataclass
class Manifest:
    run: Run | None = None
    result: Entry | None = None
    cuts: dict[str, Entry] = field(default_factory=dict)
    pending: Run | None = None  # Input whose first result is still being built.


def new_run(block_rows: int, selection: dict[str, Any]) -> Run:
    # The path is never reused, so a Result of replaced input cannot read the new input's data.
    return Run(f"run-{uuid.uuid4().hex[:12]}", block_rows, selection)


def read_manifest(backend: Backend) -> Manifest | None:
    """The manifest, or None if nothing is there. Anything that is not our store is refused."""
    with reaching(backend.name):
        try:
            root = json.loads(bytes(backend.read("zarr.json")))
            content = root["attributes"]["sktdpc"]
            version = int(content["format"])
        except FileNotFoundError:
            # A run that was killed before its first manifest leaves only these.
            ours = set(backend.children("private")) <= {"lock", "partial", "zarr.json"}
            if ours and set(backend.children()) <= {"private", "lost+found"}:
                return None
            raise _foreign(backend) from None
        except (ValueError, KeyError, TypeError, NotADirectoryError):
            raise _foreign(backend) from None
    if version > FORMAT:
        raise InputError(
            f"{backend.name} has store format {version}, which is newer than format {FORMAT} "
            "that this version reads. Upgrade sktdpc-scale."
        )
    try:
        run, pending = (content[name] and Run(**content[name]) for name in ("run", "pending"))
        cuts = {name: Entry(**entry) for name, entry in content["cuts"].items()}
        return Manifest(run, content["result"] and Entry(**content["result"]), cuts, pending)
    except (KeyError, TypeError):
        raise _foreign(backend) from None


def _foreign(backend: Backend) -> InputError:
    return InputError(
        f"{backend.name} is not a sktdpc store, or its zarr.json is damaged. It was left as it "
        "is. A new store needs a new or empty folder."
    )


def find_entry(backend: Backend, cut: str | None) -> tuple[Run, Entry]:
    manifest = read_manifest(backend)
    if manifest is None:
        raise InputError(f"There is no store at {backend.name}.")
    if manifest.run is None or manifest.result is None:
        raise InputError(f"{backend.name} is unfinished. Run the same command again to resume it.")
    if cut is not None and cut not in manifest.cuts:
        names = ", ".join(map(repr, manifest.cuts)) or "none"
        raise InputError(f"{backend.name} has no cut named {cut!r}. Its named cuts: {names}.")
    return manifest.run, manifest.result if cut is None else manifest.cuts[cut]


class Writer:
    """A store whose lock is held."""

    def __init__(self, backend: Backend, check_lock: Callable[[], None]) -> None:
        self.backend = backend
        self.manifest = read_manifest(backend) or Manifest()
        self._check_lock = check_lock

    def save(self) -> None:
        """Write the manifest, then delete the runs that it no longer names."""
        self._check_lock()
        content = {"format": FORMAT, **asdict(self.manifest)}
        if result := self.manifest.result:
            content["arrays"] = {name: f"{result.stages[at]}/{name}" for name, at in ARRAYS.items()}
        root = {**ledger.GROUP, "attributes": {"sktdpc": content}}
        self.backend.write("zarr.json", [json.dumps(root, indent=1).encode()], durable=True)
        private = ledger.group_metadata("")
        del private["zarr.json"]
        ledger.write_metadata(self.backend, private)
        named = {run.path for run in (self.manifest.run, self.manifest.pending) if run}
        for name in self.backend.children():
            if re.fullmatch(r"run-[0-9a-f]{12}", name) and name not in named:
                self.backend.remove(name)

    def publish(self, run: Run, entry: Entry) -> None:
        cuts = self.manifest.cuts if run is self.manifest.run else {}
        self.manifest = Manifest(run, entry, cuts)
        self.save()


@contextlib.contextmanager
def writing(backend: Backend) -> Iterator[Writer]:
    read_manifest(backend)  # Refuse a foreign folder before a lock is put in it.
    with contextlib.ExitStack() as stack:
        try:
            check_lock = stack.enter_context(lock.locked(backend))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot write to the store {backend.name}: {cause}.") from None
        backend.remove(PARTIAL)
        yield Writer(backend, check_lock)


def copy_result(run: Run, entry: Entry, folders: dict[str, Folder], target: Backend) -> None:
    """Make `target` a store that holds one result. Every file is checked on its way."""
    with writing(target) as writer:
        pending = writer.manifest.pending
        if writer.manifest.result or (pending and pending.path != run.path):
            raise InputError(f"{target.name} already holds a run. Save to a new folder.")
        writer.manifest = Manifest(pending=run)
        writer.save()
        for folder in folders.values():
            seal = ledger.read_seal(folder)
            for key in [*seal.files, folder.record_key("seal")]:
                Pack(folder.backend, key, whole=True).copy_to(target)
            ledger.write_metadata(target, seal.metadata)
        writer.publish(run, entry)
