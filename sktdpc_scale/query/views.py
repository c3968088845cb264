"""Reading a finished job: lazy arrays, and the graph."""

import functools
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sktdpc_scale.engine.lazy import Opaque, needs_of
from sktdpc_scale.search.stored_lists import Lengths, read_neighbors
from sktdpc_scale.store.folder import Array, Folder
from sktdpc_scale.store.schema import ROW_ARRAYS, SCHEMAS
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tracking.stored_ids import ids_of

if TYPE_CHECKING:
    import dask.array
    import pandas
    import scipy.sparse


def block_lengths(job: Job) -> list[int]:
    n, step = job.summary("ingest")["n_rows"], job.row_layout.slot
    return [min(step, n - start) for start in range(0, n, step)]


def _lazy(
    name: str, read: Callable[[int], Array], folders: list[Folder], lengths: list[int], dtype: Any
) -> "dask.array.Array":
    """Chunk i is `read(i)`. The graph holds the folders, and so keeps a temporary store alive."""
    import dask.array

    key, needs = f"sktdpc-{name}-{uuid.uuid4().hex}", needs_of(folders)
    tasks = {(key, i): (Opaque(functools.partial(read, i), needs),) for i in range(len(lengths))}
    return dask.array.Array(tasks, key, (tuple(lengths),), meta=np.empty(0, dtype))


def lazy_array(folder: Folder, name: str, lengths: list[int], dtype: Any) -> "dask.array.Array":
    return _lazy(name, functools.partial(folder.read, name), [folder], lengths, dtype)


def row_array(job: Job, name: str) -> "dask.array.Array":
    stage = ROW_ARRAYS[name]
    return lazy_array(job[stage], name, block_lengths(job), SCHEMAS[stage].arrays[name].dtype)


def by_block(job: Job, name: str, read: Callable[[int], Array], dtype: Any) -> "dask.array.Array":
    return _lazy(name, read, list(job.folders.values()), block_lengths(job), dtype)


def n_levels(job: Job) -> int:
    """That have a label for each row."""
    return job.summary("labels").get("n_stored_levels", 0)


def ids_for(job: Job, labels: Array) -> Array:
    return np.append(ids_of(job), -1)[labels] if "ids" in job.folders else labels


def _ids(job: Job, block: int) -> Array:
    return ids_for(job, job["labels"].read("labels", block))


def ids(job: Job) -> "dask.array.Array":
    job = job.only(["ingest", "labels", "ids"])
    return by_block(job, "ids", functools.partial(_ids, job), np.int64)


def as_frame(table: Any) -> "pandas.DataFrame":
    import pandas
    import pyarrow

    fine = pyarrow.time64("ns")  # Python's times end at microseconds.
    frame = table.to_pandas(types_mapper={fine: pandas.ArrowDtype(fine)}.get)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and pyarrow.types.is_integer(column.type):  # Or else it becomes float.
            dtype = pandas.array(np.empty(0, column.type.to_pandas_dtype())).dtype
            frame[name] = dtype.__from_arrow__(column)
    return frame


def sparse_graph(job: Job) -> "scipy.sparse.csr_matrix":
    import scipy.sparse

    n_rows, width = job.summary("ingest")["n_rows"], job.summary("graph")["width"]
    # Rows times k passes 2^32 long before memory runs out.
    offsets = np.zeros(n_rows + 1, np.int64)
    for tile in job.tiling.tiles:
        offsets[job["tile"].read("rows", tile) + 1] = width
    np.cumsum(offsets, out=offsets)
    columns, values = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    for tile in job.tiling.tiles:
        neighbors, halo = read_neighbors(job, tile)
        ids, own = np.concatenate([job.tiling.ids(tile), halo]), np.arange(len(neighbors))
        rows, lengths = job.with_halo("tile", "rows", tile, halo), Lengths(job, tile)
        at = offsets[rows[own], None] + np.arange(width)
        columns[at], values[at] = rows[neighbors], lengths.of(own, ids[neighbors])
        # With no vectors, a short list was filled with its last entry, or with its own point.
        values[at[np.diff(neighbors, axis=1, prepend=own[:, None]) == 0]] = 0
    graph = scipy.sparse.csr_matrix((values, columns, offsets), shape=(n_rows, n_rows))
    graph.eliminate_zeros()
    return graph
