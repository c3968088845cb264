"""From points to clusters in memory, by the kernels that the stages run a tile at a time.

The result is that of a run with default settings, bit for bit. No store or task is involved.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import levels, modularity, noise_floor, rounds, small_groups
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table, Terrain, combine, summarise
from sktdpc_scale.autorule.features import Context, context_of
from sktdpc_scale.autorule.network import Network
from sktdpc_scale.autorule.small_groups import FOLLOWER, MEMBER
from sktdpc_scale.cutting import tallies
from sktdpc_scale.cutting.center_rules import gamma_order
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.metric import Metric, distances
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Ints, Ints2D, Longs
from sktdpc_scale.search import density, parents
from sktdpc_scale.search.exact.index import Index
from sktdpc_scale.search.neighbors import Neighbors, no_neighbors
from sktdpc_scale.tiling.partition import Entries, collapse


class Survey(NamedTuple):
    """All that comes before the merging. Arrays are by distinct point, but for `point`."""

    point: Longs  # Of each row.
    own: tallies.Peaks
    parent: parents.Nearest
    neighbors: Ints2D
    level: Ints
    smooth: Ints
    roles: Longs  # In a far group's basin.
    basin: Longs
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
    """Cluster finite, transformed rows by the automatic rule. The default metric is Euclidean."""
    surveyed = survey(points, k, metric)
    point, own, nearest = surveyed[:3]
    is_copy = own.rows[point] != np.arange(len(point))
    delta = np.where(is_copy, 0.0, nearest.delta[point])
    parent = np.where(is_copy, own.rows[point], nearest.rows[point])
    return Clustering(labels_of(surveyed)[point], own.rho[point], delta, parent)


def survey(values: Floats2D, k: int, metric: Metric | None = None) -> Survey:
    values = np.ascontiguousarray(values, np.float64) + 0.0  # -0.0 is a copy of 0.0.
    entries, point = collapse(Entries(values, np.arange(len(values)), np.ones(len(values), int)))
    order, n = kd_order(entries.points), len(entries.rows)
    (points, rows, counts), ids = (field[order] for field in entries), np.arange(n)
    metric = metric or Metric(np.full(points.shape[1], np.inf), 0.0)
    index, k = Index(metric, points, rows, "auto"), min(k, len(values) - 1)
    found, around = no_neighbors(n, 0), density.no_density(n)
    if n > 1:
        found = index.nearest(index.tree, np.full(n, np.inf), min(k, n - 1), 0)
        density.measure(found, counts, ids, counts, k, n == len(values), around)
    own, graph = parents.Points(points, around.rho, rows, ids), found.targets
    nearest, fallback = parents.to_parents(
        metric, own, parents.first_denser(graph, own.rho, rows), True
    )
    parents.nearest_denser(metric, index.tree, own, own, fallback, nearest)
    top = int(nearest.ids.argmin())
    nearest.delta[top] = distances(metric, points, points, np.full(n, top)).max()

    dimension = density.dimension_of(int(around.flatness.sum()), n, 2 * points.shape[1])
    crowding, width = None, graph.shape[1]
    if 1 < n < len(values):
        crowding = density.crowding(own.rho, around.spread, counts, around.mass, k, dimension)
    height = density.heights(around.spread, crowding, width, dimension)
    level = density.quantise(height, height[top])
    smooth, sums = levels.smoothed(graph, level, crowding)
    uphill, reach = nearest.ids.copy(), levels.reach(width, n, dimension)
    steps = levels.Steps(uphill, fallback, nearest.delta[fallback] / around.spread[fallback])
    ends = levels.local_peaks(graph, ids, around.flatness, steps, reach, dimension)
    in_group, (members, tops) = _far_groups(
        metric, points, found, counts, around.spread, uphill, dimension
    )
    uphill[np.append(np.setdiff1d(ends, in_group), tops)] = -1
    peaks, basin = np.unique(tallies.tops(uphill), return_inverse=True)
    is_far, terrain = np.isin(peaks, tops), Terrain(level, smooth, rows, counts, around.flatness)
    basins, roles = np.arange(len(peaks)), is_far[basin] * FOLLOWER
    roles[members] = is_far[basin[members]] * MEMBER
    table = summarise(graph, basins, basin.astype(np.int32), terrain, is_far, range(len(peaks)))
    context = context_of(width, n, len(peaks), dimension, sums)
    point, peaked = np.argsort(order)[point], tallies.Peaks(counts, own.rho, rows, ids)
    return Survey(
        point, peaked, nearest, graph, level, smooth, roles, basin, is_far, context, combine(table)
    )


def _far_groups(
    metric: Metric,
    points: Floats2D,
    found: Neighbors,
    counts: Longs,
    spread: Floats,
    uphill: Longs,
    dimension: float,
) -> tuple[Longs, small_groups.Found]:
    """The points that step within a small group, and the groups that were found."""
    n, graph = len(points), found.targets
    near = small_groups.Around(
        0,
        lambda at: graph[at].astype(np.int64),
        lambda at, ids: found.distances[at, : ids.shape[1]],
        spread.take,
        counts.take,
        lambda ids: [(seen, ids, np.arange(len(ids)))],
        n,
        p.fewest_rows(counts.sum()),
    )
    asked = small_groups.with_a_jump(found.distances)
    seen = small_groups.note_jumps(near, asked, graph, counts, uphill, dimension)
    piles_only = n <= p.FEW_POINTS and small_groups.are_piles(metric, points, counts, near.fewest)
    return seen.positions[seen.lower], small_groups.find(near, seen, piles_only)


def merge_tree(surveyed: Survey, judge: rounds.Judge = rounds.judge) -> tuple[Longs, Floats]:
    """What each basin merges into, or -1, and at what prominence."""
    count, table = surveyed.context.n_basins, Table(*map(np.copy, surveyed.table))
    into, prominence = np.full(count, -1), np.full(count, np.inf)
    for merged in rounds.remaining_rounds(surveyed.context, table, judge=judge):
        into[merged.ids], prominence[merged.ids] = merged.into, merged.prominence
    return into, prominence


def _voted_tree(surveyed: Survey, judge: rounds.Judge) -> tuple[Longs, Floats, Longs]:
    """The merge tree, and each point's basin after the votes."""
    (into, prominence), basin, own = merge_tree(surveyed, judge), surveyed.basin, surveyed.own
    if link_share := surveyed.context.link_share:
        heads, voters = tallies.heads(into, prominence, 1.0), np.arange(len(basin))
        voting = np.where(surveyed.is_far[basin], -1, heads[basin]).astype(np.int32)
        for _ in range(p.VOTING_ROUNDS):
            voters = voters[modularity.vote(surveyed.neighbors, voting[voters], link_share)]
        leaves = voting[voters] != voting
        is_free = np.bincount(basin, own.sizes * ~leaves) >= p.FEWEST_ROWS
        basin = np.where(leaves & is_free[basin], basin[voters], basin)
    return into, prominence, basin


def heads_of(surveyed: Survey, judge: rounds.Judge = rounds.judge) -> Longs:
    """The basin that heads each point in the default cut, where specks still stand alone."""
    into, prominence, basin = _voted_tree(surveyed, judge)
    return tallies.heads(into, prominence, 1.0)[basin]


def labels_of(surveyed: Survey, judge: rounds.Judge = rounds.judge) -> Longs:
    """Of each point, in the default cut."""
    (into, prominence, basin), own = _voted_tree(surveyed, judge), surveyed.own

    def onward(ids: Longs) -> tuple[Longs, Floats]:
        return np.append(basin, -1)[surveyed.parent.ids[ids]], surveyed.parent.delta[ids]

    basins = tallies.tally(basin, len(into), own)
    codes, clusters, links = tallies.cut(into, prominence, basins, 1.0, onward)
    owners = tallies.without_specks(links, clusters.sizes, p.fewest_rows(own.sizes.sum()))
    _, codes = np.unique(owners[codes], return_inverse=True)
    centers = tallies.tally(codes, codes.max() + 1, basins)
    order = gamma_order(centers.rho, surveyed.parent.delta[centers.ids], centers.rows)
    return np.argsort(order)[codes[basin]]


def shape_of(surveyed: Survey) -> noise_floor.Shape:
    context = surveyed.context
    return noise_floor.Shape(context.k, context.dimension, context.n_points, len(surveyed.point))


def noise_of(surveyed: Survey, heads: Longs, net: Network) -> Flags:
    """The points that `noise=True` leaves out, given their `heads_of`."""
    dimension, roles = surveyed.context.dimension, surveyed.roles
    bins = noise_floor.bins(surveyed.level, surveyed.smooth, dimension)
    cells = noise_floor.pooled(np.column_stack([heads, bins, surveyed.own.sizes])[roles == 0])
    floors = np.full(heads.max() + 1, noise_floor.NO_FLOOR)
    floors[np.unique(cells[:, noise_floor.CLUSTER])] = noise_floor.floors(
        cells, shape_of(surveyed), net
    )
    noise = noise_floor.is_noise(surveyed.level, surveyed.smooth, floors[heads], dimension)
    return (noise | (roles == FOLLOWER)) & (roles != MEMBER)
