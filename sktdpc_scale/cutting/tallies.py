"""Tables with one line for each cluster."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Ints, Longs, kernel
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pointers import compress


class Peaks(NamedTuple):
    """The size of each group in rows, and its densest point. An empty group has rho -inf."""

    sizes: Longs
    rho: Floats
    rows: Longs
    ids: Longs


class Links(NamedTuple):
    into: Longs  # The cluster that each would merge into, or -1.
    prominence: Floats
    order: Longs  # Of the merges.


# For the ids of some densest points: the group that holds each one's parent, or -1; and its delta.
Onward = Callable[[Longs], tuple[Longs, Floats]]


@kernel
def _tally(codes: Ints, members: Peaks, out: Peaks) -> None:
    for i, g in enumerate(codes):
        if members.sizes[i]:
            out.sizes[g] += members.sizes[i]
            rho, row = members.rho[i], members.rows[i]
            if rho > out.rho[g] or (rho == out.rho[g] and row < out.rows[g]):
                out.rho[g], out.rows[g], out.ids[g] = rho, row, members.ids[i]


def tally(codes: Ints | Longs, n: int, members: Peaks) -> Peaks:
    """Combine points, or smaller groups, into the n groups that `codes` puts them in."""
    out = Peaks(np.zeros(n, np.int64), np.full(n, -np.inf), np.full(n, -1), np.full(n, -1))
    _tally(codes.astype(np.int32, copy=False), members, out)
    return out


@kernel
def _highest(codes: Ints, values: Floats, starts: Longs, out: Floats) -> None:
    for i, g in enumerate(codes):
        place = starts[g + 1] - 1
        if values[i] > out[place]:
            while place > starts[g] and out[place - 1] < values[i]:
                out[place], place = out[place - 1], place - 1
            out[place] = values[i]


def highest(groups: Longs, values: Floats, most: int) -> tuple[Longs, Floats]:
    """Up to `most` values of each group, together and falling; and the group of each."""
    names, codes = distinct(groups)
    kept = np.bincount(codes, minlength=len(names)).clip(max=most)
    out = np.full(kept.sum(), -np.inf)
    _highest(codes, values, np.append(0, kept.cumsum()), out)
    return names.repeat(kept), out


def core_points(k: int) -> int:
    """How many of a cluster's densest points set the rho of full strength."""
    return 2 * max(1, k)


def medians(groups: Longs, values: Floats, n: int) -> Floats:
    """The lower median for each of n groups, from what `highest` gave. An empty one has 0."""
    found, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
    out = np.zeros(n)
    out[found] = values[firsts + counts // 2]
    return out


def tops(into: Longs) -> Longs:
    """The end of each path, in a forest where -1 marks the ends."""
    pointers = np.where(into < 0, ~np.arange(len(into)), into)
    compress(pointers, 0)
    return ~pointers


def heads(into: Longs, prominence: Floats, least: float | Floats) -> Longs:
    """The node of a merge tree that each one belongs to, once the merges under `least` are made."""
    return tops(np.where(prominence < least, into, -1))


def linked(into: Longs, prominence: Floats, clusters: Peaks, onward: Onward) -> Links:
    """Where a merge tree ends, nothing touches. The parent of the densest point there leads on."""
    ends, gaps = np.flatnonzero(into < 0), np.zeros(len(into))
    into[ends], gaps[ends] = onward(tally(tops(into), len(into), clusters).ids[ends])
    return Links(into, prominence, np.lexsort((clusters.rows, gaps, prominence)))


def cut(
    into: Longs, prominence: Floats, nodes: Peaks, least: float, onward: Onward
) -> tuple[Longs, Peaks, Links]:
    """Cut a merge tree that is in memory: each node's cluster, the clusters, and their links."""
    roots, codes = np.unique(heads(into, prominence, least), return_inverse=True)
    clusters, cluster_of = tally(codes, len(roots), nodes), np.append(codes, -1)

    def beyond(ids: Longs) -> tuple[Longs, Floats]:
        nodes, gaps = onward(ids)
        return cluster_of[nodes], gaps

    return codes, clusters, linked(cluster_of[into[roots]], prominence[roots], clusters, beyond)


def without_specks(links: Links, sizes: Longs, least: int | Longs) -> Longs:
    """Each cluster's owner, once the ends of the tree under `least` rows have joined others."""
    return absorb_small(
        links.order[np.isinf(links.prominence[links.order])], links.into, sizes, least
    )


@kernel
def _absorb(
    order: Longs, into: Longs, sizes: Longs, least: Longs, either: bool, owners: Longs
) -> None:
    for child in order:
        parent = into[child]
        if parent < 0 or owners[child] >= 0:
            continue
        while owners[parent] >= 0:
            if owners[owners[parent]] >= 0:
                owners[parent] = owners[owners[parent]]
            parent = owners[parent]
        if sizes[child] < least[child] or (either and 0 < sizes[parent] < least[child]):
            owners[child] = parent
            sizes[parent] += sizes[child]


def absorb_small(
    order: Longs, into: Longs, sizes: Longs, least: int | Longs, upward: bool = False
) -> Longs:
    """Close, in order, each link of a tree that has under `least` rows at either end.

    With `upward`, a small cluster takes its own link if it has one. Returns the cluster that each
    one ends up in.
    """
    owners, sizes, least = np.full(len(into), -1), sizes.copy(), np.full(len(into), least)
    if upward:
        _absorb(order, into, sizes, least, False, owners)
    _absorb(order, into, sizes, least, True, owners)
    return tops(owners)


def named_by_largest(owners: Longs, roots: Longs, clusters: Peaks) -> Longs:
    """For each cluster, the root of the largest one that has its owner.

    So the merges into that part still find the whole.
    """
    by_size = np.lexsort((-clusters.rows, clusters.sizes))
    names = np.empty(len(owners), np.int64)
    names[owners[by_size]] = roots[by_size]
    return names[owners]


def table_of(
    peaks: Peaks, left: Longs, delta: Floats, owners: Longs, links: Links
) -> tuple[Longs, dict[str, Any]]:
    """The label of each cluster, and the table of those that are `left`, in that order."""
    labels = np.full(len(owners), -1)
    labels[left] = np.arange(len(left))
    labels = labels[owners]
    merges_into = np.where(links.into[left] < 0, -1, labels[links.into[left]])
    return labels, {
        "center_row": peaks.rows[left],
        "center_id": peaks.ids[left],
        "size": peaks.sizes[left],
        "rho": peaks.rho[left],
        "delta": delta,
        "prominence": links.prominence[left],
        "merges_into": np.where(merges_into == np.arange(len(left)), -1, merges_into),
    }
