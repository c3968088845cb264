"""Where outputs go: checked before the work, written whole beside it, and then put in place."""

import contextlib
import ctypes
import json
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from sktdpc_scale.errors import InputError, OutputError, SktdpcError
from sktdpc_scale.redaction import cause_of, without_secrets
from sktdpc_scale.store.places import would_change
from sktdpc_scale.store.urls import filesystem, is_url, local_path, reaching, remove_tree
from sktdpc_scale.store.workspace import Workspace

MARK = "sktdpc_labels"  # An attribute of a Zarr array that we wrote, and so may replace.
FOLDER = "/"  # The suffix of a folder of Parquet files.
_METADATA = "zarr.json"
PART = re.compile(r"sktdpc-\d+\.parquet")
_HERE, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE.


def suffix(path: str) -> str:
    found = os.path.splitext(bare := path.rstrip("/" + os.sep))[1].lower()
    return FOLDER if not found or (bare != path and found != ".zarr") else found


def part_name(number: int) -> str:
    return f"sktdpc-{number:05}.parquet"


def check_target(
    path: str, formats: tuple[str, ...], options: dict[str, Any] | None, spared: Iterable[Any] = ()
) -> None:
    """Refuse, before the work is done, a path that cannot be written or must not be."""
    name = without_secrets(path)
    if suffix(path) not in formats:
        raise InputError(f"Cannot tell the format of {name}. End it in {', '.join(formats)}.")
    if name.lower().endswith(".copc.laz"):
        raise InputError(f"Cannot write {name}: we write plain LAZ, and not COPC. Drop the .copc.")
    fs, inner = filesystem(path, options)
    check_apart(path, spared, options)
    if not is_url(path) and not os.access(os.path.dirname(os.path.realpath(inner)), os.W_OK):
        raise InputError(f"Cannot write {name}: its folder does not exist or is read-only.")
    with reaching(path):
        if not fs.exists(inner):
            return
        if suffix(path) == FOLDER:
            _check_folder(fs, inner, name, is_url(path))
            return
        if suffix(path) == ".zarr":
            is_foreign = fs.ls(inner) and not _holds_our_labels(fs, inner)
        elif not fs.isfile(inner):
            raise InputError(f"Cannot write {name}: it is a folder, a pipe or a device.")
        else:  # An array of several columns is somebody's rows or graph.
            start = fs.cat_file(inner, 0, 256) if suffix(path) == ".npy" else b""
            is_foreign = re.search(rb"'shape': \(\d+, \d", start)
    if is_foreign:
        raise InputError(f"{name} exists and is not an array of our labels. It was left as it is.")


def _check_folder(fs: Any, folder: str, name: str, is_remote: bool) -> None:
    """A folder is replaced whole, so it may hold nothing but our files."""
    if not fs.isdir(folder):
        raise InputError(f"Cannot write {name}: it is no folder. End a file's name in its format.")
    if not is_remote and os.path.samefile(folder, os.curdir):
        raise InputError(f"Cannot replace {name}, which is the working folder. Name one within it.")
    paths = (each.rstrip("/") for each in fs.ls(folder, detail=False))
    for each in (posixpath.basename(path) for path in paths if path != folder.rstrip("/")):
        if not (PART.fullmatch(each) or each in (".DS_Store", f".{part_name(0)}.partial")):
            raise InputError(
                f"{name} holds {each}, which is not from a run like this one. It was left as it "
                "is. Choose a new or empty folder."
            )


def _holds_our_labels(fs: Any, folder: str) -> bool:
    if fs.isfile(metadata := f"{folder}/{_METADATA}"):
        return MARK.encode() in fs.cat_file(metadata)
    return bool(fs.exists(waiting_room(metadata)))  # Its first upload was cut off.


def check_apart(path: str, spared: Iterable[Any], options: dict[str, Any] | None) -> None:
    """`spared` has paths, and other things that may have one, such as a memory map."""
    for other in (getattr(each, "filename", each) for each in spared):
        if isinstance(other, str | os.PathLike) and would_change(path, os.fsdecode(other), options):
            raise InputError(
                f"Writing {without_secrets(path)} would change "
                f"{without_secrets(os.fsdecode(other))}. Choose another path."
            )


class Ready(Protocol):
    """An output that lies whole beside its target."""

    def replace(self) -> None: ...
    def tidy(self) -> None: ...


class Outbox(contextlib.ExitStack):
    """The outputs of one command. None replaces anything until all of them are whole."""

    def __init__(self, options: dict[str, Any] | None) -> None:
        super().__init__()
        self.options = options
        self._waiting: list[tuple[str, Ready]] = []

    @contextlib.contextmanager
    def writing(self, path: str) -> Iterator[str]:
        """A local path, at which to write and verify the file or Zarr array for `path`."""
        with _failing_as(path, "It was left as it was."):
            if is_url(path):
                workspace = Workspace()
            else:  # A link stays, and what it points to is replaced.
                target = os.path.realpath(local_path(path))
                folder, name = os.path.split(target)
                workspace = Workspace(folder, f".{name[:100]}.", ".partial")
            self.callback(lambda: workspace.delete())  # It lasts as long as this holds it.
            yield (written := os.path.join(workspace.path, "new"))
            ready = (
                _Upload(written, *filesystem(path, self.options))
                if is_url(path)
                else _Move(written, target)
            )
        with self.preparing(path, ready):
            ready.prepare()

    @contextlib.contextmanager
    def preparing(self, path: str, ready: Ready) -> Iterator[None]:
        self.callback(ready.tidy)
        with _failing_as(path, "It was left as it was."):
            yield
        self._waiting.append((path, ready))

    def put_in_place(self) -> None:
        for path, ready in self._waiting:
            with _failing_as(path, "Run the same command again to deliver it."):
                ready.replace()


@contextlib.contextmanager
def _failing_as(path: str, advice: str) -> Iterator[None]:
    try:
        yield
    except (SktdpcError, MemoryError):
        raise
    except Exception as error:
        cause = cause_of(error).rstrip(".")
        raise OutputError(f"Cannot write {without_secrets(path)}: {cause}. {advice}") from None


# A Zarr array is many files, which no one step can replace. But its chunks can be named c/0 or c.0.
# The new ones take the spelling that is free, and replacing zarr.json then switches to them.


def _separator(fs: Any, array: str) -> str | None:
    try:
        metadata = json.loads(fs.cat_file(f"{array}/{_METADATA}"))
    except FileNotFoundError:
        return None
    return str(metadata["chunk_key_encoding"]["configuration"]["separator"])


def _chunks_beside(fs: Any, written: str, array: str) -> dict[str, str]:
    """Where each written chunk goes, so that it replaces none that `array` uses."""
    separator = "." if _separator(fs, array) == "/" else "/"
    with open(f"{written}/{_METADATA}", "r+") as file:
        metadata = json.load(file)
        metadata["chunk_key_encoding"]["configuration"]["separator"] = separator
        file.seek(0)
        json.dump(metadata, file)
        file.truncate()
    names = os.listdir(f"{written}/c")
    return {f"{written}/c/{name}": f"{array}/c{separator}{name}" for name in names}


def _remove_unused_chunks(fs: Any, array: str) -> None:
    used = _separator(fs, array)
    for path in fs.ls(array, detail=False):
        name = posixpath.basename(path.rstrip("/"))
        if (name == "c" and used != "/") or (name.startswith("c.") and used != "."):
            remove_tree(fs, f"{array}/{name}")


class _Move:
    """To a target on a disk."""

    def __init__(self, written: str, target: str) -> None:
        self._fs, self._moves = filesystem(target, None)[0], {written: target}
        self._array = target if os.path.isfile(f"{target}/{_METADATA}") else None

    def prepare(self) -> None:
        ((written, target),) = self._moves.items()
        if self._array:
            self._moves = _chunks_beside(self._fs, written, target)
            self._moves[f"{written}/{_METADATA}"] = target = f"{target}/{_METADATA}"
        inner = (os.path.join(at, name) for at, _, names in os.walk(written) for name in names)
        for path in inner if os.path.isdir(written) else [written]:
            with open(path, "rb+") as file:
                os.fsync(file.fileno())
            if os.path.isfile(target):
                _copy_access(target, path)
        if os.path.isdir(written) and os.path.isdir(target):
            _copy_access(target, written)

    def replace(self) -> None:
        for written, target in self._moves.items():
            os.makedirs(os.path.dirname(target), exist_ok=True)
            if os.path.isdir(written) and os.path.isdir(target) and os.listdir(target):
                _exchange(written, target)
            else:
                os.replace(written, target)

    def tidy(self) -> None:
        if self._array:
            with contextlib.suppress(OSError):
                _remove_unused_chunks(self._fs, self._array)


def _exchange(written: str, target: str) -> None:
    """In one step where the system can. Elsewhere the target is absent for a moment."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    if rename and not rename(_HERE, os.fsencode(written), _HERE, os.fsencode(target), _EXCHANGE):
        return
    os.rename(target, old := f"{written}.old")
    try:
        os.rename(written, target)
    except OSError:
        os.rename(old, target)
        raise


def _copy_access(old: str, new: str) -> None:
    """The owner, group, mode and access lists, as far as this user may set them."""
    status = os.stat(old)
    for owners in (-1, status.st_gid), (status.st_uid, -1):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, *owners)
    with contextlib.suppress(PermissionError):  # Some mounts have no modes.
        shutil.copystat(old, new)
        os.utime(new)


def waiting_room(target: str) -> str:
    folder, name = posixpath.split(target)
    return f"{folder}/.{name}.partial"


def upload(fs: Any, target: str, written: str) -> None:
    if not fs.async_impl:  # Object stores have no folders.
        fs.makedirs(posixpath.dirname(target), exist_ok=True)
    fs.put_file(written, target)
    if (size := fs.size(target)) != os.path.getsize(written):
        raise OSError(f"{size:,} of {os.path.getsize(written):,} bytes arrived")


def copy(fs: Any, uploaded: str, target: str) -> None:
    try:
        fs.cp_file(uploaded, target)
    except NotImplementedError:
        fs.mv(uploaded, target)


class _Upload:
    """To a target behind fsspec."""

    def __init__(self, written: str, fs: Any, target: str) -> None:
        self._fs, self._written, self._target = fs, written, target.rstrip("/")
        self._array = self._target if os.path.isdir(written) else None
        if self._array:
            self._target += f"/{_METADATA}"
        self._beside = f"{waiting_room(self._target)}/{uuid.uuid4().hex}"

    def prepare(self) -> None:
        uploads = {self._written: self._beside}
        if self._array:
            chunks = _chunks_beside(self._fs, self._written, self._array)
            uploads = {f"{self._written}/{_METADATA}": self._beside, **chunks}
        for written, target in uploads.items():
            upload(self._fs, target, written)

    def replace(self) -> None:
        copy(self._fs, self._beside, self._target)

    def tidy(self) -> None:
        """What this leaves behind, the next upload to the same target removes."""
        with contextlib.suppress(Exception):
            if self._array:
                _remove_unused_chunks(self._fs, self._array)
            remove_tree(self._fs, waiting_room(self._target))
