"""Arrays of numbers: NumPy, Dask, any that can be sliced, and .npy files."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.columns import Field, Selection, select
from sktdpc_scale.io.files import File, of_each
from sktdpc_scale.io.source import Batch, Part, Request, Source, chunk_rows, overlaps
from sktdpc_scale.store.urls import reaching

_SLICE_VALUES = 1 << 20
_NPY_HEADERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


class _Span(NamedTuple):
    """Rows of an array that is read only by the task."""

    array: Any
    start: int
    stop: int


class NpyFile:
    """Reads rows by seeking. A memory map would count each page it touched as memory in use."""

    def __init__(self, file: File) -> None:
        self.file = file
        with file.open() as handle:
            major, _ = np.lib.format.read_magic(handle)
            self.shape, self._fortran, self.dtype = _NPY_HEADERS[min(major, 2)](handle)
            self._offset = handle.tell()
        needed = self._offset + math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and file.size < needed:
            raise InputError(f"{file} is cut short: it has {file.size:,} of {needed:,} bytes.")

    def __getitem__(self, rows: slice) -> Any:
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        with self.file.open() as handle:

            def items(first: int, length: int) -> Any:
                handle.seek(self._offset + first * self.dtype.itemsize)
                return np.frombuffer(handle.read(length * self.dtype.itemsize), self.dtype, length)

            if not self._fortran:
                return items(rows.start * width, count * width).reshape(count, *self.shape[1:])
            return np.stack([items(c * self.shape[0] + rows.start, count) for c in range(width)], 1)


def from_npy(name: str, files: list[File], request: Request) -> Source:
    return from_arrays(name, of_each(NpyFile, files), request)


def check_dense(array: Any) -> None:
    if hasattr(array, "tocsr") or hasattr(array, "todense"):
        raise InputError(
            "A sparse matrix is clustered only whole, as one of SciPy's. A Dask array of sparse "
            "blocks is not read, and predict takes dense rows."
        )


def _slices(name: str, pieces: tuple[Any, ...]) -> Iterator[Any]:
    """A few rows at a time, since the columns that were not chosen are read with them."""
    for piece in pieces:
        array, start, stop = piece if isinstance(piece, _Span) else (piece, 0, len(piece))
        step = max(1, _SLICE_VALUES // max(1, math.prod(array.shape[1:])))
        chunk = chunk_rows(array)  # Each is decoded whole, so just once.
        step = -(-step // chunk) * chunk
        for at in range(start - start % step, stop, step):
            with reaching(name):
                rows = array[max(start, at) : min(stop, at + step)]
            yield rows


def _columns(selection: Selection, rows: Any) -> Batch:
    if np.ma.isMaskedArray(rows):
        rows = np.ma.filled(rows.astype(np.float64), np.nan)
    rows = np.asarray(rows).reshape(len(rows), -1)
    kept = None
    if selection.keep:
        import pyarrow as pa

        native = rows.dtype.newbyteorder("=")
        kept = pa.table({str(i): rows[:, i].astype(native) for i in selection.keep})
    if selection.numeric != list(range(rows.shape[1])):
        rows = rows[:, selection.numeric]
    return Batch(np.ascontiguousarray(rows, np.float64), kept)


def _read(name: str, selection: Selection, *pieces: Any) -> Iterator[Batch]:
    return (_columns(selection, rows) for rows in _slices(name, pieces))


def _check(name: str, array: Any) -> None:
    if not 1 <= len(array.shape) <= 2:
        raise InputError(f"{name} has the shape {array.shape}. Give one row for each point.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, and real numbers are needed.")


def _source(
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    request: Request,
    parts: Callable[..., list[Part]],
) -> Source:
    fields = [Field(str(i)) for i in range(shape[1] if len(shape) > 1 else 1)]
    selection = select(name, fields, request)
    return Source(
        name,
        parts=functools.partial(parts, selection),
        n_rows=shape[0],
        estimated_rows=shape[0],
        itemsize=min(8, dtype.itemsize),
        choice=selection.describe(fields),
    )


def from_arrays(name: str, arrays: list[Any], request: Request) -> Source:
    """Arrays that can be sliced by row, end to end."""
    if arrays[0].dtype.names:
        from sktdpc_scale.io.formats.records import from_tables

        return from_tables(name, arrays, request)
    for array in arrays:
        _check(name, array)
        if array.shape[1:] != arrays[0].shape[1:]:
            raise InputError(f"{name} mixes the shapes {arrays[0].shape} and {array.shape}.")
    lengths = [int(array.shape[0]) for array in arrays]

    def piece(array: Any, start: int, stop: int) -> Any:
        # A task on a cluster is sent its own rows of an array in memory, and not all of them.
        return array[start:stop] if isinstance(array, np.ndarray) else _Span(array, start, stop)

    def parts(selection: Selection, size: int) -> list[Part]:
        read = functools.partial(_read, name, selection)
        return [
            Part(start, functools.partial(read, *(piece(arrays[i], a, b) for i, a, b in spans)))
            for start, spans in overlaps(lengths, size)
        ]

    source = _source(name, (sum(lengths), *arrays[0].shape[1:]), arrays[0].dtype, request, parts)
    return dataclasses.replace(source, lengths=lengths)


def _chosen(selection: Selection, chunk: Any, start: int, stop: int) -> list[Batch]:
    check_dense(chunk)
    return list(_read("the Dask array", selection, np.asanyarray(chunk[start:stop])))


def from_dask(array: Any, request: Request) -> Source:
    import dask

    name = "the Dask array"
    _check(name, array)
    if any(math.isnan(length) for length in array.shape):
        array = array.copy().compute_chunk_sizes()
    if array.ndim == 2 and array.numblocks[1] > 1:
        array = array.rechunk({1: -1})

    def parts(selection: Selection, size: int) -> list[Part]:
        # Columns are chosen first, so that a task's inputs do not hold on to whole chunks.
        blocks = array.to_delayed().ravel()
        choose = dask.delayed(functools.partial(_chosen, selection))
        return [
            Part(start, itertools.chain, tuple(choose(blocks[i], a, b) for i, a, b in spans))
            for start, spans in overlaps([int(length) for length in array.chunks[0]], size)
        ]

    return _source(name, tuple(map(int, array.shape)), array.dtype, request, parts)
