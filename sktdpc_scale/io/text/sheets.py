"""A sheet of an .xlsx file. It is read as text is, with its titles and totals."""

import csv
import datetime
import functools
import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.source import Request, Source, listed, quoted
from sktdpc_scale.io.text.reader import from_text
from sktdpc_scale.store.urls import reaching

_CELL_BYTES = 80  # For each cell of the rectangle that a sheet spans, even an empty one.
_MOST_ROWS = 1 << 20  # Of a sheet.
_TOP_ROWS = 50  # In which a header is looked for.
_SHARED_PART = re.compile(r"(?i)xl/(sharedStrings|styles|workbook)\.xml|xl/_rels/.*")


class _Text(NamedTuple):
    """Stands in for a file system."""

    data: bytes

    def open(self, *_: Any, **__: Any) -> IO[bytes]:
        return io.BytesIO(self.data)


def _xml_bytes(archive: zipfile.ZipFile) -> int:
    """Of the largest sheet, and of the parts that are read with any sheet."""
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    shared = [name for name in sizes if _SHARED_PART.fullmatch(name)]
    rest = [size for name, size in sizes.items() if name.endswith(".xml") and name not in shared]
    return max(rest, default=0) + sum(sizes[name] for name in shared)


def _span(archive: zipfile.ZipFile, sheet: str) -> tuple[int, int]:
    """From A1 to the last row and column that hold a value. What the sheet claims is not used."""
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}"))
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    about = next(each.attrib for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in about.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    row = column = height = width = 0

    def note(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, height, width
        tag = tag.rpartition(":")[2]
        if tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0
        elif tag == "c" and "r" in attributes:
            letters = attributes["r"].rstrip("0123456789")
            row, column = int(attributes["r"][len(letters) :]), _column_number(letters)
        elif tag == "c":
            column += 1
        elif tag in ("v", "is"):
            height, width = max(height, row), max(width, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = note
    name = posixpath.normpath(target.lstrip("/") if re.match("/?xl/", target) else f"xl/{target}")
    with archive.open(next(n for n in archive.namelist() if n.lower() == name.lower())) as part:
        parser.ParseFile(part)
    return height, width


@functools.cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters.upper())))


def _cell(value: Any, decimal: str) -> Any:
    if isinstance(value, datetime.date) and value.year == 1900:  # Over 24 hours, shown as a clock.
        day = datetime.datetime.combine(value, getattr(value, "time", datetime.time)())
        value = day - datetime.datetime(1899, 12, 31) if day.month == 1 else value
    if not isinstance(value, float):
        return value
    is_whole = value.is_integer() and abs(value) < 2**63
    return int(value) if is_whole else repr(value).replace(".", decimal)


def _sheets(file: File, handle: IO[bytes], request: Request, held: int) -> Iterator[Any]:
    """The one that is named, or else those that the user sees. `held` bytes are in use already."""
    calamine = import_extra("python_calamine", "formats", "An .xlsx file")
    archive = zipfile.ZipFile(handle)
    needed = held + 3 * _xml_bytes(archive)
    request.check_room(file, "a sheet", needed)
    handle.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(handle)
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    if request.member:
        names = [s.name for s in sheets if s.name.casefold() == request.member.casefold()]
    if not names:
        there = listed([sheet.name for sheet in sheets])
        raise InputError(f"{file} has no sheet {quoted(request.member)}. It has: {there}.")
    first_width = None
    for name in names:
        height, width = _span(archive, name)
        first_width, room = first_width or width, needed + _CELL_BYTES * height * width
        if room > request.room and width != first_width:  # It cannot go on with the first.
            continue
        request.check_room(file, "a sheet", room)
        yield book.get_sheet_by_name(name)


def _tops(sheet: Any) -> list[set[str]]:
    """The cells of each of the first rows that have more rows below them."""
    rows = (
        itertools.islice(sheet.iter_rows(), min(_TOP_ROWS, sheet.height - 1))
        if sheet.height
        else ()
    )
    return [{str(_cell(value, ".")).strip().casefold() for value in row} - {""} for row in rows]


def _check_alone(
    file: File, source: Source, tops: dict[str, list[set[str]]], is_full: bool
) -> None:
    """Refuse a workbook whose rows go on in another sheet."""
    (first, own), *others = tops.items()
    names = {name.casefold() for name in [*source.choice.chosen, *source.choice.left_out]}
    headers = [row for row in own if source.named and row and row <= names]
    header = max(headers, key=len, default=None)
    if more := [name for name, rows in others if header in rows or (is_full and rows)]:
        raise InputError(
            f"The rows of {file} go on from the sheet {quoted(first)} to {listed(more)}. Put them "
            f"into one CSV, or name one sheet, as in {file}/{first}"
        )


def from_xlsx(name: str, files: list[File], request: Request) -> Source:
    texts, books = list[File](), []
    for file in files:
        with reaching(file.name), file.open() as handle:
            sheets = _sheets(file, handle, request, sum(each.size for each in texts))
            sheet = next(sheets)
            # Only where all fractions are typed as text is their mark in doubt.
            cells = (value for row in sheet.iter_rows() for value in row) if sheet.height else ()
            if request.decimal is None and any(isinstance(v, float) and v % 1 for v in cells):
                request = request._replace(decimal=".")
            text = io.StringIO()
            mark, cells = request.decimal or ".", sheet.iter_rows() if sheet.height else ()
            rows = ([_cell(value, mark) for value in row] for row in cells)
            csv.writer(text, delimiter=";", lineterminator="\n").writerows(
                row if any(cell != "" for cell in row) else [] for row in rows
            )
            tops, is_full = {sheet.name: _tops(sheet)}, sheet.height == _MOST_ROWS
            del sheet, cells, rows
            books.append((file, tops | {each.name: _tops(each) for each in sheets}, is_full))
        data = text.getvalue().encode()
        texts.append(File(_Text(data), file.path, len(data), file.name))
    source = from_text(name, texts, request._replace(separator=";", encoding="utf-8"))
    for file, tops, is_full in books:
        _check_alone(file, source, tops, is_full)
    return source
