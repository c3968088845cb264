"""Sources of rows. Each is read a block at a time, by the task that stores the block."""

import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources import arrays
from sktdpc_scale.io.sources.base import Batch, Part, Request, Source
from sktdpc_scale.io.sources.files import list_files
from sktdpc_scale.settings import Column
from sktdpc_scale.store.urls import filesystem, is_url, reaching, shown


def open_source(data: Any, request: Request) -> Source:
    if isinstance(data, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(data))
        with reaching(path):
            source = _from_path(path, request)
        source.path = shown(path) if is_url(path) else filesystem(path, None)[1]
    else:
        source = _from_object(data, request)
    if source.n_rows == 0:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    if not isinstance(request.weights, Column | None):
        source = _with_weights(source, request.weights)
    return source


def _from_path(path: str, request: Request) -> Source:
    name = shown(path)
    fs, inner = filesystem(path, request.storage_options)
    if any(fs.isfile(f"{inner}/{mark}") for mark in ("zarr.json", ".zarray", ".zgroup")):
        return arrays.from_arrays(name, [arrays.open_zarr(path, request.storage_options)], request)
    files = list_files(path, request.storage_options)
    with files[0].open() as handle:
        magic = handle.read(6)
    if magic == b"\x93NUMPY":
        source = arrays.from_arrays(name, [arrays.NpyFile(file) for file in files], request)
    elif (magic.startswith(b"PAR1") and files[0].size > 12) or files[0].path.endswith(".parquet"):
        from sktdpc_scale.io.sources.parquet import from_parquet

        source = from_parquet(name, files, request)
    elif files[0].path.endswith(".npy"):
        raise InputError(f"{files[0]} is not a .npy file: its header is missing.")
    else:
        from sktdpc_scale.io.sources.text import from_text

        source = from_text(name, files, request)
    return dataclasses.replace(source, files=[file.name for file in files])


def _from_object(data: Any, request: Request) -> Source:
    library, kind = type(data).__module__.split(".")[0], type(data).__name__
    if hasattr(data, "to_frame") and kind == "Series":
        return _from_object(data.to_frame(), request)
    if kind == "LazyFrame":
        raise InputError("Collect the Polars LazyFrame, or sink it to Parquet and pass the path.")
    if hasattr(data, "tocsr"):
        raise InputError("A sparse matrix is not supported. Pass a dense array.")
    if library == "zarr" and kind == "Group":
        data = arrays.only_array(data, "the Zarr group")
    if library == "xarray" and kind == "DataArray":
        data = data.data
    if hasattr(data, "compute_chunk_sizes"):
        return arrays.from_dask(data, request)
    if hasattr(data, "columns"):
        from sktdpc_scale.io.sources.tables import from_dask_frame, from_frame

        return (from_dask_frame if hasattr(data, "to_delayed") else from_frame)(data, request)
    if not isinstance(getattr(data, "dtype", None), np.dtype) or data.dtype == object:
        try:
            data = np.asarray(data, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot read a {kind} as an array of numbers: {error}") from None
    return arrays.from_arrays("the array", [data], request)


def _weighted(read: Any, weights: Any, last: bool, *inputs: Any) -> Iterator[Batch]:
    at = 0
    for values, kept in read(*inputs):
        mine, at = weights[at : at + len(values)], at + len(values)
        if len(mine) < len(values):
            raise InputError("There are fewer weights than rows.")
        yield Batch(np.column_stack([values, mine]), kept)
    if last and at < len(weights):
        raise InputError("There are more weights than rows.")


def _with_weights(source: Source, given: Any) -> Source:
    try:
        weights = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers: {error}") from None
    if weights.ndim != 1 or source.n_rows not in (None, len(weights)):
        raise InputError(f"weights has the shape {weights.shape}. Give one for each row.")

    def parts(size: int) -> list[Part]:
        plain = source.parts(size)
        stops = [*(part.start for part in plain[1:]), None]
        return [
            part._replace(
                read=functools.partial(_weighted, part.read, weights[part.start : stop], not stop)
            )
            for part, stop in zip(plain, stops, strict=True)
        ]

    return dataclasses.replace(source, parts=parts, weight="weights")
