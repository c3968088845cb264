"""Examples for the test of a background: each height of each cluster that the rule finds."""

import numpy as np

from scripts.fit import merges
from scripts.fit.learning import Examples
from scripts.fit.survey import Survey, heads_of
from sktdpc_scale.autorule import noise_features, noise_floor
from sktdpc_scale.autorule.histograms import CLUSTER, ROWS, Histograms, Shapes, pooled
from sktdpc_scale.autorule.network import Network

_NOISE = ROWS + 1


def cells_of(
    surveyed: Survey, point: np.ndarray, classes: np.ndarray, merge: Network
) -> np.ndarray:
    """With one more column: the rows that are background."""
    cluster = heads_of(surveyed, merges.judged_by(merge))
    bins = noise_floor.bins(surveyed.height, surveyed.smooth, surveyed.context.dimension[0])
    noise = np.bincount(point, classes == 0).astype(int)
    cells = np.column_stack([cluster, bins, surveyed.counts, noise])
    return pooled(cells[surveyed.apart == 0])[0]


def examples(
    surveyed: Survey, point: np.ndarray, classes: np.ndarray, merge: Network, seed: int
) -> Examples:
    cells, context = cells_of(surveyed, point, classes, merge), surveyed.context
    if not len(cells):
        return Examples(np.empty((0, noise_features.INPUTS)), np.empty(0), np.empty(0))
    shapes = Shapes(context.k, context.n_points, np.array([len(point)]), context.dimension)
    histograms = Histograms.of(cells, np.zeros_like(np.unique(cells[:, CLUSTER])))
    inputs = np.vstack(list(noise_features.describe(histograms, shapes)))
    # The thin cells at the bottom decide the floor, so they weigh more than their rows.
    weights = np.sqrt(cells[:, ROWS])
    weights /= weights.sum()
    chance = np.minimum(1, 120 * weights)
    kept = np.random.default_rng(seed).random(len(cells)) < chance
    shares = cells[:, _NOISE] / cells[:, ROWS]
    return Examples(inputs[kept], shares[kept], (weights / chance)[kept])
