"""Files of labels and tables of clusters. Each appears whole or not at all."""

import contextlib
import csv
import io
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.storage.backends import filesystem, is_url, shown
from sktdpc_scale.storage.folder import Array
from sktdpc_scale.storage.kept import as_text

TABLES = (".csv", ".parquet")
ALL_FORMATS = (*TABLES, ".npy", ".zarr")
_MARK = "sktdpc_labels"
_PLAIN_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_UNFINISHED: set[str] = set()


class Rows(NamedTuple):
    """The labels of a block of rows."""

    start: int
    columns: dict[str, Array]  # `label`, and whatever follows it in a table.
    kept: Any = None


def suffix(path: str) -> str:
    return os.path.splitext(path.rstrip("/"))[1].lower()


def check_target(
    path: str, formats: tuple[str, ...], options: dict[str, Any] | None, spared: Iterable[Any] = ()
) -> None:
    """Refuse, before the work is done, a path that cannot be written or must not be."""
    if suffix(path) not in formats:
        raise InputError(
            f"Cannot tell the format of {shown(path)}. End it in {', '.join(formats)}."
        )
    fs, inner = filesystem(path, options)
    check_apart(path, spared, options)
    if not is_url(path) and not os.access(os.path.dirname(inner), os.W_OK):
        raise InputError(f"Cannot write {path}: its folder does not exist or is read-only.")
    if suffix(path) != ".zarr":
        if fs.isdir(inner):
            raise InputError(f"Cannot write {shown(path)}: it is a folder.")
    elif fs.exists(inner) and fs.ls(inner):
        metadata = f"{inner}/zarr.json"
        if not fs.isfile(metadata) or _MARK.encode() not in fs.cat_file(metadata):
            raise InputError(
                f"{shown(path)} exists and is not an array of our labels. It was left as it is."
            )


def check_apart(path: str, spared: Iterable[Any], options: dict[str, Any] | None) -> None:
    for other in (os.fsdecode(each) for each in spared if isinstance(each, str | os.PathLike)):
        if _overlap(path, os.path.expanduser(other), options):
            raise InputError(
                f"Writing {shown(path)} would change {shown(other)}. Choose another path."
            )


def _overlap(target: str, other: str, options: dict[str, Any] | None) -> bool:
    """Whether a target is another path, holds it, or would be read as a part of it."""
    a, b = (
        p.rstrip("/") if is_url(p) else os.path.realpath(filesystem(p, options)[1])
        for p in (target, other)
    )
    return (
        a == b
        or b.startswith(f"{a}/")
        or a.startswith(f"{b}/")
        or ("*" in b and PurePath(a).match(b))
    )


@contextlib.contextmanager
def whole(path: str, options: dict[str, Any] | None = None) -> Iterator[str]:
    """A local path to write a file or folder at. It takes the place of `path` on success."""
    fs, inner = filesystem(path, options)
    folder = tempfile.gettempdir() if is_url(path) else os.path.dirname(inner)
    partial = os.path.join(
        folder, f".{os.path.basename(inner)[:100]}.{uuid.uuid4().hex[:8]}.partial"
    )
    _UNFINISHED.update((partial, f"{partial}.old"))
    try:
        yield partial
        if is_url(path):
            _upload(fs, partial, inner)
        else:
            if os.path.isdir(inner):
                os.rename(inner, f"{partial}.old")
            elif os.path.isfile(partial):
                with open(partial, "rb+") as file:
                    os.fsync(file.fileno())
            os.replace(partial, inner)
    finally:
        delete_unfinished(partial, f"{partial}.old")


def _upload(fs: Any, local: str, remote: str) -> None:
    if os.path.isfile(local):
        fs.put_file(local, remote)
        return
    # Without its zarr.json an array cannot be opened, so that goes first and comes back last.
    if fs.exists(remote):
        fs.rm(f"{remote}/zarr.json")
        with contextlib.suppress(FileNotFoundError):
            fs.rm(remote, recursive=True)
    for name in os.listdir(f"{local}/c"):
        fs.put_file(f"{local}/c/{name}", f"{remote}/c/{name}")
    fs.put_file(f"{local}/zarr.json", f"{remote}/zarr.json")


def delete_unfinished(*paths: str) -> None:
    """Delete partial outputs: those named, or else all of this process's."""
    for path in paths or list(_UNFINISHED):
        with contextlib.suppress(OSError):
            os.remove(path)
        shutil.rmtree(path, ignore_errors=True)
        _UNFINISHED.discard(path)


def write_labels(path: str, blocks: Iterable[Rows], options: dict[str, Any] | None) -> None:
    with whole(path, options) as partial:
        if suffix(path) in TABLES:
            _write_tables(partial, suffix(path), map(label_table, blocks))
        else:
            write = _write_npy if suffix(path) == ".npy" else _write_zarr
            write(partial, (block.columns["label"] for block in blocks))


def write_frame(path: str, frame: Any, options: dict[str, Any] | None) -> None:
    import pyarrow as pa

    with whole(path, options) as partial:
        _write_tables(partial, suffix(path), [pa.Table.from_pandas(frame, preserve_index=False)])


def distinct_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The user's names, with input_ before any that one of our columns has."""
    used, result = set(taken), []
    for name in names:
        while name in used:
            name = f"input_{name}"
        used.add(name)
        result.append(name)
    return result


def label_table(block: Rows) -> Any:
    import pyarrow as pa

    columns = {"row": np.arange(block.start, block.start + len(block.columns["label"]))}
    if block.kept is not None:
        names = distinct_names(block.kept.column_names, [*columns, *block.columns])
        columns |= dict(zip(names, block.kept.columns, strict=True))
    return pa.table(columns | block.columns)


def _write_npy(path: str, arrays: Iterable[Array]) -> None:
    with open(path, "wb") as file:

        def header(length: int) -> None:  # NumPy pads it to one size for every length.
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<i8", "fortran_order": False, "shape": (length,)}
            )

        header(0)
        length = sum(file.write(array.data) for array in arrays) // 8
        file.seek(0)
        header(length)


def _write_zarr(path: str, arrays: Iterable[Array]) -> None:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    target = None
    for array in arrays:
        if target is None:
            codecs = [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]
            target = zarr.create_array(
                path,
                shape=(0,),
                chunks=(len(array),),
                dtype="int64",
                fill_value=-2,  # No label, so every chunk is written, and a lost one shows.
                compressors=codecs,
                attributes={_MARK: True},
            )
        target.append(array)


def _write_tables(path: str, kind: str, tables: Iterable[Any]) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    with contextlib.ExitStack() as stack:
        file, writer = stack.enter_context(open(path, "wb")), None
        for table in tables:
            if kind == ".parquet":
                writer = writer or stack.enter_context(
                    pyarrow.parquet.ParquetWriter(file, table.schema)
                )
                writer.write_table(table)
                continue
            if not file.tell():
                line = io.StringIO()
                names = _inert(pyarrow.array(table.column_names)).to_pylist()
                csv.writer(line, lineterminator="\r\n").writerow(names)
                file.write(line.getvalue()[:-2].encode() + b"\n")
            inert = pyarrow.Table.from_arrays(
                [_inert(c) for c in table.columns], table.column_names
            )
            pyarrow.csv.write_csv(inert, file, pyarrow.csv.WriteOptions(include_header=False))


def _inert(column: Any) -> Any:
    """A column for CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_duration(kind):
        column = pa.array(column.to_pandas().astype("string"), pa.string())
    elif pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or kind == pa.null():
        return column
    elif kind not in (pa.string(), pa.large_string()):
        column = as_text(column)
    formula = pc.match_substring_regex(column, r"^(\s*[=+\-@]|[\t\r])")
    if not pc.any(formula).as_py():
        return column
    formula = pc.and_not(formula, pc.match_substring_regex(column, _PLAIN_NUMBER))
    return pc.if_else(formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)
