"""CSV and other text files, a piece at a time."""

import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.columns import Selection, find, select
from sktdpc_scale.io.files import File
from sktdpc_scale.io.source import OPTIONS_ADVICE, Batch, Part, Request, Source, quoted
from sktdpc_scale.io.text import parallel
from sktdpc_scale.io.text.dialect import Dialect, sniff
from sktdpc_scale.io.text.parser import Parser
from sktdpc_scale.io.text.splitting import split
from sktdpc_scale.io.text.stream import PIECE_BYTES, Piece, decode, pieces

_HEAD_BYTES = 1 << 20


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


def _like_first(file: File, dialect: Dialect, first: Dialect, selection: Selection) -> Selection:
    """The first file's columns in another file, which may order them differently."""
    names = [field.name for field in dialect.fields]
    if not (dialect.has_header and first.has_header) or names == [f.name for f in first.fields]:
        if len(names) != len(first.fields):
            raise InputError(
                f"{file} has {len(names)} columns, and the first file {len(first.fields)}."
            )
        return selection

    def place(position: int) -> int:
        return find(file.name, names, first.fields[position].name)

    weight, mass = (None if i is None else place(i) for i in (selection.weight, selection.mass))
    return Selection([*map(place, selection.used)], weight, [*map(place, selection.keep)], {}, mass)


def _parser_for(
    first_file: File, first: Dialect, selection: Selection, request: Request, file: File
) -> Parser | None:
    dialect: Dialect | None = first
    if file.path != first_file.path:
        dialect = sniff(decode(_start(file, request).data), file.name, request)
    if dialect is None:
        return None
    chosen, fields = _like_first(file, dialect, first, selection), list(dialect.fields)
    for mine, theirs in zip(chosen.numeric, selection.numeric, strict=True):
        like = first.fields[theirs]
        fields[mine] = fields[mine]._replace(width=like.width, time=like.time)
    return Parser(file, dialect._replace(fields=fields), chosen, request.missing == "skip")


def _read(
    files: list[File], encoding: str | None, parser_for: parallel.ParserFor, keep: list[str]
) -> Iterator[Batch]:
    for file in files:
        if parser := parser_for(file):
            following = _ahead(pieces(file, PIECE_BYTES, encoding))
            for piece, after in itertools.pairwise(itertools.chain(following, [None])):
                assert piece is not None
                yield parser.batch(piece, after is None, keep)


def _kept_bytes(data: bytes, dialect: Dialect, selection: Selection, file: File) -> float:
    if not selection.keep:
        return 0
    rows = itertools.islice(split(decode(data), dialect.separator, 1, file.name, whole=False), 200)
    sizes = [
        sum(8 + len(row.cells[i]) for i in selection.keep if i < len(row.cells)) for row in rows
    ]
    return sum(sizes) / len(sizes)


def _telling_cells(
    files: list[File], dialect: Dialect, column: int, request: Request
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
    if all(field.kind == "text" for field in dialect.fields) and request.columns is None:
        raise InputError(f"{name} has no numeric column to cluster on. {OPTIONS_ADVICE}")
    selection = select(name, dialect.fields, request)
    fields = [field._replace(cells=()) for field in dialect.fields]
    for i in selection.used:
        place = f"{name}, column {quoted(fields[i].name)}"
        later = _telling_cells(files, dialect, i, request)
        if spelling := times.spelling_of(dialect.fields[i].cells, place, request.day_first, later):
            fields[i] = fields[i].as_time(spelling, pa.string())
    dialect = dialect._replace(fields=fields)
    parser_for = functools.partial(_parser_for, file, dialect, selection, request)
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
        kept_is_text=True,
        decimal=dialect.decimal,
        kept_bytes=_kept_bytes(start.data, dialect, selection, file),
        **selection.describe(dialect.fields),
    )
