"""Files of labels and tables of clusters."""

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.io.kept import as_text
from sktdpc_scale.io.outputs.targets import FOLDER, MARK, Outbox, suffix
from sktdpc_scale.store.backends import WRITE_BYTES
from sktdpc_scale.store.folder import Array

TABLES = (".csv", ".parquet")
MAPS = (".geojson", ".gpkg", ".geoparquet")
ARRAYS, CLOUDS = (".npy", ".zarr"), (".las", ".laz")
IMAGES = (".tif", ".tiff")
ALL_FORMATS = (*TABLES, *ARRAYS, *MAPS, *CLOUDS, *IMAGES, FOLDER)
_NPY_STEP = WRITE_BYTES // 8
_PLAIN_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"


class Rows(NamedTuple):
    """The labels of a block of rows."""

    start: int
    columns: dict[str, Any]  # `label`, and whatever follows it in a table.
    kept: Any = None
    geometry: dict[str, Any] | None = None  # The metadata of GeoParquet, if a kept column is WKB.


def write_tables(path: str, tables: Iterable[Any], outbox: Outbox) -> None:
    """Arrow tables, end to end."""
    with outbox.writing(path) as partial:
        (write_parquet if suffix(path) == ".parquet" else _write_csv)(partial, tables)


def write_array(path: str, labels: Iterable[Array], outbox: Outbox) -> None:
    with outbox.writing(path) as partial:
        (_write_npy if suffix(path) == ".npy" else _write_zarr)(partial, labels)


def verify(found: int, written: int, what: str) -> None:
    if found != written:
        raise OSError(f"it holds {found:,} of {written:,} {what}. The disk may be full")


def distinct_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The user's names, with input_ before any that one of our columns has."""
    used, result = set(taken), []
    ours = used.copy()
    for name in names:
        while name in used or name.casefold() in ours:  # SQL takes Label for label.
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
    metadata = block.geometry and {"geo": json.dumps(block.geometry)}
    return pa.table(columns | block.columns, metadata=metadata)


def _write_npy(path: str, arrays: Iterable[Array]) -> None:
    with open(path, "wb") as file:

        def header(length: int) -> None:  # NumPy pads it to one size for every length.
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<i8", "fortran_order": False, "shape": (length,)}
            )

        header(0)
        length = 0
        for array in arrays:
            for start in range(0, len(array), _NPY_STEP):
                file.write(array[start : start + _NPY_STEP].data)
            length += len(array)
        file.seek(0)
        header(length)
    verify(len(np.load(path, mmap_mode="r")), length, "rows")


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
                attributes={MARK: True},
            )
        target.append(array)
    written = zarr.open_array(path, mode="r")
    verify(written.nchunks_initialized, written.nchunks, "chunks")


def write_parquet(path: str, tables: Iterable[Any], metadata: Any = None) -> None:
    import pyarrow.parquet

    with contextlib.ExitStack() as stack:
        file, writer, rows = stack.enter_context(open(path, "wb")), None, 0
        for table in tables:
            schema = table.schema.with_metadata(metadata) if metadata else table.schema
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(file, schema))
            writer.write_table(table)
            rows += len(table)
    verify(pyarrow.parquet.read_metadata(path).num_rows, rows, "rows")


def _write_csv(path: str, tables: Iterable[Any]) -> None:
    import pyarrow.csv

    with open(path, "wb") as file:
        for table in tables:
            if not file.tell():
                line = io.StringIO()
                names = _inert(pyarrow.array(table.column_names)).to_pylist()
                csv.writer(line, lineterminator="\r\n").writerow(names)
                file.write(line.getvalue()[:-2].encode() + b"\n")
            inert = pyarrow.Table.from_arrays(
                [_inert(c) for c in table.columns], table.column_names
            )
            pyarrow.csv.write_csv(inert, file, pyarrow.csv.WriteOptions(include_header=False))
        size = file.tell()
    verify(os.path.getsize(path), size, "bytes")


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
