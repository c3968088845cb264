"""pandas, Polars and Dask data frames, and Arrow tables."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.io.columns import NUMBERS_AS_TEXT
from sktdpc_scale.io.formats.arrow_tables import HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.formats.point_geometry import Geometry, as_wkb, geometry_in
from sktdpc_scale.io.kept import from_objects
from sktdpc_scale.io.source import Batch, Part, Request, Source, overlaps

_PLAIN_KINDS = ("number", "text", "binary", "large_binary", NUMBERS_AS_TEXT)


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
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return geometry_in(frame.schema)
    kinds = zip(frame.columns, frame.dtypes, strict=True)
    names = [name for name, dtype in kinds if str(dtype) == "geometry"]
    if not names:
        return None
    name = getattr(frame, "active_geometry_name", None) or names[0]
    return Geometry(str(name), frame[name].array.crs)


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

    head = _to_arrow(_rows(frame, 0, HEAD_ROWS))
    return source_of(name, head, len(frame), request, parts, geometry=_geometry(frame))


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

    return source_of(name, _to_arrow(head), sum(lengths), request, parts, geometry=_geometry(head))
