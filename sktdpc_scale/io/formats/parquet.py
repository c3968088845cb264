"""Parquet files, a few rows of a row group at a time."""

import collections
import functools
import urllib.parse
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.arrow_tables import BATCH_VALUES, HEAD_ROWS, Reader, is_list, source_of
from sktdpc_scale.io.formats.point_geometry import check_same_crs, geometry_in
from sktdpc_scale.io.source import Batch, Part, Request, Source, overlaps, quoted
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import reaching

_LONG_TEXT_BYTES = 1000
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_MOST_ROWS_PER_PART = 1 << 24


def _keys(file: File) -> dict[str, str | None]:
    """The columns that the key=value folders above a file stand for."""
    above = without_secrets(file.path).split("/")[:-1]
    folders = [part.split("=", 1) for part in above if "=" in part]
    return {
        key: None if value == _NULL_KEY else urllib.parse.unquote(value) for key, value in folders
    }


def _row_bytes(group: Any) -> dict[str, float]:
    """The mean size of each column in a row group, as it is encoded."""
    sizes: dict[str, float] = collections.defaultdict(float)
    for column in map(group.column, range(group.num_columns)):
        sizes[column.path_in_schema] += column.total_uncompressed_size / max(1, group.num_rows)
    return sizes


def _parquet_head(file: File) -> tuple[Any, dict[str, float]]:
    """The first rows, with long text left unread, and the bytes in a row of that text."""
    with reaching(file.name), file.open() as handle:
        parquet = pq.ParquetFile(handle)
        schema = parquet.schema_arrow
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        sizes = _row_bytes(next(group for group in groups if group.num_rows))
    flat = (field.name for field in schema if not is_list(field.type))
    long = {name: sizes[name] for name in flat if sizes[name] > _LONG_TEXT_BYTES}
    head = next(_parquet_tables(file, None, 0, HEAD_ROWS, HEAD_ROWS, set(long)))
    for position, field in enumerate(schema):
        if field.name in long:
            head = head.add_column(position, field, pa.nulls(len(head), field.type))
    return head, long


def _parquet_tables(
    file: File,
    names: list[str] | None,
    start: int,
    stop: int,
    batch_rows: int,
    unread: Container[str] = (),
) -> Iterator[Any]:
    """Rows of a file, with the columns that key=value folders stand for."""
    # Arrow reads a local file without the GIL.
    with reaching(file.name), pa.OSFile(file.path) if file.is_local else file.open() as handle:
        parquet = pq.ParquetFile(handle, buffer_size=1 << 20, pre_buffer=False)
        own = parquet.schema_arrow.names
        constants = {key: value for key, value in _keys(file).items() if key not in own}
        if absent := [name for name in names or () if name not in own and name not in constants]:
            raise InputError(f"{file} has no column {quoted(absent[0])}, unlike the first file.")
        stored = names and [name for name in names if name in own]
        if unread:
            stored = [name for name in own if name not in unread]
        at = 0
        for group in range(parquet.num_row_groups):
            if at + (length := parquet.metadata.row_group(group).num_rows) <= start:
                at += length
                continue
            sizes = _row_bytes(parquet.metadata.row_group(group))
            fitting = 8 * BATCH_VALUES / max(1, sum(sizes[name] for name in stored or own))
            step = max(1, min(batch_rows, int(fitting)))
            for batch in parquet.iter_batches(step, [group], stored, use_threads=False):
                table = pa.Table.from_batches([batch])[max(0, start - at) : stop - at]
                for key, value in constants.items():
                    table = table.append_column(
                        key, pa.repeat(pa.scalar(value, pa.string()), len(table))
                    )
                yield table.select(names) if names else table
                if (at := at + len(batch)) >= stop:
                    return
        raise InputError(f"{file} has lost rows since the run began.")


def _read_parquet(reader: Reader, spans: list[tuple[File, int, int]]) -> Iterator[Batch]:
    names = [reader.fields[i].name for i in reader.needed]
    for file, start, stop in spans:
        for table in _parquet_tables(file, names, start, stop, reader.batch_rows):
            yield reader.batch(table, file.name, start)
            start += len(table)


def from_parquet(name: str, files: list[File], request: Request) -> Source:
    lengths, geometries, largest_group = [], {}, 1
    for file in files:
        with reaching(file.name), file.open() as handle:
            parquet = pq.ParquetFile(handle)
        metadata, geometries[file.path] = parquet.metadata, geometry_in(parquet.schema_arrow)
        lengths.append(metadata.num_rows)
        for group in range(metadata.num_row_groups):
            largest_group = max(largest_group, metadata.row_group(group).num_rows)
    if not sum(lengths):
        raise InputError(f"{name} has no rows.")
    first = files[int(np.argmax(np.array(lengths) > 0))]
    head, unread = _parquet_head(first)
    geometry = geometries[first.path]
    for file in files:
        if geometry and (other := geometries[file.path]):
            check_same_crs(file, other.crs, first, geometry.crs)
    keys = {key: "names a folder" for key in _keys(first) if head[key].type == pa.string()}

    def parts(reader: Reader, size: int) -> list[Part]:
        # A part decodes the row group that it starts in from the top, so it spans a few of them.
        rows = min(
            _MOST_ROWS_PER_PART, max(largest_group, min(4 * largest_group, sum(lengths) // 8))
        )
        read = functools.partial(_read_parquet, reader)
        return [
            Part(start, functools.partial(read, [(files[i], a, b) for i, a, b in spans]))
            for start, spans in overlaps(lengths, -(-rows // size) * size)
        ]

    return source_of(
        name, head, sum(lengths), request, parts, unread=unread, set_aside=keys, geometry=geometry
    )
