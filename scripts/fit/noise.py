"""Examples for the test of a background: each level of each cluster that the rule finds."""

import numpy as np

from scripts.fit import merges
from scripts.fit.learning import Examples
from sktdpc_scale.autorule import in_memory, noise_floor
from sktdpc_scale.autorule.network import Network

_NOISE = noise_floor.ROWS + 1


def cells_of(
    surveyed: in_memory.Survey, point: np.ndarray, classes: np.ndarray, merge: Network
) -> np.ndarray:
    """With one more column: the rows that are background."""
    cluster = in_memory.heads_of(in_memory.merge_tree(surveyed, merges.judged_by(merge)))
    bins = noise_floor.bins(*surveyed.levels[:2], surveyed.context.dimension[0])
    noise = np.bincount(point, classes == 0).astype(int)
    cells = np.column_stack([cluster, bins, surveyed.fit.own.sizes, noise])
    return noise_floor.pooled(cells[surveyed.levels.roles == 0])


def examples(
    surveyed: in_memory.Survey, point: np.ndarray, classes: np.ndarray, merge: Network, seed: int
) -> Examples:
    cells = cells_of(surveyed, point, classes, merge)
    if not len(cells):
        return Examples(np.empty((0, noise_floor.INPUTS)), np.empty(0), np.empty(0))
    context = surveyed.context
    (shape,) = in_memory.shapes_of(surveyed.fit, context.k, context.dimension)
    inputs = np.vstack(list(noise_floor.describe(cells, shape)))
    # The thin cells at the bottom decide the floor, so they weigh more than their rows.
    weights = np.sqrt(cells[:, noise_floor.ROWS])
    weights /= weights.sum()
    chance = np.minimum(1, 120 * weights)
    kept = np.random.default_rng(seed).random(len(cells)) < chance
    shares = cells[:, _NOISE] / cells[:, noise_floor.ROWS]
    return Examples(inputs[kept], shares[kept], (weights / chance)[kept])
