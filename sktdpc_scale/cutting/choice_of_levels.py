"""Which cuts of the merge tree are worth a look.

The candidates are round sensitivities. The *levels* are picked from them one by one, each time the
one that best stands for the candidates that no level is yet like. So a cut that lasts over many
sensitivities is picked first, and one that is much like a level is never picked.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import in_memory as cuts
from sktdpc_scale.cutting import tallies
from sktdpc_scale.cutting.atoms import Atoms
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs

MOST_LEVELS = 5
_ROUND = np.array([float(f"{m}e{e}") for e in range(-16, 1) for m in (1, 1.5, 2, 3, 5, 7)])
SENSITIVITIES = _ROUND[(_ROUND < cuts.APART) | ((_ROUND >= 1e-6) & (_ROUND <= 5))]
# How much each candidate counts. The lowest prominences are the ones that tell real clusters.
_WEIGHTS = np.select([SENSITIVITIES < cuts.APART, SENSITIVITIES < 0.005], [0.7, 0.1], 1.0)
_ALIKE = 0.9  # No two levels are more alike than this.
_SHARPNESS = 4  # A level stands for a candidate by this power of their likeness.
_LEAST_GAIN = 0.6  # In candidates.
_MORE_LEAVES, _TIMES_DEFAULT = 50_000, 4  # The finest cut has up to 50,000 + 4 x the default's.
_PARTS = 1024  # Of a row, so that sums over groups are whole numbers.


class Grain(NamedTuple):
    """How coarse some cuts are. These add up over groups."""

    shared: Longs  # The mean size of a row's cluster.
    counts: Longs


def kept_apart(prominence: Floats) -> Longs:
    """For each candidate, how many of some merges it undoes."""
    return len(prominence) - np.searchsorted(np.sort(prominence), 1 / SENSITIVITIES)


def finest(counts: Longs) -> float:
    """The highest candidate that is looked at, from the `kept_apart` of a group's whole tree."""
    most = _MORE_LEAVES + _TIMES_DEFAULT * counts[SENSITIVITIES == 1]
    return float(SENSITIVITIES[counts <= most].max())


def finest_of(atoms: Atoms) -> float:
    """For atoms that have the whole trees of their groups."""
    cases = np.zeros(len(atoms.into), np.int64)
    cases[atoms.leaf] = atoms.cases
    large = np.flatnonzero(np.bincount(cases) > _MORE_LEAVES)
    trees = [np.empty(0), *(atoms.prominence[cases == case] for case in large)]
    return min(finest(kept_apart(each)) for each in trees)


def grain(sizes: Longs, cases: Longs, rows: Floats, fewest: Longs | int = 1) -> tuple[int, int]:
    """Of the clusters of one cut. `rows` has those of each group."""
    squares = np.bincount(cases, sizes.astype(float) ** 2, len(rows))
    return int(np.rint(squares / rows * _PARTS).sum()), int((sizes >= fewest).sum())


def grains(atoms: Atoms) -> Grain:
    """For each candidate, and then for one cluster in each group."""
    fit, tree, rows = atoms.fit, atoms.tree, np.bincount(atoms.cases, atoms.sizes)
    fewest = np.minimum(atoms.fewest, rows)

    def sweep(nodes: Longs, into: Longs, height: Floats, least: Floats) -> list[tuple[int, int]]:
        sizes, cases = np.bincount(nodes, atoms.sizes, len(into)), np.zeros(len(into), np.int64)
        cases[nodes] = atoms.cases
        _, firsts, same = np.unique(np.searchsorted(np.sort(height), least), True, True)
        owners = (tallies.heads(into, height, each) for each in least[firsts])
        pooled = (np.bincount(each, sizes, len(into)) for each in owners)
        found = [grain(each, cases, rows, fewest[cases]) for each in pooled]
        return [found[i] for i in same]

    is_apart = SENSITIVITIES < cuts.APART
    parts = cuts.clusters_of(fit, cuts.roots_of_tree(fit, tree, atoms.fewest, cuts.APART, None))
    into, gaps = cuts.gaps_between(fit, parts)
    found = sweep(parts.codes, into, gaps, cuts.APART / SENSITIVITIES[is_apart])
    found += sweep(tree.basin, tree.into, tree.prominence, 1 / SENSITIVITIES[~is_apart])
    found.append(grain(rows.astype(np.int64), np.arange(len(rows)), rows))
    return Grain(*np.array(found).T)


def _likeness(found: Grain, whole: int) -> Floats2D:
    """Of nested cuts: the mean of their adjusted Rand index and the ratio of their counts."""
    shares, counts = found.shared / whole, found.counts.clip(1)
    a, b = np.minimum.outer(shares, shares), np.maximum.outer(shares, shares)
    apart = a + b - 2 * a * b
    rand = np.divide(2 * a * (1 - b), apart, out=np.ones(a.shape), where=apart > 0)
    return (rand + np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts)) / 2


def choose(found: Grain, highest: float) -> list[float]:
    """From the `grains` of all groups: sensitivities, with the default first."""
    likeness = _likeness(found, found.shared[-1])[:-1, :-1]
    weights = _WEIGHTS * (found.counts[:-1] > found.counts[-1]) * (highest >= SENSITIVITIES)
    chosen, stands_for = np.flatnonzero(SENSITIVITIES == 1).tolist(), likeness**_SHARPNESS
    while len(chosen) < MOST_LEVELS:
        gains = ((stands_for - stands_for[chosen].max(axis=0)).clip(0) * weights).sum(axis=1)
        gains[(likeness[chosen].max(axis=0) > _ALIKE) | (weights == 0)] = 0
        if gains.max() < _LEAST_GAIN:
            break
        ties = np.flatnonzero(gains == gains.max())
        is_unbounded = ties[0] == 0 or SENSITIVITIES[ties[0]] < 0.005 <= SENSITIVITIES[ties[-1]]
        chosen.append(int(ties[-1 if is_unbounded else len(ties) // 2]))
    return list(SENSITIVITIES[chosen].tolist())


def distinct(chosen: list[float], found: Grain, whole: int) -> list[int]:
    """The places of those that still differ once they are cut in full, from coarse to fine."""
    likeness, kept = _likeness(found, whole), [0]
    for place in range(1, len(chosen)):
        if likeness[place, kept].max() <= _ALIKE and found.counts[place] not in found.counts[kept]:
            kept.append(place)
    return sorted(kept, key=chosen.__getitem__)
