"""The disk that points take on their way through the stages, as measured on even random rows."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.spelling import size

_LINK_BYTES = 45  # In the table of borders, with its copies, if it leaves its basin.
_LEAVING = {3: 0, 4: 0.03, 5: 0.1, 6: 0.25, 8: 0.55, 12: 1}  # By the columns: the share that does.
_SMALL_BASINS, _SMALL_BASIN_BYTES = 12, 20  # With fewer neighbours, more points are peaks.


def halo(columns: int, k: int) -> float:
    """Neighbours in other tiles, for each point. With many columns, all of them are."""
    return min(k, k / 64 * 1.5 ** min(columns - 2, 20))


def usual_bytes(columns: int, k: int, is_coded: bool) -> float:
    """For each narrow point."""
    rest = k + 49 + 8 * max(2, columns) if is_coded else 2 * k + 87 + max(0, 16 * columns - 60)
    return 8 * columns + 12 * halo(columns, k) + rest


def border_bytes(columns: int, k: int) -> float:
    """For each point, at most: what rows with no structure need beyond the usual, for a while."""
    leaving = np.interp(columns, list(_LEAVING), list(_LEAVING.values()))
    return (min(k, 16) + 4) * _LINK_BYTES * leaving + _SMALL_BASIN_BYTES * (k < _SMALL_BASINS)


def check(path: str, needed: float, reusable: Callable[[], int] = int, why: str = "") -> None:
    """Refuse a run that the disk may not hold. `reusable` gives the bytes already written."""
    existing = next(folder for folder in (Path(path), *Path(path).parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    if free < needed and free < (needed := needed - reusable()):
        raise InputError(
            f"The run needs about {size(needed)} of disk at {path}{why}, and {size(free)} is free. "
            "Free some space, as sktdpc prune does in a store, or choose another store."
        )
