"""The exact cosine neighbours of the rows of a sparse matrix, from SciPy's products."""

import collections
import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from sktdpc_scale.jit.compile import Floats, Ints, Longs, kernel
from sktdpc_scale.search.neighbors import Neighbors, insert, no_neighbors

PRODUCT_VALUES = 1 << 22  # In one block, or else those of a single row.
PRODUCT_BYTES = 24  # For each.
_MOST_BLOCK_ROWS = 1 << 14
_LEAST_DISTANCE = 1e-8  # A similarity does not tell smaller ones apart.


@kernel
def _keep_nearest(
    starts: Longs,
    others: Ints,
    similarities: Floats,
    first: int,
    rows: Longs,
    seen: Longs,
    out: Neighbors,
) -> None:
    """Lists hold negated similarities. Rows that share no column have 0, and no product."""
    k = out.distances.shape[1]
    for i in range(len(starts) - 1):
        own = first + i
        for at in range(starts[i], starts[i + 1]):
            if -similarities[at] <= out.distances[i, k - 1] and others[at] != own:
                insert(out, i, -similarities[at], others[at], rows)
        if out.distances[i, k - 1] >= 0:
            seen[own] = own
            for at in range(starts[i], starts[i + 1]):
                seen[others[at]] = own
            other, left = 0, k
            while left and other < len(rows):
                if seen[other] != own:
                    insert(out, i, 0.0, other, rows)
                    left -= 1
                other += 1


def neighbors(units: Any, k: int, threads: int) -> Iterator[tuple[int, Neighbors]]:
    """For each block of some distinct rows of length 1: its first row, and the lists."""
    n, by_column = units.shape[0], units.T.tocsr()
    rows, lengths = np.arange(n), np.diff(by_column.indptr)
    met = np.add.reduceat(lengths[units.indices], units.indptr[:-1], dtype=np.int64)
    blocks = met.clip(PRODUCT_VALUES // _MOST_BLOCK_ROWS, max(n, 256)).cumsum() // PRODUCT_VALUES
    starts = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1)).tolist()

    def search(start: int, stop: int) -> tuple[int, Neighbors]:
        product, found = units[start:stop] @ by_column, no_neighbors(stop - start, k)
        places = product.indptr.astype(np.int64), product.indices.astype(np.int32, copy=False)
        _keep_nearest(*places, product.data, start, rows, np.full(n, -1), found)
        distances = np.sqrt((2 + 2 * found.distances).clip(_LEAST_DISTANCE**2))
        return start, found._replace(distances=distances)

    with ThreadPoolExecutor(threads, "sktdpc-products") as pool:
        running: collections.deque[Future[tuple[int, Neighbors]]] = collections.deque()
        for span in itertools.pairwise(starts):
            running.append(pool.submit(search, *span))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (each.result() for each in running)
