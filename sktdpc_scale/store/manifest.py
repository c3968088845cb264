"""The store as a whole. Its manifest says which folders make up which result.

Replacing the manifest is the one step that publishes a result, so a reader gets the old result
or the new one, and never a mixture.
"""

import json
import re
import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from socket import gethostname
from typing import Any, TypeVar

from sktdpc_scale.errors import InputError, ReplacedError
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.store.backends import Backend
from sktdpc_scale.store.schema import ROW_ARRAYS
from sktdpc_scale.store.urls import reaching

FORMAT = 5
RUN_NAME = re.compile(r"run-[0-9a-f]{12}")
_Record = TypeVar("_Record", "Run", "Entry", "Chain")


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
    # The rows in a block of each ingest folder. Format 1 had only `block_rows`.
    blocks: dict[str, int] = field(default_factory=dict)
    # Whether the exact search goes by cells, by the folder of the transform, where that was open.
    by_cells: dict[str, bool] = field(default_factory=dict)

    def block_rows_of(self, ingest_path: str) -> int:
        return self.blocks.get(ingest_path, self.block_rows)


@dataclass(frozen=True)
class Chain:
    """Where a result stands in a chain of ids."""

    # For each result along the chain that gave out new ids: the first of them, and its mark.
    births: Sequence[tuple[int, str]] = ()
    origin: str | None = None  # What it followed, unless that was the result that it replaced.
    is_owed: bool = False  # Whether its changes have yet to be delivered.
    goes_to_file: bool = False  # Once changes were written to a file, only that delivers them.


@dataclass
class Entry:
    """A finished result."""

    stages: dict[str, str]  # The folder of each stage.
    settings: dict[str, Any]
    seconds: dict[str, float]
    source: dict[str, Any]
    next_id: int = 0  # Under `follow`, the lowest id never used. Damage to a stage cannot lose it.
    chain: Chain = Chain()
    fit_warnings: Sequence[str] = ()  # Those that hold for every cut of this fit.
    cut_warnings: Sequence[str] = ()


@dataclass
class Manifest:
    run: Run | None = None
    result: Entry | None = None
    cuts: dict[str, Entry] = field(default_factory=dict)
    pending: Run | None = None  # Input whose first result is still being built.
    format: int = FORMAT  # As it was read. It is always written in the newest.
    next_id: int = 0  # The lowest id that nothing in the store has ever used.

    def __post_init__(self) -> None:
        self.next_id = max([self.next_id, *(entry.next_id for entry in self.entries)])

    @property
    def entries(self) -> list[Entry]:
        return list(filter(None, (self.result, *self.cuts.values())))

    @property
    def has_ids(self) -> bool:
        return self.next_id > 0 or any("ids" in entry.stages for entry in self.entries)

    @property
    def used(self) -> set[str]:
        """The folders of the result and of the named cuts."""
        return {path for entry in self.entries for path in entry.stages.values()}

    def content(self) -> dict[str, Any]:
        content = {**asdict(self), "format": FORMAT}
        if self.result:
            stages = self.result.stages
            content["arrays"] = {name: f"{stages[at]}/{name}" for name, at in ROW_ARRAYS.items()}
        return content


def from_dict(kind: type[_Record], content: dict[str, Any]) -> _Record:
    """A key that is absent takes its default, and one that we do not know is passed over."""
    content = earlier_formats.with_rule_named(earlier_formats.without_old_secrets(content))
    content = content | (
        {"chain": from_dict(Chain, content["chain"])} if "chain" in content else {}
    )
    return kind(**{each.name: content[each.name] for each in fields(kind) if each.name in content})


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
        run, pending = (content[key] and from_dict(Run, content[key]) for key in ("run", "pending"))
        cuts = {name: from_dict(Entry, entry) for name, entry in content["cuts"].items()}
        result = content["result"] and from_dict(Entry, content["result"])
        return Manifest(run, result, cuts, pending, version, content.get("next_id", 0))
    except (AttributeError, KeyError, TypeError):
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


def raise_if_replaced(backend: Backend, key: str) -> None:
    """A file that a reader misses may have been deleted on purpose."""
    manifest, folder = read_manifest(backend), "/".join(key.split("/")[:2])
    if manifest is None:
        raise ReplacedError(
            f"The store {backend.name} is no longer there, as {gethostname()} sees it."
        )
    if not manifest.run or not key.startswith(f"{manifest.run.path}/"):
        raise ReplacedError(
            f"This result was replaced: {backend.name} now holds a run on other input. Open the "
            "store again."
        )
    if folder not in manifest.used and not backend.children(folder):
        raise ReplacedError(
            f"This result was replaced by a later one in {backend.name}, and then pruned. Open "
            "the store again."
        )
