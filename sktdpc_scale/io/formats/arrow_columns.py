"""One Arrow column: in a plain type, as floats, and described as a field."""

import collections
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.categories import is_mixed
from sktdpc_scale.io.columns import Field
from sktdpc_scale.io.kept import nulled

_MOST_CATEGORIES = 1000
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def is_list(kind: Any) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and is_number(kind.value_type)


def is_text(kind: Any) -> bool:
    return any(test(kind) for test in (pa.types.is_string, pa.types.is_large_string))


def _without_views(kind: Any) -> Any:
    """Arrow cannot yet take rows from its view types."""
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if "view" in str(kind) and hasattr(kind, "value_type"):
        return pa.large_list(_without_views(kind.value_type))
    return kind


def plain(column: Any) -> Any:
    """One array, of a type that every Arrow function takes."""
    if isinstance(column.type, pa.FixedShapeTensorType):
        column = pa.chunked_array(column).combine_chunks().storage
    if pa.types.is_interval(column.type):  # No file format has it.
        spans = column.to_pylist()
        column = pa.array([s and f"P{s[0]}M{s[1]}DT{Decimal(s[2]).scaleb(-9):f}S" for s in spans])
    if pa.types.is_dictionary(column.type):
        chunks = getattr(column, "chunks", [column]) or [pa.nulls(0, column.type)]
        column = pa.chunked_array([plain(c.dictionary).take(c.indices) for c in chunks])
    if pa.types.is_list_view(column.type) or pa.types.is_large_list_view(column.type):
        column = pa.array(column.to_pylist(), _without_views(column.type))
    kind = pa.large_string() if is_text(column.type) else _without_views(column.type)
    column = column if kind == column.type else column.cast(kind)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def categories_of(column: Any) -> dict[str, Any] | None:
    """Of categorical text. Many that have no order are not worth recording."""
    if not (pa.types.is_dictionary(column.type) and column.num_chunks):
        return None
    values, ordered = plain(column.chunk(0).dictionary).drop_null(), column.type.ordered
    listed = values if ordered or len(values) <= _MOST_CATEGORIES else values[:0]
    return {"values": listed.to_pylist(), "ordered": ordered} if is_text(values.type) else None


def is_spark_vector(kind: Any) -> bool:
    """Spark ML's record of a vector. In JSON, a dense one has only two of the items."""
    names = sorted(field.name for field in kind) if pa.types.is_struct(kind) else []
    return (
        names in (["indices", "size", "type", "values"], ["type", "values"])
        and pa.types.is_integer(kind["type"].type)
        and is_list(kind["values"].type)
    )


def _vector_lengths(column: Any) -> Any:
    """0 for a null."""
    items = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    lengths = floats(pc.list_value_length(items["values"]))
    sizes = floats(items["size"]) if "size" in items else lengths
    return np.nan_to_num(np.where(floats(items["type"]) == 0, sizes, lengths)).astype(np.int64)


def from_spark_vectors(column: Any, width: int, place: str) -> Any:
    """As lists. The type 0 is sparse."""
    lengths, values = _vector_lengths(column), pc.struct_field(column, "values")
    if len(wrong := lengths[(lengths > 0) & (lengths != width)]):
        raise InputError(f"{place}: a vector has {wrong[0]} values, where others have {width}.")
    rows = np.asarray(pc.list_parent_indices(values))
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    if (is_sparse := floats(pc.struct_field(column, "type")) == 0)[rows].any():
        places[is_sparse[rows]] = pc.struct_field(column, "indices").filter(is_sparse).flatten()
    dense = np.zeros((len(column), width))
    dense[rows, places], dense[lengths == 0] = floats(values.flatten()), np.nan
    return pa.FixedSizeListArray.from_arrays(dense.ravel(), width)


def copy_floats(column: Any, out: Any) -> None:
    """Fill a float64 array, with NaN for nulls and for text that is no number."""
    if pa.types.is_decimal(column.type):  # Arrow's own cast does not round to the nearest.
        column = column.cast(pa.large_string())
    if is_text(column.type):
        column = pc.utf8_trim_whitespace(column)
        column = nulled(column, pc.invert(pc.match_substring_regex(column, _NUMBER)))
    column, at = column.cast(pa.float64(), safe=False), 0
    for chunk in filter(len, getattr(column, "chunks", [column])):
        chunk = chunk.fill_null(np.nan) if chunk.null_count else chunk
        # Not `to_numpy`, which takes half a second to import pandas.
        out[at : at + len(chunk)] = np.frombuffer(
            chunk.buffers()[1], "f8", len(chunk), 8 * chunk.offset
        )
        at += len(chunk)


def floats(column: Any) -> Any:
    out = np.empty(len(column))
    copy_floats(column, out)
    return out


def field_of(name: str, column: Any) -> Field:
    """From the first values of a plain column."""
    if is_list(column.type) or is_spark_vector(column.type):
        found = pc.list_value_length(column) if is_list(column.type) else _vector_lengths(column)
        lengths = collections.Counter(filter(None, found.tolist()))
        width = max(lengths, key=lengths.__getitem__, default=None)
        return Field(name, "number" if width else "empty", width=width)
    if is_number(column.type):
        return Field(name, head=floats(column))
    if column.null_count == len(column) and (is_text(column.type) or column.type == pa.null()):
        return Field(name, "empty", is_coded=True)
    if not is_text(column.type):
        return Field(name, str(column.type))
    if are_numbers(cells := column.to_pylist()):
        return Field(name, head=floats(column), is_coded=is_mixed(cells))
    return Field(name, "text", cells=cells)


def are_numbers(cells: list[str | None]) -> bool:
    """Whether text mostly holds numbers, and not codes such as 007."""
    from sktdpc_scale.io.text.splitting import is_word, number  # It is slow to import.

    filled = [cell.strip() for cell in cells if cell]
    numbers = sum(any(number(cell, mark) is not None for mark in ".,") for cell in filled)
    is_code = any(re.match(r"0\d", cell) for cell in filled)
    return not is_code and numbers >= max(1, sum(map(is_word, filled)))


def has_numbers(column: Any) -> bool:
    if is_text(column.type):
        return are_numbers(column.drop_null()[:1000].to_pylist())
    values = column.flatten() if is_list(column.type) else column
    return is_number(values.type) and bool(np.isfinite(floats(values)).any())


def items_of(column: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The columns within a column of records, each with its path."""
    if pa.types.is_struct(column.type) and not is_spark_vector(column.type):
        for field, values in zip(column.type, column.flatten(), strict=True):
            yield from items_of(values, (*path, field.name))
    elif path:
        yield path, column
