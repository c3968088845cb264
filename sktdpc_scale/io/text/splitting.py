"""Rows and numbers in text, as people and spreadsheets write them."""

import csv
import functools
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.text.stream import MAX_LINE_BYTES

BLANKS = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "?", "-", "\\n", "<na>", "."}
COMMENTS = ("#", "%", "//", "```")
TABS = "\t\t"
_VECTOR = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'\u2019 ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'\u2019 ]\d{3})+(,\d*)?"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]  # Without the spaces around them.
    verbatim: Sequence[str] = ()  # With the spaces that stand within quotes, if any do.

    @property
    def looks_like_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith(COMMENTS) and not _SPREADSHEET_ERROR.fullmatch(first)

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def split(text: str, separator: str, line: int, name: str, whole: bool = True) -> Iterator[Row]:
    """The rows of some text, without its empty lines. `line` is the number of its first.

    A space as the separator stands for any run of white space, and TABS for any run of tabs.
    Unless the text is `whole`, it may end inside a quote.
    """
    held: list[str] = []  # The lines of the row that is being read.
    is_closed = _closed_row(separator[0]).fullmatch

    def lines() -> Iterator[str]:
        for each in io.StringIO(text, newline=""):
            if (
                not held
                and '"' in each
                and each.lstrip().startswith(COMMENTS)
                and not is_closed(each)
            ):
                # A quote in a comment must not swallow the next lines.
                each = each.replace('"', "")
            if separator == " " or (not held and not each.strip(" \r\n")):
                each = each.replace("\t", " ").strip() + "\n"
            elif separator == TABS:
                each = re.sub("\t+", "\t", each.strip("\t\r\n")) + "\n"
            held.append(each)
            yield each

    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    try:
        for cells in csv.reader(lines(), delimiter=separator[0], skipinitialspace=True):
            row, count = "".join(held), len(held)
            held.clear()
            if (
                whole
                and '"' in row
                and not is_closed(row)
                and (count > 1 or not _ends_outside(row, separator[0]))
            ):
                raise csv.Error("a quote is opened and not closed")
            if cells:
                bare = [cell.strip() for cell in cells]
                is_padded = bare != cells and '"' in row
                yield Row(line, bare, _verbatim(row, cells, separator[0]) if is_padded else ())
            line += count
    except csv.Error as error:
        cause = "a quote is opened and not closed" if "field limit" in str(error) else error
        raise InputError(
            f"{name}, line {line:,}: {cause}. Close the quote, or remove it."
        ) from None


def _verbatim(row: str, cells: list[str], separator: str) -> list[str]:
    mark = re.escape(separator)
    found = re.finditer(rf' *+(?:"((?:[^"]++|"")*+)")?([^{mark}]*+){mark}?', row)
    return [
        cell.strip() if given[1] is None or given[2].strip() else given[1].replace('""', '"')
        for cell, given in zip(cells, found, strict=False)
    ]


@functools.cache
def _closed_row(separator: str, tail: bool = False) -> re.Pattern[str]:
    """A row in which each quote that opens a cell is closed at its end; with `tail`, anywhere."""
    plain = rf"[^{re.escape(separator)}\r\n]"
    after = (
        f"{plain}*+"
        if tail
        else ("" if separator == " " else r"(?:(?!" + re.escape(separator) + r")[ \t])*+")
    )
    cell = rf' *+(?:"(?:[^"]++|"")*+"{after}|(?!"){plain}*+)'
    return re.compile(rf"{cell}(?:{re.escape(separator)}{cell})*+[\r\n]*")


def _ends_outside(row: str, separator: str) -> bool:
    return bool(_closed_row(separator, tail=True).fullmatch(row))


def vector(cell: str) -> list[str] | None:
    """The items of a list in one cell, as JSON, Python, NumPy or PostgreSQL write it."""
    if not (match := _VECTOR.fullmatch(cell)):
        return None
    items = match[1].replace(",", " ").split()
    if cell[0] == "(" and (
        len(items) < 2 or number(cell, ".") is not None or number(cell, ",") is not None
    ):
        return None  # A negative number, as accountants write it.
    return items if items and _plain(items[0], ".") is not None else None


def _plain(cell: str, decimal: str) -> float | None:
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return None


def number(cell: str, decimal: str) -> float | None:
    """A cell's value, or None if it is not a number."""
    if (value := _plain(cell, decimal)) is None:
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        if negative := _NEGATIVE.fullmatch(cell):
            cell = f"-{negative[1] or negative[2]}"
        if _GROUPED[decimal].fullmatch(cell):
            cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
        value = _plain(cell, decimal)
    return None if value is None or math.isnan(value) else value


def is_number(cell: str) -> bool:
    """Or a list of them."""
    if cell.startswith(("[", "{", "(")) and vector(cell):
        return True
    return number(cell, ".") is not None or ("," in cell and number(cell, ",") is not None)


def is_word(cell: str) -> bool:
    """Neither a number nor a mark for a missing one."""
    return not (cell.lower() in BLANKS or is_number(cell) or _SPREADSHEET_ERROR.fullmatch(cell))
