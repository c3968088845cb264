"""Coastlines and borders from Natural Earth. `python -m scripts.coastlines` writes their file."""

from importlib import resources

import numpy as np

from sktdpc_scale.store.folder import Array

FILE = resources.files(__package__) / "coastlines.npz"
PER_DEGREE, BREAK = 100, -32768


def whole_numbers() -> Array:
    """Longitude and latitude in hundredths of a degree, with a row of BREAK after each line."""
    with FILE.open("rb") as file, np.load(file) as arrays:
        return arrays["steps"].cumsum(axis=0, dtype=np.int16)


def lines() -> Array:
    """In degrees, with NaN after each line."""
    numbers = whole_numbers()
    return np.where(numbers == BREAK, np.nan, numbers / PER_DEGREE)
