"""AnnData, in memory or in a file: a table of the cells' annotations and some of their matrices."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.arrays import check_dense
from sktdpc_scale.io.formats.stored_arrays import Members
from sktdpc_scale.io.source import Request, Source, UnnamedColumnsError, listed

_INDEX = "obs_names"


def named_in(request: Request) -> list[str]:
    given = [*(request.columns or ()), *request.carried, request.weights, request.mass]
    return [each for each in [*given, *request.scaled] if isinstance(each, str)]


def _table(name: str, paths: Iterable[str], index: str, request: Request) -> dict[str, str]:
    """The path of each column. It goes by its last part, unless the request spells out more."""
    paths = [path for path in paths if path.startswith(("obs/", "obsm/", "layers/")) or path == "X"]
    if request.columns is None:
        arrays = [path.removeprefix("obsm/") for path in paths if not path.startswith("obs/")]
        raise UnnamedColumnsError(
            f"{name} has the dense arrays {listed(arrays) or 'none'}. Name one in --columns."
        )
    asked = {each.casefold() for each in named_in(request)}
    table: dict[str, str] = {}
    for path in sorted(paths, key=lambda path: (path != index, not path.startswith("obs/"))):
        short = path.partition("/")[2] or path
        spellings = [_INDEX, short, path] if path == index else [short, path]
        found = [each for each in spellings if each.casefold() in asked and each not in table]
        if found or path.startswith("obs/"):
            table[(found or spellings)[0]] = path
    return table


def from_members(name: str, files: list[Members], request: Request) -> Source:
    from sktdpc_scale.io.formats.records import from_tables  # Arrow takes a while to import.

    marked = (path for path, each in files[0].items() if getattr(each, "is_index", False))
    index = next((path for path in marked if path.startswith("obs/")), "")
    table = _table(name, files[0], index, request)
    if absent := [path for path in table.values() for members in files if path not in members]:
        raise InputError(f'Not every file of {name} has "{absent[0]}".')
    tables = [{column: members[path] for column, path in table.items()} for members in files]
    return from_tables(name, tables, request)


def from_anndata(data: Any, request: Request) -> Source:
    import pandas
    import pyarrow as pa

    from sktdpc_scale.io.formats.frames import from_frame

    name, index = "the AnnData", f"obs/{_INDEX}"
    arrays = {f"obsm/{key}": each for key, each in data.obsm.items()} | {"X": data.X}
    arrays |= {f"layers/{key}": each for key, each in data.layers.items()}
    columns = {f"obs/{key}": each.array for key, each in data.obs.items()}
    columns[index] = data.obs_names.array

    def column(path: str) -> Any:
        if path in columns:
            return columns[path]
        check_dense(arrays[path])
        values = np.ascontiguousarray(arrays[path]).reshape(data.n_obs, -1)
        lists = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        return pandas.arrays.ArrowExtensionArray(lists)

    dense = [p for p, each in arrays.items() if each is not None and not hasattr(each, "tocsr")]
    table = _table(name, [*columns, *(arrays if request.columns else dense)], index, request)
    frame = pandas.DataFrame({n: column(path) for n, path in table.items()}, data.obs_names)
    return from_frame(frame, request, name)
