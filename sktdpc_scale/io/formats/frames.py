"""pandas, Polars and Dask data frames, and Arrow tables."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.io.formats import arrow_columns
from sktdpc_scale.io.formats.arrow_tables import HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.formats.point_geometry import Geometry, as_wkb
from sktdpc_scale.io.kept import from_objects
from sktdpc_scale.io.source import Batch, Part, Request, Source, overlaps

_PLAIN_KINDS = ("number", "text", "binary", "large_binary")


def _to_arrow(frame: Any, columns: list[int] | None = None) -> Any:
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return pa.table(frame if columns is None else frame.select(columns))
    if not hasattr(frame, "iloc"):  # Polars
        return (frame if columns is None else frame[:, columns]).to_arrow()
    arrays, names = [], []
    for i in range(frame.shape[1]) if columns is None else columns:
        series = frame.iloc[:, i]
        is_geometry = series.dtype.name == "geometry"
        arrays.append(
            pa.array(as_wkb(series), pa.binary()) if is_geometry else from_objects(series)
        )
        names.append(str(frame.columns[i]))
    return pa.Table.from_arrays(arrays, names)


def _geometry(frame: Any) -> Geometry | None:
    """The active geometry of a GeoDataFrame, or the only one of another frame."""
    if not hasattr(frame, "iloc"):
        return None
    kinds = zip(frame.columns, frame.dtypes, strict=True)
    names = [name for name, dtype in kinds if str(dtype) == "geometry"]
    if not names:
        return None
    name = getattr(frame, "active_geometry_name", None) or names[0]
    return Geometry(str(name), frame[name].array.crs)


def _rows(frame: Any, start: int, stop: int) -> Any:
    return getattr(frame, "iloc", frame)[start:stop]


def _counts_from(frame: Any) -> int | None:
    """Where a frame's index starts, if all that it does is to count the rows."""
    if not hasattr(frame, "iloc") or not len(frame):
        return 0
    index = frame.index
    if index.dtype.kind not in "iu" or index.name is not None or index.hasnans:
        return None
    is_even = index.is_monotonic_increasing and index[-1] - index[0] == len(index) - 1
    return int(index[0]) if is_even and index.is_unique else None


def _index_table(frame: Any) -> Any:
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    return pa.table(
        {f"index {i}": arrow_columns.plain(from_objects(each)) for i, each in enumerate(levels)}
    )


def _with_index(source: Source, head: Any) -> Source:
    names = [None if name is None else str(name) for name in head.index.names]
    more = _index_table(head).nbytes / max(1, len(head))
    kept = source.kept._replace(row_index=names, row_bytes=source.kept.row_bytes + more)
    return dataclasses.replace(source, kept=kept)


def _read_frame(
    reader: Reader, name: str, indexed: bool, start: int, frame: Any
) -> Iterator[Batch]:
    # The type of a column of Python objects is inferred from its rows, so from all of them at once.
    plain = all(reader.fields[i].kind in _PLAIN_KINDS for i in reader.selection.keep)
    step = reader.batch_rows if plain else max(1, len(frame))
    for at in range(0, len(frame), step):
        rows = _rows(frame, at, at + step)
        batch = reader.batch(_to_arrow(rows, reader.needed), name, start + at)
        if indexed:
            tables = [each for each in (batch.kept, _index_table(rows)) if each is not None]
            columns = [column for table in tables for column in table.columns]
            names = [each for table in tables for each in table.column_names]
            batch = batch._replace(kept=pa.Table.from_arrays(columns, names))
        yield batch


def from_frame(frame: Any, request: Request, name: str = "the data frame") -> Source:
    head = _rows(frame, 0, HEAD_ROWS)
    indexed = request.with_index and _counts_from(frame) != 0

    def parts(reader: Reader, size: int) -> list[Part]:
        read = functools.partial(_read_frame, reader, name, indexed)
        return [
            Part(at, functools.partial(read, at, _rows(frame, at, at + size)))
            for at in range(0, len(frame), size)
        ]

    source = source_of(name, _to_arrow(head), len(frame), request, parts, geometry=_geometry(frame))
    return _with_index(source, head) if indexed else source


def _chosen(read: Any, frame: Any, first: int, start: int, stop: int) -> list[Batch]:
    return list(read(first + start, _rows(frame, start, stop)))


def _survey(frame: Any) -> tuple[int, int | None]:
    return len(frame), _counts_from(frame)


def from_dask_frame(frame: Any, request: Request) -> Source:
    import dask

    name, pieces = "the Dask data frame", frame.to_delayed()
    lengths, starts = zip(*dask.compute(*map(dask.delayed(_survey), pieces)), strict=True)
    first = pieces[int(np.argmax(np.array(lengths) > 0))]
    head = dask.delayed(_rows)(first, 0, HEAD_ROWS).compute()
    firsts = np.cumsum([0, *lengths]).tolist()
    counts = all(not n or a == b for n, a, b in zip(lengths, starts, firsts, strict=False))
    indexed = request.with_index and not counts

    def parts(reader: Reader, size: int) -> list[Part]:
        # Columns are chosen first, so that a task's inputs do not hold on to whole partitions.
        read = functools.partial(_read_frame, reader, name, indexed)
        choose = dask.delayed(functools.partial(_chosen, read))
        return [
            Part(
                start,
                itertools.chain,
                tuple(choose(pieces[i], firsts[i], a, b) for i, a, b in spans),
            )
            for start, spans in overlaps(lengths, size)
        ]

    source = source_of(name, _to_arrow(head), firsts[-1], request, parts, geometry=_geometry(head))
    return _with_index(source, head) if indexed else source
