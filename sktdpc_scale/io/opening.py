"""Opening a path or a Python object as a source. No library is imported to tell its objects."""

import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import roles
from sktdpc_scale.io.formats import arrays
from sktdpc_scale.io.formats.detection import from_path
from sktdpc_scale.io.source import Batch, Part, Request, Source
from sktdpc_scale.settings import Column
from sktdpc_scale.store.urls import reaching, recorded

_ADVICE = {"dict": "Pass pandas.DataFrame(it)."}
_FRAMES = {"pandas.DataFrame", "polars.DataFrame", "pyarrow.Table", "pyarrow.RecordBatch"}


def _kinds(data: Any) -> set[str]:
    return {f"{each.__module__.split('.')[0]}.{each.__name__}" for each in type(data).__mro__}


def rereadable(data: Any) -> Any:
    """A stream or a query gives its rows once, so they go to a temporary file."""
    kinds, kind = _kinds(data), type(data)
    is_table = kinds & _FRAMES or any(hasattr(kind, name) for name in ("iloc", "__array__"))
    if "polars.LazyFrame" in kinds or (hasattr(kind, "__arrow_c_stream__") and not is_table):
        from sktdpc_scale.io.formats.queries import Spooled

        return Spooled(data)
    return data


def open_source(data: Any, request: Request) -> Source:
    if isinstance(data, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(data))
        with reaching(path):
            source = from_path(path, request)
        source.path = recorded(path)
    else:
        source = _from_object(data, request)
    if source.n_rows == 0:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    for name, given in ("mass", request.mass), ("weights", request.weights):
        if not isinstance(given, Column | None):
            source = _with_column(source, name, given)
    return source


def _joined(
    read: Any, name: str, column: Any, place: int, last: bool, *inputs: Any
) -> Iterator[Batch]:
    at = 0
    for batch in read(*inputs):
        mine, at = column[at : at + len(batch.values)], at + len(batch.values)
        if len(mine) < len(batch.values):
            raise InputError(f"There are fewer {name} than rows.")
        yield batch._replace(values=np.insert(batch.values, place, mine, axis=1))
    if last and at < len(column):
        raise InputError(f"There are more {name} than rows.")


def _with_column(source: Source, name: str, given: Any) -> Source:
    """With weights or masses from an array."""
    try:
        column = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if column.ndim != 1 or source.n_rows not in (None, len(column)):
        raise InputError(f"{name} has the shape {column.shape}. Give one for each row.")
    plural, place = (
        name.replace("mass", "masses"),
        len(source.columns) + (source.choice.mass is not None),
    )

    def parts(size: int) -> list[Part]:
        plain = source.parts(size)
        stops = [*(part.start for part in plain[1:]), None]

        def joined(part: Part, stop: int | None) -> Part:
            given = plural, column[part.start : stop], place, not stop
            return part._replace(read=functools.partial(_joined, part.read, *given))

        return list(map(joined, plain, stops))

    own = source.choice
    choice = own._replace(mass=name) if name == "mass" else own._replace(weight=name)
    return dataclasses.replace(source, parts=parts, divide=None, choice=choice)


def _from_object(data: Any, request: Request) -> Source:
    kinds, kind = _kinds(data), type(data).__name__
    if "sktdpc_scale.Spooled" in kinds:
        return data.source(request)
    if "anndata.AnnData" in kinds:
        from sktdpc_scale.io.formats.annotated import from_anndata

        return from_anndata(data, request)
    if kinds & {"pandas.Series", "polars.Series"} or (
        kind == "Series" and hasattr(data, "to_delayed")
    ):
        return _from_object(data.to_frame(), request)
    if kinds & {"xarray.DataArray", "zarr.Array"} and roles.has_cells(data, request.columns):
        from sktdpc_scale.io.formats.raster_files import from_xarray, from_zarr

        if "zarr.Array" in kinds:
            return from_zarr("the Zarr array", data, None, request)
        return from_xarray("the DataArray", data, request)
    if "xarray.DataArray" in kinds:
        labels = data.coords.get(data.dims[1]) if data.ndim == 2 else None
        if request.haversine and labels is not None and labels.dtype.kind in "UO":
            return _from_object(data.to_dataset(data.dims[1]), request)  # To find the latitude.
        return _from_object(data.data, request)
    arrays.check_dense(getattr(data, "_meta", data))
    if hasattr(data, "compute_chunk_sizes"):
        return arrays.from_dask(data, request)
    if kinds & {"zarr.Group", "h5py.HLObject", "numpy.NpzFile", "xarray.Dataset", "astropy.Table"}:
        from sktdpc_scale.io.formats.containers import from_group_object

        return from_group_object(data, kinds, request)
    is_lazy_frame = hasattr(data, "to_delayed") and hasattr(data, "iloc")
    if is_lazy_frame or kinds & _FRAMES or hasattr(type(data), "iloc"):
        from sktdpc_scale.io.formats.frames import from_dask_frame, from_frame

        data = _with_keys_of_index(data, request) if hasattr(data, "iloc") else data
        return (from_dask_frame if is_lazy_frame else from_frame)(data, request)
    dtype = getattr(data, "dtype", None) if hasattr(data, "shape") else None
    if not isinstance(dtype, np.dtype) or dtype == np.dtype(object):
        data = _as_array(data, kind)
    return arrays.from_arrays("the array", [data], request)


def _with_keys_of_index(frame: Any, request: Request) -> Any:
    """As in pandas, `by` may name a level of the index."""
    for name in request.by or ():
        if name in getattr(frame, "_meta", frame).index.names and name not in frame.columns:
            index = frame.index
            level = index if hasattr(frame, "_meta") else index.get_level_values(name)
            frame = frame.assign(**{str(name): level})
    return frame


def _as_array(data: Any, kind: str) -> Any:
    is_array = hasattr(type(data), "__array__") or hasattr(data, "__array_interface__")
    if kind in _ADVICE or not (is_array or isinstance(data, Sequence)):
        advice = _ADVICE.get(kind, "Pass an array, a data frame or a path.")
        raise InputError(f"Cannot read an object of the type {kind}. {advice}")
    try:
        # An array of objects may hold a vector in each.
        is_ragged = isinstance(data, np.ndarray) and data.ndim == 1
        return np.asarray(list(data) if is_ragged else data, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read a {kind} as an array of numbers: {error}") from None
