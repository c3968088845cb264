"""Data with lumps at every scale, such as towns or accidents, and the plain test that suits it.

There no cut is the true one, and many borders are near the network's threshold. Its clusters then
change with a few rows. The depth of a valley does not.
"""

import math

import numpy as np

from sktdpc_scale.kernels import basins as t
from sktdpc_scale.kernels.basins import Table
from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.evidence import Context
from sktdpc_scale.kernels.jit import Floats, Longs

FEWEST_POINTS = 20_000  # With fewer, some small, smooth clusters are just as rough.
_MOST_DIMENSIONS = 3.0
_EVEN = 0.14  # The roughness of even points in two dimensions, at k = 16.
_ROUGH = 0.15, 0.18  # Roughness beyond that: none, and all.
_UNEVEN = 1.15, 1.4  # A crowd of small Gaussians is rough too, but its levels spread by under 1.
_DEPTH = 1.2  # Of a valley between clusters, in log density.


def lumpiness(context: Context) -> float:
    """From 0 to 1: the share that the depth has in a margin."""
    if context.n_points < FEWEST_POINTS or context.dimension > _MOST_DIMENSIONS:
        return 0.0
    by_chance = _EVEN**2 * (16 / context.k) * (context.dimension / 2)
    excess = math.sqrt(max(0.0, (context.roughness / UNIT) ** 2 - by_chance))
    spread = context.level_spread / UNIT / math.sqrt(max(1, context.dimension / 2))
    return float(np.interp(excess, _ROUGH, (0, 1)) * np.interp(spread, _UNEVEN, (0, 1)))


def margins(context: Context, table: Table, tested: Longs) -> Floats:
    borders = table.borders[tested]
    lower = table.groups[:, t.SMOOTH_PEAK][borders[:, [t.A, t.B]]].min(axis=1)
    depth = (lower - borders[:, t.SMOOTH_SADDLE]) / UNIT
    return 2 * (depth - _DEPTH * np.sqrt(max(1, 16 / context.k)))
