"""Point clouds in LAS and LAZ, through laspy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sktdpc_scale.errors import import_extra
from sktdpc_scale.io.files import File, of_each
from sktdpc_scale.io.formats.geodata import check_count
from sktdpc_scale.io.formats.point_geometry import Geometry, check_same_crs
from sktdpc_scale.io.formats.streams import from_batches
from sktdpc_scale.io.source import Request, Source
from sktdpc_scale.store.urls import reaching

_POINTS = 1 << 18  # In a batch.
_VERTICAL_SYSTEM, _VERTICAL_UNIT = 4096, 4099  # Keys of GeoTIFF.
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}  # In a unit, by its EPSG code.


def header_of(file: File) -> Any:
    laspy = import_extra("laspy", "formats", "LAS or LAZ")
    with reaching(file.name), file.open() as handle:
        return laspy.LasHeader.read_from(handle, read_evlrs=True)


def points_of(file: File) -> Iterator[Any]:
    import laspy

    count = 0
    with reaching(file.name), file.open() as handle, laspy.open(handle) as reader:
        for points in reader.chunk_iterator(_POINTS):
            count += len(points)
            yield points
    check_count(file, count, reader.header.point_count)


def _column(points: Any, name: str, no_data: Any) -> Any:
    values = np.ascontiguousarray(points[name])
    mask = None if no_data is None else (points.array[name] == no_data).ravel()
    flat = pa.array(values.ravel(), mask=mask)
    return flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])


def _tables(file: File, names: list[str] | None) -> Iterator[Any]:
    header = header_of(file)
    fields = ["x", "y", "z", *list(header.point_format.dimension_names)[3:]]
    extras = (each for vlr in header.vlrs.get("ExtraBytesVlr") for each in vlr.extra_bytes_structs)
    no_data = {each.format_name(): each.no_data for each in extras}
    for points in points_of(file):
        wanted = (name for name in fields if names is None or name in names)
        yield pa.table({name: _column(points, name, no_data.get(name)) for name in wanted})


def _height_metres(header: Any) -> float | None:
    """Before version 1.4, the unit of z stands apart from the reference system."""
    directories = header.vlrs.get("GeoKeyDirectoryVlr")
    keys = {key.id: key.value_offset for each in directories for key in each.geo_keys}
    if keys.get(_VERTICAL_UNIT) in _METRES:
        return _METRES[keys[_VERTICAL_UNIT]]
    import pyproj

    try:
        system = pyproj.CRS.from_epsg(keys.get(_VERTICAL_SYSTEM, 0))
    except pyproj.exceptions.CRSError:
        return None
    return system.axis_info[0].unit_conversion_factor if system.is_vertical else None


def from_las(name: str, files: list[File], request: Request) -> Source:
    systems, count = [], 0
    for file, header in zip(files, of_each(header_of, files), strict=True):
        with reaching(file.name):
            systems.append(Geometry(None, header.parse_crs(), "", _height_metres(header)))
        check_same_crs(file, systems[-1].crs, files[0], systems[0].crs)
        if not header.are_points_compressed:
            stored = (file.size - header.offset_to_point_data) // header.point_format.size
            check_count(file, max(0, stored), header.point_count)
        count += header.point_count
    more = {"geometry": systems[0], "withheld": "withheld"}
    return from_batches(name, files, request, _tables, lambda _: count, **more)
