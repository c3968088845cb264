"""GeoJSON, GeoPackage and GeoParquet, written a table at a time."""

import contextlib
import functools
import itertools
import json
import os
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.point_geometry import WGS_84
from sktdpc_scale.io.kept import as_text
from sktdpc_scale.io.outputs.tabular import verify, write_parquet
from sktdpc_scale.io.outputs.targets import Outbox, suffix
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import filesystem

_DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}
_KNOWN = (
    *(pa.types.is_integer, pa.types.is_boolean, pa.types.is_string, pa.types.is_large_string),
    *(pa.types.is_timestamp, pa.types.is_date),
)
_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])  # As WKB.
_SQLITE, _GEOJSON_END = b"SQLite format 3\0", b"\n]\n}\n"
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
    names, used = {}, {"geometry", "geom", "fid", "ogc_fid"}
    for given in sorted(
        table.column_names, key=lambda name: name != name.casefold()
    ):  # Ours first.
        name = given
        while name.casefold() in used:
            name = f"input_{name}"
        used.add(name.casefold())
        names[given] = name
    return table.rename_columns(names).append_column("geometry", wkb)


def write(path: str, tables: Iterable[Any], kind: str, crs: str | None, outbox: Outbox) -> None:
    """`kind` is the type of the tables' last column, `geometry`."""
    import pyproj

    system, tables = None if crs is None else pyproj.CRS.from_user_input(crs), iter(tables)
    with outbox.writing(path) as partial:
        if suffix(path) not in _DRIVERS:
            described = system and system.to_json_dict()
            about = {"encoding": "WKB", "geometry_types": [kind], "crs": described}
            geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": about}}
            write_parquet(partial, tables, {"geo": json.dumps(geo)})
            return
        if suffix(path) == ".geojson":
            tables, system = _in_wgs_84(tables, system), pyproj.CRS.from_epsg(4326)
        named, layer = partial + suffix(path), PurePosixPath(path).stem  # GDAL wants the suffix.
        others = (
            _copy_other_layers(path, named, layer, outbox) if suffix(path) == ".gpkg" else set()
        )
        rows = _write_with_gdal(path, named, layer, map(_plain, tables), kind, system)
        _verify(named, layer, rows, others)
        os.rename(named, partial)


def check_system(path: str, crs: str | None) -> None:
    """Every reader takes GeoJSON for degrees on Earth."""
    import pyproj

    if suffix(path) != ".geojson":
        return
    try:
        pyproj.Transformer.from_crs(crs or "", WGS_84)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{without_secrets(path)}: GeoJSON holds longitudes and latitudes, and these points "
            "have no reference system that leads to them. Write a .gpkg or a .geoparquet, or pass "
            "--metric=haversine if they are in degrees."
        ) from None


def _in_wgs_84(tables: Iterator[Any], system: Any) -> Iterator[Any]:
    import pyproj
    import shapely

    transformer = pyproj.Transformer.from_crs(system, WGS_84, always_xy=True)
    move = functools.partial(transformer.transform, errcheck=True)
    for table in tables:
        if not system.equals(WGS_84, ignore_axis_order=True):
            shapes = shapely.from_wkb(table["geometry"].to_numpy(zero_copy_only=False))
            wkb = shapely.to_wkb(shapely.transform(shapes, move, interleaved=False))
            table = table.set_column(table.num_columns - 1, "geometry", pa.array(wkb, pa.binary()))
        yield table


def _tables_beside(path: str, layer: str) -> set[str]:
    """The tables of a GeoPackage, but for one layer, the indexes and the package's own."""
    with contextlib.closing(sqlite3.connect(path)) as package:
        names = package.execute(
            "SELECT lower(name) FROM sqlite_master WHERE type <> 'index' AND type <> 'trigger'"
        )
        own = "gpkg_", "rtree_", "sqlite_"
        return {name for (name,) in names if not name.startswith(own)} - {layer.lower()}


def _copy_other_layers(path: str, copy: str, layer: str, outbox: Outbox) -> set[str]:
    """Start from the GeoPackage that is there, if it holds more than our layer."""
    fs, inner = filesystem(path, outbox.options)
    if any(fs.exists(log) and fs.size(log) for log in (f"{inner}-wal", f"{inner}-journal")):
        raise InputError(
            f"{without_secrets(path)} has edits that another program has not finished saving. "
            "Close it there, or choose another path."
        )
    if not fs.isfile(inner) or fs.cat_file(inner, 0, len(_SQLITE)) != _SQLITE:
        return set()
    fs.get_file(inner, copy)
    with contextlib.closing(sqlite3.connect(copy)) as package:
        fields = package.execute("SELECT name FROM pragma_table_info(?)", [layer]).fetchall()
    if fields and ("label",) not in fields:
        raise InputError(
            f"{without_secrets(path)} has a layer {layer!r} that is not ours, and ours would take "
            "its name. Choose another path."
        )
    if not (others := _tables_beside(copy, layer)):
        os.remove(copy)
    return others


def _verify(path: str, layer: str, rows: int, others: set[str]) -> None:
    """GDAL does not report a write that fails as it closes a file."""
    import pyogrio

    if suffix(path) == ".geojson":
        with open(path, "rb") as file:
            file.seek(max(0, os.path.getsize(path) - len(_GEOJSON_END)))
            if file.read() != _GEOJSON_END:
                raise OSError("its end is missing. The disk may be full")
    info = pyogrio.read_info(path, layer, force_feature_count=True)
    verify(info["features"], rows, "features")
    if suffix(path) == ".gpkg":
        verify(int(info["capabilities"]["fast_spatial_filter"]), 1, "spatial indexes")
        verify(len(_tables_beside(path, layer) & others), len(others), "other layers")
        with contextlib.closing(sqlite3.connect(path)) as package:
            if package.execute("PRAGMA quick_check").fetchall() != [("ok",)]:
                raise OSError("it came out damaged. The disk may be full")


def _plain(table: Any) -> Any:
    """In types that every GIS reads. JSON has no inf."""
    for i, column in enumerate(table.columns[:-1]):
        kind = column.type
        if pa.types.is_floating(kind):
            column = column.cast(pa.float64())
            column = pc.if_else(pc.is_finite(column), column, None)
        elif pa.types.is_timestamp(kind):  # GDAL knows no names of zones, and rounds to second 60.
            column = column.cast(pa.timestamp(kind.unit, kind.tz and "UTC"))
            column = column if kind.unit == "s" else pc.floor_temporal(column, unit="millisecond")
        elif kind == pa.uint64() or not any(test(kind) for test in _KNOWN):
            column = as_text(column)
        table = table.set_column(i, table.column_names[i], column)
    return table


def _write_with_gdal(
    path: str, partial: str, layer: str, tables: Any, kind: str, system: Any
) -> int:
    """Returns the number of rows."""
    import pyogrio

    driver, first, failures = _DRIVERS[suffix(path)], next(tables), []
    lengths = []

    def batches() -> Iterable[Any]:
        try:
            for table in itertools.chain([first], tables):
                lengths.append(len(table))
                yield from table.to_batches()
        except BaseException as error:  # GDAL would hide its type.
            failures.append(error)

    pyogrio.set_gdal_config_options({"OGR_GPKG_MAX_RAM_USAGE_RTREE": _INDEX_BYTES})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's. What it wrote is verified.
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(first.schema, batches()),
            partial,
            layer=layer,
            driver=driver,
            geometry_name="geometry",
            geometry_type=kind,
            crs=system and system.to_wkt(),
        )
    if failures:
        raise failures[0]
    return sum(lengths)
