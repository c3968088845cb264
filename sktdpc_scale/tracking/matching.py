"""From the rows that old and new clusters share, to lasting ids and what became of each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.jit.compile import Floats, Longs

EVENTS = ("continued", "born", "split", "merged", "ended", "absent")
CONTINUED, BORN, SPLIT, MERGED, ENDED, ABSENT = range(6)
_SAME = 0.2  # Of the smaller of two clusters, which they must share to have one id.
_THERE = 0.3  # Of a cluster, which must lie on the other result's to be a split or a merge.
MOSTLY = 0.8  # Of a merged cluster. A party that brings less may not be its largest part for long.
_NONE = np.empty(0, np.int64)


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

    def where(self, wanted: NDArray[np.bool_]) -> "Changes":
        return Changes(*(field[wanted] for field in self))


class Groups(NamedTuple):
    """Under `by`, a number for the group of each old and each new cluster. Without it, all 0."""

    old: Longs
    new: Longs

    def sums(self, groups: Longs, values: Floats | Longs) -> Floats:
        end = max(self.old.max(initial=0), self.new.max(initial=0)) + 1
        return np.bincount(groups, values, end).astype(float)


def shares(groups: Longs, sizes: Longs) -> Floats:
    """Each cluster's, of the rows of its group's clusters."""
    return sizes / np.bincount(groups, sizes)[groups]


def _main_partners(own: Longs, others: Longs, rows: Floats, needed: Floats) -> Longs:
    """For each cluster, the other that it shares the most with; -1 if it shares too little."""
    partners, order = np.full(len(needed), -1), np.lexsort((-others, rows))
    partners[own[order]] = others[order]
    return np.where(np.bincount(own, rows, len(needed)) >= needed, partners, -1)


def where_homes_are(old: Longs, new: Longs, count: int) -> tuple[Longs, Floats]:
    """From the old and new labels of the points of homes: for each of `count` old clusters, the
    new one that has most of its home, or -1; and the share of the home that this one has."""
    old, new = old[new >= 0], new[new >= 0]
    (a, b), points = np.unique([old, new], axis=1, return_counts=True)
    homes = _main_partners(a, b, points, np.ones(count))
    there = np.bincount(old, homes[old] == new, count)
    return homes, np.where(homes < 0, 1, there / np.bincount(old, minlength=count).clip(1))


def left_open(overlaps: Overlaps, back: Longs, old_ids: Longs, before: Longs) -> Overlaps:
    """Without the new clusters that get a waiting id `back`, and the old ones that those take."""
    old, new, rows = overlaps
    lost = np.bincount(old, rows * (back[new] >= 0), len(before))
    is_open = (back < 0)[new] & (~np.isin(old_ids, back) & (lost < _SAME * before))[old]
    return Overlaps(old[is_open], new[is_open], rows[is_open])


def pair_up(overlaps: Overlaps, before: Longs, sizes: Longs, parts: Floats, homes: Longs) -> Longs:
    """For each new label, the old one whose id it keeps, or -1. Pairs that share most go first.

    An old cluster that has taken others in has a part under 1: the share of it that its id first
    named. Its home is the new label at that place, or -1. Its id can only go there.
    """
    old, new, rows = overlaps
    is_home = (homes[old] == new) & (rows >= _SAME * parts[old] * before[old])
    fit = (rows >= _SAME * np.minimum(before[old], sizes[new])) & ((parts[old] == 1) | is_home)
    order = np.lexsort((new, old, -rows))
    order = order[fit[order]]
    heirs, taken = np.full(len(sizes), -1), np.zeros(len(before), bool)
    for a, b in zip(old[order].tolist(), new[order].tolist(), strict=True):
        if not taken[a] and heirs[b] < 0:
            taken[a], heirs[b] = True, a
    return heirs


def parts_after(
    overlaps: Overlaps, heirs: Longs, parts: Floats, before: Longs, sizes: Longs, groups: Groups
) -> Floats:
    """For each new cluster, the share of it that its id first named; 1 where that is most."""
    old, new, rows = (field[heirs[overlaps.new] == overlaps.old] for field in overlaps)
    # As shares of a group's rows, so that it does not matter how many each result has.
    totals = (groups.new[overlaps.new], overlaps.rows), (groups.old, before), (groups.new, sizes)
    shared, had, has = (groups.sums(*each)[groups.new[new]] for each in totals)
    own = np.minimum(rows / shared, parts[old] * before[old] / had)
    after = np.ones(len(heirs))
    after[new] = own / (sizes[new] / has)
    return np.where(after < MOSTLY, after, 1.0)


def match(
    overlaps: Overlaps,
    heirs: Longs,
    old_ids: Longs,
    next_id: int,
    before: Longs,
    sizes: Longs,
    groups: Groups,
    back: Longs | int = -1,
) -> tuple[Longs, Changes]:
    """The id of each new label, and what became of every id.

    `back` has the id that has waited for each new label, or -1.
    """
    old, new, rows = overlaps
    fresh, taken = heirs < 0, np.isin(np.arange(len(before)), heirs)
    ids, gone = np.where(fresh, back, np.append(old_ids, -1)[heirs]), np.flatnonzero(~taken)
    ids[ids < 0] = next_id + np.arange((ids < 0).sum())
    # Where one input has more rows all over, its clusters cannot share all of theirs.
    has, had = groups.sums(groups.new, sizes * ~fresh), groups.sums(groups.old, before * taken)
    growth = np.divide(has, had, out=np.ones(len(had)), where=had > 0)
    origins = _main_partners(new, old, rows, _THERE * sizes / growth[groups.new].clip(min=1))
    fates = _main_partners(old, new, rows, _THERE * before * growth[groups.old].clip(max=1))[gone]
    events = np.where(fresh, np.where(origins < 0, BORN, SPLIT), CONTINUED)
    others = np.where(fresh, np.append(old_ids, -1)[origins], -1)
    present = Changes(ids, events, others, np.append(before, 0)[heirs], sizes)
    events, others = np.where(fates < 0, ENDED, MERGED), np.append(ids, -1)[fates]
    past = Changes(old_ids[gone], events, others, before[gone], np.zeros_like(gone))
    return ids, by_id(present, past)


def by_id(*some: Changes) -> Changes:
    joined = Changes(*map(np.concatenate, zip([_NONE] * 5, *some, strict=True)))
    return Changes(*(field[np.argsort(joined.cluster_id)] for field in joined))


def unmatched(
    sizes: Longs, next_id: int = 0, old_ids: Longs = _NONE, before: Longs = _NONE
) -> tuple[Longs, Changes]:
    """Every new id is born, and every old one ends."""
    nothing = Overlaps(_NONE, _NONE, np.empty(0))
    one = Groups(np.zeros_like(before), np.zeros_like(sizes))
    return match(nothing, np.full(len(sizes), -1), old_ids, next_id, before, sizes, one)


def in_one_step(first: Changes, second: Changes) -> Changes:
    """What became of each id over two steps. One that came and went again has both sizes 0."""
    stayed = np.isin(first.cluster_id, second.cluster_id)
    early = first.where(stayed)
    late, at = Changes(*map(np.copy, second)), np.searchsorted(second.cluster_id, early.cluster_id)
    goes_on = late.event[at] == CONTINUED
    late.size_before[at] = early.size_before
    is_new = np.isin(early.event, (BORN, SPLIT))
    late.event[at[goes_on & is_new]] = early.event[goes_on & is_new]
    late.other_id[at[goes_on & is_new]] = early.other_id[goes_on & is_new]
    is_back = at[(early.size_before > 0) & (late.size[at] > 0)]
    late.event[is_back], late.other_id[is_back] = CONTINUED, -1
    return by_id(late, first.where(~stayed))
