"""What a point's neighbours say about the density around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Ints, Ints2D, Longs, U, kernel
from sktdpc_scale.search.neighbors import Neighbors

# Sums over points are kept as whole numbers of this many parts, so their order cannot matter.
UNIT = 4096
Each = float | Floats  # One value for all points, or one for each.
_FARTHEST = 2000.0  # Of a height, so that sums of their squares cannot overflow.


class Density(NamedTuple):
    rho: Floats
    radius: Floats  # The distance to the k-th nearest other row.
    spread: Floats  # The mean distance to the neighbouring points.
    nearby: Longs  # Rows in the point and its neighbours.
    flatness: Longs  # Mean of log(last distance / distance), in UNITs: 1 / intrinsic dimension.


def no_density(n: int) -> Density:
    """The density of points that have no other point to measure it by."""
    counts = np.ones(n, np.int64), np.zeros(n, np.int64)
    return Density(np.ones(n), np.zeros(n), np.ones(n), *counts)


@kernel
def _measure_singles(distances: Floats2D, points: Longs, out: Density) -> None:
    """As `_measure`, where no row has a copy. Two sums can wait side by side."""
    width, last = distances.shape[1], len(points) - 1
    for first in range(0, len(points), 2):
        i, j = U(first), U(min(first + 1, last))
        a_scale, b_scale = 1 / distances[i, width - 1], 1 / distances[j, width - 1]
        a_total, a_product, b_total, b_product = 0.0, 1.0, 0.0, 1.0
        for place in range(U(width)):
            a, b = distances[i, place], distances[j, place]
            a_total, a_product = a_total + a, a_product * max(a * a_scale, 1e-6)
            b_total, b_product = b_total + b, b_product * max(b * b_scale, 1e-6)
        for at, total, product in ((i, a_total, a_product), (j, b_total, b_product)):
            point = U(points[at])
            out.rho[point], out.spread[point] = 1 / total, total / width
            out.radius[point], out.nearby[point] = distances[at, width - 1], width + 1
            out.flatness[point] = round(UNIT * (0.0 - math.log(product)) / max(1, width - 1))


def measure(
    found: Neighbors, theirs: Longs, points: Longs, counts: Longs, k: int, ones: bool, out: Density
) -> None:
    """Fill `out` at `points`, from their neighbours.

    `theirs` has the counts of found's targets. With `ones` every count is 1, and k is the width.
    """
    if ones and found.distances.shape[1] < 32:
        _measure_singles(found.distances, points, out)
    else:
        _measure(found, theirs, points, counts, k, out)


@kernel
def _measure(
    found: Neighbors, theirs: Longs, points: Longs, counts: Longs, k: int, out: Density
) -> None:
    distances = found.distances
    width = distances.shape[1]
    for i, point in enumerate(points):
        copies, last = counts[point], distances[i, width - 1]
        wanted = k - (copies - 1)
        total = plain = radius = logs = 0.0
        nearby, product, inverse = copies, 1.0, 1 / last
        for j in range(width):
            distance, count = distances[i, j], theirs[np.uint32(found.targets[i, j])]
            if wanted > 0:
                total += distance
                for _ in range(1, min(count, wanted)):  # Not a product, which rounds otherwise.
                    total += distance
                wanted, radius = wanted - count, distance
            plain, nearby = plain + distance, nearby + count
            product *= max(distance * inverse, 1e-6)
            if j % 32 == 31:  # One logarithm serves many ratios, as long as they cannot underflow.
                logs, product = logs - math.log(product), 1.0
        out.rho[point] = 1 / total if copies <= k else copies / k / distances[i, 0]
        out.radius[point], out.spread[point], out.nearby[point] = radius, plain / width, nearby
        out.flatness[point] = round(UNIT * (logs - math.log(product)) / max(1, width - 1))


def dimension_of(flatness: Any, n_points: Any, most: int) -> Any:
    """The maximum-likelihood estimate of the intrinsic dimension, from the sum of `flatness`."""
    return np.clip(1 / np.maximum(flatness / n_points / UNIT, 1e-9), 1, most)


@kernel
def _log_density(nearby: Longs, spread: Floats, dimension: Floats, out: Floats) -> None:
    last, log_nearby, step = 1, 0.0, int(len(dimension) > 1)
    for i in range(len(out)):
        if nearby[i] != last:
            last, log_nearby = nearby[i], math.log(nearby[i])
        out[i] = log_nearby - dimension[i * step] * math.log(spread[i])


def log_density(nearby: Longs, spread: Floats, dimension: Each) -> Floats:
    """The log density of each point, with a noise of about 1 / sqrt(k)."""
    out = np.empty(len(nearby))
    _log_density(nearby, spread, np.array(dimension, np.float64, ndmin=1), out)
    return out


def crowding(
    rho: Floats, spread: Floats, counts: Longs, nearby: Longs, k: int, dimension: Each
) -> Floats:
    """The rows for each point nearby: how much denser it would be if copies were jittered.

    `rho` must be without any load. A point's own copies are taken to fill its share of the space.
    """
    out, at = np.ones(len(rho)), np.flatnonzero(nearby > k + 1)
    rho, spread, counts = rho[at], spread[at], counts[at]
    dimension = dimension[at] if isinstance(dimension, np.ndarray) else dimension
    jittered = 1 / rho + (counts - 1) * spread * k ** (-1 / dimension)
    logs = dimension * np.log(k * spread / jittered)
    out[at] = np.where(counts > k, counts, np.exp(logs.clip(0, np.log(nearby[at]))))
    return out


def log_densities(spread: Floats, crowding: Floats | None, width: int, dimension: Each) -> Floats:
    """The log density of rows, on which rounding and copies hide nothing."""
    logs = log_density(np.full(len(spread), width + 1), spread, dimension)
    return logs if crowding is None else logs + np.log(crowding)


@kernel
def _quantise(height: Floats, origin: Floats, out: Ints) -> None:
    step = int(len(origin) > 1)
    for i in range(len(out)):
        out[i] = np.rint(min(max(height[i] - origin[i * step], -_FARTHEST), _FARTHEST) * UNIT)


def quantise(height: Floats, origin: Each) -> Ints:
    """Heights: log densities as whole numbers of UNITs above `origin`."""
    out = np.empty(len(height), np.int32)
    _quantise(height, np.array(origin, np.float64, ndmin=1), out)
    return out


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
