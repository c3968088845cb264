"""From the input's values to the points that are searched.

Every row goes through the same operations in the same order, whatever block it is in. BLAS and
NumPy's sums do not promise that, and a changed last bit would split equal rows.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import EARTH_RADIUS
from sktdpc_scale.geometry.prepared import Preparation
from sktdpc_scale.jit.compile import Float32s2D, Floats, Floats2D, Longs, U, inline, kernel

_MAGNITUDE = 2**63 - 1  # The bits of a float64 without its sign.


class Transform(NamedTuple):
    """Applied in the order of its fields. An empty array is a step left out."""

    origin: Floats  # Columns that wrap are brought into [origin, origin + period).
    period: Floats  # In the input's units; inf where a column does not wrap.
    shift: Floats
    divisor: Floats
    metric: str
    mean: Floats
    components: Floats2D  # (columns, kept components)
    factor: Floats = np.empty(0)  # In place of the shift and the divisor.
    prepared: Preparation | None = None  # In place of every other step.

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Transform":
        own = cls(**{name: record[name] for name in cls._fields if name in record})
        arrays = [record.get(f"prepared_{name}") for name in Preparation._fields]
        return own if arrays[0] is None else own._replace(prepared=Preparation._make(arrays))

    def as_record(self) -> dict[str, Any]:
        record = self._asdict()
        arrays = prepared._asdict() if (prepared := record.pop("prepared")) else {}
        return record | {f"prepared_{name}": array for name, array in arrays.items()}

    @property
    def is_mixed(self) -> bool:
        """Whether the axes of a point are not the columns."""
        return bool(len(self.mean) or self.prepared)

    @property
    def is_sphere(self) -> bool:
        """With further axes, haversine is Euclidean over the chord in metres and those axes."""
        return self.metric == "haversine" and len(self.origin) == 2

    @property
    def is_identity(self) -> bool:
        steps = len(self.shift) + len(self.factor) + len(self.mean) + np.isfinite(self.period).sum()
        return self.metric == "euclidean" and not (steps or self.prepared)


@inline
def _magnitude(bits: Longs) -> int:
    most = 0
    for i in range(U(len(bits))):
        most = max(most, bits[i] & _MAGNITUDE)
    return most


@kernel
def _largest(values: Floats) -> float:
    return np.int64(_magnitude(values.view(np.int64))).view(np.float64)


def largest(points: Floats2D) -> float:
    """The size of the largest coordinate; NaN if there is one."""
    return _largest(points.ravel())


@inline
def _level(row: Floats) -> None:
    """Scale by a power of two, which changes no digit and keeps the squares from overflowing."""
    factor = math.ldexp(1.0, -max(-1000, (_magnitude(row.view(np.int64)) >> 52) - 1022))
    for column in range(len(row)):
        row[column] *= factor


@inline
def _divide(row: Floats, length: float) -> None:
    for column in range(len(row)):
        row[column] = row[column] / length + 0.0


@kernel
def _normalize(points: Floats2D) -> None:
    """Scale each row to length 1; a zero row becomes NaN. Four sums are taken side by side."""
    for first in range(0, len(points), 4):
        last = min(first + 3, len(points) - 1)
        for i in range(first, last + 1):
            _level(points[i])
        a = points[first]
        b = points[min(first + 1, last)]
        c = points[min(first + 2, last)]
        d = points[last]
        one = two = three = four = 0.0
        for column in range(len(a)):
            one, two = one + a[column] * a[column], two + b[column] * b[column]
            three, four = three + c[column] * c[column], four + d[column] * d[column]
        for i, total in enumerate((one, two, three, four)):
            if first + i <= last:
                _divide(points[first + i], math.sqrt(total))


@kernel
def _normalize_singles(values: Float32s2D, out: Floats2D) -> None:
    """As `_normalize`, in one pass. The squares of float32 values need no levelling."""
    last = len(values) - 1
    for first in range(0, len(values), 4):
        a, b = values[first], values[min(first + 1, last)]
        c, d = values[min(first + 2, last)], values[min(first + 3, last)]
        one = two = three = four = 0.0
        for j in range(U(len(a))):
            one, two = (
                one + np.float64(a[j]) * np.float64(a[j]),
                two + np.float64(b[j]) * np.float64(b[j]),
            )
            three, four = (
                three + np.float64(c[j]) * np.float64(c[j]),
                four + np.float64(d[j]) * np.float64(d[j]),
            )
        for i, total in enumerate((one, two, three, four)):
            if first + i <= last:
                source, target, length = values[first + i], out[first + i], math.sqrt(total)
                for j in range(U(len(a))):
                    target[j] = np.float64(source[j]) / length + 0.0


@kernel
def _project(points: Floats2D, mean: Floats, components: Floats2D, out: Floats2D) -> None:
    for i in range(len(points)):
        for column in range(len(mean)):
            value = points[i, column] - mean[column]
            for component in range(out.shape[1]):
                out[i, component] += value * components[column, component]


def unit_vectors(degrees: Floats2D) -> Floats2D:
    # These are exact at right angles, so a pole is one point, and so are longitudes 180 and -180.
    from scipy.special import cosdg, sindg

    latitude, longitude = degrees.T
    longitude = np.where(abs(longitude) > 180, longitude - np.copysign(360, longitude), longitude)
    ring = cosdg(latitude)
    return np.column_stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)])


def apply(transform: Transform, values: Floats2D) -> Floats2D:
    """Transform (n, columns) finite values, which are left unchanged. The result has no -0.0."""
    if transform.prepared:
        return transform.prepared.points(values)
    is_scaled = bool(len(transform.shift) or len(transform.factor))
    if transform.metric == "cosine" and values.dtype == np.float32 and not is_scaled:
        points: Floats2D = np.empty(values.shape)
        _normalize_singles(np.require(values, requirements=["C", "W"]), points)
    else:
        points = _before_pca(transform, values)
    if len(transform.mean):
        projected = np.zeros((len(points), transform.components.shape[1]))
        _project(points, transform.mean, transform.components, projected)
        points = projected
    if is_scaled or len(transform.mean) or transform.metric == "haversine":
        points += 0.0
    return points


def _before_pca(transform: Transform, values: Floats2D) -> Floats2D:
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
    if len(transform.factor):
        with np.errstate(over="ignore"):
            points *= transform.factor
    if transform.is_sphere:
        points = unit_vectors(points)
    elif transform.metric == "haversine":
        points = np.hstack([EARTH_RADIUS * unit_vectors(points[:, :2]), points[:, 2:]])
    if transform.metric == "cosine":
        _normalize(points)
    return points
