"""Parquet files, a few rows of a row group at a time."""

import collections
import dataclasses
import functools
import itertools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.columns import FOLDER
from sktdpc_scale.io.files import File, folder_values, of_each
from sktdpc_scale.io.formats.arrow_columns import categories_of, is_list
from sktdpc_scale.io.formats.arrow_tables import BATCH_VALUES, HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.formats.point_geometry import WGS_84, Geometry, check_same_crs, geometry_in
from sktdpc_scale.io.source import Batch, Part, Request, Source, check_no_more, overlaps, quoted
from sktdpc_scale.store.urls import reaching

_LONG_TEXT_BYTES = 1000
_NAME_IN_FILE = b"delta.columnMapping.physicalName"
_MOST_ROWS_PER_PART = 1 << 24


class _Column(NamedTuple):
    field: Any
    stored: str | None  # Its name in the file.
    value: Any = None  # Of every row, if it is not in the file.


def _name_in_file(field: Any) -> str:
    return str((field.metadata or {}).get(_NAME_IN_FILE, field.name.encode()).decode())


def _as_logged(array: Any, kind: Any) -> Any:
    """In the type that a Delta table has now. The items of its records are found by name."""
    if pa.types.is_struct(kind):
        own = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
        found = ((own.get(_name_in_file(field)), field.type) for field in kind)
        items = [pa.nulls(len(array), t) if a is None else _as_logged(a, t) for a, t in found]
        return pa.StructArray.from_arrays(items, fields=list(kind), mask=array.is_null())
    if "struct" not in str(kind):
        return array.cast(kind, safe=False)
    offsets, mask = pa.array(np.asarray(array.offsets), pa.int32()), array.is_null()
    if pa.types.is_map(kind):
        keys, items = map(_as_logged, array.values.flatten(), (kind.key_type, kind.item_type))
        return pa.MapArray.from_arrays(offsets, keys, items, mask=mask)
    return pa.ListArray.from_arrays(offsets, _as_logged(array.values, kind.value_type), mask=mask)


def _columns(file: File, parquet: Any) -> dict[str, _Column]:
    own = parquet.schema_arrow
    if file.logged is None:
        keys = {
            k: _Column(pa.field(k, pa.string()), None, v) for k, v in folder_values(file).items()
        }
        columns = {field.name: _Column(field, field.name) for field in own}
        return columns | {key: each for key, each in keys.items() if key not in columns}
    columns = {}
    for field in file.logged.schema:
        stored = _name_in_file(field)
        is_stored = stored in own.names and field.name not in file.logged.partition
        value = file.logged.partition.get(field.name)
        columns[field.name] = _Column(field, stored if is_stored else None, value)
    return columns


def _geometry(parquet: Any) -> Geometry | None:
    """By the file's metadata, or else by Parquet's own types."""
    if found := geometry_in(parquet.schema_arrow):
        return found
    for column in parquet.schema:
        about = json.loads(column.logical_type.to_json())
        if about["Type"] in ("Geometry", "Geography") and column.name == column.path:
            crs = about.get("crs") or WGS_84
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = parquet.metadata.metadata[crs.removeprefix("projjson:").encode()].decode()
            elif isinstance(crs, str) and crs.startswith("srid:"):
                crs = None if crs == "srid:0" else crs.replace("srid", "EPSG")
            return Geometry(column.name, crs)
    return None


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
        columns = _columns(file, parquet)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        sizes = _row_bytes(next(group for group in groups if group.num_rows))
    flat = {n: c.stored for n, c in columns.items() if c.stored and not is_list(c.field.type)}
    long = {name: sizes[at] for name, at in flat.items() if sizes[at] > _LONG_TEXT_BYTES}
    short = [name for name in columns if name not in long]
    head = next(_parquet_tables(file, short, 0, HEAD_ROWS, HEAD_ROWS))
    for position, (field, *_) in enumerate(columns.values()):
        if field.name in long:
            head = head.add_column(position, field, pa.nulls(len(head), field.type))
    return head.replace_schema_metadata(parquet.schema_arrow.metadata), long


def _opened(handle: Any, columns: int, unit: str = "ns") -> Any:
    """Each column has a buffer, and filling one takes a request."""
    size = 1 << 20 if isinstance(handle, pa.OSFile) else max(1 << 20, (8 << 20) // max(1, columns))
    return pq.ParquetFile(
        handle, buffer_size=size, pre_buffer=False, coerce_int96_timestamp_unit=unit
    )


def _batches(handle: Any, parquet: Any, group: int, names: list[str], step: int) -> Iterator[Any]:
    """INT96 times are read twice, since nanoseconds reach only from the year 1677 to 2262."""
    batches = parquet.iter_batches(step, [group], names, use_threads=False)
    old = [c.path for c in parquet.schema if c.physical_type == "INT96" and c.path in names]
    coarse: Any = old and _opened(handle, len(names), "us").iter_batches(
        step, [group], old, use_threads=False
    )
    for batch in batches:
        for name, column in zip(old, next(coarse).columns if old else (), strict=True):
            fine, wide = (np.asarray(c.cast("int64").fill_null(0)) for c in (batch[name], column))
            if not (fine % 1000).any() or (fine // 1000 != wide).any():
                batch = batch.set_column(batch.schema.get_field_index(name), name, column)
        yield batch


def _table(batch: Any, columns: list[_Column], is_logged: bool) -> Any:
    fields, arrays = [], []
    for field, stored, value in columns:
        array = pa.repeat(pa.scalar(value, field.type), len(batch)) if not stored else batch[stored]
        array = _as_logged(array, field.type) if is_logged else array
        fields.append(field.with_type(array.type))
        arrays.append(array)
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _parquet_tables(
    file: File, names: list[str], start: int, stop: int, batch_rows: int
) -> Iterator[Any]:
    """Rows of a file, with the columns that its folders or its table's log stand for."""
    # Arrow reads a local file without the GIL.
    with reaching(file.name), pa.OSFile(file.path) if file.is_local else file.open() as handle:
        parquet = _opened(handle, len(names))
        known = _columns(file, parquet)
        if absent := [name for name in names if name not in known]:
            raise InputError(f"{file} has no column {quoted(absent[0])}, unlike the first file.")
        columns, at = [known[name] for name in names], 0
        stored = [column.stored for column in columns if column.stored]
        for group in range(parquet.num_row_groups):
            if at + (length := parquet.metadata.row_group(group).num_rows) <= start:
                at += length
                continue
            sizes = _row_bytes(parquet.metadata.row_group(group))
            fitting = 8 * BATCH_VALUES / max(1, sum(sizes[name] for name in stored))
            step = max(1, min(batch_rows, int(fitting)))
            for batch in _batches(handle, parquet, group, stored, step):
                if at + len(batch) > start:
                    rows = batch[max(0, start - at) : stop - at]
                    yield _table(rows, columns, file.logged is not None)
                if (at := at + len(batch)) >= stop:
                    return
        raise InputError(f"{file} has lost rows since the run began.")


def _read_parquet(reader: Reader, spans: list[tuple[File, int, int]]) -> Iterator[Batch]:
    for file, start, stop in spans:
        for table in _parquet_tables(file, reader.names, start, stop, reader.batch_rows):
            yield reader.batch(table, file.name, start)
            start += len(table)


class _Footer(NamedTuple):
    rows: int
    largest_group: int
    geometry: Geometry | None
    names: tuple[str, ...]


def _footer(with_names: bool, file: File) -> _Footer:
    with reaching(file.name), file.open() as handle:
        parquet = pq.ParquetFile(handle)
    groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
    largest = max((group.num_rows for group in groups), default=1)
    names = tuple(_columns(file, parquet)) if with_names else ()
    return _Footer(parquet.metadata.num_rows, largest, _geometry(parquet), names)


def _categories_in(column: str, file: File) -> Any:
    return categories_of(next(_parquet_tables(file, [column], 0, 1, 1))[0])


def from_parquet(name: str, files: list[File], request: Request) -> Source:
    footers = of_each(functools.partial(_footer, request.keeps_all), files)
    lengths, largest_group = [f.rows for f in footers], max(f.largest_group for f in footers)
    if not sum(lengths):
        raise InputError(f"{name} has no rows.")
    first, (*_, geometry, names) = next(
        each for each in zip(files, footers, strict=True) if each[1].rows
    )
    head, unread = _parquet_head(first)
    for file, footer in zip(files, footers, strict=True):
        check_no_more(file, footer.names, names)
        if geometry and footer.geometry:
            check_same_crs(file, footer.geometry.crs, first, geometry.crs)
    keys = first.logged.partition if first.logged else folder_values(first)
    is_folder = (key for key in keys if first.logged or head[key].type == pa.string())
    aside = dict.fromkeys(is_folder, FOLDER)

    def parts(reader: Reader, size: int) -> list[Part]:
        # A part decodes the row group that it starts in from the top, so it spans a few of them.
        fewest = largest_group * (1 if first.is_local else 3)
        rows = min(_MOST_ROWS_PER_PART, max(fewest, min(4 * largest_group, sum(lengths) // 8)))
        read = functools.partial(_read_parquet, reader)
        return [
            Part(start, functools.partial(read, [(files[i], a, b) for i, a, b in spans]))
            for start, spans in overlaps(lengths, -(-rows // size) * size)
        ]

    source = source_of(
        name, head, sum(lengths), request, parts, unread=unread, set_aside=aside, geometry=geometry
    )
    for column, known in source.kept.categories.items():  # An order must hold in every file.
        others = list(itertools.compress(files, lengths)) if known["ordered"] else []
        found = of_each(functools.partial(_categories_in, column), others)
        known["ordered"] = known["ordered"] and all(each == known for each in found)
    return dataclasses.replace(source, lengths=lengths)
