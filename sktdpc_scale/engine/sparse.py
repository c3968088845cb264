"""A sparse matrix as input: it becomes a graph with no vectors, which is searched when needed."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xxhash

from sktdpc_scale.engine.budget import BASE_BYTES, memory_budget, reading_room, workers_for
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.graph_files import sparse_at
from sktdpc_scale.io.given_graph import GivenGraph, GivenLinks
from sktdpc_scale.io.source import SKIP_ADVICE, Request
from sktdpc_scale.search import sparse_rows
from sktdpc_scale.settings import Column, Settings
from sktdpc_scale.spelling import size
from sktdpc_scale.store.urls import recorded

KIND = "sparse"
_VALUE_BYTES, _HELD_VALUE_BYTES, _ROW_BYTES = 48, 24, 150  # While it is readied, and afterwards.
_LEAST_RUN_BYTES = 150_000_000
_PART_LINKS = 1 << 19


def matrix_of(data: Any, settings: Settings) -> Any:
    """None if the data is no sparse matrix, nor the path of one."""
    if hasattr(data, "tocsr") and not hasattr(data, "dask"):
        return data
    if isinstance(data, str | os.PathLike) and os.fsdecode(data).lower().endswith(".npz"):
        request = Request(storage_options=settings.storage_options, room=reading_room(settings))
        return sparse_at(os.fsdecode(data), request)
    return None


def checked(settings: Settings) -> Settings:
    if settings.metric not in ("auto", "cosine"):
        raise InputError("A sparse matrix is clustered under the cosine metric. Leave metric out.")
    if settings.graph != "exact" or settings.by:
        name = "by" if settings.by else "graph"
        raise InputError(f"All rows of a sparse matrix are searched exactly. Leave {name} out.")
    if any(isinstance(each, Column) for each in (settings.weights, settings.mass)):
        raise InputError("With a sparse matrix, give weights and mass as arrays.")
    return settings


class SparseGraph(GivenGraph):
    """Rows of one direction are copies. Each of the others has the k nearest directions."""

    def __init__(self, data: Any, matrix: Any, settings: Settings) -> None:
        is_path = isinstance(data, str | os.PathLike)
        self.paths = [recorded(os.fsdecode(data))] if is_path else []
        self.name = os.path.basename(self.paths[0]) if is_path else "the sparse matrix"
        self.is_alone, self.longest = True, 2.0
        self._k = self.usual_length = self.mean_length = settings.n_neighbors
        self._threads = workers_for(settings.n_jobs)
        self.room = self._room_left(matrix, settings, is_path)
        levelled = self._levelled(matrix, settings)
        self.n_rows, lowest = levelled.shape[0], _lowest_copies(levelled)
        is_used = np.diff(levelled.indptr) > 0
        self.missing, self.n_links = np.flatnonzero(~is_used), self.n_rows * self._k
        self._rows = np.flatnonzero(is_used & (lowest == np.arange(self.n_rows)))
        later = np.flatnonzero(is_used & (lowest != np.arange(self.n_rows)))
        self.copies, units = np.column_stack([later, lowest[later]]), levelled[self._rows]
        lengths = np.sqrt(np.add.reduceat(units.data**2, units.indptr[:-1]))
        units.data /= lengths.repeat(np.diff(units.indptr))
        state = xxhash.xxh3_64(self._rows.data)
        for array in units.data, units.indices.astype(np.int64), units.indptr.astype(np.int64):
            state.update(array.data)
        self.digest, self._units = state.hexdigest(), units

    def __str__(self) -> str:
        return f"{KIND}-{self.digest}"

    def _room_left(self, matrix: Any, settings: Settings, is_ours: bool) -> int:
        """Of the memory limit, for the run. What cannot fit is refused."""
        if len(matrix.shape) != 2 or matrix.dtype.kind not in "biuf" or not matrix.shape[0]:
            raise InputError(f"{self.name} must have rows of real numbers.")
        if max(matrix.shape[0], matrix.nnz) >= 2**31:
            raise InputError(f"{self.name} may have up to {2**31 - 1:,} rows, and as many values.")
        rows, budget = _ROW_BYTES * matrix.shape[0], memory_budget(settings)
        product = sparse_rows.PRODUCT_BYTES * min(sparse_rows.PRODUCT_VALUES, matrix.shape[0] ** 2)
        held = _HELD_VALUE_BYTES * matrix.nnz + rows
        readied = (_VALUE_BYTES + 16 * is_ours) * matrix.nnz + rows
        if (needed := BASE_BYTES + max(readied, held + max(product, _LEAST_RUN_BYTES))) > budget:
            raise InputError(
                f"A sparse matrix is held in memory, and {self.name} needs {size(needed)} there. "
                f"The memory limit is {size(budget)}. Raise it, or drop the rarest columns."
            )
        self._threads = min(self._threads, (budget - BASE_BYTES - held) // product)
        return budget - held

    def _levelled(self, matrix: Any, settings: Settings) -> Any:
        """Each row over its largest value, so that equal directions have equal bits."""
        from scipy.sparse import csr_array

        own = csr_array(matrix, dtype=np.float64, copy=True)
        own.sum_duplicates()
        own.eliminate_zeros()
        columns, numbers = np.unique(own.indices, return_inverse=True)  # Hashed ones are many.
        shape = own.shape[0], max(1, len(columns))
        own = csr_array((own.data, numbers.astype(np.int32), own.indptr.astype(np.int32)), shape)
        counts, largest = np.diff(own.indptr), np.zeros(shape[0])
        largest[counts > 0] = np.maximum.reduceat(abs(own.data), own.indptr[:-1][counts > 0])
        is_wanted = np.ones(shape[0], bool)
        if np.shape(settings.weights) == is_wanted.shape:
            is_wanted = np.asarray(settings.weights) != 0
        is_usable = (largest > 0) & np.isfinite(largest)
        if settings.missing != "skip" and (wrong := is_wanted & ~is_usable).any():
            what = "has a value that is not finite" if counts[wrong.argmax()] else "is empty"
            raise InputError(
                f"{self.name}, row {wrong.argmax()} {what}, so it has no direction.\n{SKIP_ADVICE}"
            )
        if not (is_usable := is_usable & is_wanted).any():
            raise InputError(f"{self.name}: all {shape[0]:,} rows are empty, or have no weight.")
        own.data[~is_usable.repeat(counts)] = 0
        own.data /= np.where(is_usable, largest, 1).repeat(counts)
        own.eliminate_zeros()
        return own

    def checked_again(self) -> Iterator[GivenLinks]:
        k, waiting = min(self._k, len(self._rows) - 1), list[GivenLinks]()
        for first, found in sparse_rows.neighbors(self._units, k, self._threads) if k else ():
            sources = self._rows[first : first + len(found.targets)].repeat(k)
            waiting.append(
                GivenLinks(sources, self._rows[found.targets.ravel()], found.distances.ravel())
            )
            is_last = first + len(found.targets) == len(self._rows)
            if is_last or sum(len(each.sources) for each in waiting) >= _PART_LINKS:
                yield GivenLinks(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting = []


def _lowest_copies(matrix: Any) -> Any:
    """For each row, the first that equals it."""
    spans, first = itertools.pairwise(matrix.indptr.tolist()), dict[int, int]()
    keys = (
        xxhash.xxh3_128_intdigest(matrix.indices[a:b].tobytes() + matrix.data[a:b].tobytes())
        for a, b in spans
    )
    return np.fromiter((first.setdefault(key, row) for row, key in enumerate(keys)), np.int64)


def under(graph: SparseGraph, settings: Settings) -> Settings:
    """For the run that follows: a graph alone, in the memory that the matrix leaves."""
    return dataclasses.replace(
        settings, graph=str(graph), metric="euclidean", memory_limit=graph.room
    )
