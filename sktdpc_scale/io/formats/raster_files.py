"""Files of rasters, as lazy xarray objects."""

import contextlib
import posixpath
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats import containers
from sktdpc_scale.io.formats.rasters import from_xarray
from sktdpc_scale.io.source import Request, Source, listed
from sktdpc_scale.store.urls import reaching

xarray: Any = import_extra("xarray", "raster", "A raster")

from xarray.core import indexing  # noqa: E402

_LAZY = {"cache": False, "decode_coords": "all"}


def _only(name: str, files: list[File]) -> File:
    if len(files) > 1:
        raise InputError(
            f"{name} has {len(files):,} files of rasters. Give one, or join them with xarray."
        )
    return files[0]


def from_netcdf(name: str, files: list[File], request: Request) -> Source:
    file, (group, last) = _only(name, files), posixpath.split(request.member)
    with file.open() as handle:
        is_classic = handle.read(3) == b"CDF"
    if not is_classic:
        import_extra("h5netcdf", "raster", "A raster in NetCDF")
        with containers.hdf5(file) as opened:
            if not hasattr(opened[request.member or "/"], "shape"):
                group, last = request.member, ""
    how = {"engine": "scipy"} if is_classic else {"engine": "h5netcdf", "group": group or None}
    data = xarray.open_dataset(file.path if file.is_local else file.open(), **how, **_LAZY)
    if last and last not in data:
        raise InputError(f"{name} does not exist. The file has: {listed(list(data))}.")
    data = data[last] if last else data
    return (
        containers.from_xarray_object(data, request, name)
        if is_classic
        else from_xarray(name, data, request)
    )


def from_zarr(name: str, node: Any, parent: Any, request: Request) -> Source:
    """An array has the coordinates of its `parent` group, if it has one."""
    is_array = hasattr(node, "shape")
    if (group := parent if is_array else node) is not None:
        data = xarray.open_dataset(
            group.store, engine="zarr", group=group.path, consolidated=False, **_LAZY
        )
        return from_xarray(
            name, data[name.rstrip("/").rpartition("/")[2]] if is_array else data, request
        )
    import dask.array

    attrs = {
        n: each for n, each in node.attrs.items() if n != "_FillValue" or not isinstance(each, str)
    }
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or node.metadata.dimension_names
    data = xarray.Dataset({"value": (dims, dask.array.from_array(node, node.chunks), attrs)})
    return from_xarray(name, xarray.decode_cf(data)["value"], request)


@contextlib.contextmanager
def _opened(file: File) -> Iterator[Any]:
    """For one read, since GDAL keeps all that it has decoded until the file is closed."""
    import warnings

    rasterio = import_extra("rasterio", "raster", "A GeoTIFF")
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with (
        reaching(file.name),
        rasterio.open(file.path, opener=None if file.is_local else file.fs) as image,
    ):
        yield image


class _Bands(xarray.backends.BackendArray):
    """Of a GeoTIFF, scaled as it says, and with NaN where it has no data."""

    def __init__(self, file: File, image: Any, numbers: list[int]) -> None:
        self._file, self._numbers, self.shape = (
            file,
            np.array(numbers),
            (len(numbers), *image.shape),
        )
        self._scaling = np.array([image.scales, image.offsets])[:, self._numbers - 1, None, None]
        is_scaled = (self._scaling.reshape(2, -1).T != [1, 0]).any()
        self.dtype = np.result_type(float if is_scaled else np.float32, *image.dtypes)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Any:
        """For plain slices."""
        window = [
            each.indices(length)[:2] for each, length in zip(key[1:], self.shape[1:], strict=True)
        ]
        with _opened(self._file) as image:
            found = image.read(
                self._numbers[key[0]].tolist(),
                window=tuple(window),
                masked=True,
                out_dtype=self.dtype,
            )
        values = found.filled(np.nan)
        values *= self._scaling[0][key[0]].astype(self.dtype)
        values += self._scaling[1][key[0]].astype(self.dtype)
        return values


def from_tiff(name: str, files: list[File], request: Request) -> Source:
    with _opened(file := _only(name, files)) as image:
        if image.subdatasets or "complex" in "".join(image.dtypes):
            raise InputError(
                f"{name} has several pages, or complex numbers. Load it as an xarray DataArray of "
                "real numbers, with a dimension called band."
            )
        kinds = zip(image.indexes, image.colorinterp, strict=True)
        numbers = [number for number, kind in kinds if kind.name != "alpha"]
        names = [image.descriptions[number - 1] for number in numbers]
        coords: dict[str, Any] = {"band": names if all(names) else numbers}
        x, across, skew, y, other_skew, down = transform = image.transform.to_gdal()
        if not image.transform.is_identity:
            system = {"spatial_ref": image.crs.to_wkt() if image.crs else ""}
            system["GeoTransform"] = " ".join(map(repr, transform))
            coords["spatial_ref"] = (), 0, system | {"crs_wkt": system["spatial_ref"]}
            if not (skew or other_skew):
                coords["y"] = y + (np.arange(image.height) + 0.5) * down
                coords["x"] = x + (np.arange(image.width) + 0.5) * across
        elif points_crs := image.gcps[1]:
            coords["spatial_ref"] = (), 0, {"crs_wkt": points_crs.to_wkt(), "gcps": ""}
        lazy = indexing.LazilyIndexedArray(_Bands(file, image, numbers))
        chunks = {"preferred_chunks": {"y": image.block_shapes[0][0]}}
    data = xarray.Dataset(
        {"value": xarray.Variable(("band", "y", "x"), lazy, encoding=chunks)}, coords
    )
    return from_xarray(name, data["value"], request)
