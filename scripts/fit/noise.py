"""Examples for the test of a background: each level of each cluster that the rule finds."""

import numpy as np

from scripts.fit import merges
from scripts.fit.learning import Examples
from sktdpc_scale.autorule import in_memory, noise_floor
from sktdpc_scale.autorule.network import Network

_ROWS, _NOISE = noise_floor.POINTS + 1, noise_floor.POINTS + 2


def cells_of(surveyed: in_memory.Survey, classes: np.ndarray, merge: Network) -> np.ndarray:
    """With two more columns: the rows, and those of them that are background."""
    cluster = in_memory.labels_of(surveyed, merges.judged_by(merge))
    bins = noise_floor.bins(surveyed.level, surveyed.context.dimension)
    rows, noise = np.bincount(surveyed.point), np.bincount(surveyed.point, classes == 0).astype(int)
    return noise_floor.pooled(np.column_stack([cluster, bins, np.ones_like(rows), rows, noise]))


def examples(
    surveyed: in_memory.Survey, classes: np.ndarray, merge: Network, seed: int
) -> Examples:
    cells, context = cells_of(surveyed, classes, merge), surveyed.context
    inputs = np.vstack(
        list(noise_floor.describe(cells, noise_floor.Shape(context.k, context.dimension)))
    )
    # The thin cells at the bottom decide the floor, so they weigh more than their points.
    weights = np.sqrt(cells[:, noise_floor.POINTS])
    weights /= weights.sum()
    chance = np.minimum(1, 120 * weights)
    kept = np.random.default_rng(seed).random(len(cells)) < chance
    return Examples(
        inputs[kept], (cells[:, _NOISE] / cells[:, _ROWS])[kept], (weights / chance)[kept]
    )
