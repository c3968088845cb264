"""Points in float32, for the products that bound their distances.

Let q and t be two points, moved to a common origin, scaled by a power of two and rounded with the
unit roundoff u, and let S = |q|^2 + |t|^2. Then S - 2 q.t differs from the scaled square by at
most (d + 4) u S to first order: rounding the coordinates gives 4 u S, and a dot product of d terms,
summed in any order, d u |q| |t| <= d u S / 2, which is doubled. The float64 sums add at most
3 (d + 4) 2^-53 S. `error_rate` covers both with room to spare, so a pair that is ruled out is
farther than the k-th neighbour, and no result depends on the origin.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.transform import largest
from sktdpc_scale.jit.compile import Float32s2D, Floats, Floats2D, Longs, U, kernel

_HEADROOM = 256  # Also covers the bound of 2 for unit vectors, in up to 16,384 columns.
UNDERFLOW = 1e-30  # Scaled coordinates are at most 1, so underflow loses far less than this.


def error_rate(columns: int) -> float:
    return (columns + 8) * (2.0**-23 + 2.0**-50)


class Float32Points(NamedTuple):
    """Points that were moved to an origin, and scaled by a power of two to at most 1."""

    origin: Floats
    factor: float
    values: Float32s2D
    norms: Floats  # Squared.


@kernel
def _move(points: Floats2D, at: Longs, origin: Floats, factor: float, out: Float32s2D) -> None:
    for i in range(len(at)):
        source, target = points[at[i]], out[i]
        for column in range(len(origin)):
            target[column] = (source[column] - origin[column]) * factor


def moved(points: Floats2D, at: Longs, origin: Floats, factor: float) -> Float32Points:
    out = np.empty((len(at), len(origin)), np.float32)
    _move(points, at, origin, factor, out)
    return Float32Points(origin, factor, out, np.vecdot(out, out).astype(np.float64))


def factor_for(size: float) -> float:
    """For the differences of coordinates of up to that size."""
    return 2.0 ** -max(-480, 1 + math.frexp(size)[1])


def of_all(points: Floats2D) -> tuple[Float32Points, float]:
    """About the first of them. Also the size up to which other points fit the same scale."""
    size, origin = (
        _HEADROOM * largest(points),
        points[0].copy() if len(points) else np.zeros(points.shape[1]),
    )
    return moved(points, np.arange(len(points)), origin, factor_for(size)), size


@kernel
def _pick(given: Float32Points, at: Longs, values: Float32s2D, norms: Floats) -> None:
    for i in range(len(at)):
        source, target, norms[i] = given.values[at[i]], values[i], given.norms[at[i]]
        for column in range(U(len(target))):
            target[column] = source[column]


def picked(given: Float32Points, at: Longs) -> Float32Points:
    values, norms = np.empty((len(at), len(given.origin)), np.float32), np.empty(len(at))
    _pick(given, at, values, norms)
    return Float32Points(given.origin, given.factor, values, norms)
