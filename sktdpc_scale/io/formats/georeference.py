"""The grid of an xarray object: its coordinates, and where its cells lie on Earth."""

import json
from typing import Any

import numpy as np

from sktdpc_scale.io import roles
from sktdpc_scale.io.grid import Grid, is_system

_MOST_COORDINATES = 1 << 22  # In one array that is stored with the result.
_EVEN = 1e-3  # Of a cell.


def plane_of(dims: list[str]) -> list[int]:
    """The places of y and x: by their names, or else the last two."""
    ys = [i for i, dim in enumerate(dims) if roles.axis_of(dim) == "y" or roles.is_latitude(dim)]
    xs = [i for i, dim in enumerate(dims) if roles.axis_of(dim) == "x" or roles.is_longitude(dim)]
    return ys + xs if len(ys) == len(xs) == 1 else list(range(len(dims)))[-2:] * (len(dims) > 1)


def grid_of(data: Any, dims: list[str]) -> Grid:
    fitting = {
        name: each
        for name, each in data.variables.items()
        if set(each.dims) <= set(dims) and (each.ndim < 2 or each.size <= _MOST_COORDINATES)
        if name in data.coords or is_system(each.attrs) or roles.is_angle(name)
    }
    coords = {n: (list(each.dims), _plain(each.attrs)) for n, each in fitting.items()}
    values = {n: np.asarray(each.values) for n, each in fitting.items()}
    values = {n: each.astype(str) if each.dtype == object else each for n, each in values.items()}
    grid = Grid(dims, [data.sizes[dim] for dim in dims], plane_of(dims), None, None, coords, values)
    system = next((attrs for _, attrs in coords.values() if is_system(attrs)), {})
    attrs = [data.attrs, *(each.attrs for each in data.data_vars.values())]
    names = [dims[i] for i in grid.plane]
    is_globe = len(names) == 2 and roles.is_latitude(names[0]) and roles.is_longitude(names[1])
    spelled = (each["crs"] for each in attrs if isinstance(each.get("crs"), str))
    crs = system.get("crs_wkt") or system.get("spatial_ref") or next(spelled, None)
    if not crs and "grid_mapping_name" in system:
        import pyproj

        crs = pyproj.CRS.from_cf(system).to_wkt()
    crs = crs or ("EPSG:4326" if is_globe else None)
    is_affine = names and "gcps" not in system
    return grid._replace(
        crs=crs, transform=_transform(data, names, system, crs) if is_affine else None
    )


def _plain(attrs: dict[str, Any]) -> dict[str, Any]:
    def listed_or_spelled(value: Any) -> Any:
        is_numeric = getattr(value, "dtype", np.dtype(object)).kind in "biuf"
        return value.tolist() if is_numeric else str(value)

    return dict(json.loads(json.dumps(attrs, default=listed_or_spelled, skipkeys=True)))


def _transform(
    data: Any, plane: list[str], system: dict[str, Any], crs: str | None
) -> list[float] | None:
    """The noted one, if it still fits the coordinates. Those are the middles of the cells."""
    noted = [float(each) for each in str(system.get("GeoTransform", "")).split()] or None
    if not (names := _placing(data, plane, system)):
        return noted
    found = []
    for i, name in enumerate(names):
        ends = _along(data[name].variable, plane, _unit(data[name], system, crs))
        if not (fitting := _fitting(*ends, noted and noted[3 * i : 3 * i + 3])):
            return None
        found += fitting
    return found if found[1] * found[5] != found[2] * found[4] else None


def _placing(data: Any, plane: list[str], system: dict[str, Any]) -> list[str] | None:
    """The coordinates that hold x and y in the reference system."""
    flat = [name for name, each in data.variables.items() if set(each.dims) == set(plane)]
    is_globe = system.get("grid_mapping_name") == "latitude_longitude"
    angles = [*filter(roles.is_longitude, flat), *filter(roles.is_latitude, flat)]
    pairs = ["xc", "yc"] * ({"xc", "yc"} <= set(flat)), angles * is_globe, plane[::-1]
    return next(
        (
            pair
            for pair in pairs
            if len(pair) == 2
            and all(n in data.variables and data[n].dtype.kind in "iuf" for n in pair)
        ),
        None,
    )


def _unit(coordinate: Any, system: dict[str, Any], crs: str | None) -> float:
    """Of a coordinate, in that of its reference system."""
    units = str(coordinate.attrs.get("units")).lower()
    metres = 1000 if units == "km" or units.startswith("kilomet") else None
    metres = system.get("perspective_point_height") if units.startswith("rad") else metres
    if not (metres and crs):
        return 1.0
    import pyproj

    return float(metres / pyproj.CRS(crs).axis_info[0].unit_conversion_factor)


def _along(variable: Any, plane: list[str], unit: float) -> tuple[Any, float]:
    """Its values by line and column, of which a long axis may be 1; and how they were rounded."""
    at = variable.set_dims(plane).values.astype(np.float64)
    return at * unit, 2.5e-7 * unit * abs(at).max() * np.array_equal(at, np.float32(at))


def _fitting(at: Any, blur: float, noted: list[float] | None) -> list[float] | None:
    """One coordinate's origin, and its steps for a column and for a line."""
    lines, columns = np.ogrid[: at.shape[0], : at.shape[1]]
    spans = (at[0, -1] - at[0, 0], at.shape[1] - 1), (at[-1, 0] - at[0, 0], at.shape[0] - 1)
    steps = [
        span / count if count else (noted or [0, 0, 0])[i + 1]
        for i, (span, count) in enumerate(spans)
    ]
    for start, across, down in filter(None, [noted, [at[0, 0] - sum(steps) / 2, *steps]]):
        errors = start + (columns + 0.5) * across + (lines + 0.5) * down - at
        if abs(errors).max() <= blur + _EVEN * max(abs(across), abs(down)):
            return [float(start), float(across), float(down)]
    return None
