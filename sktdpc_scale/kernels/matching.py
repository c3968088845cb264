"""From the rows that old and new clusters share, to lasting ids and what became of each."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Longs

EVENTS = ("continued", "born", "split", "merged", "ended")
CONTINUED, BORN, SPLIT, MERGED, ENDED = range(5)
_SAME = 0.2  # Of the smaller of two clusters, which they must share to have one id.
_THERE = 0.3  # Of a cluster, which must lie on the other result's to be a split or a merge.


class Overlaps(NamedTuple):
    old: Longs  # Labels.
    new: Longs
    rows: Floats


class Changes(NamedTuple):
    cluster_id: Longs
    event: Longs
    other_id: Longs
    size_before: Longs
    size: Longs


def _main_partners(own: Longs, others: Longs, rows: Floats, needed: Floats) -> Longs:
    """For each cluster, the other that it shares the most with; -1 if it shares too little."""
    partners, order = np.full(len(needed), -1), np.lexsort((-others, rows))
    partners[own[order]] = others[order]
    return np.where(np.bincount(own, rows, len(needed)) >= needed, partners, -1)


def match(
    overlaps: Overlaps, old_ids: Longs, next_id: int, before: Longs, sizes: Longs
) -> tuple[Longs, Changes]:
    """The id of each new label. The pairs that share the most rows keep an id first."""
    old, new, rows = overlaps
    ids, taken = np.full(len(sizes), -1), np.zeros(len(before), bool)
    order = np.lexsort((new, old, -rows))
    order = order[(rows >= _SAME * np.minimum(before[old], sizes[new]))[order]]
    heirs = np.full(len(sizes), -1)
    for a, b in zip(old[order].tolist(), new[order].tolist(), strict=True):
        if not taken[a] and heirs[b] < 0:
            taken[a], heirs[b], ids[b] = True, a, old_ids[a]
    fresh, gone = heirs < 0, np.flatnonzero(~taken)
    ids[fresh] = next_id + np.arange(fresh.sum())
    # Where one input has more rows all over, its clusters cannot share all of theirs.
    growth = sizes[~fresh].sum() / before[taken].sum() if taken.any() else 1
    origins = _main_partners(new, old, rows, _THERE * sizes / max(1, growth))
    fates = _main_partners(old, new, rows, _THERE * before * min(1, growth))[gone]
    present = Changes(
        ids,
        np.where(fresh, np.where(origins < 0, BORN, SPLIT), CONTINUED),
        np.where(fresh, np.append(old_ids, -1)[origins], -1),
        np.append(before, 0)[heirs],
        sizes,
    )
    past = Changes(
        old_ids[gone],
        np.where(fates < 0, ENDED, MERGED),
        np.append(ids, -1)[fates],
        before[gone],
        np.zeros(len(gone), np.int64),
    )
    both = Changes(*map(np.concatenate, zip(present, past, strict=True)))
    return ids, Changes(*(field[np.argsort(both.cluster_id)] for field in both))


def unmatched(sizes: Longs, next_id: int = 0) -> tuple[Longs, Changes]:
    """With no earlier result."""
    none = np.empty(0, np.int64)
    return match(Overlaps(none, none, np.empty(0)), none, next_id, none, sizes)
