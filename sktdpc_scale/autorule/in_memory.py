"""The automatic rule in memory, by the kernels that the stages run a tile at a time.

It takes many cases at once, and gives each what a run on it alone gives, bit for bit. No store or
task is involved.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import levels, modularity, noise_floor, rounds, small_groups
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table, Terrain, combine, summarise
from sktdpc_scale.autorule.context import Context, Facts, context_of
from sktdpc_scale.autorule.network import Network
from sktdpc_scale.autorule.small_groups import FOLLOWER, MEMBER
from sktdpc_scale.cutting import in_memory as cuts
from sktdpc_scale.cutting import tallies
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Ints, Ints2D, Longs
from sktdpc_scale.search import density
from sktdpc_scale.search import in_memory as search
from sktdpc_scale.search.in_memory import Cases
from sktdpc_scale.search.neighbors import Neighbors
from sktdpc_scale.tiling.partition import Entries, collapse


class Levels(NamedTuple):
    """By point."""

    level: Ints
    smooth: Ints
    roles: Longs  # In a far group's basin.


class Survey(NamedTuple):
    """All that comes before the merging."""

    fit: cuts.Fitted
    neighbors: Ints2D
    levels: Levels
    origins: Floats  # For each case, the log density at level 0.
    basin: Longs  # Of each point.
    is_far: Longs  # For each basin.
    context: Context
    table: Table


class Clustering(NamedTuple):
    """By row."""

    labels: Longs
    rho: Floats
    delta: Floats
    parent: Longs


def cluster_points(points: Floats2D, k: int = 16, metric: Metric | None = None) -> Clustering:
    """Cluster finite, transformed rows with default settings. The default metric is Euclidean."""
    surveyed, point = survey_rows(points, k, metric)
    own, _, parent, delta, _ = surveyed.fit
    is_copy = own.rows[point] != np.arange(len(point))
    parent = np.where(is_copy, own.rows[point], np.append(own.rows, -1)[parent[point]])
    delta = np.where(is_copy, 0.0, delta[point])
    return Clustering(labels_of(surveyed)[point], own.rho[point], delta, parent)


def survey_rows(values: Floats2D, k: int, metric: Metric | None = None) -> tuple[Survey, Longs]:
    """Of one case. Also gives the point of each row."""
    values = np.ascontiguousarray(values, np.float64) + 0.0  # -0.0 is a copy of 0.0.
    entries, point = collapse(Entries(values, np.arange(len(values)), np.ones(len(values), int)))
    order = kd_order(entries.points)
    metric = metric or Metric(np.full(values.shape[1], np.inf), 0.0)
    points, rows, counts = (field[order] for field in entries)
    cases = Cases(metric, points, rows, counts, np.array([0, len(order)]), min(k, len(values) - 1))
    return survey(cases, search.neighbors(cases)), np.argsort(order)[point]


def survey(cases: Cases, found: Neighbors) -> Survey:
    (graph, width), measured = (found.targets, cases.width), search.measure(cases, found)
    (nearest, fallback), around = search.find_parents(cases, graph, measured.rho), measured.around
    dimensions, sizes = search.dimensions(cases, around.flatness), cases.sizes.tolist()
    dimension, ids = cases.each_point(dimensions), np.arange(len(graph))
    height, crowding = _heights(cases, measured, dimension)
    origins = height[nearest.ids < 0]
    level = density.quantise(height - cases.each_point(origins), 0.0)
    smooth, sums = levels.smoothed(graph, level, crowding, cases.starts)

    uphill = nearest.ids.copy()
    reach = cases.each_point([levels.reach(width, *c) for c in zip(sizes, dimensions, strict=True)])
    steps = levels.Steps(uphill, fallback, nearest.delta[fallback] / around.spread[fallback])
    ends = levels.local_peaks(graph, ids, around.flatness, steps, reach, dimension)
    in_group, (members, tops) = _far_groups(cases, found, around.spread, uphill, dimension)
    uphill[np.append(ends[~np.isin(ends, in_group)], tops)] = -1
    peaks, owners = np.flatnonzero(uphill < 0), cases.each_point(np.arange(len(sizes)))
    basin, is_far = (np.cumsum(uphill < 0) - 1)[tallies.tops(uphill)], np.isin(peaks, tops)
    roles = is_far[basin] * FOLLOWER
    roles[members] = is_far[basin[members]] * MEMBER

    terrain, every = Terrain(level, smooth, *cases[2:4], around.flatness), range(len(peaks))
    codes = basin.astype(np.int32)
    table = summarise(graph, np.array(every), codes, terrain, is_far, every, owners[peaks])
    facts = zip(sizes, np.bincount(owners[peaks]).tolist(), dimensions, sums, strict=True)
    context = context_of(width, (Facts(*each[:3], *each[3]) for each in facts))
    own = tallies.Peaks(cases.counts, measured.rho, cases.rows, ids)
    fit = cuts.Fitted(own, owners, nearest.ids, nearest.delta, around.spread)
    found_levels = Levels(level, smooth, roles)
    return Survey(fit, graph, found_levels, origins, basin, is_far, context, combine(table))


def _heights(
    cases: Cases, measured: search.Measured, dimension: Floats
) -> tuple[Floats, Floats | None]:
    """And the crowding, if there are copies."""
    (around, load), crowding = measured, None
    if cases.width and cases.counts.max() > 1:
        rho = around.rho if load is None else measured.rho / load  # As the store gives it back.
        crowding = density.crowding(
            rho, around.spread, cases.counts, around.mass, cases.k, dimension
        )
    height = density.heights(around.spread, crowding, cases.width, dimension)
    return height if load is None else height + np.log(load), crowding


def fewest_rows(n_rows: Longs) -> Longs:
    return np.array(list(map(p.fewest_rows, n_rows.tolist())))


def _far_groups(
    cases: Cases, found: Neighbors, spread: Floats, uphill: Longs, dimension: Floats
) -> tuple[Longs, small_groups.Found]:
    """The points that step within a small group, and the groups that were found."""
    graph, counts, fewest = found.targets, cases.counts, fewest_rows(cases.sums(cases.counts))
    near = small_groups.Around(
        0,
        lambda at: graph[at].astype(np.int64),
        lambda at, ids: found.distances[at, : ids.shape[1]],
        spread.take,
        counts.take,
        lambda ids: [(seen, ids, np.arange(len(ids)))],
        cases.each_point(list(map(math.log, cases.sizes.tolist()))),
        dimension,
        cases.each_point(fewest),
    )
    asked = small_groups.with_a_jump(found.distances)
    seen = small_groups.note_jumps(near, asked, graph, counts, uphill)
    piles_only = (cases.sizes <= p.FEW_POINTS) & (cases.sums(counts >= near.fewest) > 0)
    for case in np.flatnonzero(piles_only & (cases.sizes > 1)):
        own = slice(*cases.starts[case : case + 2])
        rest = cases.points[own], counts[own], fewest[case]
        piles_only[case] = small_groups.are_piles(cases.metric, *rest)
    return seen.positions[seen.lower], small_groups.find(near, seen, cases.each_point(piles_only))


def merge_tree(surveyed: Survey, judge: rounds.Judge = rounds.judge) -> cuts.Tree:
    """With each point's basin after the votes."""
    count, table = len(surveyed.is_far), Table(*map(np.copy, surveyed.table))
    into, prominence, basin = np.full(count, -1), np.full(count, np.inf), surveyed.basin
    for merged in rounds.remaining_rounds(surveyed.context, table, judge=judge):
        into[merged.ids], prominence[merged.ids] = merged.into, merged.prominence
    if surveyed.context.link_share.any():
        heads, voters = tallies.heads(into, prominence, 1.0), np.arange(len(basin))
        voting = np.where(surveyed.is_far[basin], -1, heads[basin]).astype(np.int32)
        link_share = surveyed.context.link_share[surveyed.fit.cases]
        for _ in range(p.VOTING_ROUNDS):
            voters = voters[modularity.vote(surveyed.neighbors, voting[voters], link_share)]
        leaves = voting[voters] != voting
        is_free = np.bincount(basin, surveyed.fit.own.sizes * ~leaves) >= p.FEWEST_ROWS
        basin = np.where(leaves & is_free[basin], basin[voters], basin)
    return cuts.Tree(into, prominence, basin)


def heads_of(tree: cuts.Tree) -> Longs:
    """The basin that heads each point in the default cut, where specks still stand alone."""
    return tallies.heads(tree.into, tree.prominence, 1.0)[tree.basin]


def rows_by_case(fit: cuts.Fitted) -> Longs:
    return np.bincount(fit.cases, fit.own.sizes).astype(np.int64)


def labels_of(surveyed: Survey, judge: rounds.Judge = rounds.judge) -> Longs:
    """Of each point, in the default cut."""
    tree, fit = merge_tree(surveyed, judge), surveyed.fit
    roots = cuts.roots_of_tree(fit, tree, fewest_rows(rows_by_case(fit)), 1.0, None)
    found, no_noise = cuts.clusters_of(fit, roots), np.zeros(len(roots), bool)
    return cuts.numbered(fit, found, no_noise, cuts.tree_links(fit, tree, found), 1)[0]


def shapes_of(fit: cuts.Fitted, width: int, dimensions: Floats) -> list[noise_floor.Shape]:
    by_case = dimensions.tolist(), np.bincount(fit.cases).tolist(), rows_by_case(fit).tolist()
    return [noise_floor.Shape(width, *each) for each in zip(*by_case, strict=True)]


def noise_of(
    fit: cuts.Fitted, at: Levels, heads: Longs, shapes: list[noise_floor.Shape], net: Network
) -> tuple[Flags, Longs]:
    """The points that `noise=True` leaves out, and their floors. `heads` are from `heads_of`."""
    dimension = np.array([shape.dimension for shape in shapes])[fit.cases]
    bins = noise_floor.bins(at.level, at.smooth, dimension)
    cells = noise_floor.pooled(np.column_stack([heads, bins, fit.own.sizes])[at.roles == 0])
    floors, cases = np.full(heads.max() + 1, noise_floor.NO_FLOOR), np.zeros(heads.max() + 1, int)
    cases[heads] = fit.cases
    ends = np.searchsorted(cases[cells[:, noise_floor.CLUSTER]], np.arange(1, len(shapes)))
    for own, shape in zip(np.split(cells, ends), shapes, strict=True):
        floors[np.unique(own[:, noise_floor.CLUSTER])] = noise_floor.floors(own, shape, net)
    noise = noise_floor.is_noise(at.level, at.smooth, floors[heads], dimension)
    return (noise | (at.roles == FOLLOWER)) & (at.roles != MEMBER), floors[heads]
