"""CSV and other text files, a piece at a time."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pyarrow as pa

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.columns import Field, Selection, find, select
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.detection import check_later_text
from sktdpc_scale.io.formats.point_geometry import spelled_in
from sktdpc_scale.io.source import OPTIONS_ADVICE, Batch, Kept, Part, Request, Source, check_no_more
from sktdpc_scale.io.text import parallel
from sktdpc_scale.io.text.dialect import Dialect, sniff
from sktdpc_scale.io.text.endings import with_last
from sktdpc_scale.io.text.parser import Parser
from sktdpc_scale.io.text.splitting import TABS, split
from sktdpc_scale.io.text.stream import PIECE_BYTES, Piece, decode, pieces
from sktdpc_scale.store.activity import holding_warnings

_HEAD_BYTES = 1 << 20
_NO_AXIS = "no coordinate"


def _ahead(items: Iterator[Piece]) -> Iterator[Piece]:
    """Read and unpack the next piece while this one is parsed."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = pool.submit(next, items, None)
        while piece := coming.result():
            coming = pool.submit(next, items, None)
            yield piece
    finally:
        pool.shutdown(wait=False)  # The garbage collector may get here, and it must not block.


def _start(file: File, request: Request) -> Piece:
    """Enough of a file to show its dialect."""
    data, share = b"", 1.0
    for piece in pieces(file, _HEAD_BYTES, request.encoding):
        data, share = data + piece.data, piece.share
        if (
            data.count(b"\n") > 50 + (request.header if isinstance(request.header, int) else 0)
            or len(data) > 8 * _HEAD_BYTES
        ):
            break
    return Piece(data, 1, share)


class _Layout(NamedTuple):
    """What is decided once for all the files."""

    file: File  # The first that has rows.
    dialect: Dialect  # Its.
    selection: Selection  # Among its own columns.
    readings: list[Field]  # For the selection's `numeric` columns.
    decimals: dict[str, str]  # By separator, for the files that do not show their own mark.
    request: Request


def _like_first(file: File, dialect: Dialect, layout: _Layout) -> Selection:
    """The first file's columns in another file, which may order them differently."""
    first, selection = [field.name for field in layout.dialect.fields], layout.selection
    names = [field.name for field in dialect.fields]
    if not (dialect.has_header and layout.dialect.has_header) or names == first:
        if len(names) != len(first):
            raise InputError(f"{file} has {len(names)} columns, and the first file {len(first)}.")
        return selection
    if layout.request.keeps_all:
        check_no_more(file, filter(None, names), first)
    watched = [i for i in selection.watched if first[i] in names]
    return _moved(selection._replace(watched=watched), lambda i: find(file.name, names, first[i]))


def _moved(selection: Selection, place: Callable[[int], int]) -> Selection:
    weight, mass = (None if i is None else place(i) for i in (selection.weight, selection.mass))
    used, keep, watched = (
        [*map(place, s)] for s in (selection.used, selection.keep, selection.watched)
    )
    return Selection(used, weight, keep, {}, mass, watched=watched)


def _sniff_later(file: File, first: Dialect, request: Request) -> Dialect | None:
    """With the first file's separator, wherever that gives its columns."""
    check_later_text(file, start := _start(file, request).data)
    text = decode(start)
    if request.separator is None and first.separator != TABS and len(first.fields) > 1:
        with contextlib.suppress(InputError), holding_warnings() as warned:
            dialect = sniff(text, file.name, request._replace(separator=first.separator))
            if dialect and len(dialect.fields) == len(first.fields) and not warned:
                return dialect
    return sniff(text, file.name, request)


def _shared_decimal(files: list[File], first: Dialect, request: Request) -> dict[str, str]:
    """The separator and the mark of the earliest file that shows its mark."""
    if first.shows_decimal:
        return {first.separator: first.decimal}
    if first.separator == "," and not first.decimal_doubt:
        return {}
    for file in files[1:]:
        # Sniffing is slow, and whole numbers show nothing.
        if re.search(rb"\d[.,]\d", _start(file, request).data):
            with holding_warnings():
                dialect = _sniff_later(file, first, request)
            if dialect and dialect.shows_decimal and dialect.separator == first.separator:
                return {first.separator: dialect.decimal}
    return {}


def _with_decimal(dialect: Dialect, shared: dict[str, str]) -> Dialect:
    if dialect.shows_decimal or (dialect.separator == "," and not dialect.decimal_doubt):
        return dialect
    if not (decimal := shared.get(dialect.separator, dialect.decimal)):
        raise InputError(f"{dialect.decimal_doubt}. Say which with --decimal=',' or --decimal='.'")
    return dialect._replace(decimal=decimal)


def _parser_for(layout: _Layout, file: File) -> Parser | None:
    dialect: Dialect | None = layout.dialect
    if file.path != layout.file.path:
        dialect = _sniff_later(file, layout.dialect, layout.request)
    if dialect is None:
        return None
    dialect, chosen = _with_decimal(dialect, layout.decimals), _like_first(file, dialect, layout)
    return Parser(file, dialect, chosen, layout.readings, layout.request)


def _read(
    files: list[File], encoding: str | None, parser_for: parallel.ParserFor, keep: list[str]
) -> Iterator[Batch]:
    for file in files:
        if parser := parser_for(file):
            for piece, is_last in with_last(_ahead(pieces(file, PIECE_BYTES, encoding))):
                yield parser.batch(piece, is_last, keep)


def _kept_bytes(data: bytes, dialect: Dialect, selection: Selection, file: File) -> float:
    if not selection.keep:
        return 0
    rows = itertools.islice(split(decode(data), dialect.separator, 1, file.name, whole=False), 200)
    sizes = [
        sum(8 + len(row.cells[i]) for i in selection.keep if i < len(row.cells)) for row in rows
    ]
    return sum(sizes) / len(sizes)


def _telling_cells(
    files: list[File], dialect: Dialect, request: Request, column: int
) -> Iterator[list[str]]:
    """A column's cells in lines that may show whether the day or the month comes first."""
    for file in files:
        for piece in pieces(file, PIECE_BYTES, request.encoding):
            if found := times.TELLING.search(piece.data):
                data = piece.data[piece.data.rfind(b"\n", 0, found.start()) + 1 :]
                rows = split(decode(data), dialect.separator, 1, file.name, whole=False)
                yield [row.cells[column] for row in rows if column < len(row.cells)]


def from_text(name: str, files: list[File], request: Request) -> Source:
    for position, file in enumerate(files):  # noqa: B007
        start = _start(file, request)
        if dialect := sniff(decode(start.data), file.name, request):
            break
    else:
        raise InputError(f"{name} has no rows.")
    decimals = _shared_decimal(files[position:], dialect, request)
    if (settled := _with_decimal(dialect, decimals).decimal) != dialect.decimal:
        with holding_warnings():
            dialect = sniff(decode(start.data), file.name, request._replace(decimal=settled))
    assert dialect is not None
    fields = dialect.fields
    if dialect.is_cloud and {"x", "y"} <= {field.name.lower() for field in fields}:
        fields = [f if f.name.lower() in {*"xyz"} else f._replace(kind=_NO_AXIS) for f in fields]
    geometry = spelled_in(name, {field.name: field.cells for field in fields}, request)
    if geometry and geometry.is_wanted(name, fields, request):
        cells = next(field.cells for field in fields if field.name == geometry.column)
        fields, request = geometry.with_axes(name, pa.array(cells), fields, request)
    may_code = request.categories and dialect.has_header and len(fields) > 1
    if all(field.kind == "text" for field in fields) and not (request.columns or may_code):
        raise InputError(f"{name} has no numeric column to cluster on. {OPTIONS_ADVICE}")
    selection = select(name, fields, request)
    if axes := [fields[i].name for i in selection.keep if fields[i].parent is not None]:
        raise InputError(f"{name}: {axes[0]} is a part of a column. Keep the whole of it.")
    later = functools.partial(_telling_cells, files, dialect, request)
    fields = times.spelled(name, fields, selection, request, later)
    own = _moved(selection, lambda i: i if (parent := fields[i].parent) is None else parent)
    # A task needs no cells, and the first values only to tell a comment.
    bare = [f._replace(cells=(), head=None if i else f.head) for i, f in enumerate(dialect.fields)]
    readings = [fields[i] for i in selection.numeric]
    layout = _Layout(file, dialect._replace(fields=bare), own, readings, decimals, request)
    parser_for = functools.partial(_parser_for, layout)
    keep = [fields[i].name for i in selection.keep]
    reading = files[position:], request.encoding, parser_for, keep
    size = sum(each.size for each in files)
    rows = start.data.rstrip().count(b"\n") + 2 - dialect.first_line
    rows_per_byte = rows / (start.share * file.size)
    return Source(
        name,
        parts=lambda _: [Part(0, functools.partial(_read, *reading))],
        divide=functools.partial(parallel.divide, *reading)
        if size >= parallel.FEWEST_BYTES
        else None,
        n_rows=None,
        estimated_rows=round(rows_per_byte * size),
        named=dialect.has_header,
        kept=Kept(_kept_bytes(start.data, dialect, selection, file), settled),
        crs=geometry and geometry.system_of(name, fields, selection),
        choice=selection.describe(fields, is_text=True),
    )
