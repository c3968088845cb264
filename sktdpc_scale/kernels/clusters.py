"""Tables with one line for each cluster."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.forest import compress
from sktdpc_scale.kernels.jit import Floats, Ints, Longs, kernel


class Peaks(NamedTuple):
    """The size of each group in rows, and its densest point. An empty group has rho -inf."""

    sizes: Longs
    rho: Floats
    rows: Longs
    ids: Longs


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


def tops(into: Longs) -> Longs:
    """The end of each path, in a forest where -1 marks the ends."""
    pointers = np.where(into < 0, ~np.arange(len(into)), into)
    compress(pointers, 0)
    return ~pointers


@kernel
def _absorb(
    order: Longs, into: Longs, sizes: Longs, least: int, either: bool, owners: Longs
) -> None:
    for child in order:
        parent = into[child]
        if parent < 0 or owners[child] >= 0:
            continue
        while owners[parent] >= 0:
            if owners[owners[parent]] >= 0:
                owners[parent] = owners[owners[parent]]
            parent = owners[parent]
        if sizes[child] < least or (either and 0 < sizes[parent] < least):
            owners[child] = parent
            sizes[parent] += sizes[child]


def absorb_small(
    order: Longs, into: Longs, sizes: Longs, least: int, upward: bool = False
) -> Longs:
    """Close, in order, each link of a tree that has under `least` rows at either end.

    With `upward`, a small cluster takes its own link if it has one. Returns the cluster that each
    one ends up in.
    """
    owners, sizes = np.full(len(into), -1), sizes.copy()
    if upward:
        _absorb(order, into, sizes, least, False, owners)
    _absorb(order, into, sizes, least, True, owners)
    return tops(owners)
