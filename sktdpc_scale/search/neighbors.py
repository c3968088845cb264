"""Lists of nearest neighbours, ordered by distance and then by lowest row."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats2D, Ints2D, Longs, Longs2D, inline, kernel


class Neighbors(NamedTuple):
    """Neighbours within one set of points. A short list is padded with inf and -1."""

    distances: Floats2D  # (queries, k)
    targets: Ints2D  # positions in the set


class IdLists(NamedTuple):
    """Neighbours from any tile."""

    distances: Floats2D  # (queries, k)
    ids: Longs2D
    rows: Longs2D
    counts: Longs2D


def no_neighbors(n: int, k: int) -> Neighbors:
    return Neighbors(np.full((n, k), np.inf), np.full((n, k), -1, np.int32))


def no_id_lists(n: int, k: int) -> IdLists:
    return IdLists(np.full((n, k), np.inf), *(np.full((n, k), -1) for _ in range(3)))


@inline
def insert(found: Neighbors, query: int, distance: float, target: int, rows: Longs) -> None:
    """Put a target in its place in a query's list, if it has one."""
    k = found.distances.shape[1]
    place = k
    while place:
        before, other = found.distances[query, place - 1], found.targets[query, place - 1]
        if before < distance or (before == distance and rows[other] < rows[target]):
            break
        if place < k:
            found.distances[query, place], found.targets[query, place] = before, other
        place -= 1
    if place < k:
        found.distances[query, place], found.targets[query, place] = distance, target


@kernel
def merge(
    best: IdLists, queries: Longs, found: Neighbors, ids: Longs, rows: Longs, counts: Longs
) -> None:
    """Merge found[i] into best[queries[i]]. `ids`, `rows` and `counts` describe found's targets."""
    k = best.distances.shape[1]
    for i in range(len(queries)):
        q = queries[i]
        for j in range(k):
            distance, target = found.distances[i, j], found.targets[i, j]
            place = k
            while place and target >= 0:
                before = best.distances[q, place - 1]
                if before < distance or (
                    before == distance and best.rows[q, place - 1] < rows[target]
                ):
                    break
                place -= 1
            if place == k:
                break
            for to in range(k - 1, place, -1):
                best.distances[q, to] = best.distances[q, to - 1]
                best.ids[q, to] = best.ids[q, to - 1]
                best.rows[q, to], best.counts[q, to] = best.rows[q, to - 1], best.counts[q, to - 1]
            best.distances[q, place], best.ids[q, place] = distance, ids[target]
            best.rows[q, place], best.counts[q, place] = rows[target], counts[target]
