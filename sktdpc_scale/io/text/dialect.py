"""Working out how a text file is written, from its first lines."""

import collections
import csv
import math
import operator
import re
from typing import Any, NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import categories
from sktdpc_scale.io.columns import Field
from sktdpc_scale.io.source import OPTIONS_ADVICE, Request
from sktdpc_scale.io.text.preambles import read_preamble
from sktdpc_scale.io.text.splitting import TABS, Row, is_number, is_word, number, split, vector
from sktdpc_scale.store.activity import warn

_SEPARATORS = "\t;|, "  # Where several fit, the first wins.
_MOST_ROWS, _MOST_CELLS = 1000, 50_000
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OPENED = re.compile(r"[\[({] *[-+]?[\d.]+([eE][-+]?\d+)?")
_TICKET = re.compile(r"#\d+")
_TORN = re.compile(r"[-+\d.e]*\d *[;\t|,][-+\d.e;\t|, ]*")


class Dialect(NamedTuple):
    separator: str
    decimal: str
    first_line: int  # Of the data.
    fields: list[Field]
    has_header: bool
    decimal_doubt: str = ""  # Where its rows could be read with either mark.
    shows_decimal: bool = False
    is_cloud: bool = False  # Whether the format is one of points in space.


def sniff(text: str, name: str, request: Request) -> Dialect | None:
    """The dialect of a file that starts with `text`; None if it has no rows of data.

    Its `decimal` is empty if it has a `decimal_doubt` that no habit settles.
    """
    header, names, skipped, is_cloud = request.header, None, 0, False
    if header is None and (preamble := read_preamble(text, name)):
        header, (skipped, names, is_cloud) = "none", preamble
    elif isinstance(header, int):
        skipped = header - 1
    if skipped:
        text = "\n" * skipped + "".join(text.split("\n", skipped)[skipped:])
    # A decimal comma can stand between commas only in quotes.
    marks = (
        _SEPARATORS.replace(",", "") if request.decimal == "," and '"' not in text else _SEPARATORS
    )
    separator = request.separator or max(marks, key=lambda each: _merit(text, each, name))
    if request.separator in (None, "\t") and _has_doubled_tabs(text, name):
        separator = TABS
    rows = _head(text, separator, name, _MOST_ROWS)
    if isinstance(header, int) and not (rows and rows[0].line == header):
        raise InputError(f"{name} has no names on line {header:,}, which --header gives.")
    start = int(isinstance(header, int))
    if not (body := _body(rows[start:] if any(row.has_number for row in rows) else rows)):
        return None
    kinds = [_kind(cells) for cells in zip(*(row.cells for row in body), strict=True)]
    firsts = [number(row.cells[0], ".") for row in body if kinds[0] == "number"]
    while start < len(rows) and (
        is_comment(rows[start], kinds, firsts, request.comment, name)
        or _is_above_data(rows, start, kinds, name, header is not None)
    ):
        start += 1
    if start == len(rows):
        return None
    if isinstance(header, int):
        first, *others = _unpacked(rows[0], len(kinds)).cells
        names = [first.lstrip("#%/ "), *others]
        names = _names(
            [Row(header, names[not names[0] and len(names) > len(kinds) :])], kinds, name
        )
        if names is None:
            raise InputError(
                f"{name}, line {header:,} has {len(rows[0].cells)} names, and the rows have "
                f"{len(kinds)} fields. {OPTIONS_ADVICE}"
            )
    elif header is None:
        names = _names([_unpacked(row, len(kinds)) for row in rows[:start]], kinds, name)
    names = names if names and len(names) == len(kinds) else None
    body = [row for row in body if row.line >= rows[start].line]
    decimal, doubt, is_shown = request.decimal, "", True
    if decimal is None:
        decimal, doubt, is_shown = _decimal(body, kinds, separator, name)
    if request.columns is None and all(any(map(_OPENED.fullmatch, row.cells)) for row in body):
        raise InputError(
            f"{name}, line {body[0].line:,} holds a list that is not in quotes, so its items look "
            "like columns. Put each list in quotes, or save the file as JSON Lines."
        )
    fields = []
    for i, kind in enumerate(kinds):
        values = (number(row.cells[i], decimal or ".") for row in body if kind == "number")
        head = [math.nan if value is None else value for value in values]
        numbers = (row.cells[i] for row in body if kind == "number" and is_number(row.cells[i]))
        widths = collections.Counter(len(vector(cell) or ()) for cell in numbers)
        width = max(widths, key=widths.__getitem__, default=0) or None
        label = names[i].encode(errors="replace").decode() if names else str(i)
        cells = [row.cells[i] for row in body]
        is_coded = kind == "empty" or categories.is_mixed(cells)
        firsts_of = (head if head and not width else None), width, cells * (kind == "text")
        fields.append(Field(label, kind, *firsts_of, is_coded=is_coded))
    # Rows of separators alone may stand between the header and the first row that was looked at.
    last = rows[start - 1] if start else Row(skipped, [])
    first_line = last.line + 1 + sum(cell.count("\n") for cell in last.cells)
    layout = first_line, fields, names is not None
    return Dialect(separator, decimal, *layout, doubt, is_shown, is_cloud)


def _head(text: str, separator: str, name: str, most: int) -> list[Row]:
    """The first rows that hold something. Comments do not count towards `most`."""
    rows, counted, cells = [], 0, 0
    for row in split(text, separator, 1, name, whole=False):
        if any(row.cells):
            rows.append(row)
            counted, cells = counted + (not row.looks_like_comment), cells + len(row.cells)
        if counted >= most or (cells > _MOST_CELLS and len(rows) > 20):
            break
    return rows


def _body(rows: list[Row]) -> list[Row]:
    """The rows that are plainly data: they hold numbers, and have the usual width."""
    numeric = [row for row in rows if row.has_number]
    plain = [row for row in numeric if not row.looks_like_comment]
    # Where nearly every row starts with #, that is the first column's text, such as a colour.
    marked = [row for row in numeric if not re.match(r"#+( |$)", row.cells[0])]
    body = plain or marked or [row for row in rows if not row.looks_like_comment][1:]
    widths = collections.Counter(len(row.cells) for row in reversed(body))
    return [row for row in body if len(row.cells) == widths.most_common(1)[0][0]]


def _merit(text: str, separator: str, name: str) -> tuple[bool, bool, float]:
    """Whether a separator cuts the rows into numbers, and evenly; failing that, the next best."""
    try:
        rows = _head(text, separator, name, 60)
    except InputError:
        return False, False, -1
    body = _body(rows)
    cells = [cell for row in body for cell in row.cells]
    numbers = sum(map(is_number, cells))
    # Cutting 1,5;2,5 at its commas leaves 5;2, and cutting "1, 2" at its spaces leaves "1,".
    torn = any(_TORN.fullmatch(cell) and not is_number(cell) for cell in cells)
    torn |= separator == " " and any(
        re.search(r"[,;|]$|\d\)?[,;|]\D|\D[,;|]-?\d", cell) for cell in cells
    )
    if numbers and len(body[0].cells) > 1 and not torn:
        later = [row for row in rows if row.line >= body[0].line and not row.looks_like_comment]
        return True, len(body) >= 0.8 * len(later), 0
    whole = separator != " " and numbers / max(1, len(cells))
    lines = sum(len(row.cells) > 1 for row in rows) / max(1, len(rows))
    return False, False, whole + (separator != " ") * lines / 100


def _has_doubled_tabs(text: str, name: str) -> bool:
    """Whether tabs align the values: every row has as many, and only the empty cells differ."""
    if "\t\t" not in text:
        return False
    plain = (row for row in _head(text, "\t", name, _MOST_ROWS) if not row.looks_like_comment)
    rows = [row.cells for row in plain if sum(map(is_number, row.cells)) > 1]
    ends = {max(i for i, cell in enumerate(cells) if cell) for cells in rows}
    above = [
        row.cells for row in _head(text, "\t", name, 5) if not row.has_number and len(row.cells) > 1
    ]
    counts = {sum(map(bool, cells)) for cells in rows + above[-1:]}
    return len(ends) > 1 and len({len(cells) for cells in rows}) > 1 and len(counts) == 1


def _kind(cells: tuple[str, ...]) -> str:
    numbers, words = sum(map(is_number, cells)), sum(map(is_word, cells))
    # Some text in a numeric column is an error, and must not make the column drop out.
    return "text" if words > numbers else "number" if numbers else "empty"


def is_comment(
    row: Row, kinds: list[str], firsts: Any, mark: str | None, name: str, has_data: bool = True
) -> bool:
    """`firsts` has the first values of the first column, and `mark` is the user's word on it."""
    first = row.cells[0]
    if not row.looks_like_comment or (mark is not None and first.startswith(mark)):
        return row.looks_like_comment
    is_ticket = bool(_TICKET.fullmatch(first)) and len(row.cells) > 1
    if not (
        is_ticket
        or (len(row.cells) == len(kinds) and has_data and any(map(is_number, row.cells[1:])))
    ):
        return True
    if mark is not None or kinds[0] == "text":
        return False
    if is_ticket and not any(value % 1 for value in firsts or () if value and value == value):
        raise InputError(
            f'{name}, line {row.line:,} starts with "{first}", and could be a row or a comment. '
            "Say which with --comment=none or --comment='#'."
        )
    warn(f"{name}, line {row.line:,} looks like a row, but is taken as a comment.")
    return True


def _is_above_data(rows: list[Row], position: int, kinds: list[str], name: str, told: bool) -> bool:
    """Whether a row at the top is a title, the header or its units."""
    row, fits = rows[position], len(rows[position].cells) == len(kinds)
    if told or row.looks_like_comment:  # The user, or `is_comment`, has said that it is data.
        return False
    if "number" not in kinds:
        later = [each.cells for each in rows[position + 1 :] if len(each.cells) == len(kinds)]
        repeated = sum(map(operator.contains, zip(*later, strict=True), row.cells))
        is_under = any(_could_be_header(above, len(kinds)) for above in rows[:position])
        return not (is_under or (fits and 2 * repeated > len(kinds)))
    if any(_could_be_header(above, len(kinds)) for above in rows[:position]):
        # Under a header, only units and more names are not data. NA is a missing value.
        if row.has_number or not (any(map(is_word, row.cells)) or set(row.cells) <= {"", "-"}):
            return False
        if kinds[0] == "text" and is_word(row.cells[0]) and not any(map(is_word, row.cells[1:])):
            return False
        warn(f"{name}, line {row.line} is taken as part of the header.")
        return True
    if not fits:
        return any(map(is_word, row.cells))
    cells = [cell for cell, kind in zip(row.cells, kinds, strict=True) if kind == "number"]
    numbers = [cell for cell in cells if is_number(cell)]
    if words := sum(map(is_word, cells)):
        return words > len(numbers)
    if not numbers:  # A title that a spreadsheet has padded.
        return is_word(row.cells[0]) and not any(row.cells[1:])
    return _counts_up(numbers, rows[position:], name)


def _could_be_header(row: Row, width: int) -> bool:
    named = sum(map(bool, row.cells)) >= max(min(2, width), width - 1)
    return len(row.cells) == width and named and not row.looks_like_comment


def _counts_up(numbers: list[str], rows: list[Row], name: str) -> bool:
    """Names can be numbers, as pandas' 0, 1, 2 or years are. Above fractions, they are taken so."""
    first = int(numbers[0]) if numbers[0].isdecimal() else -1
    if len(numbers) < 2 or not (first == 0 or 1800 < first < 2200):
        return False
    if numbers != [str(first + i) for i in range(len(numbers))]:
        return False
    doubt = f"{name}, line {rows[0].line} could be names or data"
    if len(rows) > 1 and not any(row.cells[-1].lstrip("-").isdecimal() for row in rows[1:50]):
        warn(f"{doubt}, and is taken as names. If that is wrong, pass --header=none.")
        return True
    raise InputError(f"{doubt}. Say which with --header={rows[0].line} or --header=none.")


def _unpacked(row: Row, width: int) -> Row:
    """A spreadsheet saves a header that it could not split as one cell."""
    if any(row.cells[1:]) or width < 2 or row.looks_like_comment:
        return row
    for separator in _SEPARATORS.strip(" "):
        cells = next(csv.reader([row.cells[0].replace("\n", " ")], delimiter=separator))
        if len(cells) == width:
            return Row(row.line, [cell.strip() for cell in cells])
    return row


def _names(above: list[Row], kinds: list[str], name: str) -> list[str] | None:
    """The header among the rows above the data."""
    width = len(kinds)
    plain = [row for row in above if not row.looks_like_comment]
    fitting = [row.cells for row in plain if len(row.cells) == width]
    if fitting:  # A title above the names has fewer distinct cells, and so has a row of units.
        return max(
            fitting[::-1] if width == 1 else fitting, key=lambda cells: len(set(cells) - {""})
        )
    if plain and plain[-1].has_number and sum(map(is_number, plain[-1].cells)) > 1:
        raise InputError(
            f"{name}, line {plain[-1].line:,} has {len(plain[-1].cells)} fields, where other lines "
            f"have {width}. Fix or delete the line. {OPTIONS_ADVICE}"
        )
    if plain and len(plain[-1].cells) == width - 1 > 1:
        # Either the rows end in a separator, or R has left the row names without a heading.
        return [*plain[-1].cells, ""] if kinds[-1] == "empty" else ["", *plain[-1].cells]
    if above and above[-1].looks_like_comment:  # As numpy.savetxt writes it.
        cells = [above[-1].cells[0].lstrip("#%/ "), *above[-1].cells[1:]]
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
        if len(cells) == width and not any(map(is_number, cells)):
            return cells
    return None


def _decimal(rows: list[Row], kinds: list[str], separator: str, name: str) -> tuple[str, str, bool]:
    """The mark, where the rows leave it in doubt, and whether they show it."""
    votes, unsure = {".": 0, ",": 0}, dict[str, tuple[int, str]]()
    for row in rows:
        for cell in (each for each, kind in zip(row.cells, kinds, strict=True) if kind != "text"):
            if _EITHER_MARK.fullmatch(cell):
                unsure.setdefault(cell[-4], (row.line, cell))
            elif "," in cell or "." in cell:
                for mark in votes:
                    votes[mark] += number(cell, mark) is not None
    if votes["."] or votes[","]:
        return max(votes, key=votes.__getitem__), "", True
    if not unsure or (separator == "," and "," not in unsure):
        return ".", "", False
    line, cell = unsure.get(",") or unsure["."]
    doubt = f'{name}, line {line:,}: the mark in "{cell}" could stand for decimals or thousands'
    usual = "." if "," not in unsure else "," if separator == ";" and "." not in unsure else ""
    return usual, doubt, False
