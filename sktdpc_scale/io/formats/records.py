"""Tables held as NumPy does: one array for each column, or one array of records."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.arrow_tables import BATCH_VALUES, HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.kept import from_objects
from sktdpc_scale.io.source import Batch, Part, Request, Source, chunk_rows, listed, overlaps
from sktdpc_scale.store.urls import reaching

Table = Any  # A dict of columns, or an array of records. Either can be sliced by row.


def as_arrow(values: Any) -> Any:
    if hasattr(values, "dims") and values.chunks:  # Of xarray, and lazy.
        values = values.compute(scheduler="synchronous")
    mask = np.asarray(values.mask) if np.ndim(getattr(values, "mask", False)) else None
    values = np.asarray(getattr(values, "unmasked", values))
    if values.ndim > 1:
        flat = values.ravel() if mask is None else np.ma.array(values, mask=mask).ravel()
        return pa.FixedSizeListArray.from_arrays(as_arrow(flat), int(np.prod(values.shape[1:])))
    if values.dtype.kind in "biufmM":
        return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=mask)
    array = from_objects(np.ma.array(values, mask=False if mask is None else mask).tolist())
    try:
        return array.cast(pa.large_string()) if array.type == pa.binary() else array
    except pa.ArrowInvalid:  # HDF5 and FITS hold text as bytes, but not all bytes are text.
        return array


def _check_columns(name: str, tables: list[Table], request: Request) -> None:
    names = _names(tables[0])
    for table in tables:
        if not isinstance(table, dict) and len(table.shape) != 1:
            raise InputError(f"{name} has the shape {table.shape}. Give one record for each point.")
        own = _names(table)
        if not set(names) <= set(own) or (request.keeps_all and len(own) > len(names)):
            raise InputError(f"{name} mixes the columns {listed(names)} and {listed(own)}.")


def _names(table: Table) -> list[str]:
    return list(table if isinstance(table, dict) else table.dtype.names)


def _length(table: Table) -> int:
    return int((next(iter(table.values())) if isinstance(table, dict) else table).shape[0])


def _rows(table: Table, names: list[str], start: int, stop: int) -> Any:
    if isinstance(table, dict):
        return pa.table({name: as_arrow(table[name][start:stop]) for name in names})
    records = table[start:stop]
    return pa.table({name: as_arrow(records[name]) for name in names})


def _span(table: Table, names: list[str], start: int, stop: int) -> tuple[Table, int, int]:
    """A task on a cluster is sent its own rows of what is in memory, and not all of them."""
    if isinstance(table, np.ndarray):
        return table[start:stop], 0, stop - start
    if isinstance(table, dict) and all(
        isinstance(table[name], np.ndarray) or hasattr(table[name], "dims") for name in names
    ):
        return {name: table[name][start:stop] for name in names}, 0, stop - start
    return table, start, stop


def _read(
    reader: Reader, name: str, first_row: int, spans: list[tuple[Table, int, int]]
) -> Iterator[Batch]:
    names = reader.names
    for table, start, stop in spans:
        if isinstance(table, dict):  # A chunk is decoded whole, so it is asked for just once.
            step = max(reader.batch_rows, *(chunk_rows(table[each]) for each in names))
        else:
            step = min(reader.batch_rows, max(1, 8 * BATCH_VALUES // table.dtype.itemsize))
        for at in range(start, stop, step):
            with reaching(name):
                rows = _rows(table, names, at, min(stop, at + step))
            yield reader.batch(rows, name, first_row)
            first_row += len(rows)


def from_tables(
    name: str, tables: list[Table], request: Request, set_aside: dict[str, str] | None = None
) -> Source:
    names, lengths = _names(tables[0]), list(map(_length, tables))
    _check_columns(name, tables, request)

    def parts(reader: Reader, size: int) -> list[Part]:
        def part(start: int, spans: list[tuple[int, int, int]]) -> Part:
            own = [_span(tables[i], reader.names, a, b) for i, a, b in spans]
            return Part(start, functools.partial(_read, reader, name, start, own))

        return [part(*each) for each in overlaps(lengths, size)]

    first = int(np.argmax(np.array(lengths) > 0))
    head = _rows(tables[first], names, 0, min(HEAD_ROWS, lengths[first]))
    source = source_of(name, head, sum(lengths), request, parts, set_aside=set_aside)
    return dataclasses.replace(source, lengths=lengths)
