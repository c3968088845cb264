"""Points from maps and scanners: GeoJSON, GeoPackage and shapefiles through GDAL; LAS and LAZ."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.point_geometry import Geometry, check_same_crs
from sktdpc_scale.io.formats.streams import from_batches
from sktdpc_scale.io.source import Request, Source, listed
from sktdpc_scale.store.urls import reaching

_FEATURES, _POINTS = 8192, 1 << 18  # In a batch.


def _check_count(file: File, found: int, promised: int) -> None:
    if found < promised:
        raise InputError(f"{file} is cut short: it has {found:,} of {promised:,} points.")


def _layer(request: Request, file: File) -> tuple[Any, dict[str, Any]]:
    """What GDAL opens, and what it says of the layer."""
    pyogrio = import_extra("pyogrio", "geo", "GeoJSON, GeoPackage or a shapefile")
    with reaching(file.name):
        with file.open() as handle:
            start = handle.read(28)
        promised = 2 * int.from_bytes(start[24:])  # In a shapefile's header.
        if start.startswith(b"\0\0\x27\x0a") and file.size < promised:
            raise InputError(f"{file} is cut short: it has {file.size:,} of {promised:,} bytes.")
        if not file.is_local:
            request.check_room(file, "a map file that is not local", 3 * file.size)
        opened = file.path if file.is_local else file.fs.cat_file(file.path)
        layers = [name for name, shape in pyogrio.list_layers(opened) if shape is not None]
        if request.member not in layers and (request.member or len(layers) != 1):
            raise InputError(
                f"{file} has the layers {listed(layers) or 'none'}. Add one's name to the path."
            )
        return opened, pyogrio.read_info(
            opened, request.member or layers[0], force_feature_count=True
        )


def _features(request: Request, file: File, _: list[str] | None) -> Iterator[Any]:
    import pyogrio

    (opened, info), count = _layer(request, file), 0
    options = {"layer": info["layer_name"], "batch_size": _FEATURES, "use_pyarrow": True}
    options |= {"DATE_AS_STRING": "YES"} if info["driver"] == "GeoJSON" else {}
    with pyogrio.open_arrow(opened, return_fids=info["driver"] == "GPKG", **options) as (
        meta,
        reader,
    ):
        shapes = meta["geometry_name"] or "wkb_geometry"
        for batch in reader:
            count += len(batch)
            yield batch.rename_columns(
                ["geometry" if n == shapes else n for n in batch.schema.names]
            )
    _check_count(file, count, info["features"])


def _with_geometry(
    name: str,
    files: list[File],
    request: Request,
    batches: Any,
    column: str | None,
    about: list[tuple[Any, int]],
) -> Source:
    """`about` has each file's reference system and count."""
    systems, counts = zip(*about, strict=True)
    for file, crs in zip(files, systems, strict=True):
        check_same_crs(file, crs, files[0], systems[0])
    return from_batches(
        name, files, request, batches, lambda _: sum(counts), lambda _: Geometry(column, systems[0])
    )


def from_gdal(name: str, files: list[File], request: Request) -> Source:
    about = [
        (info["crs"], info["features"]) for _, info in (_layer(request, file) for file in files)
    ]
    return _with_geometry(
        name, files, request, functools.partial(_features, request), "geometry", about
    )


def _las_points(file: File, names: list[str] | None) -> Iterator[Any]:
    import laspy

    count = 0
    with file.open() as handle, laspy.open(handle) as reader:
        fields = ["x", "y", "z", *list(reader.header.point_format.dimension_names)[3:]]
        for points in reader.chunk_iterator(_POINTS):
            count += len(points)
            columns = {
                name: np.asarray(points[name]) for name in fields if names is None or name in names
            }
            lists = {name: each.tolist() for name, each in columns.items() if each.ndim > 1}
            yield pa.table({n: np.ascontiguousarray(each) for n, each in columns.items()} | lists)
    _check_count(file, count, reader.header.point_count)


def from_las(name: str, files: list[File], request: Request) -> Source:
    laspy, about = import_extra("laspy", "formats", "LAS or LAZ"), []
    for file in files:
        with reaching(file.name), file.open() as handle:
            header = laspy.LasHeader.read_from(handle, read_evlrs=True)
            about.append((header.parse_crs(), header.point_count))
        if not header.are_points_compressed:
            stored = (file.size - header.offset_to_point_data) // header.point_format.size
            _check_count(file, max(0, stored), header.point_count)
    return _with_geometry(name, files, request, _las_points, None, about)
