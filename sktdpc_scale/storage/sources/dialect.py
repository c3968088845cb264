"""Working out how a text file is written, from its first lines."""

import collections
import csv
import io
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.storage.sources.base import quoted
from sktdpc_scale.storage.sources.selection import Field
from sktdpc_scale.storage.sources.text_stream import MAX_LINE_BYTES

BLANKS = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "?", "-", "\\n", "<na>", "."}
_SEPARATORS = "\t;|, "  # A space stands for any run of white space. Earlier ones win ties.
_MOST_ROWS, _MOST_CELLS = 1000, 100_000
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?"),  # noqa: RUF001
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’ \xa0\u202f]\d{3})+(,\d*)?"),  # noqa: RUF001
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%", "//"))


class Dialect(NamedTuple):
    separator: str
    decimal: str
    first_line: int  # Of the data.
    fields: list[Field]
    has_header: bool


def split(text: str, separator: str, line: int, name: str) -> Iterator[Row]:
    """The rows of some text, without its empty lines. `line` is the number of its first."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    lines: Iterator[str] = io.StringIO(text, newline="\n")
    if separator == " ":
        lines = (each.replace("\t", " ").strip() + "\n" for each in lines)
    # A quote in a comment must not swallow the lines after it.
    lines = (
        each.replace('"', "") if each[0] == "#" and each.count('"') % 2 else each for each in lines
    )
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    at = line
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and (cells[0].strip() or not cells[0])):
                yield Row(at, [cell.strip() for cell in cells])
            at = line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {at:,}: {error}.") from None


def number(cell: str, decimal: str) -> float | None:
    """A cell's value, or None if it is not a number."""
    cell = cell.replace("\u2212", "-")
    if ("," in cell or decimal == "," or not cell.isascii() or " " in cell or "'" in cell) and (
        _GROUPED[decimal].fullmatch(cell)
    ):
        cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
    if decimal == "," and "." in cell or "_" in cell:
        return None
    try:
        value = float(cell.replace(",", ".") if decimal == "," else cell)
    except ValueError:
        return None
    return None if math.isnan(value) else value


def _is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def _head(text: str, separator: str, name: str, most: int) -> list[Row]:
    rows, cells = [], 0
    for row in split(text, separator, 1, name):
        if any(row.cells):
            rows.append(row)
            cells += len(row.cells)
        if len(rows) >= most or (cells > _MOST_CELLS and len(rows) > 20):
            break
    return rows


def _width(rows: list[Row]) -> int:
    """The usual number of cells in rows that hold numbers."""
    rows = [row for row in rows if any(map(_is_number, row.cells))] or rows
    rows = [row for row in rows if not row.is_comment] or rows
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=counts.__getitem__)


def _separator(text: str, name: str) -> str:
    def merit(separator: str) -> tuple[bool, float, float]:
        try:
            rows = _head(text, separator, name, 60)
        except InputError:
            return False, 0, 0
        rows = [row for row in rows if not row.is_comment] or rows
        if not rows:
            return False, 0, 0
        width = _width(rows)
        body = [row.cells for row in rows if len(row.cells) == width]
        numeric = sum(_is_number(cell) for cells in body for cell in cells)
        # Cutting 1,5;2,5 at its commas leaves cells such as 5;2.
        torn = sum(
            bool(re.fullmatch(r"[-+\d.e]*\d\s*[;\t|,][-+\d.e;\t|, ]*", cell))
            and not _is_number(cell)
            for cells in body
            for cell in cells
        )
        sound = width > 1 and numeric > 0 and len(body) > 0.5 * len(rows[len(rows) // 2 :])
        if separator == " ":  # Spaces are everywhere in text, so they need more evidence.
            sound = sound and not any(cell[-1:] in tuple(",;|") for cell in body[-1])
        return (
            sound and not torn,
            round(len(body) / len(rows) + 0.24 * (separator != " ")),
            numeric / len(body) / width,
        )

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    sound = [separator for separator in _SEPARATORS if merits[separator][0]]
    if sound:
        return max(sound, key=lambda separator: merits[separator][1])
    return max(",\t;|", key=lambda separator: (merits[separator][2], text.count(separator)))


def _decimal(rows: list[Row], separator: str, name: str) -> str:
    votes, unsure = {".": 0, ",": 0}, {}
    for row in rows:
        for cell in row.cells:
            if _EITHER.fullmatch(cell):
                unsure.setdefault(cell[-4], (row.line, cell))
            elif "," in cell or "." in cell:
                for mark in votes:
                    votes[mark] += number(cell, mark) is not None
    if votes["."] or votes[","]:
        return max(votes, key=votes.__getitem__)
    if "," in unsure and (separator != ";" or "." in unsure):
        line, cell = unsure[","]
        raise InputError(
            f'{name}, line {line:,}: the comma in "{cell}" could mark decimals or thousands. '
            "Save the file with decimal points and no thousands marks."
        )
    return "," if "," in unsure else "."


def _kind(cells: list[str], decimal: str) -> str:
    filled = [cell for cell in cells if cell.lower() not in BLANKS]
    if not filled:
        return "empty"
    # A few cells of text are errors in a numeric column, and must not make it drop out.
    return "number" if 2 * sum(map(_is_number, filled)) >= len(filled) else "text"


def _is_header(cells: list[str], kinds: list[str], below: list[Row]) -> bool:
    mine = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == "number"]
    numbers = [cell for cell in mine if _is_number(cell)]
    words = [cell for cell in mine if not _is_number(cell) and cell.lower() not in BLANKS]
    if words:
        return len(words) > len(numbers) or not numbers
    # pandas names columns 0, 1, 2. That is no row of data if the rest are fractions.
    counts_up = len(numbers) > 1 and numbers == [str(i) for i in range(len(numbers))]
    later = [row.cells[-1] for row in below[:50]]
    return counts_up and bool(later) and not any(cell.lstrip("-").isdecimal() for cell in later)


def sniff(text: str, name: str) -> Dialect | None:
    """The dialect of a file that starts with `text`; None if it has no rows."""
    if not text.strip():
        return None
    separator = _separator(text, name)
    rows = _head(text, separator, name, _MOST_ROWS)
    if not any(_is_number(cell) for row in rows for cell in row.cells):
        rows = [row for row in rows if not row.is_comment]
        if len(rows) < 2:
            return None
    width = _width(rows)
    body = [row for row in rows if len(row.cells) == width]
    body = [row for row in body if not row.is_comment] or body
    numeric = [row for row in body if any(map(_is_number, row.cells))] or body[1:]
    kinds = [_kind([row.cells[i] for row in numeric], ".") for i in range(width)]

    above: list[Row] = []
    for position, row in enumerate(rows):
        fits = len(row.cells) == width
        if row.is_comment and not (fits and kinds[0] == "text"):
            above.append(row)
        elif fits and (
            _is_header(row.cells, kinds, rows[position + 1 :])
            or ("number" not in kinds and not above)
        ):
            above.append(row)
        elif fits and not above and row.cells[0] and not any(row.cells[1:]) and kinds[0] == "text":
            above.append(row)  # A title that a spreadsheet has padded.
        elif not fits and not all(_is_number(cell) for cell in row.cells):
            above.append(row)
        else:
            break
    data = rows[len(above) :]
    if not data:
        return None
    names = _names(above, width, name)
    body = (
        [row for row in data if len(row.cells) == width and row in body]
        if len(data) < 50
        else [row for row in body if row.line >= data[0].line]
    )
    decimal = _decimal(body, separator, name)
    fields = []
    for i, kind in enumerate(kinds):
        head = [number(row.cells[i], decimal) for row in body] if kind == "number" else []
        values = [math.nan if value is None else value for value in head]
        fields.append(Field(names[i] if names else str(i), kind, values))
    first_line = (
        above[-1].line + 1
        if above and not any("\n" in c for c in above[-1].cells)
        else data[0].line
    )
    return Dialect(separator, decimal, first_line if above else 1, fields, names is not None)


def _names(above: list[Row], width: int, name: str) -> list[str] | None:
    """The header among the rows above the data: the fullest one that fits."""
    plain = [row for row in above if not row.is_comment]
    fitting = [row.cells for row in plain if len(row.cells) == width]
    if fitting and (width == 1 or max(sum(map(bool, cells)) for cells in fitting) > (width > 2)):
        # Under the names may stand a row of units; above them, a title.
        return max(
            fitting[::-1] if width == 1 else fitting, key=lambda cells: len(set(cells) - {""})
        )
    if plain and len(plain[-1].cells) == width - 1 > 1:
        return ["", *plain[-1].cells]  # R leaves the row names without a heading.
    if plain and len(plain[-1].cells) > 1 and any(map(_is_number, plain[-1].cells)):
        raise InputError(
            f"{name}, line {plain[-1].line:,} has {len(plain[-1].cells)} fields, and the lines "
            f"below have {width}. It starts with {quoted(plain[-1].cells[0])}."
        )
    if above and above[-1].is_comment:  # As numpy.savetxt writes it.
        cells = [above[-1].cells[0].lstrip("#%/ "), *above[-1].cells[1:]]
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
        if len(cells) == width and not any(map(_is_number, cells)):
            return cells
    return None
