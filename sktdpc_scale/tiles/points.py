"""From rows to points, with an error for a row that has none."""

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import quoted
from sktdpc_scale.kernels.jit import Floats2D, Longs
from sktdpc_scale.kernels.offers import largest
from sktdpc_scale.kernels.transform import Transform, apply

LARGEST_VALUE = 1e140  # Squares and their sums stay far from overflow.


def to_points(transform: Transform, values: Floats2D, rows: Longs) -> Floats2D:
    """Transform finite values, and refuse those that have no distance."""
    points = apply(transform, values)
    if len(points) and not max(points.max(), -points.min()) <= LARGEST_VALUE:
        first = int((~(abs(points) <= LARGEST_VALUE)).any(axis=1).argmax())
        if transform.metric == "cosine" and np.isnan(points[first]).any():
            scaled = " after scaling" if len(transform.shift) else ""
            raise InputError(
                f"Row {rows[first]} is all zeros{scaled}, so it has no direction for the cosine "
                "metric. Remove it, or give it the weight 0."
            )
        raise InputError(
            f"Row {rows[first]} holds {abs(values[first]).max():g}, and distances overflow beyond "
            f"{LARGEST_VALUE:g}. Scale the values down, as --scale minmax does."
        )
    return points


def size_of(transform: Transform, points: Floats2D) -> float:
    """A bound on the size of the coordinates. Unit vectors have one, with or without PCA."""
    return 2.0 if transform.metric == "cosine" or transform.is_sphere else largest(points)


def check_degrees(values: Floats2D, rows: Longs, columns: list[str]) -> None:
    if (wrong := abs(values[:, :2]) > [90, 360]).any():
        i, column = divmod(int(wrong.argmax()), 2)
        swapped = column == 0 and abs(values[i, 0]) <= 360
        advice = (
            "The columns may be swapped: latitude comes first, as in --columns "
            f"{columns[1]},{columns[0]}"
            if swapped
            else "The haversine metric takes degrees."
        )
        raise InputError(
            f"Row {rows[i]}, column {quoted(columns[column])}: {values[i, column]:g} is not a "
            f"{('latitude', 'longitude')[column]}. {advice}"
        )
