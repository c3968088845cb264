"""A raster's labels as a GeoTIFF on its grid. Further dimensions, such as time, become bands."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.grid import Grid, boxes
from sktdpc_scale.io.outputs.tabular import verify
from sktdpc_scale.io.outputs.targets import Outbox

_CACHE_BYTES = 32 << 20
_MOST_BANDS = 65_535


def check(grid: Grid | None) -> None:
    if grid is None or not grid.plane:
        raise InputError("Only the labels of a raster can be written as a GeoTIFF.")
    rasterio = import_extra("rasterio", "raster", "A GeoTIFF")
    if _bands(grid) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF has up to {_MOST_BANDS:,} bands. Write to_xarray() as Zarr.")
    is_placed = grid.crs or any(grid.axis(dim) is not None for dim in grid.plane)
    if is_placed and grid.transform is None:
        raise InputError(
            "The cells are not evenly spaced along x and y, as those of a GeoTIFF are. Write the "
            "result's to_xarray() as NetCDF or Zarr."
        )
    if grid.crs and grid.transform:
        place = {"crs": grid.crs, "transform": rasterio.Affine.scale(2)}
        with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as trial:
            trial.open("GTiff", 1, 1, 1, dtype="int32", **place).close()
            with trial.open() as image:
                if not image.crs:
                    raise InputError(
                        "A GeoTIFF cannot hold this raster's reference system. Write the result's "
                        "to_xarray() as NetCDF or Zarr."
                    )


def _bands(grid: Grid) -> int:
    return math.prod(n for dim, n in enumerate(grid.shape) if dim not in grid.plane)


def _in_lines(blocks: Iterable[Any], length: int) -> Iterator[Any]:
    rest = np.empty(0, np.int32)
    for block in blocks:
        both = np.concatenate([rest, block], dtype=np.int32, casting="unsafe")
        whole, rest = np.split(both, [len(both) // length * length])
        yield whole


def write(path: str, grid: Grid, labels: Iterable[Any], outbox: Outbox) -> None:
    import rasterio

    (y, x), others = grid.plane, [dim for dim in range(len(grid.shape)) if dim not in grid.plane]
    profile: dict[str, Any] = {
        "height": grid.shape[y],
        "width": grid.shape[x],
        "count": _bands(grid),
        "nodata": -1,
    }
    profile |= {"driver": "GTiff", "dtype": "int32", "interleave": "band", "bigtiff": "if_safer"}
    # A block that is compressed must be written just once.
    profile |= {"compress": "deflate", "zlevel": 1} if x == len(grid.shape) - 1 else {"tiled": True}
    if grid.transform:
        profile |= {"crs": grid.crs, "transform": rasterio.Affine.from_gdal(*grid.transform)}
    bands, start = np.arange(1, 1 + _bands(grid)).reshape([grid.shape[dim] for dim in others]), 0
    with (
        outbox.writing(path) as partial,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(partial, "w", **profile) as image:
            for lines in _in_lines(labels, grid.shape[-1]):
                for box in boxes(grid.shape, start, start := start + len(lines)):
                    shape = [each.stop - each.start for each in box]
                    cells, lines = np.split(lines, [math.prod(shape)])
                    cells = (
                        cells.reshape(shape)
                        .transpose(*others, y, x)
                        .reshape(-1, shape[y], shape[x])
                    )
                    window = [(box[dim].start, box[dim].stop) for dim in (y, x)]
                    numbers = np.ravel(bands[tuple(box[dim] for dim in others)]).tolist()
                    image.write(cells, numbers, window=tuple(window))
        with rasterio.open(partial) as image:  # GDAL may close a file that a full disk cut short.
            windows = ((band, at) for band in image.indexes for _, at in image.block_windows(band))
            verify(sum(image.read(band, window=at).size for band, at in windows), start, "cells")
