"""Points from maps, through GDAL: GeoJSON, GeoPackage, GPX, and shapefiles, zipped or not."""

import functools
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.point_geometry import Geometry, check_same_crs
from sktdpc_scale.io.formats.streams import from_batches
from sktdpc_scale.io.source import Request, Source, listed
from sktdpc_scale.io.text.stream import encoding_of
from sktdpc_scale.store.urls import reaching

_FEATURES = 8192  # In a batch.
_SHAPEFILE, _ZIP = b"\0\0\x27\x0a", b"PK"
_BYTES = {"encoding": "ISO-8859-1"}  # What GDAL says where it does not know.
_BESIDE_A_SHAPEFILE = ("shx", "dbf", "prj", "cpg")


def check_count(file: File, found: int, promised: int) -> None:
    if found < promised:
        raise InputError(f"{file} is cut short: it has {found:,} of {promised:,} points.")


def _shapefile_parts(file: File, member: str, request: Request) -> dict[str, bytes]:
    """The files of a shapefile at a URL, or of one in a zip archive, by their suffixes."""
    if not member:
        stem, _, query = file.path.rpartition(".shp" if ".shp" in file.path else ".SHP")
        case = str.lower if ".shp" in file.path else str.upper
        paths = {end: f"{stem}.{case(end)}{query}" for end in ("shp", *_BESIDE_A_SHAPEFILE)}
        paths = {end: path for end, path in paths.items() if file.fs.isfile(path)}
        request.check_room(file, "a shapefile at a URL", 3 * sum(map(file.fs.size, paths.values())))
        return {end: file.fs.cat_file(path) for end, path in paths.items()}
    with file.open() as handle, zipfile.ZipFile(handle) as archive:
        parts = [each for each in archive.infolist() if each.filename[:-4] == member[:-4]]
        request.check_room(file, "a shapefile at a URL", 3 * sum(each.file_size for each in parts))
        return {each.filename[-3:].lower(): archive.read(each) for each in parts}


def _zipped_shapefile(file: File, request: Request) -> str:
    with file.open() as handle, zipfile.ZipFile(handle) as archive:
        names = [n for n in archive.namelist() if n.lower().endswith(".shp") and "/._" not in n]
    named = [name for name in names if request.member in ("", name, name[:-4])]
    if len(named) != 1:
        raise InputError(f"{file} has the shapefiles {listed(names)}. Add one's name to the path.")
    return named[0]


def _for_gdal(file: File, start: bytes, request: Request) -> str | bytes:
    member = _zipped_shapefile(file, request) if start.startswith(_ZIP) else ""
    if file.is_local:
        return f"/vsizip/{{{file.path}}}/{member}" if member else file.path
    if not (member or start.startswith(_SHAPEFILE)):
        request.check_room(file, "a map file that is not local", 3 * file.size)
        return bytes(file.fs.cat_file(file.path))
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for end, content in _shapefile_parts(file, member, request).items():
            archive.writestr(f"points.{end}", content)
    return packed.getvalue()


def _layer(request: Request, file: File) -> tuple[Any, dict[str, Any]]:
    """What GDAL opens, and what it says of the layer."""
    pyogrio = import_extra("pyogrio", "geo", "GeoJSON, GeoPackage, GPX or a shapefile")
    with reaching(file.name):
        with file.open() as handle:
            start = handle.read(28)
        promised = 2 * int.from_bytes(start[24:])  # In a shapefile's header.
        if start.startswith(_SHAPEFILE) and file.size < promised:
            raise InputError(f"{file} is cut short: it has {file.size:,} of {promised:,} bytes.")
        opened = _for_gdal(file, start, request)
        info = functools.partial(pyogrio.read_info, opened, force_feature_count=True)
        shapes = {name: shape for name, shape in pyogrio.list_layers(opened) if shape is not None}
        layers, member = list(shapes), "" if start.startswith(_ZIP) else request.member
        if "track_points" in shapes and not member:  # A GPX file always has all its five layers.
            layers = [n for n in layers if shapes[n].startswith("Point") and info(n)["features"]]
        if member not in layers and (member or len(layers) != 1):
            raise InputError(
                f"{file} has the layers {listed(layers)}. Add one's name to the path."
                if layers
                else f"{file} has no points."
            )
        return opened, info(member or layers[0])


def _text_of(opened: Any, info: dict[str, Any], kind: str, **options: Any) -> Iterator[Any]:
    """The name and the values of each field of one of GDAL's types, a batch at a time."""
    import pyogrio

    names = [n for n, own in zip(info["fields"], info["ogr_types"], strict=True) if own == kind]
    options |= {"layer": info["layer_name"], "batch_size": _FEATURES, "read_geometry": False}
    if names:
        with pyogrio.open_arrow(opened, columns=names, use_pyarrow=True, **options) as (_, reader):
            for batch in reader:
                yield from ((name, batch[name].drop_null()) for name in names)


def _dbf_encoding(opened: Any, info: dict[str, Any]) -> str | None:
    """Of a shapefile that does not name one. In Latin-1 every byte comes through as it is."""
    cells = (values.to_pylist() for _, values in _text_of(opened, info, "OFTString", **_BYTES))
    texts = (" ".join(some).encode("latin-1") for some in itertools.chain([info["fields"]], cells))
    return next(filter(None, (encoding_of(text)[0] for text in texts)), None)


def _without_zones(opened: Any, info: dict[str, Any]) -> list[str]:
    """The times of a GeoPackage that have no zone. GDAL marks all as UTC."""
    firsts: dict[str, str] = {}
    for name, values in _text_of(opened, info, "OFTDateTime", datetime_as_string=True):
        firsts |= {name: values[0].as_py()} if len(values) and name not in firsts else {}
        if len(firsts) == info["ogr_types"].count("OFTDateTime"):
            break
    return [name for name, first in firsts.items() if not re.search(r":.*[-+Z]", first)]


def _features(request: Request, file: File, _: list[str] | None) -> Iterator[Any]:
    import pyogrio

    (opened, info), count = _layer(request, file), 0
    options = {"layer": info["layer_name"], "batch_size": _FEATURES, "use_pyarrow": True}
    options |= {"DATE_AS_STRING": "YES"} if info["driver"] == "GeoJSON" else {}
    if info["driver"] == "ESRI Shapefile" and info["encoding"] == _BYTES["encoding"]:
        options["encoding"] = request.encoding or _dbf_encoding(opened, info)
    naive = _without_zones(opened, info) if (is_package := info["driver"] == "GPKG") else []
    with pyogrio.open_arrow(opened, return_fids=is_package, **options) as (meta, reader):
        shapes = meta["geometry_name"] or "wkb_geometry"
        for batch in reader:
            count += len(batch)
            for name in naive:
                plain = batch[name].cast(pa.timestamp(batch[name].type.unit))
                batch = batch.set_column(batch.schema.get_field_index(name), name, plain)
            yield batch.rename_columns(
                ["geometry" if n == shapes else n for n in batch.schema.names]
            )
    if info["driver"] != "ESRI Shapefile":  # Its count includes the records that were deleted.
        check_count(file, count, info["features"])


def from_gdal(name: str, files: list[File], request: Request) -> Source:
    infos = [_layer(request, file)[1] for file in files]
    for file, info in zip(files, infos, strict=True):
        check_same_crs(file, info["crs"], files[0], infos[0]["crs"])
    batches, count = functools.partial(_features, request), sum(i["features"] for i in infos)
    geometry = Geometry("geometry", infos[0]["crs"])
    return from_batches(name, files, request, batches, lambda _: count, geometry=geometry)
