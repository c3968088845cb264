"""Typed tables of any origin, through Arrow: from their columns to batches of rows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import categories, times
from sktdpc_scale.io.columns import CATEGORY, Field, Selection, not_empty, select
from sktdpc_scale.io.formats import arrow_columns as arrow
from sktdpc_scale.io.formats.point_geometry import Geometry, coordinates, geometry_in, spelled_in
from sktdpc_scale.io.source import SKIP_ADVICE, Batch, Kept, Part, Request, Source, quoted
from sktdpc_scale.store.urls import reaching

HEAD_ROWS = 1000
BATCH_VALUES = 1 << 19
_TEXT_BATCH_ROWS = 2048
_WITH_COMMA = r"^\s*[-+]?[\d.]+,[\d.,]+\s*$"


class Reader(NamedTuple):
    """Turns tables that hold the `needed` columns into batches."""

    fields: list[Field]
    selection: Selection
    kept_bytes: float
    skip: bool
    withheld: int | None  # A column that marks rows as missing.

    @property
    def needed(self) -> list[int]:
        s, marks = self.selection, [] if self.withheld is None else [self.withheld]
        parents = {i: self.fields[i].parent for i in (*s.numeric, *s.keep, *s.watched, *marks)}
        return sorted({i if parent is None else parent for i, parent in parents.items()})

    @property
    def names(self) -> list[str]:
        return [self.fields[i].name for i in self.needed]

    @property
    def batch_rows(self) -> int:
        rows = BATCH_VALUES // sum(self.fields[i].width or 1 for i in self.needed)
        if any(self.fields[i].kind != "number" for i in self.selection.keep):
            # Text may be far longer further down than it is in the first rows.
            rows = min(rows, _TEXT_BATCH_ROWS, int(8 * BATCH_VALUES / max(1, self.kept_bytes)))
        return 1 << max(16, rows).bit_length() - 1

    def batch(self, table: Any, place: str, first_row: int) -> Batch:
        own = dict(zip(self.needed, map(arrow.plain, table.columns), strict=True))
        axes = functools.cache(lambda parent: coordinates(own[parent], place, first_row))

        def column(i: int) -> Any:
            field = self.fields[i]
            if field.parent is None:
                return own[i]
            if field.axis is not None:
                return axes(field.parent)[field.axis]
            return _item(own[field.parent], field, place)

        if filled := [i for i in self.selection.watched if arrow.has_numbers(column(i))]:
            raise not_empty(f"{place}, from row {first_row}", self.fields[filled[0]].name)
        widths = [self.fields[i].width or 1 for i in self.selection.numeric]
        values, ends = np.empty((len(table), sum(widths))), np.cumsum(widths)
        words = []
        for i, width, end in zip(self.selection.numeric, widths, ends, strict=True):
            out, field = values[:, end - width : end], self.fields[i]
            if field.kind == CATEGORY:
                with reaching(f"the category {quoted(field.name)} of {place}"):
                    out[:, 0], found = categories.encoded(column(i))
                words.append(found)
            else:
                self._fill(out, field, column(i), place, first_row)
        if self.withheld is not None:
            self._withhold(values, arrow.floats(own[self.withheld]) != 0, place, first_row)
        names = [self.fields[i].name for i in self.selection.keep]
        kept = list(map(column, self.selection.keep))
        for name, each in zip(names, kept, strict=True):
            if not arrow.is_number(each.type):
                with reaching(f"the kept column {quoted(name)} of {place}"):
                    each[:1].take(np.arange(min(1, len(each))))
        return Batch(values, pa.Table.from_arrays(kept, names) if kept else None, None, (*words,))

    def _fill(self, out: Any, field: Field, column: Any, place: str, first_row: int) -> None:
        if arrow.is_spark_vector(column.type):
            column = arrow.from_spark_vectors(column, field.width or 1, place)
        name, width, kind = quoted(field.name), field.width or 1, column.type
        if arrow.is_list(kind):
            lengths = arrow.floats(pc.list_value_length(column))
            if (wrong := (lengths > 0) & (lengths != width)).any():
                row = int(wrong.argmax())
                raise InputError(
                    f"{place}, row {first_row + row}, column {name}: the list has "
                    f"{lengths[row]:.0f} values, where others have {width}."
                )
            out[:] = np.nan
            out[lengths > 0] = arrow.floats(column.flatten()).reshape(-1, width)
        elif column.null_count == len(column):
            out[:] = np.nan
        elif width > 1:
            raise InputError(f"{place}, column {name} holds {kind}, not lists of numbers.")
        elif field.time is not None and arrow.is_text(kind):
            out[:, 0] = times.of_text(column, field.time)
        elif field.time is not None and times.is_time(kind):
            out[:, 0] = times.of_typed(column)
        elif field.time in times.NUMERIC and arrow.is_number(kind):
            out[:, 0] = times.of_numbers(arrow.floats(column), field.time)
        elif arrow.is_number(kind) or arrow.is_text(kind):
            arrow.copy_floats(column, out[:, 0])
        else:
            raise InputError(f"{place}, column {name} holds {kind}, not numbers.")
        if field.factor != 1:
            out *= field.factor
        if arrow.is_text(kind) and field.time is None:
            unread = column.filter(np.isnan(out[:, 0]))
            for cell in unread.filter(pc.match_substring_regex(unread, _WITH_COMMA))[:1]:
                raise InputError(
                    f'{place}, column {name} holds numbers as text with commas, such as "{cell}". '
                    "Convert it to numbers, or leave it out with --columns."
                )
        is_parsed = arrow.is_text(kind) or field.time in times.NUMERIC
        if is_parsed and not self.skip and self.selection.weight is None:
            for row in np.flatnonzero(np.isnan(out[:, 0]) & np.asarray(column.is_valid()))[:1]:
                raise InputError(
                    f'{place}, row {first_row + row}, column {name}: "{column[row].as_py()!s:.60}" '
                    f"is no {'time' if field.time else 'number'} like the others.\n{SKIP_ADVICE}"
                )

    def _withhold(self, values: Any, marked: Any, place: str, first_row: int) -> None:
        if marked.any() and not self.skip:
            raise InputError(
                f"{place}, row {first_row + marked.argmax()} is marked as withheld, and so is "
                "missing. Pass --missing=skip to label such rows -1."
            )
        values[marked] = np.nan


def _item(records: Any, field: Field, place: str) -> Any:
    if not pa.types.is_struct(records.type) and records.null_count < len(records):
        raise InputError(f"{place}: not every row has {quoted(field.name)} as an item of a record.")
    found = dict(arrow.items_of(records)).get(field.path)
    return pa.nulls(len(records)) if found is None else arrow.plain(found)


def _described(head: Any, reasons: dict[str, str]) -> tuple[list[Field], list[Any]]:
    """The table's columns and then the items of its records, with the first values of each."""
    names, firsts = head.column_names, list(map(arrow.plain, head.columns))
    fields = list(map(arrow.field_of, names, firsts))
    for i, (name, given) in enumerate(zip(names, head.columns, strict=True)):
        if pa.types.is_dictionary(given.type) and arrow.is_text(firsts[i].type):
            fields[i] = Field(name, "text", cells=firsts[i].to_pylist())  # Even if they are digits.
        is_coded = pa.types.is_dictionary(given.type) or pa.types.is_boolean(given.type)
        is_coded |= fields[i].is_coded
        fields[i] = fields[i]._replace(kind=reasons.get(name, fields[i].kind), is_coded=is_coded)
        for path, values in arrow.items_of(firsts[i]):
            firsts.append(arrow.plain(values))
            item = arrow.field_of(".".join([name, *path]), firsts[-1])
            fields.append(item._replace(kind=reasons.get(name, item.kind), parent=i, path=path))
    return fields, firsts


def _point_cells(fields: list[Field], firsts: list[Any]) -> dict[str, Sequence[Any]]:
    """The first cells of the columns whose type could hold points."""

    def may_hold(kind: Any) -> bool:
        if pa.types.is_struct(kind):
            return "coordinates" in kind.names
        return arrow.is_text(kind) or kind in (pa.binary(), pa.large_binary())

    own = [(f.name, first) for f, first in zip(fields, firsts, strict=True) if f.parent is None]
    return {name: first.drop_null()[:50].to_pylist() for name, first in own if may_hold(first.type)}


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
    withheld: str | None = None,
) -> Source:
    """A source whose first rows are `head`.

    `unread` has the bytes in a row of the columns that `head` has left empty, and `set_aside` the
    reason for each column that is used only on request.
    """
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])
    reasons = dict.fromkeys([n for n in index if isinstance(n, str)], "the index")
    fields, firsts = _described(
        head, reasons | dict.fromkeys(unread or (), "text") | (set_aside or {})
    )
    geometry = geometry or geometry_in(head.schema)
    geometry = geometry or spelled_in(name, _point_cells(fields, firsts), request)
    if geometry:  # The items of a point are its axes.
        at = head.column_names.index(geometry.column) if geometry.column else 0
        others = [i for i, field in enumerate(fields) if field.parent != at]
        fields, firsts = [fields[i] for i in others], [firsts[i] for i in others]
        if geometry.is_wanted(name, fields, request):
            fields, request = geometry.with_axes(name, firsts[at], fields, request)
    selection = select(name, fields, request)
    for i in selection.used:
        if i < len(firsts) and times.is_time(firsts[i].type):
            fields[i] = fields[i].as_time("", firsts[i].type)
    fields = times.spelled(name, fields, selection, request)
    stored = [i for i in selection.keep if i < len(firsts)]
    kept_bytes = sum(firsts[i].nbytes for i in stored) / max(1, len(head))
    kept_bytes += sum((unread or {}).get(fields[i].name, 0) for i in stored)
    shapes = [i for i in stored if geometry and fields[i].name == geometry.column]
    is_wkb = any(firsts[i].type in (pa.binary(), pa.large_binary()) for i in shapes)
    own = [i for i in selection.listed if i < head.num_columns]
    known = {fields[i].name: arrow.categories_of(head[i]) for i in own}
    about = geometry.for_geoparquet() if geometry and is_wkb else None
    mark = head.column_names.index(withheld) if withheld else None
    reader = Reader(fields, selection, kept_bytes, request.missing == "skip", mark)
    return Source(
        name,
        parts=functools.partial(parts, reader),
        kept=Kept(kept_bytes, None, about, {n: each for n, each in known.items() if each}),
        n_rows=n_rows,
        estimated_rows=n_rows,
        named=True,
        crs=geometry and geometry.system_of(name, fields, selection),
        choice=selection.describe(fields),
    )
