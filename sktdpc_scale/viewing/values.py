"""From points back to the values that were written down, and lots that depend on those alone."""

import numpy as np

from sktdpc_scale.geometry.metric import EARTH_RADIUS
from sktdpc_scale.geometry.transform import Transform, apply
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.tiling.partition import hashes


def can_undo(transform: Transform) -> bool:
    return transform.metric != "cosine" and not len(transform.mean)


def values_of(transform: Transform, points: Floats2D) -> Floats2D:
    """Without the last digits, which the transform has blurred."""
    if transform.prepared:
        return transform.prepared.values_of(points) + 0.0
    values = points
    if transform.metric == "haversine":
        x, y, z = points[:, :3].T
        angles = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        values = np.hstack([np.degrees(angles).round(10), points[:, 3:]])
    if len(transform.factor):
        values = values / transform.factor
    if len(transform.shift):
        grain = np.ldexp(1.0, np.rint(np.log2(transform.divisor)).astype(int) - 30)
        values = np.rint((values * transform.divisor + transform.shift) / grain) * grain
    return values + 0.0


def points_of(transform: Transform, values: Floats2D) -> Floats2D:
    """The reverse of `values_of`."""
    return transform.prepared.points_of(values) if transform.prepared else apply(transform, values)


def width_of(transform: Transform) -> int:
    """Of `values_of`."""
    return transform.prepared.width if transform.prepared else len(transform.origin)


def blur_of(transform: Transform) -> Floats2D:
    """For the last of `values_of`, which are the offsets of categories."""
    return transform.prepared.blur if transform.prepared else np.empty((0, 0))


def gains(transform: Transform, values: Floats2D) -> Floats2D:
    """How far each point moves for a unit of each of its values."""
    if transform.prepared:
        return transform.prepared.gains(values)
    out = np.ones(values.shape)
    if transform.metric == "haversine":
        out[:, :2] = np.radians(EARTH_RADIUS)
        out[:, 1] *= np.cos(np.radians(values[:, 0]))
    if len(transform.factor):
        out *= abs(transform.factor)
    return out / transform.divisor if len(transform.shift) else out


def keys_of(values: Floats2D) -> Longs:
    return hashes(np.ascontiguousarray(values).view(np.int64))


def as_lots(keys: Longs) -> Floats:
    """From 0 to 1."""
    return (keys >> 10) * 2.0**-53
