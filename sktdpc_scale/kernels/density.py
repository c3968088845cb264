"""What a point's neighbours say about the density around it."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Ints2D, Longs, U, kernel
from sktdpc_scale.kernels.neighbors import Neighbors

# Sums over points are kept as whole numbers of this many parts, so their order cannot matter.
UNIT = 4096


class Density(NamedTuple):
    rho: Floats
    radius: Floats  # The distance to the k-th nearest other row.
    spread: Floats  # The mean distance to the neighbouring points.
    mass: Longs  # Rows in the point and its neighbours.
    flatness: Longs  # Mean of log(last distance / distance), in UNITs: 1 / intrinsic dimension.


def no_density(n: int) -> Density:
    """The density of points that have no other point to measure it by."""
    counts = np.ones(n, np.int64), np.zeros(n, np.int64)
    return Density(np.ones(n), np.zeros(n), np.ones(n), *counts)


@kernel
def measure(
    found: Neighbors, theirs: Longs, points: Longs, counts: Longs, k: int, ones: bool, out: Density
) -> None:
    """Fill `out` at `points`, from their neighbours.

    `theirs` has the counts of found's targets. With `ones` every count is 1, and k is the width.
    """
    distances = found.distances
    width = distances.shape[1]
    for i, point in enumerate(points):
        copies, last = counts[point], distances[i, width - 1]
        wanted = k - (copies - 1)
        total = plain = radius = logs = 0.0
        mass, product, inverse = copies, 1.0, 1 / last
        is_plain = ones and width < 32
        if is_plain:
            for j in range(U(width)):
                plain += distances[U(i), j]
                product *= max(distances[U(i), j] * inverse, 1e-6)
            total, radius, mass = plain, last, width + 1
        for j in range(0 if is_plain else width):
            distance, count = distances[i, j], theirs[np.uint32(found.targets[i, j])]
            if wanted > 0:
                total += distance
                for _ in range(1, min(count, wanted)):  # Not a product, which rounds otherwise.
                    total += distance
                wanted, radius = wanted - count, distance
            plain, mass = plain + distance, mass + count
            product *= max(distance * inverse, 1e-6)
            if j % 32 == 31:  # One logarithm serves many ratios, as long as they cannot underflow.
                logs, product = logs - math.log(product), 1.0
        out.rho[point] = 1 / total if copies <= k else copies / k / distances[i, 0]
        out.radius[point], out.spread[point], out.mass[point] = radius, plain / width, mass
        out.flatness[point] = round(UNIT * (logs - math.log(product)) / max(1, width - 1))


@kernel
def _loads(graph: Ints2D, counts: Longs, masses: Floats, k: int, out: Floats) -> None:
    for i in range(len(graph)):
        rows, total = counts[i], counts[i] * masses[i]
        for j in graph[i]:
            taken = max(0, min(counts[j], k + 1 - rows))
            rows, total = rows + taken, total + taken * masses[j]
        out[i] = total / rows


def loads(graph: Ints2D, counts: Longs, masses: Floats, k: int) -> Floats:
    """The mean mass of each row and its k nearest. `counts` and `masses` go on to the halo."""
    out = np.empty(len(graph))
    _loads(graph, counts, masses, k, out)
    return out
