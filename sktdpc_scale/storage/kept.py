"""Input columns that are carried along to the tables of labels, stored in Arrow's IPC format."""

from typing import Any

import numpy as np

from sktdpc_scale.storage.folder import Array

# Narrowest first. Text such as 007, or a number too long for its type, stays text.
_PATTERNS = {
    "int64": r"^(0|-?[1-9]\d{0,17})?$",
    "float64": r"^(-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d{1,2})?)?)?$",
}
_TYPES = [*_PATTERNS, "unchanged"]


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


def types_of(table: Any, is_text: bool) -> list[str]:
    """For columns that came from a text file, the narrowest type that holds each."""
    if table is None or not is_text:
        return []
    import pyarrow.compute as pc

    def holds(name: str, column: Any) -> bool:
        return (
            name not in _PATTERNS
            or pc.all(pc.match_substring_regex(column, _PATTERNS[name])).as_py()
        )

    return [next(name for name in _TYPES if holds(name, column)) for column in table.columns]


def common_types(blocks: list[list[str]]) -> list[str]:
    return [max(names, key=_TYPES.index) for names in zip(*blocks, strict=True)]


def decode(data: Array, types: list[str]) -> Any:
    if not len(data):
        return None
    import pyarrow as pa
    import pyarrow.compute as pc

    table = pa.ipc.open_stream(pa.py_buffer(data)).read_all()
    for i, name in enumerate(types):
        if name in _PATTERNS:
            column = pc.if_else(pc.equal(table[i], ""), None, table[i])
            table = table.set_column(i, table.field(i).name, column.cast(name))
    return table
