"""Point geometry as the columns x, y and z, and its reference system."""

import json
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.columns import Field, named_coordinates
from sktdpc_scale.io.source import Request

_AXES = ("x", "y", "z")


def _crs(given: Any) -> Any:
    if given is None:
        return None
    return import_extra("pyproj", "geo", "Geometry").CRS.from_user_input(given)


class Geometry(NamedTuple):
    column: str | None  # None if a table's first three columns are the axes.
    crs: Any  # Anything that pyproj takes, or None.

    def is_wanted(self, names: list[str], request: Request) -> bool:
        """Not if the user names only columns that the table has, or haversine finds its own."""
        if request.haversine and request.columns is None and named_coordinates("The table", names):
            return False
        own = {name.casefold() for name in names}
        wanted = [*(request.columns or ()), *(request.keep or ())]
        others = any(
            isinstance(c, str) and not c.isdecimal() and c.casefold() not in own for c in wanted
        )
        return self.column is None or request.columns is None or others

    def describe(self) -> dict[str, Any]:
        crs = _crs(self.crs)
        return {} if crs is None else {"crs": crs.to_string(), "in_degrees": crs.is_geographic}

    def with_axes(
        self, name: str, head: Any, fields: list[Field], request: Request
    ) -> tuple[list[Field], int | None]:
        """The fields with those of the axes, and the place of the field that they come from."""
        crs = _crs(self.crs)
        if (
            request.haversine
            and request.columns is None
            and crs is not None
            and not crs.is_geographic
        ):
            raise InputError(
                f"{name} is in {crs.name}, and haversine takes degrees. Leave out the metric, to "
                "measure in the units of that system."
            )
        count = 2 if crs is not None and crs.is_geographic else 3  # Metres do not mix with degrees.
        if self.column is None:
            return [
                each._replace(axis=i) if i < count else each for i, each in enumerate(fields)
            ], None
        position = head.column_names.index(self.column)
        count = (
            count if np.isfinite(coordinates(head[position], name, 0)[2].to_numpy()).any() else 2
        )
        taken = {field.name.casefold() for field in fields}
        prefix = "" if taken.isdisjoint(_AXES[:count]) else f"{self.column}_"
        fields = [*fields]
        fields[position] = fields[position]._replace(kind="geometry")
        return fields + [Field(prefix + _AXES[i], axis=i) for i in range(count)], position


def geometry_in(schema: Any) -> Geometry | None:
    """As the metadata of GeoParquet or of GeoArrow gives it."""
    if b"geo" in (schema.metadata or {}):
        about = json.loads(schema.metadata[b"geo"])
        name = about["primary_column"]
        if name in schema.names:
            return Geometry(name, about["columns"][name].get("crs", "OGC:CRS84"))
    for field in schema:
        about = field.metadata or {}
        if about.get(b"ARROW:extension:name", b"").startswith(b"geoarrow."):
            return Geometry(
                field.name, json.loads(about.get(b"ARROW:extension:metadata") or "{}").get("crs")
            )
    return None


def as_wkb(shapes: Any) -> Any:
    return import_extra("shapely", "geo", "Geometry").to_wkb(np.asarray(shapes))


def coordinates(column: Any, place: str, first_row: int) -> list[Any]:
    """x, y and z of each row; NaN where there is none."""
    column = pa.chunked_array(column).combine_chunks()
    column, out = getattr(column, "storage", column), np.full((3, len(column)), np.nan)
    if pa.types.is_struct(column.type):  # GeoArrow's two layouts for points.
        for field, values in zip(column.type, column.flatten(), strict=True):
            if field.name in _AXES:
                out[_AXES.index(field.name)] = values.to_numpy(zero_copy_only=False)
    elif pa.types.is_fixed_size_list(column.type):
        values = column.flatten().to_numpy(zero_copy_only=False).reshape(-1, column.type.list_size)
        count = 2 if column.type.value_field.name == "xym" else min(3, values.shape[1])
        out[:count, column.is_valid().to_numpy(zero_copy_only=False)] = values.T[:count]
    elif pa.types.is_nested(column.type):
        raise _not_a_point(place, first_row, "line or polygon")
    else:
        shapely = import_extra("shapely", "geo", "Geometry")
        shapes = shapely.from_wkb(column.to_numpy(zero_copy_only=False))
        if (several := shapely.get_num_coordinates(shapes) > 1).any():
            row = int(several.argmax())
            raise _not_a_point(place, first_row + row, shapes[row].geom_type)
        values, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        out[:, rows] = values.T
    return [pa.array(values) for values in out]


def _not_a_point(place: str, row: int, kind: str) -> InputError:
    return InputError(
        f"{place}, row {row}: the geometry is a {kind}, and not a point. Take the centroids "
        "first, or choose other columns with --columns."
    )


def check_same_crs(name: object, crs: Any, other_name: object, other: Any) -> None:
    if crs != other and not (
        crs and other and _crs(crs).equals(_crs(other), ignore_axis_order=True)
    ):
        mine, theirs = (_crs(each).name if each else "no reference system" for each in (crs, other))
        raise InputError(f"{name} is in {mine}, and {other_name} in {theirs}. Reproject it first.")
