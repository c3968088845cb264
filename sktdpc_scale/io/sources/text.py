"""CSV and other text files. Arrow parses each piece; one that it balks at is read line by line."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import SKIP_ADVICE, Batch, Part, Request, Source, quoted
from sktdpc_scale.io.sources.cells import BLANKS, Row, is_number, number, split
from sktdpc_scale.io.sources.dialect import Dialect, sniff
from sktdpc_scale.io.sources.files import File
from sktdpc_scale.io.sources.selection import Selection, find, select
from sktdpc_scale.io.sources.tables import copy_floats
from sktdpc_scale.io.sources.text_stream import MAX_LINE_BYTES, Piece, decode, pieces
from sktdpc_scale.store.activity import warn

_PIECE_BYTES = 6 << 20
_HEAD_BYTES = 1 << 20
_TOTAL = re.compile(rb'(?i)"?(grand )?(total|sum)s?:?"? *[,;\t|]')
_EMPTY_ROW = (
    "has separators and no values. Such lines are not counted as rows; with --missing skip they "
    "are, and get the label -1."
)
_LONG_QUOTE = "opens a quote that takes in the lines after it. If they are rows, remove the quote."
_NULLS = sorted({form(blank) for blank in BLANKS for form in (str, str.upper, str.title)})


class _Parser:
    def __init__(self, file: File, dialect: Dialect, selection: Selection, skip: bool) -> None:
        self.file, self.dialect, self.selection, self.skip = file, dialect, selection, skip
        self._empty_line: int | None = None  # The first row of separators alone.
        self._warned: set[str] = set()

    def batches(self, keep: list[str]) -> Iterator[Batch]:
        following = itertools.chain(_ahead(pieces(self.file, _PIECE_BYTES)), [None])
        for piece, after in itertools.pairwise(following):
            assert piece is not None
            data, line, start = piece.data, piece.line, 0
            while line < self.dialect.first_line and start < len(data):
                start, line = data.find(b"\n", start) + 1 or len(data), line + 1
            data = data[start:] if after else self._without_totals(data[start:])
            values, kept = self._quickly(data) or self._by_line(data, line)
            if b'"' in data and len(values) < data.count(b"\n"):
                self._check_quotes(data, line)
            yield Batch(values, pa.Table.from_arrays(kept, keep) if keep else None)

    def _warn(self, line: int, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warn(f"{self.file}, line {line:,} {text}")

    def _check_quotes(self, data: bytes, line: int) -> None:
        """A stray quote makes one cell of all the rows up to the next."""
        separator = self.dialect.separator.encode()
        for cell in re.finditer(rb'"[^"]*"', data):
            if b"\n" in cell[0] and cell[0].count(separator) >= len(self.dialect.fields) - 1 > 0:
                self._warn(line + data.count(b"\n", 0, cell.start()), _LONG_QUOTE)
                return

    def _without_totals(self, data: bytes) -> bytes:
        last = data.rfind(b"\n", 0, len(data.rstrip(b"\r\n\t ,;"))) + 1
        total = _TOTAL.match(data, last)
        if not total or b"\n" + total[0] in data[: last - 1]:  # Then it is a name like any other.
            return data
        warn(f"The last line of {self.file} holds totals, and is left out.")
        return data[:last]

    def _quickly(self, data: bytes) -> tuple[Any, list[Any]] | None:
        """None unless the piece is plain enough for the result to equal `_by_line`'s."""
        numeric, keep, fields = self.selection.numeric, self.selection.keep, self.dialect.fields
        if b"#" in data and fields[0].kind != "text" and re.search(rb"(?m)^ *#", data):
            return None
        if self.dialect.separator == " ":
            if b'"' in data and b"  " in data and keep:
                return None
            data = _single_spaces(data)
        try:
            table = self._parse(data, numeric, pa.float64())
            kept = self._parse(data, keep, pa.large_string()).columns if keep else []
        except pa.ArrowInvalid:
            return None
        values = np.empty((len(table), len(numeric)))
        for i, position in enumerate(numeric):
            copy_floats(table[str(position)], values[:, i])
        if not self.skip and not np.isfinite(values).all():
            return None
        return values, [pc.utf8_trim_whitespace(column) for column in kept]

    def _parse(self, data: bytes, positions: list[int], kind: Any) -> Any:
        names = [str(i) for i in range(len(self.dialect.fields))]
        wanted = [names[i] for i in dict.fromkeys(positions)]
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=MAX_LINE_BYTES + 2),
            arrow_csv.ParseOptions(
                delimiter=self.dialect.separator, newlines_in_values=b'"' in data
            ),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, kind),
                decimal_point=self.dialect.decimal,
                null_values=_NULLS,
            ),
        )

    def _by_line(self, data: bytes, line: int) -> tuple[Any, list[Any]]:
        fields, numeric, keep = self.dialect.fields, self.selection.numeric, self.selection.keep
        values: list[float] = []
        kept: list[list[str]] = [[] for _ in keep]
        for row in split(decode(data), self.dialect.separator, line, self.file.name):
            if self._is_no_row(row):
                continue
            if self._empty_line:
                self._warn(self._empty_line, _EMPTY_ROW)
            cells = row.cells
            if len(cells) != len(fields):
                cells = self._fitted(row)
            weight = self.selection.weight
            counts = weight is None or number(cells[weight], self.dialect.decimal) != 0
            for i in numeric:
                value = number(cells[i], self.dialect.decimal)
                if counts and (value is None or not math.isfinite(value)):
                    self._check_skippable(row.line, i, cells[i])
                values.append(math.nan if value is None else value)
            for column, i in zip(kept, keep, strict=True):
                column.append(cells[i])
        arrays = [pa.array(column, pa.large_string()) for column in kept]
        return np.array(values, np.float64).reshape(-1, len(numeric)), arrays

    def _is_no_row(self, row: Row) -> bool:
        fields = self.dialect.fields
        if not any(row.cells) and not self.skip:
            # pandas writes a row of NaN as separators alone, and spreadsheets pad with the same.
            self._empty_line = self._empty_line or row.line
            return True
        if not row.looks_like_comment:
            return False
        if len(row.cells) != len(fields) or not any(
            is_number(row.cells[i]) for i in self.selection.used
        ):
            return True
        if fields[0].kind != "text":
            self._warn(row.line, "looks like a row, but is taken as a comment.")
        return fields[0].kind != "text"

    def _fitted(self, row: Row) -> list[str]:
        """A row without the empty cells at its end that some writers leave out or add."""
        width, cells = len(self.dialect.fields), row.cells
        # In white space a gap cannot be seen, so the cells after it would shift.
        shifted = self.dialect.separator == " " and len(cells) < width
        lacking = shifted or len(cells) <= max(self.selection.numeric)
        if any(cells[width:]) or (lacking and not self.skip):
            raise InputError(
                f"{self.file}, line {row.line:,} has {len(cells)} fields, where other lines have "
                f"{width}. Fix or delete the line."
            )
        return [""] * width if shifted else (cells + [""] * width)[:width]

    def _check_skippable(self, line: int, column: int, cell: str) -> None:
        place = f"{self.file}, line {line:,}, column {quoted(self.dialect.fields[column].name)}"
        other = "," if self.dialect.decimal == "." else "."
        if other in cell and number(cell, other) is not None:
            raise InputError(
                f'{place}: "{cell}" marks its decimals with "{other}", and other values with '
                f'"{self.dialect.decimal}". Save the file with one of them.'
            )
        if not self.skip:
            what = f'"{cell:.60}" is not a finite number' if cell else "the value is blank"
            raise InputError(f"{place}: {what}.\n{SKIP_ADVICE}")


def _ahead(items: Iterator[Piece]) -> Iterator[Piece]:
    """Read and unpack the next piece while this one is parsed."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while piece := coming.result():
            coming = pool.submit(next, items, None)
            yield piece


def _single_spaces(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ").replace(b"\r", b"")
    while b"  " in data:
        data = data.replace(b"    ", b" ").replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _start(file: File) -> Piece:
    """Enough of a file to show its dialect."""
    data, share = b"", 1.0
    for piece in pieces(file, _HEAD_BYTES):
        data, share = data + piece.data, piece.share
        if data.count(b"\n") > 50 or len(data) > 8 * _HEAD_BYTES:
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

    weight = None if selection.weight is None else place(selection.weight)
    return Selection([*map(place, selection.used)], weight, [*map(place, selection.keep)], {})


def _read(files: list[File], first: Dialect, selection: Selection, skip: bool) -> Iterator[Batch]:
    keep = [first.fields[i].name for i in selection.keep]
    for position, file in enumerate(files):
        dialect = sniff(decode(_start(file).data), file.name) if position else first
        if dialect is not None:
            parser = _Parser(file, dialect, _like_first(file, dialect, first, selection), skip)
            yield from parser.batches(keep)


def _kept_bytes(data: bytes, dialect: Dialect, selection: Selection, file: File) -> float:
    if not selection.keep:
        return 0
    rows = itertools.islice(split(decode(data), dialect.separator, 1, file.name), 200)
    sizes = [
        sum(8 + len(row.cells[i]) for i in selection.keep if i < len(row.cells)) for row in rows
    ]
    return sum(sizes) / len(sizes)


def from_text(name: str, files: list[File], request: Request) -> Source:
    for position, file in enumerate(files):  # noqa: B007
        start = _start(file)
        if dialect := sniff(decode(start.data), file.name):
            break
    else:
        raise InputError(f"{name} has no rows.")
    selection = select(name, dialect.fields, request)
    read = functools.partial(_read, files[position:], dialect, selection, request.missing == "skip")
    rows = start.data.rstrip().count(b"\n") + 2 - dialect.first_line
    rows_per_byte = rows / (start.share * file.size)
    return Source(
        name,
        parts=lambda _: [Part(0, read)],
        n_rows=None,
        estimated_rows=round(rows_per_byte * sum(file.size for file in files)),
        named=dialect.has_header,
        kept_is_text=True,
        kept_bytes=_kept_bytes(start.data, dialect, selection, file),
        **selection.describe(dialect.fields),
    )
