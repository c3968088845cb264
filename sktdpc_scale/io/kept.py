"""Input columns that are carried along to the tables of labels, stored in Arrow's IPC format."""

from typing import Any

import numpy as np

from sktdpc_scale.store.folder import Array

# Narrowest first. Text that would change as a number, such as 007 or 1.10, stays text.
_PATTERNS = {
    "int64": r"^(0|-?[1-9]\d{0,17})?$",
    "float64": r"^(-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?)?$",
}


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


def schema_of(table: Any, is_text: bool) -> str:
    """A block's schema, in hex. Columns from a text file get the narrowest type that holds them."""
    if table is None:
        return ""
    import pyarrow as pa
    import pyarrow.compute as pc

    def narrowest(column: Any) -> Any:
        for name, pattern in _PATTERNS.items() if is_text else ():
            if pc.all(pc.match_substring_regex(column, pattern)).as_py():
                return pa.type_for_alias(name)
        return column.type

    return _to_hex(zip(table.column_names, map(narrowest, table.columns), strict=True))


def _to_hex(fields: Any) -> str:
    import pyarrow as pa

    return pa.schema(list(fields)).serialize().to_pybytes().hex()


def _from_hex(schema: str) -> Any:
    import pyarrow as pa

    return pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(schema)))


def common_schema(schemas: list[str]) -> str:
    """A schema that holds every block. A column whose types do not mix becomes text."""
    if not any(schemas):
        return ""
    import pyarrow as pa

    def common(*fields: Any) -> Any:
        try:
            return pa.unify_schemas([pa.schema([f]) for f in fields], promote_options="permissive")[
                0
            ]
        except pa.ArrowException:
            return fields[0].with_type(pa.large_string())

    return _to_hex(map(common, *map(_from_hex, dict.fromkeys(schemas))))


def as_text(column: Any) -> Any:
    import pyarrow as pa

    values = [None if value is None else str(value) for value in column.to_pylist()]
    return pa.array(values, pa.large_string())


def conform(table: Any, schema: str) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    for i, field in enumerate(_from_hex(schema)):
        if (column := table[i]).type == field.type:
            continue
        if column.type == pa.large_string():
            column = pc.if_else(pc.equal(column, ""), None, column)
        text = field.type == pa.large_string()
        table = table.set_column(
            i, field, as_text(column) if text else column.cast(field.type, safe=False)
        )
    return table


def joined(tables: list[Any]) -> Any:
    import pyarrow as pa

    schema = common_schema([schema_of(table, False) for table in tables])
    return pa.concat_tables([conform(table, schema) for table in tables])


def decode(data: Array) -> Any:
    if not len(data):
        return None
    import pyarrow as pa

    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()
