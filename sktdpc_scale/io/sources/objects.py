"""Python objects as sources. No library is imported to tell whether an object is its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources import arrays
from sktdpc_scale.io.sources.base import Request, Source

_ADVICE = {
    "AnnData": 'Pass one of its arrays, such as adata.obsm["X_pca"].',
    "LazyFrame": "Collect it, or sink it to Parquet and pass the path.",
    "dict": "Pass pandas.DataFrame(it).",
}
_FRAMES = {"pandas.DataFrame", "polars.DataFrame", "pyarrow.Table", "pyarrow.RecordBatch"}


def from_object(data: Any, request: Request) -> Source:
    kinds = {f"{each.__module__.split('.')[0]}.{each.__name__}" for each in type(data).__mro__}
    kind = type(data).__name__
    if kinds & {"pandas.Series", "polars.Series"} or (
        kind == "Series" and hasattr(data, "to_delayed")
    ):
        return from_object(data.to_frame(), request)
    if "xarray.DataArray" in kinds:
        labels = data.coords.get(data.dims[1]) if data.ndim == 2 else None
        if request.haversine and labels is not None and labels.dtype.kind in "UO":
            return from_object(data.to_dataset(data.dims[1]), request)  # To find the latitude.
        return from_object(data.data, request)
    arrays.check_dense(getattr(data, "_meta", data))
    if hasattr(data, "compute_chunk_sizes"):
        return arrays.from_dask(data, request)
    if kinds & {"zarr.Group", "h5py.HLObject", "numpy.NpzFile", "xarray.Dataset", "astropy.Table"}:
        from sktdpc_scale.io.sources.groups import from_group_object

        return from_group_object(data, kinds, request)
    is_lazy_frame = hasattr(data, "to_delayed") and hasattr(data, "iloc")
    if is_lazy_frame or kinds & _FRAMES or hasattr(type(data), "iloc"):
        from sktdpc_scale.io.sources.frames import from_dask_frame, from_frame

        return (from_dask_frame if is_lazy_frame else from_frame)(data, request)
    dtype = getattr(data, "dtype", None) if hasattr(data, "shape") else None
    if not isinstance(dtype, np.dtype) or dtype == np.dtype(object):
        data = _as_array(data, kind)
    return arrays.from_arrays("the array", [data], request)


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
