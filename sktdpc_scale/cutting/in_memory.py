"""Cuts of many cases at once. A point here may stand for many, as an atom does.

A *root* is a basin, or a point, that names a cluster.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.cutting import center_rules, tallies
from sktdpc_scale.cutting.tallies import Links, Peaks, tally, tops
from sktdpc_scale.jit.compile import Flags, Floats, Longs
from sktdpc_scale.tiling.pointers import flatten, unite

# Under this sensitivity all that touches has merged, and clusters merge across gaps too.
APART = 1e-12


class Fitted(NamedTuple):
    """By point, case after case. The ids in `own` and `parent` are positions."""

    own: Peaks
    cases: Longs
    parent: Longs
    delta: Floats
    spread: Floats


class MergeTree(NamedTuple):
    into: Longs  # By basin, case after case.
    prominence: Floats
    basin: Longs  # By point.


class Clusters(NamedTuple):
    roots: Longs  # Rising.
    codes: Longs  # The cluster of each point.
    whole: Peaks


def clusters_of(fit: Fitted, root: Longs) -> Clusters:
    roots, codes = np.unique(root, return_inverse=True)
    return Clusters(roots, codes, tally(codes, len(roots), fit.own))


def _places_in_case(cases: Longs) -> Longs:
    """Among entries that are sorted by case."""
    return np.arange(len(cases)) - np.searchsorted(cases, cases)


def _by_gamma(fit: Fitted, ids: Longs) -> Longs:
    """An order of some points: case after case, and within each as `gamma_order`."""
    order = center_rules.gamma_order(fit.own.rho[ids], fit.delta[ids], fit.own.rows[ids])
    return order[np.argsort(fit.cases[ids[order]], kind="stable")]


def highest_gammas(fit: Fitted, count: int) -> Longs:
    order = _by_gamma(fit, fit.own.ids)
    return order[_places_in_case(fit.cases[order]) < count]


def paper_centers(fit: Fitted) -> Longs:
    (counts, rho, rows, ids), order = fit.own, _by_gamma(fit, fit.own.ids)
    points, found = center_rules.Candidates(rho, fit.delta, rows, counts, ids), []
    for at in np.split(order, np.flatnonzero(np.diff(fit.cases[order])) + 1):
        count = math.isqrt(int(counts[at].sum()))
        top = center_rules.Candidates(*(field[at[:count]] for field in points))
        found.append(top.ids[center_rules.paper_rule(top, count)])
    return np.concatenate(found)


def roots_of_centers(fit: Fitted, centers: Longs) -> Longs:
    pointers = fit.parent.copy()
    pointers[centers] = -1
    return tops(pointers)


def parent_links(fit: Fitted, found: Clusters) -> Links:
    centers = found.whole
    into = np.append(found.codes, -1)[fit.parent[centers.ids]]
    prominence = fit.delta[centers.ids] / fit.spread[centers.ids]
    return Links(into, prominence, np.lexsort((-centers.rows, centers.rho)))


def tree_links(fit: Fitted, tree: MergeTree, found: Clusters) -> Links:
    # A merge names a basin, which may itself have merged below the cut.
    cluster_at, pointers = np.full(len(tree.into) + 1, -1), tree.into.copy()
    cluster_at[found.roots], pointers[found.roots] = np.arange(len(found.roots)), -1
    into = cluster_at[np.append(tops(pointers), -1)[tree.into[found.roots]]]
    holding = np.append(found.codes, -1)

    def onward(ids: Longs) -> tuple[Longs, Floats]:
        return holding[fit.parent[ids]], fit.delta[ids]

    return tallies.linked(into, tree.prominence[found.roots], found.whole, onward)


def gaps_between(fit: Fitted, found: Clusters) -> tuple[Longs, Floats]:
    """The cluster that each center's parent is in, and its delta over the least in its case."""
    into, cases = parent_links(fit, found).into, fit.cases[found.whole.ids]
    gaps, least = (
        np.where(into < 0, np.inf, fit.delta[found.whole.ids]),
        np.full(cases.max() + 1, np.inf),
    )
    np.minimum.at(least, cases, gaps)
    return into, np.divide(gaps, least[cases], out=np.full(len(gaps), np.inf), where=gaps < np.inf)


def _least_prominences(fit: Fitted, tree: MergeTree, count: int) -> Floats:
    """For each basin: one at which its case has more than `count` clusters, if there is any."""
    cases, least = np.zeros(len(tree.into), np.int64), np.full(fit.cases[-1] + 1, np.inf)
    cases[tree.basin] = fit.cases
    at = (tree.prominence > 0) & np.isfinite(tree.prominence)
    np.minimum.at(least, *tallies.highest(cases[at], tree.prominence[at], count))
    return least[cases]


def roots_of_tree(
    fit: Fitted, tree: MergeTree, fewest: Longs, sensitivity: float, count: int | None
) -> Longs:
    """`fewest` has the rows of a cluster that touches no other, by case."""
    if count is None and sensitivity < APART:
        found = clusters_of(fit, roots_of_tree(fit, tree, fewest, APART, None))
        owners = tallies.heads(*gaps_between(fit, found), APART / sensitivity)
        return found.roots[owners][found.codes]
    least = 1 / sensitivity if count is None else _least_prominences(fit, tree, count)
    found = clusters_of(fit, tallies.heads(tree.into, tree.prominence, least)[tree.basin])
    links, cases = tree_links(fit, tree, found), fit.cases[found.whole.ids]
    (into, _, order), owners = (
        links,
        tallies.without_specks(links, found.whole.sizes, fewest[cases]),
    )
    if count is not None:
        order = order[(owners[into] != owners)[order] & (into[order] >= 0)]
        order = order[np.argsort(cases[order], kind="stable")]
        surplus = np.bincount(cases[np.unique(owners)]) - count
        into[order[_places_in_case(cases[order]) >= surplus[cases[order]]]] = -1
        owners = tops(into)
    return tallies.named_by_largest(owners, found.roots, found.whole)[found.codes]


def with_parts(tree: MergeTree, parts: Longs) -> MergeTree:
    """With a node for each part of a basin. Every cut joins those again."""
    _, firsts, codes = np.unique(parts, return_index=True, return_inverse=True)
    nodes = tree.basin[firsts]
    further = np.delete(np.arange(len(nodes)), np.unique(nodes, return_index=True)[1])
    into, nodes[further] = np.append(tree.into, nodes[further]), np.arange(len(further))
    nodes[further] += len(tree.into)
    return MergeTree(into, np.append(tree.prominence, np.zeros(len(further))), nodes[codes])


def split_further(fit: Fitted, tree: MergeTree, root: Longs, count: int) -> tuple[Longs, MergeTree]:
    """Where a case has under `count` clusters, its highest gammas become centers too.

    Each takes the points of its cluster whose parents lead to it. The tree's nodes must part those.
    """
    found = clusters_of(fit, root)
    lacking = count - np.bincount(fit.cases[found.whole.ids])
    if (lacking <= 0).all():
        return root, tree
    nodes = clusters_of(fit, tree.basin)
    order = nodes.whole.ids[_by_gamma(fit, nodes.whole.ids)]
    order = order[~np.isin(order, found.whole.ids)]
    centers = order[_places_in_case(fit.cases[order]) < lacking[fit.cases[order]]]
    top, parent, split = nodes.whole.ids, fit.parent[nodes.whole.ids], nodes.codes[centers]
    pointers = np.where((parent >= 0) & (root[parent] == root[top]), nodes.codes[parent], -1)
    names, onward = root[top], pointers[split]
    pointers[split], names[split] = -1, len(tree.into) + np.arange(len(split))
    names = names[tops(pointers)]
    into = np.append(tree.into, np.where(onward < 0, root[centers], names[onward]))
    prominence = np.append(tree.prominence, np.zeros(len(split)))
    return names[nodes.codes], MergeTree(into, prominence, tree.basin)


def pieces(
    fit: Fitted, root: Longs, steps: tuple[Longs, Longs], max_gap: float, least: int
) -> Longs:
    """New roots. `steps` has the sources and targets of links that are short enough."""
    owners, near = np.arange(len(root)), np.flatnonzero((fit.parent >= 0) & (fit.delta <= max_gap))
    for sources, targets in (near, fit.parent[near]), steps:
        same = (root[sources] == root[targets]) & (root[sources] >= 0)
        unite(owners, sources[same], targets[same])
    flatten(owners)
    return np.where((root < 0) | (np.bincount(owners, fit.own.sizes)[owners] < least), -1, owners)


def numbered(
    fit: Fitted, found: Clusters, noise: Flags, links: Links, least: int, upward: bool = False
) -> tuple[Longs, dict[str, Any]]:
    """Each point's label, counting on through the cases; and the table of clusters."""
    clean = tally(found.codes, len(found.roots), fit.own._replace(sizes=fit.own.sizes * ~noise))
    owners = tallies.absorb_small(links.order, links.into, clean.sizes, least, upward)
    peaks = tally(owners, len(owners), clean)
    left = np.flatnonzero(peaks.sizes)
    left = left[_by_gamma(fit, peaks.ids[left])]
    labels, table = tallies.table_of(peaks, left, fit.delta[peaks.ids[left]], owners, links)
    return np.where(noise, -1, labels[found.codes]), table
