"""Point geometry as the columns x, y and z, and its reference system."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.columns import Field, Selection, named_pair
from sktdpc_scale.io.source import Request, UnnamedColumnsError, listed

WGS_84 = "OGC:CRS84"
_AXES = ("x", "y", "z")
_SRID = r"(?i)^\s*SRID=(\d+);"
_WKT = r"(?i)^\s*(SRID=\d+;\s*)?[A-Z]{5,} ?(Z|M|ZM)? ?(\(|EMPTY)"
_POINT = re.compile(
    r"(?i)\s*(SRID=\d+;\s*)?(MULTI)?POINT ?(Z|M|ZM)? ?(\(+[-+\d.e\s]+\)+|EMPTY)\s*"
    r'|\{(?=.*"coordinates").*"type": ?"Point".*\}'
    r"|(\\x)?(01(010000[02468ACE]0|E9030000)|00[02468ACE]0000001)[\dA-F]{32,72}"  # WKB, in hex.
)
_EARTH_METRES = 6.35e6, 6.40e6


def _crs(given: Any) -> Any:
    if given is None:
        return None
    return import_extra("pyproj", "geo", "Geometry").CRS.from_user_input(given)


class Geometry(NamedTuple):
    column: str | None  # None if a table's first three columns are the axes.
    crs: Any  # Anything that pyproj takes, or None.
    prefix: str = ""  # Of the axes' names.
    height_metres: float | None = None  # The unit of z, if it is given apart from the system.

    def is_wanted(self, name: str, fields: Sequence[Field], request: Request) -> bool:
        """Not if the user names only other columns, or there is a latitude and a longitude."""
        if self.column is None:
            return True
        if request.columns is None:
            return not named_pair(name, fields, request, plain=True)
        own = {"*", *(field.name.casefold() for field in fields if field.name != self.column)}
        kept = (c for c in request.keep or () if c != self.column)
        wanted = (c for c in [*request.columns, *kept, *request.scaled] if isinstance(c, str))
        return any(not c.lstrip("-").isdecimal() and c.casefold() not in own for c in wanted)

    def with_axes(
        self, name: str, first: Any, fields: list[Field], request: Request
    ) -> tuple[list[Field], Request]:
        """The fields with those of the axes. `first` has the first values of the column."""
        crs, names = _crs(self.crs), [field.name for field in fields]
        is_angle = crs is not None and crs.is_geographic
        has_z = self.column is None or np.isfinite(coordinates(first, name, 0)[2].to_numpy()).any()
        # Metres do not mix with degrees.
        axes: list[dict[str, Any]] = [{"axis": i, "is_angle": is_angle} for i in range(2)]
        axes += [{"axis": 2, "factor": self._height_factor(crs)}] * bool(has_z and not is_angle)
        if self.column is None:
            own = [field._replace(**axis) for field, axis in zip(fields, axes, strict=False)]
            return own + fields[len(axes) :], request
        at, is_free = names.index(self.column), {*map(str.casefold, names)}.isdisjoint(_AXES)
        is_free |= len(axes) == 2 and {*map(str.casefold, names)}.isdisjoint(_AXES[:2])
        prefix = self.prefix or ("" if is_free else f"{self.column}_")
        added = [Field(prefix + _AXES[axis["axis"]], parent=at, **axis) for axis in axes]
        fields = [f._replace(kind="geometry") if i == at else f for i, f in enumerate(fields)]
        order = [field.name for field in (added[1::-1] if request.haversine else added)]
        spread = (order if c == self.column else [c] for c in request.columns or ())
        columns = [each for some in spread for each in some] or None
        return fields + added, request._replace(columns=columns)

    def _height_factor(self, crs: Any) -> float:
        units = [] if crs is None else [axis.unit_conversion_factor for axis in crs.axis_info]
        height = units[2] if len(units) > 2 else self.height_metres
        return height / units[0] if height and units else 1.0

    def for_geoparquet(self) -> dict[str, Any]:
        """What GeoParquet says of a column of WKB."""
        about: dict[str, Any] = {"encoding": "WKB", "geometry_types": []}
        if self.crs is None or isinstance(self.crs, dict):
            about["crs"] = self.crs
        elif self.crs != WGS_84:
            about["crs"] = _crs(self.crs).to_json_dict()
        return {"version": "1.0.0", "primary_column": self.column, "columns": {self.column: about}}

    def system_of(self, name: str, fields: Sequence[Field], selection: Selection) -> str | None:
        """The reference system of the chosen columns, which must suit the metric."""
        if all(fields[i].axis is None for i in selection.used) or (crs := _crs(self.crs)) is None:
            return None
        if selection.haversine and fields[selection.used[0]].axis is not None:
            if not crs.is_geographic:
                raise InputError(
                    f"{name} is in {crs.name}, and haversine takes degrees. Leave out the metric, "
                    "to measure in the units of that system."
                )
            unit, radius = crs.axis_info[0], crs.ellipsoid.semi_major_metre
            is_degree = np.isclose(unit.unit_conversion_factor, np.pi / 180)
            if not (is_degree and _EARTH_METRES[0] < radius < _EARTH_METRES[1]):
                raise InputError(
                    f"{name} is in {crs.name}, whose unit is the {unit.unit_name} on a globe of "
                    f"{radius / 1000:,.0f} km, and haversine takes degrees on Earth. Reproject "
                    "it, or pass --metric=euclidean."
                )
        return str(crs.to_string())


def geometry_in(schema: Any) -> Geometry | None:
    """As the metadata of GeoParquet or of GeoArrow gives it."""
    if b"geo" in (schema.metadata or {}):
        about = json.loads(schema.metadata[b"geo"])
        name = about["primary_column"]
        if name in schema.names:
            return Geometry(name, about["columns"][name].get("crs", WGS_84))
    for field in schema:
        kind, about = (
            (field.metadata or {}).get(b"ARROW:extension:" + key) for key in (b"name", b"metadata")
        )
        if isinstance(field.type, pa.ExtensionType):  # Once a library has registered it.
            kind, about = field.type.extension_name.encode(), field.type.__arrow_ext_serialize__()
        if kind and kind.startswith(b"geoarrow."):
            return Geometry(field.name, json.loads(about or "{}").get("crs"))
    return None


def spelled_in(name: str, cells: dict[str, Sequence[Any]], request: Request) -> Geometry | None:
    """A column whose first cells show it to be points: as WKT, as WKB, or as GeoJSON."""
    filled = {column: list(filter(None, some)) for column, some in cells.items()}
    found = [c for c, some in filled.items() if 2 * sum(map(_is_point, some[:50])) > len(some[:50])]
    is_one, asked = len(found) == 1, list(map(str, request.columns or ()))
    if asked and not is_one:
        found = [column for column in found if {column, f"{column}_x"}.intersection(asked)]
    if len(found) > 1:
        raise UnnamedColumnsError(
            f"{name} has more than one column of points: {listed(found)}. Name one in --columns."
        )
    if not found:
        return None
    first = next(filter(_is_point, filled[found[0]]))
    return Geometry(found[0], _system_in(first), "" if is_one else f"{found[0]}_")


def _is_point(cell: Any) -> bool:
    if isinstance(cell, dict):
        return cell.get("type") == "Point" and "coordinates" in cell
    return bool(_POINT.fullmatch(cell[:99].hex() if isinstance(cell, bytes) else cell))


def _system_in(point: Any) -> str | None:
    if isinstance(point, dict) or point[:1] == "{":
        return WGS_84
    if isinstance(point, str) and re.match(_WKT, point):
        srid = int(found[1]) if (found := re.match(_SRID, point)) else 0
    else:
        shapely = import_extra("shapely", "geo", "Geometry")
        srid = shapely.get_srid(_shapes(pa.array([point]), "The points"))[0]
    return f"EPSG:{srid}" if srid else None


def as_wkb(shapes: Any) -> Any:
    return import_extra("shapely", "geo", "Geometry").to_wkb(np.asarray(shapes))


def as_wkt(wkb: Any) -> Any:
    shapely = import_extra("shapely", "geo", "Geometry")
    return pa.array(shapely.to_wkt(_shapes(wkb, ""), rounding_precision=-1), pa.large_string())


def _shapes(column: Any, place: str) -> Any:
    """None for a cell that is no geometry."""
    shapely = import_extra("shapely", "geo", "Geometry")
    if "string" not in str(column.type):
        return shapely.from_wkb(column.to_numpy(zero_copy_only=False))
    systems = pc.unique(pc.extract_regex(column, r"(?i)^\s*SRID=(?P<srid>\d+);").flatten()[0])
    if len(systems := systems.drop_null()) > 1:
        raise InputError(f"{place} mixes the SRIDs {listed(systems.to_pylist())}. Reproject it.")
    is_wkt = np.asarray(pc.match_substring_regex(column, _WKT).fill_null(False))
    cells = pc.replace_substring_regex(column, rf"{_SRID}|^\\x", "").to_numpy(zero_copy_only=False)
    shapes = np.empty(len(cells), object)
    shapes[is_wkt] = shapely.from_wkt(cells[is_wkt], on_invalid="ignore")
    is_json = np.asarray(pc.starts_with(column, "{").fill_null(False))
    shapes[is_json] = shapely.from_geojson(cells[is_json], on_invalid="ignore")
    shapes[~is_wkt & ~is_json] = shapely.from_wkb(cells[~is_wkt & ~is_json], on_invalid="ignore")
    return shapes


def coordinates(column: Any, place: str, first_row: int | None) -> list[Any]:
    """x, y and z of each row; NaN where there is none."""
    column = pa.chunked_array(column).combine_chunks()
    column, out = getattr(column, "storage", column), np.full((3, len(column)), np.nan)
    if pa.types.is_struct(column.type) and "coordinates" in column.type.names:
        column = pc.list_slice(pc.struct_field(column, "coordinates"), 0, 3, 1, True)
    if pa.types.is_struct(column.type):  # GeoArrow's two layouts for points.
        for field, values in zip(column.type, column.flatten(), strict=True):
            if field.name in _AXES:
                out[_AXES.index(field.name)] = values.to_numpy(zero_copy_only=False)
    elif pa.types.is_fixed_size_list(column.type) and not pa.types.is_nested(
        column.type.value_type
    ):
        values = column.flatten().to_numpy(zero_copy_only=False).reshape(-1, column.type.list_size)
        count = 2 if column.type.value_field.name == "xym" else min(3, values.shape[1])
        out[:count, column.is_valid().to_numpy(zero_copy_only=False)] = values.T[:count]
    elif pa.types.is_nested(column.type):
        raise _not_a_point(place, first_row, "line or polygon")
    else:
        shapes = _shapes(column, place)
        import shapely

        if (several := shapely.get_num_coordinates(shapes) > 1).any():
            row = int(several.argmax())
            at = None if first_row is None else first_row + row
            raise _not_a_point(place, at, shapes[row].geom_type)
        values, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        out[:, rows] = values.T
    return [pa.array(values) for values in out]


def _not_a_point(place: str, row: int | None, kind: str) -> InputError:
    return InputError(
        f"{place}{f', row {row}' * (row is not None)}: the geometry is a {kind}, and not a point. "
        "Take the centroids first, or choose other columns with --columns."
    )


def check_same_crs(name: object, crs: Any, other_name: object, other: Any) -> None:
    if crs != other and not (
        crs and other and _crs(crs).equals(_crs(other), ignore_axis_order=True)
    ):
        mine, theirs = (_crs(each).name if each else "no reference system" for each in (crs, other))
        raise InputError(f"{name} is in {mine}, and {other_name} in {theirs}. Reproject it first.")
