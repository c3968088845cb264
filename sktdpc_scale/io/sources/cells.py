"""Rows and numbers in text, as people and spreadsheets write them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.text_stream import MAX_LINE_BYTES

BLANKS = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "?", "-", "\\n", "<na>", "."}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'\u2019 ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'\u2019 ]\d{3})+(,\d*)?"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def looks_like_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith(("#", "%", "//", "```")) and not _SPREADSHEET_ERROR.fullmatch(first)

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def split(text: str, separator: str, line: int, name: str) -> Iterator[Row]:
    """The rows of some text, without its empty lines. `line` is the number of its first.

    A space as the separator stands for any run of white space.
    """

    def tidy(each: str) -> str:
        if each[0] == "#" and each.count('"') % 2:
            each = each.replace('"', "")  # A quote in a comment must not swallow the next lines.
        if separator == " " or not each.strip(" \r\n"):
            each = each.replace("\t", " ").strip() + "\n"
        return each

    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    lines = map(tidy, io.StringIO(text, newline="\n"))
    reader, at = csv.reader(lines, delimiter=separator, skipinitialspace=True), line
    try:
        for cells in reader:
            if cells:
                yield Row(at, [cell.strip() for cell in cells])
            at = line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {at:,}: {error}.") from None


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
    return number(cell, ".") is not None or ("," in cell and number(cell, ",") is not None)


def is_word(cell: str) -> bool:
    """Neither a number nor a mark for a missing one."""
    return not (cell.lower() in BLANKS or is_number(cell) or _SPREADSHEET_ERROR.fullmatch(cell))
