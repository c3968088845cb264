"""Rows of a text file. Line by line is the definition; Arrow takes the pieces that are plain."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.columns import Selection
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.arrow_tables import copy_floats
from sktdpc_scale.io.source import OPTIONS_ADVICE, SKIP_ADVICE, Batch, quoted
from sktdpc_scale.io.text.dialect import Dialect
from sktdpc_scale.io.text.splitting import BLANKS, TABS, Row, is_number, number, split, vector
from sktdpc_scale.io.text.stream import MAX_LINE_BYTES, Piece, decode
from sktdpc_scale.store.activity import warn

_COMMENT = re.compile(rb'(?:\A|[\r\n])[ \t"]*(?:[#%]|//|```)[^\r\n]*')
_UNDECODED = re.compile("[\udc80-\udcff]")
# What UTF-8 for the commoner alphabets and signs looks like when it is read as Windows-1252.
_MISREAD = "[ÂÃÄÅÎÏÐÑ×ØÙ][\u00a0-¿ŒœŠšŸŽžƒˆ˜–-™]|[à-ï][\u00a0-¿ŒœŠšŸŽžƒˆ˜–-™]{2}"  # noqa: RUF001
_TOTAL = re.compile(rb'(?i)"?(grand )?(total|sum)s?:?"? *[,;\t|]')
_EMPTY_ROW = (
    "has separators and no values. Such lines are not counted as rows; with --missing skip they "
    "are, and get the label -1."
)
_LONG_QUOTE = "opens a quote that takes in the lines after it. If they are rows, remove the quote."
_NULLS = sorted({form(blank) for blank in BLANKS for form in (str, str.upper, str.title)})


class Parser:
    def __init__(self, file: File, dialect: Dialect, selection: Selection, skip: bool) -> None:
        self.file, self.dialect, self.selection, self.skip = file, dialect, selection, skip
        self._empty_line: int | None = None  # The first row of separators alone.
        self._warned: set[str] = set()

    def batch(self, piece: Piece, is_last: bool, keep: list[str]) -> Batch:
        data, line, start = piece.data, piece.line, 0
        while line < self.dialect.first_line and start < len(data):
            start, line = data.find(b"\n", start) + 1 or len(data), line + 1
        data = self._without_totals(data[start:]) if is_last else data[start:]
        values, kept = self._quickly(data) or self._by_line(data, line)
        if b'"' in data and len(values) < data.count(b"\n"):
            self._check_quotes(data, line)
        for column in kept if piece.guessed_at else ():
            if len(misread := column.filter(pc.match_substring_regex(column, _MISREAD))):
                raise InputError(
                    f"{self.file}, line {piece.guessed_at:,} is not UTF-8, but other text is: it "
                    f'would be kept as "{misread[0].as_py():.60}". Mend that line, or pass '
                    "--encoding."
                )
        return Batch(values, pa.Table.from_arrays(kept, keep) if keep else None)

    def _warn(self, line: int, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warn(f"{self.file}, line {line:,} {text}")

    def _check_quotes(self, data: bytes, line: int) -> None:
        """A stray quote makes one cell of all the rows up to the next."""
        separator = self.dialect.separator[0].encode()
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
        if not self._is_plain(data) or any(fields[i].width for i in numeric):
            return None
        if self.dialect.separator in (" ", TABS):
            data = _single(data, self.dialect.separator[0].encode())
        try:
            table = self._parse(data, numeric, pa.float64(), [i for i in numeric if fields[i].time])
            kept = self._parse(data, keep, pa.large_string()).columns if keep else []
        except pa.ArrowInvalid:
            return None
        values = np.empty((len(table), len(numeric)))
        for i, position in enumerate(numeric):
            if spelling := fields[position].time:
                values[:, i] = times.of_text(table[str(position)], spelling)
            else:
                copy_floats(table[str(position)], values[:, i])
        if not self.skip and not np.isfinite(values).all():
            return None
        return values, [pc.utf8_trim_whitespace(column) for column in kept]

    def _is_plain(self, data: bytes) -> bool:
        separator = self.dialect.separator
        # Python finds one byte many times as fast as two.
        if any(mark[:1] in data and mark in data for mark in (b"#", b"%", b"//", b"`")):
            # Under a first column of text, Arrow refuses the comments, which hold no numbers.
            could_be_rows = self.dialect.fields[0].kind == "text" and not self.skip
            if any(not could_be_rows or b'"' in each for each in _COMMENT.findall(data)):
                return False
        if b'"' not in data:
            return True
        if separator in (" ", TABS) and any(
            run in data for run in (b"  ", b"\t", b" \n", b"\n ", b"\r")
        ):
            return False
        # Each quote must open or close a cell, with no space before it. RE2 checks that quickly.
        mark = re.escape(separator[0])
        cell = (
            rf'(?:"(?:[^"]|"")*"|(?: *[^ "{mark}\r\n][^{mark}\r\n]*| *))'
            if separator != " "
            else r'(?:"(?:[^"]|"")*"|[^ "\r\n][^ \r\n]*|)'
        )
        pattern = rf"\A{cell}(?:[{mark}\r\n]{cell})*\z"
        return bool(
            pc.match_substring_regex(pa.array([data], pa.large_binary()), pattern)[0].as_py()
        )

    def _parse(self, data: bytes, positions: list[int], kind: Any, text: Sequence[int] = ()) -> Any:
        names = [str(i) for i in range(len(self.dialect.fields))]
        wanted = [names[i] for i in dict.fromkeys(positions)]
        # Arrow's threads may free the buffer late. If it were Python's, that could abort an exit.
        copy = pa.BufferOutputStream()
        copy.write(data)
        return arrow_csv.read_csv(
            pa.BufferReader(copy.getvalue()),
            arrow_csv.ReadOptions(column_names=names, block_size=MAX_LINE_BYTES + 2),
            arrow_csv.ParseOptions(
                delimiter=self.dialect.separator[0], newlines_in_values=b'"' in data
            ),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, kind)
                | {names[i]: pa.large_string() for i in text},
                decimal_point=self.dialect.decimal,
                null_values=_NULLS,
            ),
        )

    def _by_line(self, data: bytes, line: int) -> tuple[Any, list[Any]]:
        fields, numeric, keep = self.dialect.fields, self.selection.numeric, self.selection.keep
        values: list[float] = []
        kept: list[list[str]] = [[] for _ in keep]
        spelled: dict[int, list[tuple[int, str, bool]]] = {i: [] for i in numeric if fields[i].time}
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
                if fields[i].width:
                    values += self._vector(row.line, i, cells[i], counts)
                    continue
                if i in spelled:
                    spelled[i].append(
                        (row.line, cells[i].encode(errors="replace").decode(), counts)
                    )
                    values.append(math.nan)
                    continue
                value = number(cells[i], self.dialect.decimal)
                if counts and (value is None or not math.isfinite(value)):
                    self._check_skippable(row.line, i, cells[i])
                values.append(math.nan if value is None else value)
            for column, i in zip(kept, keep, strict=True):
                if not cells[i].isascii() and _UNDECODED.search(cells[i]):
                    raise InputError(
                        f"{self._place(row.line, i)}: a byte is not in the encoding of the rest "
                        "of the file. Mend it, or pass --encoding."
                    )
                column.append(cells[i])
        arrays = [pa.array(column, pa.large_string()) for column in kept]
        ends = np.cumsum([fields[i].width or 1 for i in numeric])
        table = np.array(values, np.float64).reshape(-1, ends[-1])
        for i, found in spelled.items():
            table[:, ends[numeric.index(i)] - 1] = self._seconds(i, found)
        return table, arrays

    def _seconds(self, column: int, found: list[tuple[int, str, bool]]) -> Any:
        """`found` has each cell's line, its text, and whether its row counts."""
        cells = pa.array([cell for _, cell, _ in found], pa.large_string())
        seconds = times.of_text(cells, self.dialect.fields[column].time)
        for line, cell, counts in (found[i] for i in np.flatnonzero(np.isnan(seconds))):
            if counts and not self.skip:
                what = f'"{cell:.60}" is no time like the others' if cell else "the value is blank"
                raise InputError(f"{self._place(line, column)}: {what}.\n{SKIP_ADVICE}")
        return seconds

    def _vector(self, line: int, column: int, cell: str, counts: bool) -> list[float]:
        items, width = vector(cell), self.dialect.fields[column].width or 0
        if items and "..." in items:
            raise InputError(
                f"{self._place(line, column)}: the list was shortened with ... when it was "
                "saved. Save it as Parquet."
            )
        if items and len(items) != width:
            raise InputError(
                f"{self._place(line, column)}: the list has {len(items)} values, where others "
                f"have {width}."
            )
        values = [
            math.nan if (value := number(item, ".")) is None else value
            for item in items or [""] * width
        ]
        if counts and not self.skip and not all(map(math.isfinite, values)):
            self._check_skippable(line, column, cell)
        return values

    def _place(self, line: int, column: int) -> str:
        return f"{self.file}, line {line:,}, column {quoted(self.dialect.fields[column].name)}"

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
        if self.dialect.separator == "\t" and any(cells[width:]) and sum(map(bool, cells)) == width:
            return list(filter(None, cells))  # A doubled tab.
        # In white space a gap cannot be seen, so the cells after it would shift.
        shifted = self.dialect.separator in (" ", TABS) and len(cells) < width
        lacking = shifted or len(cells) <= max(self.selection.numeric)
        if any(cells[width:]) or (lacking and not self.skip):
            raise InputError(
                f"{self.file}, line {row.line:,} has {len(cells)} fields, where other lines have "
                f"{width}. Fix or delete the line. {OPTIONS_ADVICE}"
            )
        return [""] * width if shifted else (cells + [""] * width)[:width]

    def _check_skippable(self, line: int, column: int, cell: str) -> None:
        place, cell = self._place(line, column), cell.encode(errors="replace").decode()
        other = "," if self.dialect.decimal == "." else "."
        if other in cell and number(cell, other) is not None:
            raise InputError(
                f'{place}: "{cell}" marks its decimals with "{other}", and other values with '
                f'"{self.dialect.decimal}". Save the file with one of them, or pass --decimal.'
            )
        if not self.skip:
            what = f'"{cell:.60}" is not a finite number' if cell else "the value is blank"
            raise InputError(f"{place}: {what}.\n{SKIP_ADVICE}")


def _single(data: bytes, mark: bytes) -> bytes:
    """With one mark for each run of them, and none at the ends of lines."""
    data = (data.replace(b"\t", b" ") if mark == b" " else data).replace(b"\r", b"\n")
    while 2 * mark in data:
        data = data.replace(4 * mark, mark).replace(2 * mark, mark)
    return data.replace(b"\n" + mark, b"\n").replace(mark + b"\n", b"\n").strip(mark)
