"""Tables in a data lake, which keep the files of earlier versions beside the current ones."""

import functools
import glob
import posixpath
import tempfile
import urllib.parse
from typing import Any, NamedTuple

from sktdpc_scale.errors import InputError, import_extra


class Logged(NamedTuple):
    """What the log of a Delta table says about one of its files."""

    schema: Any  # The table's, in Arrow. A field's metadata may give its name in the file.
    partition: dict[str, Any]  # The values of the columns that are not in the file.


def current(fs: Any, found: list[str], name: str) -> dict[str, Logged | None]:
    """The files that no table has removed."""

    @functools.cache
    def live_under(folder: str, child: str) -> dict[str, Logged] | None:
        """None unless the folder is in a Delta table."""
        above, own = posixpath.split(folder)
        if not own:
            return None
        is_iceberg = child == "data" and fs.glob(f"{glob.escape(folder)}/metadata/*.metadata.json")
        if is_iceberg:
            raise _unreadable(name, "an Iceberg")
        live = table_at(folder)
        return live_under(above, own) if live is None else live

    @functools.cache
    def table_at(folder: str) -> dict[str, Logged] | None:
        if fs.isdir(f"{folder}/.hoodie"):
            raise _unreadable(name, "a Hudi")
        return _delta_files(fs, folder, name) if fs.isdir(f"{folder}/_delta_log") else None

    files: dict[str, Logged | None] = {}
    for path in found:
        live = live_under(posixpath.dirname(path), "") if path.endswith(".parquet") else None
        if live is None or path in live:
            files[path] = None if live is None else live[path]
    return files


def _delta_files(fs: Any, root: str, name: str) -> dict[str, Logged]:
    deltalake = import_extra("deltalake", "delta", "A Delta Lake table")
    import pyarrow as pa

    with tempfile.TemporaryDirectory() as copy:  # Of the log, which may be on any file system.
        fs.get(f"{glob.escape(root)}/_delta_log/", f"{copy}/_delta_log/", recursive=True)
        try:
            table = deltalake.DeltaTable(copy)
            actions, schema = (
                pa.table(table.get_add_actions()),
                pa.schema(table.schema().to_arrow()),
            )
            has_deleted_rows = table.deletion_vectors().read_all().num_rows
        except Exception:
            raise _unreadable(name, "a Delta Lake") from None
    wanted = [column for column in ("path", "partition") if column in actions.column_names]
    files = {
        f"{root}/{urllib.parse.unquote(each['path'])}": Logged(schema, each.get("partition") or {})
        for each in actions.select(wanted).to_pylist()
    }
    if has_deleted_rows or not all(map(fs.isfile, files)):
        raise _unreadable(name, "a Delta Lake")
    return files


def _unreadable(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is part of {kind} table, whose files hold rows that have been removed. Export "
        "the current rows to Parquet, or pass them as a data frame."
    )
