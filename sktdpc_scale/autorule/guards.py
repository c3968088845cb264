"""Data with lumps at every scale, such as towns or accidents, and the plain test that suits it.

There no cut is the true one, and many borders are near the network's threshold. Its clusters then
change with a few rows. The depth of a valley does not.
"""

import math

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.features import Context
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search.density import UNIT


def lumpiness(context: Context) -> float:
    """From 0 to 1: the share that the depth has in a margin."""
    if context.n_points < p.LUMPY_POINTS or context.dimension > p.LUMPY_DIMENSIONS:
        return 0.0
    by_chance = p.EVEN_ROUGHNESS**2 * (16 / context.k) * (context.dimension / 2)
    excess = math.sqrt(max(0.0, (context.roughness / UNIT) ** 2 - by_chance))
    spread = context.level_spread / UNIT / math.sqrt(max(1, context.dimension / 2))
    return float(
        np.interp(excess, p.LUMPY_ROUGHNESS, (0, 1)) * np.interp(spread, p.LUMPY_SPREAD, (0, 1))
    )


def margins(context: Context, table: Table, tested: Longs) -> Floats:
    borders = table.borders[tested]
    lower = table.groups[:, t.SMOOTH_PEAK][borders[:, [t.A, t.B]]].min(axis=1)
    depth = (lower - borders[:, t.SMOOTH_SADDLE]) / UNIT
    return 2 * (depth - p.VALLEY_DEPTH * np.sqrt(max(1, 16 / context.k)))
