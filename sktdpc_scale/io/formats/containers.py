"""Containers of named arrays: Zarr groups, HDF5 and .npz files, xarray Datasets, astropy tables."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io import roles
from sktdpc_scale.io.files import File, natural_order, of_each
from sktdpc_scale.io.formats import annotated, stored_arrays
from sktdpc_scale.io.formats.arrays import from_arrays
from sktdpc_scale.io.formats.stored_arrays import Members, Stored, Transposed, text_of
from sktdpc_scale.io.source import Request, Source, UnnamedColumnsError, listed, quoted
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import filesystem, is_url, options_for, patient, reaching


class _RasterError(InputError):
    """xarray has to read it."""


def _from_members(
    name: str, groups: list[Members], request: Request, tabular: bool, kind: str = ""
) -> Source:
    """The only array of each group, or else its arrays as columns.

    That needs `columns`, unless the group is `tabular` and plainly a table. `kind` is what AnnData
    calls the group.
    """
    if kind == "anndata":
        return annotated.from_members(name, groups, request)
    if kind.endswith("_matrix"):
        raise InputError(f"{name} is a sparse matrix. Load it and pass that, or name obsm/X_pca.")
    tabular |= kind == "dataframe"
    members = {path: each for path, each in groups[0].items() if each.shape}
    data = [path for path, each in members.items() if not getattr(each, "is_index", False)] or list(
        members
    )
    for group in groups:
        if absent := [path for path in data if path not in group]:
            raise InputError(f"Not every file of {name} has the array {quoted(absent[0])}.")
    if _are_cells({path: members[path] for path in data}, request):
        raise _RasterError(f"{name} is a raster. Pass its path, or open it with xarray.")
    is_alone = len(data) == 1 and kind != "dataframe"
    if is_alone and not (len(members[data[0]].shape) == 1 and data[0] in (request.columns or ())):
        return from_arrays(name, [group[data[0]] for group in groups], request)
    wanted = {str(column).casefold() for column in request.columns or ()}
    named = [path for path in members if path.casefold() in wanted]
    dimensions = sorted(len(members[path].shape) for path in data)
    is_even = len({members[path].shape[0] for path in data}) == 1
    plain = tabular and is_even and sum(dimensions) <= len(data) + 1
    if not named and not (plain and "/" not in "".join(data)):
        shapes = [f"{path} {members[path].shape}" for path in sorted(data)]
        raise UnnamedColumnsError(
            f"{name} holds {len(data)} arrays ({', '.join(shapes[:40])}"
            f"{', ...' * (len(data) > 40)}). "
            "Add one's name to the path, or name those of one length in --columns."
        )
    length = members[(named or data)[0]].shape[0]
    fitting = (p for p, each in members.items() if each.shape[0] == length and len(each.shape) <= 2)
    columns = sorted(fitting, key=natural_order)
    if uneven := set(named) - set(columns):
        raise InputError(
            f"{name}: {listed(sorted(uneven))} is no column of {length:,} rows, as "
            f"{quoted(named[0])} is."
        )
    aside = {path: "the index" for path in columns if path not in data}
    tables = [{path: stored_arrays.as_times(group[path]) for path in columns} for group in groups]
    coded = [path for path, each in tables[0].items() if " since " in getattr(each, "units", "")]
    source = _from_columns(name, tables, request, aside | dict.fromkeys(coded, "a time"))
    if times := [path for path in source.choice.scaled if path in coded]:
        raise InputError(
            f"{name}: {quoted(times[0])} counts time in a calendar that we do not read. Pass "
            "the xarray Dataset."
        )
    return source


def _are_cells(arrays: Members, request: Request) -> bool:
    """Variables that share several dimensions are a raster, whatever the dimensions are called."""
    wanted = {str(column).casefold() for column in request.columns or ()}
    named = [each for path, each in arrays.items() if path.casefold() in wanted]
    dimensions = [frozenset(getattr(each, "dims", ())) for each in arrays.values()]
    if not named and any(len(own) > 1 and dimensions.count(own) > 1 for own in dimensions):
        return True
    return any(roles.has_cells(each, request.columns) for each in named or arrays.values())


def _from_columns(
    name: str, tables: list[Members], request: Request, aside: dict[str, str]
) -> Source:
    from sktdpc_scale.io.formats.records import from_tables  # Arrow takes a while to import.

    return from_tables(name, tables, request, aside)


def _zarr_members(node: Any, name: str) -> Members:
    if "sktdpc" in node.attrs:
        raise InputError(f"{name} is a store of results, not an array of points.")
    nodes = {"": node} if hasattr(node, "shape") else dict(node.members(max_depth=None))
    members = {}
    for path, array in nodes.items():
        if hasattr(array, "shape"):
            attrs = dict(array.attrs)
            if "_ARRAY_DIMENSIONS" in attrs:  # In format 2, xarray's fill value is the array's.
                attrs.setdefault("_FillValue", array.metadata.fill_value)
            dimensions = attrs.get("_ARRAY_DIMENSIONS") or getattr(
                array.metadata, "dimension_names", None
            )
            members[path] = Stored(array, array.__getitem__, attrs)
            members[path].dims = list(filter(None, dimensions or ()))
            members[path].is_index = members[path].dims == [path]
    groups = {path: each.attrs for path, each in ({"": node} | nodes).items()}
    return stored_arrays.decoded(members, groups)


def _kind(node: Any) -> str:
    return text_of(node.attrs, "encoding-type")


class Group(dict[str, Any]):
    """The arrays that lie directly in a group, as they are stored, and its attributes."""

    def __init__(self, arrays: Members, attrs: Any) -> None:
        super().__init__(arrays)
        self.attrs = dict(attrs)


def _open_zarr(path: str, request: Request) -> Any:
    import zarr

    fs, inner = filesystem(path, request.storage_options)
    if not is_url(path):
        return zarr.open(inner, mode="r")
    if (waiting := patient(fs, asynchronous=True)) is not fs:
        return zarr.open(zarr.storage.FsspecStore(waiting, True, inner), mode="r")
    return zarr.open(
        path, mode="r", storage_options=options_for(path, request.storage_options) or None
    )


def zarr_arrays(path: str, request: Request) -> Group:
    node = _open_zarr(path, request)
    return Group({"": node} if hasattr(node, "shape") else dict(node.arrays()), node.attrs)


def from_zarr_path(path: str, request: Request) -> Source:
    node, name = _open_zarr(path, request), without_secrets(path)
    with contextlib.suppress(_RasterError):
        return _from_members(name, [_zarr_members(node, name)], request, True, _kind(node))
    from sktdpc_scale.io.formats.raster_files import from_zarr

    parent = None
    with contextlib.suppress(Exception):  # The array may stand alone.
        parent = _open_zarr(path.rstrip("/").rpartition("/")[0], request)
    return from_zarr(name, node, parent, request)


@contextlib.contextmanager
def hdf5(file: File) -> Iterator[Any]:
    h5py = import_extra("h5py", "formats", "HDF5")
    with (
        reaching(file.name),
        contextlib.nullcontext(file.path) if file.is_local else file.open() as handle,
        h5py.File(handle, "r") as opened,
    ):
        yield opened


def _hdf5_rows(file: File, path: str, rows: Any) -> Any:
    with hdf5(file) as opened:
        return opened[path][rows]


def _hdf5_members(node: Any, reader: Callable[[str, Any], Callable[[Any], Any]]) -> Members:
    members: Members = {}
    groups, is_netcdf = {}, "_NCProperties" in node.file.attrs

    def note(path: str, each: Any) -> None:
        # MATLAB keeps text as numbers, and NetCDF an empty dataset for each dimension.
        if path.startswith("#") or text_of(each.attrs, "MATLAB_class") in ("char", "cell"):
            return
        if not hasattr(each, "shape"):
            groups[path] = each.attrs
        elif stored_arrays.is_transposed(each):
            members[path] = Transposed(each, reader(path, each))
        elif "not a netCDF variable" not in text_of(each.attrs, "NAME"):
            has_fills = is_netcdf or "DIMENSION_LIST" in each.attrs
            members[path] = Stored(each, reader(path, each), each.attrs, has_fills)
            members[path].is_index = each.is_scale
            if "DIMENSION_LIST" in each.attrs:
                members[path].dims = [d[0].name.rpartition("/")[2] for d in each.dims if len(d)]

    note("", node)
    if not hasattr(node, "shape"):
        node.visititems(note)
    return stored_arrays.decoded(members, groups)


def hdf5_arrays(file: File, member: str) -> Group:
    with hdf5(file) as opened:
        if member and member not in opened:
            raise InputError(f"{file} has no {quoted(member)}.")
        node = opened[member or "/"]
        arrays = {
            name: Stored(each, functools.partial(_hdf5_rows, file, f"{member}/{name}"), {})
            for name, each in ({"": node} if hasattr(node, "shape") else node).items()
            if hasattr(each, "shape")
        }
        return Group(arrays, node.attrs)


def _members_in(member: str, file: File) -> tuple[Members, str]:
    with hdf5(file) as opened:
        if member and member not in opened:
            there = listed(sorted(_hdf5_members(opened, lambda _, each: each.__getitem__)), 40)
            raise InputError(f"{file} has no array {quoted(member)}. It has: {there}.")
        node = opened[member or "/"]
        # By the path that led to it: its own name may be that in another, linked file.
        return _hdf5_members(
            node, lambda path, _: functools.partial(_hdf5_rows, file, f"{member}/{path}")
        ), _kind(node)


def from_hdf5(name: str, files: list[File], request: Request) -> Source:
    with hdf5(files[0]) as opened:
        is_annotated = _kind(opened) == "anndata" and request.member.startswith(("obsm/", "X"))
    named = [each for each in annotated.named_in(request) if not each.isdecimal()]
    if is_annotated and named and request.columns is None:  # They are among the annotations.
        request = request._replace(member="", columns=[request.member])
    groups, kinds = zip(
        *of_each(functools.partial(_members_in, request.member), files), strict=True
    )
    with contextlib.suppress(_RasterError):
        return _from_members(name, list(groups), request, False, kinds[0])
    from sktdpc_scale.io.formats.raster_files import from_netcdf

    return from_netcdf(name, files, request)


def from_npz(name: str, files: list[File], request: Request) -> Source:
    """A compressed array has no way to a row but through all before it, so it is read whole."""
    groups, needed = [], 0
    for file in files:
        with reaching(file.name), file.open() as handle, np.load(handle) as archive:
            if {"data", "shape", "format"} <= set(archive):
                raise InputError(f"{file} is a sparse matrix. Give one such file alone, as .npz.")
            if request.member and request.member not in archive:
                raise InputError(
                    f"{file} has no array {quoted(request.member)}. It has: "
                    f"{listed(list(archive))}."
                )
            names = [request.member] if request.member else list(archive)
            needed += sum(archive.zip.getinfo(f"{each}.npy").file_size for each in names)
            request.check_room(name, "a .npz file", 2 * needed)
            groups.append({each: archive[each] for each in names})
    return _from_members(name, groups, request, tabular=False)


def from_group_object(data: Any, kinds: set[str], request: Request) -> Source:
    if "zarr.Group" in kinds:
        members = _zarr_members(data, "the Zarr group")
        return _from_members("the Zarr group", [members], request, True, _kind(data))
    if "h5py.HLObject" in kinds:
        members = _hdf5_members(data, lambda _, each: each.__getitem__)
        return _from_members("the HDF5 group", [members], request, False, _kind(data))
    if "numpy.NpzFile" in kinds:
        return _from_members("the .npz file", [dict(data)], request, False)
    if "astropy.Table" in kinds:
        columns = {name: _astropy_values(data[name]) for name in data.colnames}
        aside = {name: "text" for name in columns if not isinstance(data[name], np.ndarray)}
        return _from_columns("the astropy table", [columns], request, aside)
    return from_xarray_object(data, request)


def _astropy_values(column: Any) -> Any:
    """A Time or a SkyCoord is no array. It is carried as text, and so never clustered unasked."""
    if isinstance(column, np.ndarray):
        return column
    return np.asarray(
        column.to_string(precision=17) if hasattr(column, "frame") else column.value
    ).astype(str)


def from_xarray_object(data: Any, request: Request, name: str = "the xarray Dataset") -> Source:
    is_array = not hasattr(data, "data_vars")
    if _are_cells({"": data} if is_array else {str(n): data[n] for n in data.data_vars}, request):
        from sktdpc_scale.io.formats.rasters import from_xarray

        return from_xarray(name, data, request)
    if is_array:
        return from_arrays(name, [data.data], request)
    named = [data.variables[c] for c in request.columns or () if c in data.variables]
    along = {
        each.dims[0] for each in named or [data.variables[n] for n in data.data_vars] if each.dims
    }
    gridded = not named and any(
        each.ndim > 1 and len(data.data_vars) > 1 and all(d in data.coords for d in each.dims)
        for each in data.data_vars.values()
    )
    if len(along) != 1 or gridded:
        raise InputError(
            f"The xarray Dataset has the dimensions {listed(list(map(str, data.dims)))}. Stack "
            "them into one, or name variables along one of them in columns."
        )
    variables = data.variables.items()
    columns = {str(n): v for n, v in variables if v.dims[:1] == tuple(along) and v.ndim <= 2}
    stacked = [level for dim in along if dim in data.indexes for level in data.indexes[dim].names]
    aside = dict.fromkeys(map(str, [*along, *stacked]), "the index")
    return _from_columns(name, [columns], request, aside)
