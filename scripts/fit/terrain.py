"""A scene's basins and merge tree, from the product's kernels with no store between them."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import basins, rounds
from sktdpc_scale.kernels.basins import Table, Terrain
from sktdpc_scale.kernels.clusters import tops
from sktdpc_scale.kernels.density import UNIT, measure, no_density
from sktdpc_scale.kernels.evidence import Context
from sktdpc_scale.kernels.index import Index
from sktdpc_scale.kernels.levels import (
    are_peaks,
    follows_parents,
    levels,
    near_neighbors,
    quantise,
    smoothed,
)
from sktdpc_scale.kernels.metric import Metric
from sktdpc_scale.kernels.ordering import kd_order
from sktdpc_scale.kernels.parents import Nearest, Points, first_higher, nearest_denser
from sktdpc_scale.kernels.partition import Entries, collapse


class Survey(NamedTuple):
    context: Context
    table: Table
    point: np.ndarray  # Of each row.
    basin: np.ndarray  # Of each point, as are the next two.
    level: np.ndarray
    smooth: np.ndarray


def survey(X: np.ndarray, k: int) -> Survey:
    X = np.ascontiguousarray(X, float) + 0.0
    entries, point = collapse(Entries(X, np.arange(len(X)), np.ones(len(X), int)))
    order = kd_order(entries.points)
    (points, rows, counts), n = (field[order] for field in entries), len(order)
    k, metric = min(k, len(X) - 1), Metric(np.full(X.shape[1], np.inf), 0.0)
    index, density = Index(metric, points, rows, "auto"), no_density(n)
    found = index.nearest(index.tree, np.full(n, np.inf), min(k, n - 1), 0)
    measure(found, counts, np.arange(n), counts, k, False, density)
    dimension = float(np.clip(n * UNIT / max(density.flatness.sum(), 1e-9), 1, 2 * X.shape[1]))
    height = levels(density.mass, density.spread, dimension)
    level = quantise(height, height[np.lexsort((rows, -density.rho))[0]])
    smooth, (level_sum, gap_sum, _) = smoothed(found.targets, level)
    if follows_parents(n, dimension):
        uphill = first_higher(found.targets, density.rho, density.rho, rows)
        ends = np.flatnonzero(uphill < 0)
        best = Nearest(np.full(n, np.inf), np.full(n, -1), np.full(n, -1))
        own = Points(points, density.rho, rows, np.arange(n))
        nearest_denser(metric, index.tree, own, own, ends, best)
        uphill[ends] = np.where(
            are_peaks(best.delta[ends], density.spread[ends], n), -1, best.ids[ends]
        )
    else:
        uphill = first_higher(
            found.targets[:, : near_neighbors(min(k, n - 1))].copy(), height, density.rho, rows
        )
    peaks, basin = np.unique(tops(uphill), return_inverse=True)
    table = basins.summarise(
        found.targets,
        np.arange(len(peaks)),
        basin.astype(np.int32),
        Terrain(level, smooth, rows, counts, density.flatness),
    )
    table.groups[:, basins.BASINS] = 1
    context = Context(min(k, n - 1), n, len(peaks), dimension, level_sum / n, gap_sum / n)
    point = np.argsort(order).astype(np.int32)[point]
    return Survey(
        context, basins.combine(table), point, *(a.astype(np.int32) for a in (basin, level, smooth))
    )


def merge_tree(surveyed: Survey, judge: rounds.Judge) -> tuple[np.ndarray, np.ndarray]:
    """What each basin merges into, and at what prominence."""
    into = np.full(surveyed.context.n_basins, -1)
    prominence = np.full(surveyed.context.n_basins, np.inf)
    table = Table(*map(np.copy, surveyed.table))
    for merged in rounds.remaining_rounds(surveyed.context, table, judge=judge):
        into[merged.ids], prominence[merged.ids] = merged.into, merged.prominence
    return into, prominence


def clusters(tree: tuple[np.ndarray, np.ndarray], sensitivity: float = 1) -> np.ndarray:
    """The cluster of each basin, numbered from 0."""
    into, prominence = tree
    return np.unique(tops(np.where(prominence < 1 / sensitivity, into, -1)), return_inverse=True)[1]
