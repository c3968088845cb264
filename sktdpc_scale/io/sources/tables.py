"""Typed tables, through Arrow: pandas, Polars and Dask data frames."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import Batch, Part, Request, Source, overlaps, quoted
from sktdpc_scale.io.sources.selection import NUMBERS_AS_TEXT, Field, Selection, select

HEAD_ROWS = 1000
BATCH_VALUES = 1 << 19
_TEXT_BATCH_ROWS = 2048
_PLAIN_KINDS = ("number", "text", "binary", "large_binary", NUMBERS_AS_TEXT)
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def is_list(kind: Any) -> bool:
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
    if is_list(column.type):
        lengths = collections.Counter(filter(None, pc.list_value_length(column).to_pylist()))
        width = max(lengths, key=lengths.__getitem__, default=None)
        return Field(name, "number" if width else "empty", width=width)
    if _is_number(column.type):
        return Field(name, head=_floats(column))
    if _is_text(column.type) and 2 * np.isfinite(_floats(column)).sum() > len(column):
        return Field(name, NUMBERS_AS_TEXT)
    return Field(name, "text" if _is_text(column.type) else str(column.type))


class Reader(NamedTuple):
    """Turns tables that hold the `needed` columns into batches."""

    fields: list[Field]
    selection: Selection
    kept_bytes: float

    @property
    def needed(self) -> list[int]:
        return sorted({*self.selection.numeric, *self.selection.keep})

    @property
    def batch_rows(self) -> int:
        rows = BATCH_VALUES // sum(self.fields[i].width or 1 for i in self.needed)
        if any(self.fields[i].kind != "number" for i in self.selection.keep):
            # Text may be far longer further down than it is in the first rows.
            rows = min(rows, _TEXT_BATCH_ROWS, int(8 * BATCH_VALUES / max(1, self.kept_bytes)))
        return 1 << max(16, rows).bit_length() - 1

    def batch(self, table: Any, place: str, first_row: int) -> Batch:
        columns = dict(zip(self.needed, map(_plain, table.columns), strict=True))
        widths = [self.fields[i].width or 1 for i in self.selection.numeric]
        values, at = np.empty((len(table), sum(widths))), 0
        for i, width in zip(self.selection.numeric, widths, strict=True):
            column, name = columns[i], quoted(self.fields[i].name)
            if is_list(column.type):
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


def source_of(
    name: str,
    head: Any,
    n_rows: int,
    request: Request,
    parts: Callable[..., list[Part]],
    unread: dict[str, float] | None = None,
) -> Source:
    """`unread` has the bytes in a row of the columns that `head` has left empty."""
    fields = [_field(n, _plain(c)) for n, c in zip(head.column_names, head.columns, strict=True)]
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])
    fields = [each._replace(kind="the index") if each.name in index else each for each in fields]
    selection = select(name, fields, request)
    kept_bytes = sum(_plain(head[i]).nbytes for i in selection.keep) / max(1, len(head))
    kept_bytes += sum((unread or {}).get(fields[i].name, 0) for i in selection.keep)
    return Source(
        name,
        parts=functools.partial(parts, Reader(fields, selection, kept_bytes)),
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


def _read_frames(reader: Reader, name: str, start: int, *frames: Any) -> Iterator[Batch]:
    # The type of a column of Python objects is inferred from its rows, so from all of them at once.
    plain = all(reader.fields[i].kind in _PLAIN_KINDS for i in reader.selection.keep)
    for frame in frames:
        step = reader.batch_rows if plain else max(1, len(frame))
        for at in range(0, len(frame), step):
            rows = _rows(frame, at, at + step)
            yield reader.batch(_to_arrow(rows, reader.needed), name, start + at)
        start += len(frame)


def from_frame(frame: Any, request: Request) -> Source:
    name = "the data frame"

    def parts(reader: Reader, size: int) -> list[Part]:
        return [
            Part(at, functools.partial(_read_frames, reader, name, at, _rows(frame, at, at + size)))
            for at in range(0, len(frame), size)
        ]

    return source_of(name, _to_arrow(_rows(frame, 0, HEAD_ROWS)), len(frame), request, parts)


def _chosen(
    reader: Reader, name: str, frame: Any, first: int, start: int, stop: int
) -> list[Batch]:
    return list(_read_frames(reader, name, first + start, _rows(frame, start, stop)))


def from_dask_frame(frame: Any, request: Request) -> Source:
    import dask

    name, pieces = "the Dask data frame", frame.to_delayed()
    lengths = list(dask.compute(*map(dask.delayed(len), pieces)))
    first = pieces[int(np.argmax(np.array(lengths) > 0))]
    head = dask.delayed(_rows)(first, 0, HEAD_ROWS).compute()

    firsts = np.cumsum([0, *lengths]).tolist()

    def parts(reader: Reader, size: int) -> list[Part]:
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

    return source_of(name, _to_arrow(head), sum(lengths), request, parts)
