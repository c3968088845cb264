"""Typed tables, through Arrow: Parquet files, and pandas, Polars and Dask data frames."""

import collections
import functools
import itertools
import urllib.parse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import Batch, Part, Request, Source, overlaps, quoted
from sktdpc_scale.io.sources.files import File
from sktdpc_scale.io.sources.selection import NUMBERS_AS_TEXT, Field, Selection, select
from sktdpc_scale.store.urls import reaching

_HEAD_ROWS = 1000
_BATCH_VALUES = 1 << 19
_TEXT_BATCH_ROWS = 2048
_MOST_ROWS_PER_PART = 1 << 24
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def _is_list(kind: Any) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and _is_number(kind.value_type)


def _is_text(kind: Any) -> bool:
    return any(test(kind) for test in (pa.types.is_string, pa.types.is_large_string))


def _plain(column: Any) -> Any:
    """One array, of a type that every Arrow function takes."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if _is_text(column.type) or pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def copy_floats(column: Any, out: Any) -> None:
    """Fill a float64 array, with NaN for nulls and for text that is no number."""
    if _is_text(column.type):
        column = pc.utf8_trim_whitespace(column)
        column = pc.if_else(pc.match_substring_regex(column, _NUMBER), column, None)
    column, at = column.cast(pa.float64(), safe=False), 0
    for chunk in filter(len, getattr(column, "chunks", [column])):
        chunk = chunk.fill_null(np.nan) if chunk.null_count else chunk
        # Not `to_numpy`, which takes half a second to import pandas.
        out[at : at + len(chunk)] = np.frombuffer(
            chunk.buffers()[1], "f8", len(chunk), 8 * chunk.offset
        )
        at += len(chunk)


def _floats(column: Any) -> Any:
    out = np.empty(len(column))
    copy_floats(column, out)
    return out


def _field(name: str, column: Any) -> Field:
    if _is_list(column.type):
        lengths = collections.Counter(filter(None, pc.list_value_length(column).to_pylist()))
        width = max(lengths, key=lengths.__getitem__, default=None)
        return Field(name, "number" if width else "empty", width=width)
    if _is_number(column.type):
        return Field(name, head=_floats(column))
    if _is_text(column.type) and 2 * np.isfinite(_floats(column)).sum() > len(column):
        return Field(name, NUMBERS_AS_TEXT)
    return Field(name, "text" if _is_text(column.type) else str(column.type))


class _Reader(NamedTuple):
    """Turns tables that hold the `needed` columns into batches."""

    fields: list[Field]
    selection: Selection
    kept_bytes: float

    @property
    def needed(self) -> list[int]:
        return sorted({*self.selection.numeric, *self.selection.keep})

    @property
    def batch_rows(self) -> int:
        rows = _BATCH_VALUES // sum(self.fields[i].width or 1 for i in self.needed)
        if any(self.fields[i].kind != "number" for i in self.selection.keep):
            # Text may be far longer further down than it is in the first rows.
            rows = min(rows, _TEXT_BATCH_ROWS, int(8 * _BATCH_VALUES / max(1, self.kept_bytes)))
        return 1 << max(16, rows).bit_length() - 1

    def batch(self, table: Any, place: str, first_row: int) -> Batch:
        columns = dict(zip(self.needed, map(_plain, table.columns), strict=True))
        widths = [self.fields[i].width or 1 for i in self.selection.numeric]
        values, at = np.empty((len(table), sum(widths))), 0
        for i, width in zip(self.selection.numeric, widths, strict=True):
            column, name = columns[i], quoted(self.fields[i].name)
            if _is_list(column.type):
                lengths = _floats(pc.list_value_length(column))
                if (wrong := (lengths > 0) & (lengths != width)).any():
                    row = int(wrong.argmax())
                    raise InputError(
                        f"{place}, row {first_row + row}, column {name}: the list has "
                        f"{lengths[row]:.0f} values, where others have {width}."
                    )
                values[:, at : at + width] = np.nan
                values[lengths > 0, at : at + width] = _floats(column.flatten()).reshape(-1, width)
            elif _is_number(column.type) or _is_text(column.type) or column.type == pa.null():
                copy_floats(column, values[:, at])
            else:
                raise InputError(f"{place}, column {name} holds {column.type}, not numbers.")
            at += width
        kept = {self.fields[i].name: columns[i] for i in self.selection.keep}
        return Batch(values, pa.table(kept) if kept else None)


def _source(
    name: str, head: Any, n_rows: int, request: Request, parts: Callable[..., list[Part]]
) -> Source:
    fields = [_field(n, _plain(c)) for n, c in zip(head.column_names, head.columns, strict=True)]
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])
    fields = [each._replace(kind="the index") if each.name in index else each for each in fields]
    selection = select(name, fields, request)
    kept_bytes = sum(_plain(head[i]).nbytes for i in selection.keep) / max(1, len(head))
    return Source(
        name,
        parts=functools.partial(parts, _Reader(fields, selection, kept_bytes)),
        kept_bytes=kept_bytes,
        n_rows=n_rows,
        estimated_rows=n_rows,
        named=True,
        **selection.describe(fields),
    )


def _to_arrow(frame: Any, columns: list[int] | None = None) -> Any:
    if isinstance(frame, pa.Table):
        return frame if columns is None else frame.select(columns)
    if not hasattr(frame, "iloc"):  # Polars
        return (frame if columns is None else frame[:, columns]).to_arrow()
    arrays, names = [], []
    for i in range(frame.shape[1]) if columns is None else columns:
        series = frame.iloc[:, i]
        try:
            arrays.append(pa.array(series, from_pandas=True))
        except (pa.ArrowException, TypeError):  # Objects of mixed types.
            arrays.append(pa.array(series.astype("string"), from_pandas=True))
        names.append(str(frame.columns[i]))
    return pa.Table.from_arrays(arrays, names)


def _rows(frame: Any, start: int, stop: int) -> Any:
    return getattr(frame, "iloc", frame)[start:stop]


def _read_frames(reader: _Reader, name: str, start: int, *frames: Any) -> Iterator[Batch]:
    for frame in frames:
        for at in range(0, len(frame), reader.batch_rows):
            rows = _rows(frame, at, at + reader.batch_rows)
            yield reader.batch(_to_arrow(rows, reader.needed), name, start + at)
        start += len(frame)


def from_frame(frame: Any, request: Request) -> Source:
    name = "the data frame"

    def parts(reader: _Reader, size: int) -> list[Part]:
        return [
            Part(at, functools.partial(_read_frames, reader, name, at, _rows(frame, at, at + size)))
            for at in range(0, len(frame), size)
        ]

    return _source(name, _to_arrow(_rows(frame, 0, _HEAD_ROWS)), len(frame), request, parts)


def _chosen(
    reader: _Reader, name: str, frame: Any, first: int, start: int, stop: int
) -> list[Batch]:
    return list(_read_frames(reader, name, first + start, _rows(frame, start, stop)))


def from_dask_frame(frame: Any, request: Request) -> Source:
    import dask

    name, pieces = "the Dask data frame", frame.to_delayed()
    lengths = list(dask.compute(*map(dask.delayed(len), pieces)))
    first = pieces[int(np.argmax(np.array(lengths) > 0))]
    head = dask.delayed(_rows)(first, 0, _HEAD_ROWS).compute()

    firsts = np.cumsum([0, *lengths]).tolist()

    def parts(reader: _Reader, size: int) -> list[Part]:
        # Columns are chosen first, so that a task's inputs do not hold on to whole partitions.
        choose = dask.delayed(functools.partial(_chosen, reader, name))
        return [
            Part(
                start,
                itertools.chain,
                tuple(choose(pieces[i], firsts[i], a, b) for i, a, b in spans),
            )
            for start, spans in overlaps(lengths, size)
        ]

    return _source(name, _to_arrow(head), sum(lengths), request, parts)


def _parquet_tables(
    file: File, names: list[str] | None, start: int, stop: int, batch_rows: int
) -> Iterator[Any]:
    """Rows of a file, with the columns that key=value folders stand for."""
    import pyarrow.parquet as pq

    folders = [part.split("=", 1) for part in file.name.split("/")[:-1] if "=" in part]
    local = "file" in file.fs.protocol  # Arrow then reads without the GIL.
    with reaching(file.name), pa.OSFile(file.path) if local else file.open() as handle:
        parquet = pq.ParquetFile(handle, buffer_size=1 << 20, pre_buffer=False)
        own = parquet.schema_arrow.names
        constants = {key: urllib.parse.unquote(value) for key, value in folders if key not in own}
        if absent := [name for name in names or () if name not in own and name not in constants]:
            raise InputError(f"{file} has no column {quoted(absent[0])}, unlike the first file.")
        stored = names and [name for name in names if name in own]
        at = 0
        for group in range(parquet.num_row_groups):
            if at + (length := parquet.metadata.row_group(group).num_rows) <= start:
                at += length
                continue
            for batch in parquet.iter_batches(batch_rows, [group], stored, use_threads=False):
                table = pa.Table.from_batches([batch])[max(0, start - at) : stop - at]
                for key, value in constants.items():
                    table = table.append_column(key, pa.repeat(value, len(table)))
                yield table.select(names) if names else table
                if (at := at + len(batch)) >= stop:
                    return
        raise InputError(f"{file} has lost rows since the run began.")


def _read_parquet(reader: _Reader, spans: list[tuple[File, int, int]]) -> Iterator[Batch]:
    names = [reader.fields[i].name for i in reader.needed]
    for file, start, stop in spans:
        for table in _parquet_tables(file, names, start, stop, reader.batch_rows):
            yield reader.batch(table, file.name, start)
            start += len(table)


def from_parquet(name: str, files: list[File], request: Request) -> Source:
    import pyarrow.parquet as pq

    lengths, largest_group = [], 1
    for file in files:
        with reaching(file.name), file.open() as handle:
            metadata = pq.read_metadata(handle)
        lengths.append(metadata.num_rows)
        for group in range(metadata.num_row_groups):
            largest_group = max(largest_group, metadata.row_group(group).num_rows)
    if not sum(lengths):
        raise InputError(f"{name} has no rows.")
    first = files[int(np.argmax(np.array(lengths) > 0))]
    head = next(_parquet_tables(first, None, 0, _HEAD_ROWS, _HEAD_ROWS))

    def parts(reader: _Reader, size: int) -> list[Part]:
        # A part decodes the row group that it starts in from the top, so it spans a few of them.
        rows = min(
            _MOST_ROWS_PER_PART, max(largest_group, min(4 * largest_group, sum(lengths) // 8))
        )
        return [
            Part(
                start,
                functools.partial(_read_parquet, reader, [(files[i], a, b) for i, a, b in spans]),
            )
            for start, spans in overlaps(lengths, -(-rows // size) * size)
        ]

    return _source(name, head, sum(lengths), request, parts)
