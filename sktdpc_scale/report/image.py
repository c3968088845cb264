"""A raster's labels as a picture: every so many cells of its first plane."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktdpc_scale.io.grid import Grid
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.store.folder import Array


class Image(NamedTuple):
    grid: Grid
    step: int

    @classmethod
    def of(cls, grid: Grid | None, most: int) -> "Image | None":
        if grid is None or not grid.plane:
            return None
        (height, width), step = (grid.shape[dim] for dim in grid.plane), 1
        while math.ceil(height / step) * math.ceil(width / step) > most:
            step += 1 + step // 32
        return cls(grid, step)

    @property
    def rows(self) -> Array:
        """(height, width)"""
        shape, strides = self.grid.shape, np.cumprod([1, *self.grid.shape[:0:-1]])[::-1]
        y, x = (np.arange(0, shape[dim], self.step) * strides[dim] for dim in self.grid.plane)
        return y[:, None] + x

    @property
    def is_placed(self) -> bool:
        """If not, a place is a column and a line, and the lines go down."""
        return bool(self.grid.transform) and not any((self.grid.transform or ())[2::2][:2])

    @property
    def axes(self) -> tuple[str, str]:
        y, x = (
            self.grid.dims[dim] + ", in cells" * (not self.is_placed) for dim in self.grid.plane
        )
        return x, y

    @property
    def _steps(self) -> Floats2D:
        """For x and y: the middle of the first cell, and the way to the next."""
        if not (self.is_placed and (t := self.grid.transform)):
            return np.array([[0.0, 1], [0, 1]])
        return np.array([[t[0] + t[1] / 2, t[1]], [t[3] + t[5] / 2, t[5]]])

    @property
    def cell(self) -> Array:
        """The signed width and height of what one drawn cell stands for."""
        return self._steps[:, 1] * self.step

    def xy(self, rows: Longs) -> Floats2D:
        places = np.column_stack(np.unravel_index(rows, self.grid.shape))[:, self.grid.plane[::-1]]
        return self._steps[:, 0] + places * self._steps[:, 1]

    def of_blocks(self, read: Callable[[int], Array], slot: int) -> Array:
        """(height, width), from an array by row."""
        rows = self.rows.ravel()
        order, out = np.argsort(rows), np.empty(len(rows), np.int64)
        for at in np.split(order, np.flatnonzero(np.diff(rows[order] // slot)) + 1):
            out[at] = read(int(rows[at[0]] // slot))[rows[at] % slot]
        return out.reshape(self.rows.shape)
