"""Rows of a text file. Line by line is the definition; Arrow takes the pieces that are plain."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import categories, times
from sktdpc_scale.io.columns import CATEGORY, Field, Selection, not_empty
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.arrow_columns import copy_floats, has_numbers
from sktdpc_scale.io.formats.point_geometry import coordinates
from sktdpc_scale.io.kept import nulled
from sktdpc_scale.io.source import OPTIONS_ADVICE, SKIP_ADVICE, Batch, Request, UnevenError, quoted
from sktdpc_scale.io.text import endings
from sktdpc_scale.io.text.dialect import Dialect, is_comment
from sktdpc_scale.io.text.splitting import (
    BLANKS,
    TABS,
    Row,
    is_number,
    is_word,
    number,
    split,
    vector,
)
from sktdpc_scale.io.text.stream import MAX_LINE_BYTES, Piece, decode
from sktdpc_scale.store.activity import warn

_COMMENT = re.compile(rb'(?:\A|[\r\n])[ \t"]*(?:[#%]|//|```)[^\r\n]*')
_UNDECODED = re.compile("[\udc80-\udcff]")
# What UTF-8 for the commoner alphabets and signs looks like when it is read as Windows-1252.
_MISREAD = "[ÂÃÄÅÎÏÐÑ×ØÙ][\u00a0-¿ŒœŠšŸŽžƒˆ˜–-™]|[à-ï][\u00a0-¿ŒœŠšŸŽžƒˆ˜–-™]{2}"  # noqa: RUF001
_EMPTY_ROW = (
    "has separators and no values. Such lines are not counted as rows; with --missing=skip they "
    "are, and get the label -1."
)
_SPACES = "".join(each for each in map(chr, range(0x3001)) if each.isspace() and each not in "\r\n")
_NULLS = sorted({form(blank) for blank in BLANKS for form in (str, str.upper, str.title)})


class Parser:
    """Reads one file, from any line on.

    `selection` has positions in that file, and `readings` a field for each of its `numeric` ones.
    """

    def __init__(
        self,
        file: File,
        dialect: Dialect,
        selection: Selection,
        readings: list[Field],
        request: Request,
    ) -> None:
        self.file, self.dialect, self.selection, self.readings = file, dialect, selection, readings
        self.skip, self.comment = request.missing == "skip", request.comment
        self._kinds = [field.kind for field in dialect.fields]
        self._numeric = list(zip(selection.numeric, readings, strict=True))
        ends = np.cumsum([field.width or 1 for field in readings])
        # The columns that hold one plain number: their places in a row, and among its values.
        self._plain = {
            i: int(end) - 1
            for (i, field), end in zip(self._numeric, ends, strict=True)
            if not (field.width or _is_spelled(field))
        }
        self._ends, self._sums, self._largest = ends, np.zeros(ends[-1]), np.zeros(ends[-1])
        self._rows, self._has_seen_start = 0, False
        self._words: dict[str, categories.Words] = {
            field.name: {} for field in readings if field.kind == CATEGORY
        }
        self._empty_line: int | None = None  # The first row of separators alone.

    def batch(self, piece: Piece, is_last: bool, keep: list[str]) -> Batch:
        data, line, start = piece.data, piece.line, 0
        self._has_seen_start |= line <= self.dialect.first_line
        while line < self.dialect.first_line and start < len(data):
            start, line = data.find(b"\n", start) + 1 or len(data), line + 1
        data = self._without_notes(data[start:], line) if is_last else data[start:]
        total = endings.start_of_total(data) if is_last else None
        values, kept = self._parsed(data[:total], line)
        if total is not None and not self._is_total(data[total:]):
            values, kept = self._parsed(data, line)
        for column in kept if piece.guessed_at else ():
            if len(misread := column.filter(pc.match_substring_regex(column, _MISREAD))):
                raise InputError(
                    f"{self.file}, line {piece.guessed_at:,} is not UTF-8, but other text is: it "
                    f'would be kept as "{misread[0].as_py():.60}". Mend that line, or pass '
                    "--encoding."
                )
        table = pa.Table.from_arrays(kept, keep) if keep else None
        return Batch(values, table, self.file.name, tuple(self._words.values()))

    def _parsed(self, data: bytes, line: int) -> tuple[Any, list[Any]]:
        """The values, and the kept columns."""
        values, texts = self._quickly(data) or self._by_line(data, line)
        if b'"' in data and len(values) < data.count(b"\n"):
            self._check_quotes(data, line)
        count = len(self.selection.keep)
        for i, column in zip(self.selection.watched, texts[count:], strict=True):
            if has_numbers(nulled(column, pc.equal(column, ""))):
                rows = self._split(data, line)
                at = next(row.line for row in rows if any(map(is_number, row.cells[i : i + 1])))
                raise not_empty(f"{self.file}, line {at:,}", self.dialect.fields[i].name)
        if self._has_seen_start and self._kinds[0] == "text" and len(values):
            finite = np.where(np.isfinite(values), values, 0) if self.skip else values
            with np.errstate(over="ignore", invalid="ignore"):
                self._sums += np.nansum(finite, axis=0)
            self._largest = np.fmax(self._largest, np.fmax.reduce(abs(finite)))
            self._rows += len(values)
        return values, texts[:count]

    def _split(self, data: bytes, line: int, whole: bool = True) -> Iterator[Row]:
        return split(decode(data), self.dialect.separator, line, self.file.name, whole)

    def _could_be_row(self, line: bytes) -> bool:
        """Whether it has a row's width, with some number and no word where numbers belong."""
        cells = next(self._split(line, 1, whole=False), Row(0, [])).cells
        if len(cells) < len(self._kinds) or any(cells[len(self._kinds) :]):
            return False
        numeric = [cells[i] for i in self._plain]
        return not numeric or (any(map(is_number, numeric)) and not any(map(is_word, numeric)))

    def _check_quotes(self, data: bytes, line: int) -> None:
        """A stray quote makes one cell of all the rows up to the next."""
        mark = re.escape(self.dialect.separator[0].encode())
        for cell in re.finditer(rb'(?m)(?:^|%b) *"(?:[^"]++|"")*+"' % mark, data):
            if b"\n" not in cell[0] or len(self._kinds) == 1:
                continue
            start, stop = data.rfind(b"\n", 0, cell.start()) + 1, data.find(b"\n", cell.end())
            lines = data[start : stop if stop > 0 else None].replace(b'"', b"").split(b"\n")
            rows = sum(map(self._could_be_row, lines[:100]))
            if rows > max(1, len(lines[:100]) / 2) and not _COMMENT.match(lines[0]):
                line += data.count(b"\n", 0, start)
                raise InputError(
                    f"{self.file}, line {line:,} opens a quote that takes in the rows up to line "
                    f"{line + len(lines) - 1:,}. Remove the quote, or close it."
                )

    def _without_notes(self, data: bytes, line: int) -> bytes:
        def is_note(text: bytes) -> bool:
            cells = next(self._split(text, 1, whole=False)).cells
            others = any(is_number(cells[i]) for i in self._plain if 0 < i < len(cells))
            is_row = self._could_be_row(text) or (others and len(cells) == len(self._kinds) > 2)
            return not is_row and any(map(is_word, cells))

        start = endings.start_of_notes(data, is_note)
        if notes := [row for row in self._split(data[start:], 0, False) if any(row.cells)]:
            line += data.count(b"\n", 0, start) + notes[0].line
            if not all(row.looks_like_comment for row in notes):
                warn(f"{self.file}: the lines from {line:,} on are notes, and no rows.")
        return data[:start]

    def _is_total(self, data: bytes) -> bool:
        """A place may be called Total. The rows before this line must have been parsed."""
        if not self._has_seen_start:
            raise UnevenError
        cells = next(self._split(data, 1, whole=False)).cells + [""] * len(self._kinds)
        at = list(self._plain.values())
        numbers = [cells[i] for i in self._plain], self.dialect.decimal
        if self._kinds[0] == "text" and not (
            endings.holds_sums(*numbers, self._sums[at], self._largest[at], self._rows)
            and not any(cells[i] for i, field in self._numeric if field.axis is not None)
        ):
            return False
        warn(f"The last line of {self.file} holds totals, and is left out.")
        return True

    def _from_text(self, field: Field, cells: Any) -> Any:
        if field.kind == CATEGORY:
            codes, self._words[field.name] = categories.encoded(cells)
            return codes
        if field.axis is None:
            return times.of_text(cells, field.time)
        return np.asarray(coordinates(cells, self.file.name, None)[field.axis]) * field.factor

    def _quickly(self, data: bytes) -> tuple[Any, list[Any]] | None:
        """None unless the piece is plain enough for the result to equal `_by_line`'s."""
        numeric, texts = self.selection.numeric, [*self.selection.keep, *self.selection.watched]
        if not self._is_plain(data) or any(field.width for field in self.readings):
            return None
        if self.dialect.separator in (" ", TABS):
            data = _single(data, self.dialect.separator[0].encode())
        try:
            spelled = [i for i, field in self._numeric if _is_spelled(field)]
            table = self._parse(data, numeric, pa.float64(), spelled)
            cells = self._trimmed(data, texts) if texts else []
        except pa.ArrowInvalid:
            return None
        values = np.empty((len(table), len(numeric)))
        for at, (i, field) in enumerate(self._numeric):
            if _is_spelled(field):
                values[:, at] = self._from_text(field, table[str(i)])
            else:
                copy_floats(table[str(i)], values[:, at])
        if not self.skip and not np.isfinite(values).all():
            return None
        if self._words and (values == categories.BLANK).all(axis=1).any():  # It may be no row.
            return None
        return None if cells and len(cells[0]) != len(values) else (values, cells)

    def _trimmed(self, data: bytes, positions: list[int]) -> list[Any]:
        """Columns of text, without the spaces that stand outside quotes."""
        table = self._parse(data, positions, pa.large_string())
        trimmed = [pc.utf8_trim_whitespace(table[str(i)]) for i in positions]
        if b'"' not in data or trimmed == [table[str(i)] for i in positions]:
            return trimmed
        mark = re.escape(self.dialect.separator[0])
        spaces = _SPACES.replace(self.dialect.separator[0], "")
        cell = rf'("(?:[^"]|"")*")|[{spaces}]*([^{mark}\r\n]*?)[{spaces}]*([{mark}\r\n]|\z)'
        text = pa.array([data], pa.large_binary()).cast(pa.large_string())
        data = pc.replace_substring_regex(text, cell, r"\1\2\3")[0].as_buffer().to_pybytes()
        table = self._parse(data, positions, pa.large_string())
        return [table[str(i)] for i in positions]

    def _is_plain(self, data: bytes) -> bool:
        separator = self.dialect.separator
        # Python finds one byte many times as fast as two.
        if any(mark[:1] in data and mark in data for mark in (b"#", b"%", b"//", b"`")):
            # Under a first column of text, Arrow refuses the comments, which hold no numbers.
            could_be_rows = self._kinds[0] == "text" and not (self.skip or self.comment)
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
        fields, keep = self.dialect.fields, [*self.selection.keep, *self.selection.watched]
        values: list[float] = []
        kept: list[list[str]] = [[] for _ in keep]
        spelled: list[list[tuple[int, str, bool]]] = [[] for _ in self.readings]
        for row in self._split(data, line):
            if self._is_no_row(row):
                continue
            if self._empty_line:
                warn(f"{self.file}, line {self._empty_line:,} {_EMPTY_ROW}")
                self._empty_line = 0
            cells = row.cells
            if len(cells) != len(fields):
                cells = self._fitted(row)
            weight = self.selection.weight
            counts = weight is None or number(cells[weight], self.dialect.decimal) != 0
            for (i, field), found in zip(self._numeric, spelled, strict=True):
                if field.width:
                    values += self._vector(row.line, i, cells[i], field.width, counts)
                    continue
                if i not in self._plain:
                    found.append((row.line, cells[i].encode(errors="replace").decode(), counts))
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
                column.append(row.verbatim[i] if len(row.verbatim) == len(cells) else cells[i])
        arrays = [pa.array(column, pa.large_string()) for column in kept]
        table = np.array(values, np.float64).reshape(-1, self._ends[-1])
        for (i, field), found, end in zip(self._numeric, spelled, self._ends, strict=True):
            if found:
                table[:, end - 1] = self._spelled(i, field, found)
        return table, arrays

    def _spelled(self, column: int, field: Field, found: list[tuple[int, str, bool]]) -> Any:
        """`found` has each cell's line, its text, and whether its row counts."""
        values = self._from_text(field, pa.array([cell for _, cell, _ in found], pa.large_string()))
        kind = "time" if field.axis is None else "point"
        for line, cell, counts in (found[i] for i in np.flatnonzero(np.isnan(values))):
            if counts and not self.skip:
                what = (
                    f'"{cell:.60}" is no {kind} like the others' if cell else "the value is blank"
                )
                raise InputError(f"{self._place(line, column)}: {what}.\n{SKIP_ADVICE}")
        return values

    def _vector(self, line: int, column: int, cell: str, width: int, counts: bool) -> list[float]:
        items = vector(cell)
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
        if not any(row.cells) and not self.skip:
            # pandas writes a row of NaN as separators alone, and spreadsheets pad with the same.
            self._empty_line = row.line if self._empty_line is None else self._empty_line
            return True
        if not row.looks_like_comment:
            return False
        used = [
            row.cells[i] for i in self.selection.used if i < len(row.cells) and i in self._plain
        ]
        has_data, firsts = not used or any(map(is_number, used)), self.dialect.fields[0].head
        return is_comment(row, self._kinds, firsts, self.comment, self.file.name, has_data)

    def _fitted(self, row: Row) -> list[str]:
        """A row without the empty cells at its end that some writers leave out or add."""
        width, cells = len(self.dialect.fields), row.cells
        if self.dialect.separator == "\t" and any(cells[width:]) and sum(map(bool, cells)) == width:
            return list(filter(None, cells))  # A doubled tab.
        # In white space a gap cannot be seen, so the cells after it would shift.
        shifted = self.dialect.separator in (" ", TABS) and len(cells) < width
        needed = (i for i, field in self._numeric if field.kind != CATEGORY)
        lacking = shifted or len(cells) <= max(needed, default=0)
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


def _is_spelled(field: Field) -> bool:
    return bool(field.time) or field.axis is not None or field.kind == CATEGORY


def _single(data: bytes, mark: bytes) -> bytes:
    """With one mark for each run of them, and none at the ends of lines."""
    data = (data.replace(b"\t", b" ") if mark == b" " else data).replace(b"\r", b"\n")
    while 2 * mark in data:
        data = data.replace(4 * mark, mark).replace(2 * mark, mark)
    return data.replace(b"\n" + mark, b"\n").replace(mark + b"\n", b"\n").strip(mark)
