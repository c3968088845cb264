"""The forms that a neighbour graph comes in: two arrays, or a sparse matrix, anywhere."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import list_files
from sktdpc_scale.io.formats import containers
from sktdpc_scale.io.formats.arrays import NpyFile
from sktdpc_scale.io.formats.detection import format_of, is_zarr
from sktdpc_scale.io.source import Request, listed
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import reaching

_Array = NDArray[Any]
_HEAD_ROWS = 200
Rows = tuple[_Array, _Array, _Array | None]  # The length of each list, then the lists end to end.


class Pair(NamedTuple):
    indices: Any
    distances: Any

    @property
    def n_rows(self) -> int:
        return int(self.indices.shape[0])

    @property
    def n_links(self) -> int:
        return self.n_rows * int(self.indices.shape[1])

    def read(self, start: int, stop: int) -> Rows:
        indices, distances = (
            None if array is None else np.asarray(array[start:stop]).ravel() for array in self
        )
        assert indices is not None
        return np.full(stop - start, self.indices.shape[1]), indices, distances


class Sparse(NamedTuple):
    """In compressed rows."""

    indptr: Any
    indices: Any
    distances: Any

    @property
    def n_rows(self) -> int:
        return int(self.indptr.shape[0]) - 1

    @property
    def n_links(self) -> int:
        return int(self.indices.shape[0])

    def read(self, start: int, stop: int) -> Rows:
        offsets = np.asarray(self.indptr[start : stop + 1], np.int64)
        span = slice(int(offsets[0]), int(offsets[-1]))
        return np.diff(offsets), np.asarray(self.indices[span]), np.asarray(self.distances[span])


def open_graph(given: Any, name: str, request: Request) -> Pair | Sparse:
    if isinstance(given, tuple):
        lists: Pair | Sparse = _pair(name, *(_array(each, name, request) for each in given))
    else:
        given = _at_path(given, request) if isinstance(given, str) else given
        lists = _matrix(name, given) if hasattr(given, "tocsr") else _group(name, given)
    if lists.n_rows < 1:
        raise InputError(f"There are no rows in {name}.")
    return lists


def _array(given: Any, name: str, request: Request) -> Any:
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        members = _at_path(str(given), request)
        if hasattr(members, "tocsr") or len(members) != 1:
            raise InputError(f"{without_secrets(str(given))} must hold one array of {name}.")
        return next(iter(members.values()))
    if given is None or isinstance(getattr(given, "dtype", None), np.dtype):
        return given
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError(f"The lists of {name} differ in length. Pad them with -1.") from None


def _pair(name: str, indices: Any, distances: Any) -> Pair:
    arrays = [indices] if distances is None else [indices, distances]
    if any(each is None or each.dtype.kind not in "iuf" for each in arrays):
        raise InputError(f"The indices and distances of {name} must be arrays of numbers.")
    if len(indices.shape) != 2 or arrays[-1].shape != indices.shape:
        shapes = " and ".join(str(tuple(each.shape)) for each in arrays)
        raise InputError(
            f"The indices and distances of {name} must both have the shape (rows, k), not {shapes}."
        )
    is_swapped = distances is not None and _likeness(distances) < _likeness(indices)
    return Pair(distances, indices) if is_swapped else Pair(indices, distances)


def _likeness(array: Any) -> tuple[bool, bool]:
    """To distances, which faiss returns first. They are fractions, or else rise along each list."""
    head = np.asarray(array[0 : min(_HEAD_ROWS, array.shape[0])], np.float64)
    return bool((np.nan_to_num(head, posinf=0.5) % 1).any()), bool(
        (head[:, 1:] >= head[:, :-1]).all()
    )


def _check_square(name: str, shape: Any) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"The shape of {name} must be (rows, rows), not {tuple(map(int, shape))}.")


def _matrix(name: str, matrix: Any) -> Sparse:
    _check_square(name, matrix.shape)
    matrix = matrix.tocsr()
    return Sparse(matrix.indptr, matrix.indices, matrix.data)


def _group(name: str, members: Any) -> Pair | Sparse:
    if {"data", "indices", "indptr"} <= set(members.keys()):
        attrs = getattr(members, "attrs", {})
        if attrs.get("encoding-type") == "csc_matrix" or "format" in members:
            raise InputError(f"Pass {name} as a SciPy matrix, or as the path of its .npz file.")
        _check_square(name, attrs.get("shape", (1, 1)))
        return Sparse(members["indptr"], members["indices"], members["data"])
    if "indices" not in members or (len(members) > 1 and "distances" not in members):
        raise InputError(
            f'{name[0].upper()}{name[1:]} needs the arrays "indices" and "distances", or a sparse '
            f"matrix. It has: {listed(sorted(members.keys())) or 'nothing'}."
        )
    return _pair(name, members["indices"], members.get("distances"))


def sparse_at(path: str, request: Request) -> Any:
    """The matrix that SciPy has saved there; None if there is anything else."""
    with reaching(path):
        (file, *more), member = list_files(os.path.expanduser(path), request.storage_options)
        if more or member or not file.size or format_of(file, request).name != ".npz":
            return None
        with file.open() as handle, np.load(handle) as archive:
            is_sparse = {"data", "shape", "format"} <= set(archive)
    return _at_path(os.path.expanduser(path), request) if is_sparse else None


def _at_path(path: str, request: Request) -> Any:
    """The arrays there by their names, or a sparse matrix."""
    with reaching(path):
        if is_zarr(path, request):
            return containers.zarr_arrays(path, request)
        try:
            (file, *more), member = list_files(path, request.storage_options)
        except InputError as error:
            raise InputError(f"graph must be exact, approximate or a file, and {error}") from None
        kind = "folder" if more else format_of(file, request).name
        if kind == ".npy":
            return {"": NpyFile(file)}
        if kind == "HDF5":
            return containers.hdf5_arrays(file, member)
        if kind != ".npz":
            raise InputError(
                f"{without_secrets(path)}: a graph is read from .npz, .npy, Zarr or HDF5."
            )
        with file.open() as handle, np.load(handle) as archive:
            size = sum(each.file_size for each in archive.zip.infolist())
            request.check_room(file, "a .npz file", 2 * size)
            if "format" not in archive:
                return {each: archive[each] for each in archive if member in ("", each)}
        from scipy.sparse import load_npz

        with file.open() as handle:
            return load_npz(handle)
