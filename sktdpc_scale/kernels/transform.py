"""From the input's values to the points that are searched.

Every row goes through the same operations in the same order, whatever block it is in. BLAS and
NumPy's sums do not promise that, and a changed last bit would split equal rows.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels.jit import Floats, Floats2D, kernel


class Transform(NamedTuple):
    """Applied in the order of its fields. An empty array is a step left out."""

    origin: Floats  # Columns that wrap are brought into [origin, origin + period).
    period: Floats  # In the input's units; inf where a column does not wrap.
    shift: Floats
    divisor: Floats
    metric: str
    mean: Floats
    components: Floats2D  # (columns, kept components)


@kernel
def _normalize(points: Floats2D) -> None:
    """Scale each row to length 1; a zero row becomes NaN."""
    for i in range(len(points)):
        largest = total = 0.0
        for value in points[i]:
            largest = max(largest, abs(value))
        # A power of two changes no digit, and keeps the squares from overflowing.
        factor = math.ldexp(1.0, -max(-1000, math.frexp(largest)[1]))
        for value in points[i]:
            total += (value * factor) * (value * factor)
        length = math.sqrt(total)
        for column in range(points.shape[1]):
            points[i, column] = points[i, column] * factor / length


@kernel
def _project(points: Floats2D, mean: Floats, components: Floats2D, out: Floats2D) -> None:
    for i in range(len(points)):
        for column in range(len(mean)):
            value = points[i, column] - mean[column]
            for component in range(out.shape[1]):
                out[i, component] += value * components[column, component]


def _unit_vectors(degrees: Floats2D) -> Floats2D:
    # These are exact at right angles, so a pole is one point, and so are longitudes 180 and -180.
    from scipy.special import cosdg, sindg

    latitude, longitude = degrees.T
    longitude = np.where(abs(longitude) > 180, longitude - np.copysign(360, longitude), longitude)
    ring = cosdg(latitude)
    return np.column_stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)])


def apply(transform: Transform, values: Floats2D) -> Floats2D:
    """Transform (n, columns) finite values, which are left unchanged. The result has no -0.0."""
    points = np.add(values, 0.0, dtype=np.float64)
    for column in np.flatnonzero(np.isfinite(transform.period)):
        origin, period = transform.origin[column], transform.period[column]
        offsets = points[:, column] - origin
        outside = (offsets < 0) | (offsets >= period)
        # The second remainder is for a tiny negative offset, which the first rounds to `period`.
        points[outside, column] = origin + offsets[outside] % period % period
    if len(transform.shift):
        with np.errstate(over="ignore"):
            points -= transform.shift
            points /= transform.divisor
    if transform.metric == "haversine":
        points = _unit_vectors(points)
    if transform.metric == "cosine":
        _normalize(points)
    if len(transform.mean):
        projected = np.zeros((len(points), transform.components.shape[1]))
        _project(points, transform.mean, transform.components, projected)
        points = projected
    points += 0.0
    return points
