"""GeoJSON, GeoPackage and GeoParquet, written a table at a time."""

import itertools
import json
import os
import warnings
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from sktdpc_scale.io.kept import as_text
from sktdpc_scale.io.targets import suffix, whole
from sktdpc_scale.store.urls import shown

_DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}
_KNOWN = (
    *(pa.types.is_integer, pa.types.is_boolean, pa.types.is_string, pa.types.is_large_string),
    *(pa.types.is_timestamp, pa.types.is_date),
)
_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])  # As WKB.
_INDEX_BYTES = 50_000_000  # Of a GeoPackage's spatial index, that are built in memory.


def with_points(table: Any, xy: Any) -> Any:
    """A row with a missing coordinate has no geometry."""
    records = np.empty(len(xy), _POINT)
    records["order"], records["kind"], records["xy"] = 1, 1, xy
    shapes = pa.Array.from_buffers(
        pa.binary(_POINT.itemsize), len(xy), [None, pa.py_buffer(records.view(np.uint8))]
    )
    shapes = shapes.cast(pa.binary())
    return with_geometry(table, pc.if_else(np.isfinite(xy).all(axis=1), shapes, None))


def with_geometry(table: Any, wkb: Any) -> Any:
    """GDAL takes names that differ only in case for one, and some names for its own."""
    names, used = {}, {"geometry", "geom", "fid"}
    for given in sorted(
        table.column_names, key=lambda name: name != name.casefold()
    ):  # Ours first.
        name = given
        while name.casefold() in used:
            name = f"input_{name}"
        used.add(name.casefold())
        names[given] = name
    return table.rename_columns(names).append_column("geometry", wkb)


def write(
    path: str, tables: Iterable[Any], kind: str, crs: str | None, options: dict[str, Any] | None
) -> None:
    """`kind` is the type of the tables' last column, `geometry`."""
    import pyproj

    system, tables = None if crs is None else pyproj.CRS.from_user_input(crs), iter(tables)
    with whole(path, options) as partial:
        if suffix(path) in _DRIVERS:
            _write_with_gdal(path, partial, map(_plain, tables), kind, system)
            return
        about = {
            "encoding": "WKB",
            "geometry_types": [kind],
            "crs": system and system.to_json_dict(),
        }
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": about}}
        first = next(tables)
        schema = first.schema.with_metadata({"geo": json.dumps(geo)})
        with pyarrow.parquet.ParquetWriter(partial, schema) as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)


def _plain(table: Any) -> Any:
    """In types that every GIS reads. JSON has no inf."""
    for i, column in enumerate(table.columns[:-1]):
        kind = column.type
        if pa.types.is_floating(kind):
            column = column.cast(pa.float64())
            column = pc.if_else(pc.is_finite(column), column, None)
        elif kind == pa.uint64() or not any(test(kind) for test in _KNOWN):
            column = as_text(column)
        table = table.set_column(i, table.column_names[i], column)
    return table


def _write_with_gdal(path: str, partial: str, tables: Any, kind: str, system: Any) -> None:
    import pyogrio

    driver, first, failures = _DRIVERS[suffix(path)], next(tables), []
    if driver == "GeoJSON" and not (system and system.to_authority()):
        warnings.warn(
            f"GeoJSON can name no reference system for these points, so a GIS will take "
            f"{shown(path)} for degrees. A .gpkg can.",
            stacklevel=2,
        )

    def batches() -> Iterable[Any]:
        try:
            for table in itertools.chain([first], tables):
                yield from table.to_batches()
        except BaseException as error:  # GDAL would hide its type.
            failures.append(error)

    pyogrio.set_gdal_config_options({"OGR_GPKG_MAX_RAM_USAGE_RTREE": _INDEX_BYTES})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(first.schema, batches()),
            partial + suffix(path),
            layer=PurePosixPath(path).stem,
            driver=driver,
            geometry_name="geometry",
            geometry_type=kind,
            crs=system and system.to_wkt(),
        )
    if failures:
        raise failures[0]
    os.rename(partial + suffix(path), partial)
