"""The cells of an xarray object as a table. NetCDF, Zarr and GeoTIFF are opened as one."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sktdpc_scale.io import roles
from sktdpc_scale.io.formats import packing
from sktdpc_scale.io.formats.arrow_tables import HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.formats.georeference import grid_of, plane_of
from sktdpc_scale.io.formats.records import as_arrow
from sktdpc_scale.io.grid import boxes
from sktdpc_scale.io.source import Batch, Part, Request, Source, UnnamedColumnsError, listed, quoted
from sktdpc_scale.settings import Column
from sktdpc_scale.spelling import flag
from sktdpc_scale.store.urls import reaching

_SLAB_BYTES = 32 << 20  # That a task reads at once, so that a chunk is seldom decoded twice.


class _Column(NamedTuple):
    variable: str
    band: int | None = None  # Its place along the variable's dimension of bands.


def from_xarray(name: str, data: Any, request: Request) -> Source:
    """A DataArray, or a Dataset."""
    is_array = not hasattr(data, "data_vars")
    data = data.to_dataset(name=str(data.name or "value")) if is_array else data
    data = data.rename(
        {each: str(each) for each in (*data.dims, *data.variables) if each != str(each)}
    )
    band = _dimension_of_bands(data, request)
    if band and tuple(request.columns or ()) == (band,):
        request = request._replace(columns=None)
    wanted = [request.weights, request.mass, *(request.columns or ()), *request.carried]
    named = {each.casefold() for each in (*wanted, *request.scaled) if isinstance(each, str)}
    dims, own = _variables(name, data, band, named if request.columns else set())
    columns = _columns(data, dims, band, own)
    bands = [n for n, each in columns.items() if each.variable in own]
    given = [
        each
        for each in (*request.carried, request.weights, request.mass)
        if isinstance(each, Column)
    ]
    free = [n for n in bands if n.casefold() not in {str(each).casefold() for each in given}]
    if request.columns is None:
        _check_choice(name, dims, bands, is_array, band)
    units = {str(data[variable].attrs.get("units")) for variable in own}
    has_one_unit = (band is not None and len(own) == 1) or (len(units) == 1 and "None" not in units)
    if has_one_unit and request.columns is None:  # No band is taken for an id or a label.
        request = request._replace(columns=free)
    aside = {n: "no band" for n in columns if n not in bands and n.casefold() not in named}
    if not request.keeps_all:
        columns, aside = {n: each for n, each in columns.items() if n not in aside}, {}
    if request.haversine is None and not any(map(roles.is_angle, map(str, request.columns or ()))):
        request = request._replace(haversine=False)  # Its cells' places are not what is asked for.
    shape = [data.sizes[dim] for dim in dims]
    cut = functools.partial(_cut, data, dims, band, columns)

    def parts(reader: Reader, size: int) -> list[Part]:
        needed = {each: columns[each] for each in reader.names}
        step, count = _slab_rows(data, dims, needed, size), math.prod(shape)
        read = functools.partial(_read, reader, name)
        return [
            Part(at, functools.partial(read, at, cut(reader.names, at, min(count, at + step))))
            for at in range(0, count, step)
        ]

    with reaching(name):
        head = pa.concat_tables(
            map(_table, cut(list(columns), 0, min(HEAD_ROWS, math.prod(shape))))
        )
        grid = grid_of(data, dims)
    source = source_of(name, head, math.prod(shape), request, parts, set_aside=aside)
    are_bands = has_one_unit and set(source.columns) <= set(bands)
    return dataclasses.replace(source, grid=grid, has_one_unit=are_bands)


def _band_names(data: Any, dim: str) -> list[str]:
    """Dates are numbered from the earliest, so that another year has the same names."""
    values = np.asarray(data[dim]) if dim in data.coords else np.arange(1, 1 + data.sizes[dim])
    described = [each.attrs.get("long_name") for each in data.data_vars.values()]
    if values.dtype.kind in "UOS" and all(isinstance(each, str | bytes) for each in values):
        names = list(map(str, values.astype(str)))
    elif values.dtype.kind in "Mm" or hasattr(data.indexes.get(dim), "calendar"):
        names = [f"{dim}_{rank + 1}" for rank in values.argsort().argsort()]
    elif dim == "band" and isinstance(described[0], tuple) and all(described[0]):  # By rioxarray.
        names = list(filter(None, map(dict(enumerate(described[0], 1)).get, values.tolist())))
    else:
        names = [f"{dim}_{each:g}" for each in values] if values.dtype.kind in "iuf" else []
    is_fit = len(set(names)) == len(values) and not set(names) & {*data.variables, *data.dims}
    return names if is_fit else [f"{dim}_{i + 1}" for i in range(len(values))]


def _dimension_of_bands(data: Any, request: Request) -> str | None:
    """The one that `columns` names or takes its names from, or else one called band."""
    asked = set(map(str, request.columns or ()))
    dims = [dim for each in data.data_vars.values() if each.ndim > 1 for dim in each.dims]
    usual = next(filter(roles.holds_bands, dims), None)
    if usual or not asked or asked & set(data.data_vars):
        return usual
    chosen = (dim for dim in dims if asked == {dim} or asked <= set(_band_names(data, dim)))
    return next(chosen, None)


def _variables(
    name: str, data: Any, band: str | None, named: set[str]
) -> tuple[list[str], list[str]]:
    """The grid's dimensions, and the variables that fill it."""
    dims = {n: [d for d in each.dims if d != band] for n, each in data.data_vars.items()}
    chosen = [n for n in dims if n.casefold() in named] or list(dims)
    sizes = {n: math.prod(data.sizes[dim] for dim in dims[n]) for n in chosen}
    widest = dims[max(chosen, key=lambda n: (sizes[n], len(dims[n])))]
    if others := [n for n in chosen if set(dims[n]) - set(widest) and _rivals(n, dims, named)]:
        raise UnnamedColumnsError(
            f"{name} has variables on several grids: {quoted(others[0])} is not over "
            f"{listed(widest)}. Name those of one grid in --columns."
        )
    return widest, [n for n in dims if set(dims[n]) == set(widest) and not roles.is_angle(n)]


def _rivals(variable: str, dims: dict[str, list[str]], named: set[str]) -> bool:
    is_bounds = variable.lower().endswith(("bnds", "bounds"))
    return variable.casefold() in named or (len(dims[variable]) > 1 and not is_bounds)


def _columns(data: Any, dims: list[str], band: str | None, own: list[str]) -> dict[str, _Column]:
    """Those of the variables that fill the grid, and then all else that each cell has."""
    found = {}
    for name in own:
        if band not in data[name].dims:
            found[name] = _Column(name)
            continue
        names = (f"{name}_" * (len(own) > 1) + each for each in _band_names(data, str(band)))
        found |= {each: _Column(name, place) for place, each in enumerate(names)}
    others = [n for n, each in data.variables.items() if each.dims and set(each.dims) <= set(dims)]
    return found | {name: _Column(name) for name in (*dims, *others) if name not in found}


def _check_choice(
    name: str, dims: list[str], bands: list[str], is_array: bool, band: str | None
) -> None:
    if len(bands) > 1:
        return
    plane = [dims[i] for i in plane_of(dims)] or dims
    others = [dim for dim in dims if dim not in plane]
    one = (bands or dims)[0]
    more = f" For the series in each cell, pass {flag('columns', others[0])}." if others else ""
    raise UnnamedColumnsError(
        f"{name} is a raster over {listed(dims)} with one variable, which can mean two things. To "
        f"cluster its values, pass {flag('columns', one)}. To find its peaks, pass "
        f"{flag('columns', *plane)} and {flag('mass', one)}.{more}"
    )


class _Slab(NamedTuple):
    """Some cells of lazy variables, each with its bands first."""

    variables: dict[str, Any]
    sizes: dict[str, int]
    columns: dict[str, _Column]


def _cut(
    data: Any,
    dims: list[str],
    band: str | None,
    columns: dict[str, _Column],
    names: list[str],
    start: int,
    stop: int,
) -> list[_Slab]:
    """A task on a cluster is sent its own cells of what is in memory, and not all of them."""
    own, slabs = {name: columns[name] for name in names}, []
    for box in boxes([data.sizes[dim] for dim in dims], start, stop):
        within, variables = dict(zip(dims, box, strict=True)), {}
        for name in {each.variable for each in own.values()}:
            whole = data[name].variable.to_base_variable()
            order = [dim for dim in (band, *dims) if dim in whole.dims]
            variables[name] = whole.isel(within, missing_dims="ignore").transpose(*order)
        slabs.append(_Slab(variables, {d: at.stop - at.start for d, at in within.items()}, own))
    return slabs


def _slab_rows(data: Any, dims: list[str], columns: dict[str, _Column], block: int) -> int:
    """Enough for the lines of a whole chunk, as far as there is room."""
    variables = [data[name].variable for name in {each.variable for each in columns.values()}]
    count, lines = math.prod(data.sizes[dim] for dim in dims), 1
    for each in variables:
        chunks = {dim: max(sizes) for dim, sizes in each.chunksizes.items()}
        lines = max(lines, (chunks or each.encoding.get("preferred_chunks", {})).get(dims[0], 1))
    cell_bytes = sum(each.size * max(4, each.dtype.itemsize) for each in variables) / count
    wanted = min(2 * lines * count / data.sizes[dims[0]], _SLAB_BYTES / cell_bytes)
    return block * max(1, int(wanted / block))


def _table(slab: _Slab) -> Any:
    loaded = {name: packing.loaded(name, each) for name, each in slab.variables.items()}

    def cells(column: _Column) -> Any:
        values, dims = loaded[column.variable], slab.variables[column.variable].dims
        values = values if column.band is None else values[column.band]
        values = values.reshape([size if dim in dims else 1 for dim, size in slab.sizes.items()])
        for axis, size in enumerate(slab.sizes.values()):
            values = values if values.shape[axis] == size else values.repeat(size, axis)
        return as_arrow(values.ravel())

    return pa.table({name: cells(column) for name, column in slab.columns.items()})


def _read(reader: Reader, name: str, first_row: int, slabs: list[_Slab]) -> Iterator[Batch]:
    for slab in slabs:
        with reaching(name):
            table = _table(slab)
        for at in range(0, len(table), reader.batch_rows):
            yield reader.batch(table[at : at + reader.batch_rows], name, first_row + at)
        first_row += len(table)
