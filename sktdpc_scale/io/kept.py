"""Input columns that are carried along to the tables of labels, stored in Arrow's IPC format."""

import contextlib
import itertools
from collections.abc import Container, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.store.folder import Array

# Narrowest first. Text that would change as a number, such as 007 or 1.10, stays text.
_PATTERNS = {
    "int64": r"^(0|-?[1-9]\d{0,17})?$",
    "float64": r"^(-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?)?$",
}
_ANY_NUMBER = r"^([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?)?$"
_EXACT_DIGITS = 15  # float64 gives back any number of this many.


def encode(table: Any) -> Array:
    if table is None:
        return np.empty(0, np.uint8)
    import pyarrow as pa

    # A fresh copy, so that the bytes do not depend on how the rows were batched or sliced.
    table = table.take(np.arange(len(table))).combine_chunks()
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
    ) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def schema_of(table: Any, is_text: bool, numbers: Sequence[bool] = ()) -> str:
    """A block's schema, in hex. Columns from a text file get the narrowest type that holds them.

    Of a column that is known to hold `numbers`, the values must last, but not their spelling.
    """
    if table is None:
        return ""
    import pyarrow as pa
    import pyarrow.compute as pc

    def narrowest(column: Any, is_number: bool) -> Any:
        patterns = _PATTERNS | ({"float64": _ANY_NUMBER} if is_number else {})
        for name, pattern in (
            patterns.items() if is_text and column.type == pa.large_string() else ()
        ):
            kind = pa.type_for_alias(name)
            if (
                pc.all(pc.match_substring_regex(column, pattern)).as_py()
                and _cast(column, kind) is not None
            ):
                return kind
        return column.type

    kinds = map(narrowest, table.columns, itertools.chain(numbers, itertools.repeat(False)))
    return _to_hex(zip(table.column_names, kinds, strict=True))


def _to_hex(fields: Any) -> str:
    import pyarrow as pa

    return pa.schema(list(fields)).serialize().to_pybytes().hex()


def _from_hex(schema: str) -> Any:
    import pyarrow as pa

    return pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(schema)))


def common_schema(schemas: list[str], as_text: Container[int] = ()) -> str:
    """A schema for every block. A column whose types do not mix becomes text, as do `as_text`."""
    if not any(schemas):
        return ""
    import pyarrow as pa

    def common(position: int, *fields: Any) -> Any:
        with contextlib.suppress(pa.ArrowException):
            if position not in as_text:
                alone = [pa.schema([field]) for field in fields]
                return pa.unify_schemas(alone, promote_options="permissive")[0]
        return fields[0].with_type(pa.large_string())

    return _to_hex(map(common, itertools.count(), *map(_from_hex, dict.fromkeys(schemas))))


def from_objects(values: Any) -> Any:
    """An Arrow array of Python objects, as text if no type holds them all."""
    import pyarrow as pa

    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        import pandas

        return pa.array(pandas.Series(values, dtype=object).astype("string"), from_pandas=True)


def nulled(column: Any, mask: Any) -> Any:
    """With a null where the mask is true. Up to Arrow 23, a single null garbles sliced text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.if_else(mask, pa.nulls(len(column), column.type), column)


def as_text(column: Any) -> Any:
    import pyarrow as pa

    if column.type == pa.time64("ns"):  # Python's times end at microseconds.
        return column.cast(pa.large_string())
    values = [None if value is None else str(value) for value in column.to_pylist()]
    return pa.array(values, pa.large_string())


def with_categories(table: Any, known: dict[str, Any]) -> Any:
    """With the columns that came as categories in that type again. Others may have turned up."""
    import pyarrow as pa
    import pyarrow.compute as pc

    for name, about in known.items():
        at = table.column_names.index(name)
        if (column := table[at].combine_chunks()).type == pa.large_string():
            values = pa.concat_arrays([pa.array(about["values"], column.type), column.drop_null()])
            codes = pc.index_in(column, values := values.unique())
            coded = pa.DictionaryArray.from_arrays(codes, values, ordered=about["ordered"])
            table = table.set_column(at, name, coded)
    return table


def survives_float(number: str) -> bool:
    return Decimal(number) == Decimal(repr(float(number)))


def _cast(column: Any, kind: Any) -> Any:
    """The column in another type, or None if that would change a value."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.type == kind:
        return column
    if kind == pa.large_string():
        return as_text(column)
    try:
        if column.type == pa.large_string():
            column = nulled(column, pc.equal(column, ""))
            long = column[:0]
            if pa.types.is_floating(kind):
                long = column.filter(pc.greater(pc.utf8_length(column), _EXACT_DIGITS))
                long = long.filter(pc.not_equal(long, long.cast(kind).cast(long.type)))
            exact = all(map(survives_float, long.to_pylist()))
            return column.cast(kind) if exact else None
        cast = column.cast(kind)
        widened = column.type == pa.null() or pa.types.is_floating(column.type)
        return cast if widened or cast.cast(column.type).equals(column) else None
    except pa.ArrowException:
        return None


def misfits(table: Any, schema: str) -> list[int]:
    """The columns in which a schema would change some value."""
    return [i for i, field in enumerate(_from_hex(schema)) if _cast(table[i], field.type) is None]


def conform(table: Any, schema: str) -> Any:
    for i, field in enumerate(_from_hex(schema)):
        if table[i].type != field.type:
            if (column := _cast(table[i], field.type)) is None:
                raise InputError(
                    f'The store has the kept column "{field.name}" as {field.type}, which would '
                    "change some of its values. Write a .csv, or run again with a new store."
                )
            table = table.set_column(i, field, column)
    return table


def joined(tables: list[Any]) -> Any:
    import pyarrow as pa

    schemas = [schema_of(table, False) for table in tables]
    schema = common_schema(schemas)
    schema = common_schema(schemas, {i for table in tables for i in misfits(table, schema)})
    return pa.concat_tables([conform(table, schema) for table in tables])


def decode(data: Array) -> Any:
    if not len(data):
        return None
    import pyarrow as pa

    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()
