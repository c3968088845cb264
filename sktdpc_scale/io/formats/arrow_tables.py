"""Typed tables of any origin, through Arrow: from their columns to batches of rows."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.columns import NUMBERS_AS_TEXT, Field, Selection, select
from sktdpc_scale.io.formats.point_geometry import Geometry, coordinates
from sktdpc_scale.io.source import Batch, Part, Request, Source, quoted
from sktdpc_scale.store.urls import reaching

HEAD_ROWS = 1000
BATCH_VALUES = 1 << 19
_TEXT_BATCH_ROWS = 2048
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def is_list(kind: Any) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and _is_number(kind.value_type)


def _is_text(kind: Any) -> bool:
    return any(test(kind) for test in (pa.types.is_string, pa.types.is_large_string))


def _without_views(kind: Any) -> Any:
    """Arrow cannot yet take rows from its view types."""
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if "view" in str(kind) and hasattr(kind, "value_type"):
        return pa.large_list(_without_views(kind.value_type))
    return kind


def _plain(column: Any) -> Any:
    """One array, of a type that every Arrow function takes."""
    if isinstance(column.type, pa.FixedShapeTensorType):
        column = pa.chunked_array(column).combine_chunks().storage
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_list_view(column.type) or pa.types.is_large_list_view(column.type):
        column = pa.array(column.to_pylist(), _without_views(column.type))
    kind = pa.large_string() if _is_text(column.type) else _without_views(column.type)
    column = column if kind == column.type else column.cast(kind)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def copy_floats(column: Any, out: Any) -> None:
    """Fill a float64 array, with NaN for nulls and for text that is no number."""
    if pa.types.is_decimal(column.type):  # Arrow's own cast does not round to the nearest.
        column = column.cast(pa.large_string())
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
    geometry: int | None  # The field that the axes come from, unless they are fields of their own.

    @property
    def needed(self) -> list[int]:
        chosen = {*self.selection.numeric, *self.selection.keep}
        if self.geometry is not None and any(map(self._is_derived, chosen)):
            chosen.add(self.geometry)
        return sorted(i for i in chosen if not self._is_derived(i))

    def _is_derived(self, i: int) -> bool:
        return self.geometry is not None and self.fields[i].axis is not None

    @property
    def batch_rows(self) -> int:
        rows = BATCH_VALUES // sum(self.fields[i].width or 1 for i in self.needed)
        if any(self.fields[i].kind != "number" for i in self.selection.keep):
            # Text may be far longer further down than it is in the first rows.
            rows = min(rows, _TEXT_BATCH_ROWS, int(8 * BATCH_VALUES / max(1, self.kept_bytes)))
        return 1 << max(16, rows).bit_length() - 1

    def batch(self, table: Any, place: str, first_row: int) -> Batch:
        columns = dict(zip(self.needed, map(_plain, table.columns), strict=True))
        if self.geometry in columns:
            derived = list(filter(self._is_derived, range(len(self.fields))))
            columns |= zip(
                derived, coordinates(columns[self.geometry], place, first_row), strict=False
            )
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
            elif width > 1 and column.null_count < len(column):
                raise InputError(
                    f"{place}, column {name} holds {column.type}, not lists of numbers."
                )
            elif width > 1:
                values[:, at : at + width] = np.nan
            elif (spelling := self.fields[i].time) is not None and _is_text(column.type):
                values[:, at] = times.of_text(column, spelling)
            elif spelling is not None and times.is_time(column.type):
                values[:, at] = times.of_typed(column)
            elif _is_number(column.type) or _is_text(column.type) or column.type == pa.null():
                copy_floats(column, values[:, at])
            else:
                raise InputError(f"{place}, column {name} holds {column.type}, not numbers.")
            at += width
        kept = {self.fields[i].name: columns[i] for i in self.selection.keep}
        for name, column in kept.items():
            with reaching(f"the kept column {quoted(name)} of {place}"):
                column[:1].take(np.arange(min(1, len(column))))
        return Batch(values, pa.table(kept) if kept else None)


def source_of(
    name: str,
    head: Any,
    n_rows: int,
    request: Request,
    parts: Callable[[Reader, int], list[Part]],
    *,
    unread: dict[str, float] | None = None,
    set_aside: dict[str, str] | None = None,
    geometry: Geometry | None = None,
) -> Source:
    """A source whose first rows are `head`.

    `unread` has the bytes in a row of the columns that `head` has left empty, and `set_aside` the
    reason for each column that is used only on request.
    """
    fields = [_field(n, _plain(c)) for n, c in zip(head.column_names, head.columns, strict=True)]
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])
    reasons = dict.fromkeys([n for n in index if isinstance(n, str)], "the index") | (
        set_aside or {}
    )
    fields = [each._replace(kind=reasons.get(each.name, each.kind)) for each in fields]
    position, about = None, {}
    if geometry is not None and geometry.is_wanted(head.column_names, request):
        fields, position = geometry.with_axes(name, head, fields, request)
        about = geometry.describe()
    selection = select(name, fields, request)
    for i in (i for i in selection.used if i < head.num_columns and fields[i].kind != "number"):
        column, place = _plain(head[i]), f"{name}, column {quoted(fields[i].name)}"
        cells = column.to_pylist() if _is_text(column.type) else []
        spelling = times.spelling_of(cells, place, request.day_first)
        if spelling or times.is_time(column.type):
            fields[i] = fields[i].as_time(spelling, column.type)
    if not any(fields[i].axis is not None for i in selection.used):
        about = {}
    stored = [i for i in selection.keep if i < head.num_columns]
    kept_bytes = sum(_plain(head[i]).nbytes for i in stored) / max(1, len(head))
    kept_bytes += sum((unread or {}).get(fields[i].name, 0) for i in stored)
    return Source(
        name,
        parts=functools.partial(parts, Reader(fields, selection, kept_bytes, position)),
        kept_bytes=kept_bytes,
        n_rows=n_rows,
        estimated_rows=n_rows,
        named=True,
        **selection.describe(fields),
        **about,
    )
