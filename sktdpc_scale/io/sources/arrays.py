"""NumPy, Dask and Zarr arrays, and .npy files."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import Batch, Part, Request, Source, listed, overlaps
from sktdpc_scale.io.sources.files import File
from sktdpc_scale.io.sources.selection import Field, Selection, select
from sktdpc_scale.store.urls import filesystem, is_url, shown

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
                return items(rows.start * width, count * width).reshape(count, width)
            return np.stack([items(c * self.shape[0] + rows.start, count) for c in range(width)], 1)


def open_zarr(path: str, options: dict[str, Any] | None) -> Any:
    """The Zarr array at a path, or the only one in the group there."""
    import zarr

    _, inner = filesystem(path, options)
    remote = (options or None) if is_url(path) else None
    node = zarr.open(path if is_url(path) else inner, mode="r", storage_options=remote)
    return node if isinstance(node, zarr.Array) else only_array(node, shown(path))


def only_array(group: Any, name: str) -> Any:
    if "sktdpc" in group.attrs:
        raise InputError(f"{name} is a store of results, not an array of points.")
    arrays = {key: node for key, node in group.members(max_depth=None) if hasattr(node, "shape")}
    if len(arrays) != 1:
        raise InputError(
            f"{name} is a Zarr group with {len(arrays)} arrays ({listed(sorted(arrays))}). "
            "Add the array's name to the path."
        )
    return next(iter(arrays.values()))


def _slices(pieces: tuple[Any, ...]) -> Iterator[Any]:
    """A few rows at a time, since the columns that were not chosen are read with them."""
    for piece in pieces:
        array, start, stop = piece if isinstance(piece, _Span) else (piece, 0, len(piece))
        step = max(1, _SLICE_VALUES // max(1, math.prod(array.shape[1:])))
        chunk = (getattr(array, "chunks", None) or (1,))[0]  # Each is decoded whole, so just once.
        step = -(-step // chunk) * chunk
        for at in range(start - start % step, stop, step):
            yield array[max(start, at) : min(stop, at + step)]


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


def _read(selection: Selection, *pieces: Any) -> Iterator[Batch]:
    return (_columns(selection, rows) for rows in _slices(pieces))


def _check(name: str, array: Any) -> None:
    if not 1 <= len(array.shape) <= 2:
        raise InputError(f"{name} has the shape {array.shape}. Give one row for each point.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, and real numbers are needed.")


def _source(
    name: str, shape: tuple[int, ...], request: Request, parts: Callable[..., list[Part]]
) -> Source:
    fields = [Field(str(i)) for i in range(shape[1] if len(shape) > 1 else 1)]
    selection = select(name, fields, request)
    return Source(
        name,
        parts=functools.partial(parts, selection),
        n_rows=shape[0],
        estimated_rows=shape[0],
        **selection.describe(fields),
    )


def from_arrays(name: str, arrays: list[Any], request: Request) -> Source:
    """Arrays that can be sliced by row, end to end."""
    for array in arrays:
        _check(name, array)
        if array.shape[1:] != arrays[0].shape[1:]:
            raise InputError(f"{name} mixes the shapes {arrays[0].shape} and {array.shape}.")
    lengths = [int(array.shape[0]) for array in arrays]

    def piece(array: Any, start: int, stop: int) -> Any:
        # A task on a cluster is sent its own rows of an array in memory, and not all of them.
        return array[start:stop] if isinstance(array, np.ndarray) else _Span(array, start, stop)

    def parts(selection: Selection, size: int) -> list[Part]:
        read = functools.partial(_read, selection)
        return [
            Part(start, functools.partial(read, *(piece(arrays[i], a, b) for i, a, b in spans)))
            for start, spans in overlaps(lengths, size)
        ]

    return _source(name, (sum(lengths), *arrays[0].shape[1:]), request, parts)


def _chosen(selection: Selection, chunk: Any, start: int, stop: int) -> list[Batch]:
    return list(_read(selection, np.asanyarray(chunk[start:stop])))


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

    return _source(name, tuple(map(int, array.shape)), request, parts)
