"""Where the cells of a raster lie. A row is a cell, in C order."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash

Box = tuple[slice, ...]


class Grid(NamedTuple):
    dims: list[str]
    shape: list[int]
    plane: list[int]  # Which two dimensions are y and x; none if there is only one.
    crs: str | None  # As WKT or a code.
    transform: list[float] | None  # As GDAL has it. None unless the cells are evenly spaced.
    coords: dict[str, tuple[list[str], dict[str, Any]]]  # The dimensions and attributes of each,
    values: dict[str, Any]  # and its array.

    def __str__(self) -> str:
        state = xxhash.xxh3_64(json.dumps(self[:-1]).encode())
        for array in self.values.values():
            state.update(array.dtype.str.encode() + array.tobytes())
        return state.hexdigest()

    def labelled(self, labels: Any) -> Any:
        """A DataArray of a lazy array by row."""
        import xarray

        line = self.shape[-1]
        cells = labels.rechunk(line * max(1, labels.chunksize[0] // line)).reshape(self.shape)
        coords = {n: (dims, self.values[n], attrs) for n, (dims, attrs) in self.coords.items()}
        found = xarray.DataArray(cells, coords, self.dims, "label")
        systems = [name for name, (_, attrs) in self.coords.items() if is_system(attrs)]
        found.encoding.update({"grid_mapping": systems[0]} if systems else {})
        return found

    def axis(self, dim: int) -> Any:
        """The numbers along a dimension; None if it has none."""
        found = self.values.get(self.dims[dim], np.empty(0, str))
        return found.astype(np.float64) if found.dtype.kind in "iuf" else None


def is_system(attrs: dict[str, Any]) -> bool:
    return bool(attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"})


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """The few boxes that hold just the cells from `start` to `stop`, in their order."""
    if start >= stop:
        return
    inner = math.prod(shape[1:])
    first, last = -(-start // inner), stop // inner

    def within(at: int) -> Iterator[Box]:
        span = max(0, start - at * inner), min(inner, stop - at * inner)
        return ((slice(at, at + 1), *box) for box in boxes(shape[1:], *span))

    if start % inner:
        yield from within(first - 1)
    if first < last:
        yield slice(first, last), *(slice(0, length) for length in shape[1:])
    if stop % inner and last >= first:
        yield from within(last)
