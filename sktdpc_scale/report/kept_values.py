"""The kept values on the page: those of the points that it draws, and the texts that it searches.

Both are tables of text in a gzip stream, with control characters between cells and columns.
"""

import base64
import gzip
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sktdpc_scale.io.kept import as_text
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.tiling.blocks import kept_at, prepared_at, read_kept
from sktdpc_scale.tiling.job import Job

MOST_COLUMNS, LONGEST = 12, 300  # Of a point's values, and the letters of one.
_MOST_RAW_BYTES = 24_000_000
_TEXT = pa.large_string()
_KEYS = ["text", "column", "place", "unit"]


class Texts(NamedTuple):
    packed: str = ""
    n_rows: int = 0  # The first rows of the input, whose texts are all there.


def _as_cells(column: Any) -> Any:
    kind = column.type
    is_plain = pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == _TEXT
    text = (column.cast(_TEXT) if is_plain else as_text(column)).fill_null("")
    return pc.replace_substring_regex(text, r"[\x1e\x1f]", " ")


def _shortened(table: Any, longest: int) -> Any:
    def short(column: Any) -> Any:
        text = _as_cells(column)
        cut = pc.utf8_replace_slice(text, longest, 2**31 - 1, "…")
        return pc.if_else(pc.greater(pc.utf8_length(text), longest), cut, text)

    columns = table.columns[:MOST_COLUMNS]
    return pa.Table.from_arrays(list(map(short, columns)), table.column_names[:MOST_COLUMNS])


def values_at(job: Job, rows: Longs, longest: int = LONGEST) -> list[Any]:
    """A column of text for each kept one, and then for those of a prepared table."""
    columns = _shortened(pa.table(prepared_at(job, rows)), longest).columns
    if job.summary("ingest")["keep"]:
        columns = kept_at(job, rows, lambda table: _shortened(table, longest)).columns + columns
    return list(columns[:MOST_COLUMNS])


def fitting_rows(job: Job) -> int:
    """How many rows' values can be held at once, to judge by the first."""
    head = values_at(job, np.arange(min(1000, job.summary("ingest")["n_rows"])))
    size = sum(each.nbytes / len(each) for each in head)
    return int(_MOST_RAW_BYTES / max(1, size + 8 * len(job.columns) * bool(job.transform.prepared)))


def packed(columns: list[Any]) -> str:
    def joined(column: Any) -> bytes:
        cells = pa.chunked_array(column).combine_chunks().cast(_TEXT)
        whole = pa.LargeListArray.from_arrays([0, len(cells)], cells)
        return bytes(pc.binary_join(whole, pa.scalar("\x1f", _TEXT))[0].as_buffer())

    data = gzip.compress(b"\x1e".join(map(joined, columns)), 6, mtime=0)
    return base64.b64encode(data).decode()


def _triples(columns: dict[int, Any], places: Longs, units: Longs, rows: Longs) -> list[Any]:
    def lines(number: int, text: Any) -> Any:
        values = [text, np.full(len(rows), number, np.int16), places, units, rows]
        table = pa.table(values, [*_KEYS, "row"])
        return table.filter(pc.not_equal(table["text"], ""))

    return [lines(*each) for each in columns.items()]


def _first_of_each(tables: list[Any]) -> Any:
    found = pa.concat_tables(tables).group_by(_KEYS, use_threads=False).aggregate([("row", "min")])
    return found.rename_columns({"row_min": "row"}).select([*_KEYS, "row"])


def other_texts(
    job: Job,
    shown: tuple[list[Any], Longs, Longs],
    codes_of: Callable[[int], tuple[Longs, Longs]],
    room: float,
) -> Texts | None:
    """Each text with the clusters that it occurs in, as far as the drawn points do not tell that.

    `shown` has those points' values, places and units, and `codes_of` gives the last two for the
    rows of a block. None if no kept column is text.
    """
    content, slot = job.summary("ingest"), job.row_layout.slot
    kinds = read_kept(job, 0, typed=True).schema.types if content["keep"] else []
    if not (wanted := [i for i, kind in enumerate(kinds) if kind == _TEXT]):
        return None
    known = {i: shown[0][i] for i in wanted if i < MOST_COLUMNS}
    held, n_rows = _triples(known, *shown[1:], np.full(len(shown[1]), -1)), 0
    most = _MOST_RAW_BYTES + sum(each.nbytes for each in held)
    for block in range(len(content["used"])):
        table = read_kept(job, block, typed=True)
        texts, n_rows = {i: _as_cells(table[i]) for i in wanted}, n_rows + len(table)
        held = [
            _first_of_each(
                held + _triples(texts, *codes_of(block), np.arange(block * slot, n_rows))
            )
        ]
        if held[0].nbytes > most:
            break
    new = held[0].filter(pc.greater_equal(held[0]["row"], 0)).sort_by("row")
    rows = np.asarray(new["row"])
    while len(text := packed(new.sort_by([("unit", "ascending")]).columns[:4])) > room and len(new):
        n_rows = int(rows[int(len(new) * min(0.9, 0.95 * max(0, room) / len(text)))])
        new = new[: np.searchsorted(rows, n_rows)]
    return Texts(text if len(new) else "", n_rows)
