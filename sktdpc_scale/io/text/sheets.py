"""The first visible sheet of an .xlsx file. It is read as text is, with its titles and totals."""

import csv
import functools
import io
import posixpath
import re
import zipfile
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from sktdpc_scale.errors import import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.source import Request, Source
from sktdpc_scale.io.text.reader import from_text
from sktdpc_scale.store.urls import reaching

_CELL_BYTES = 80  # For each cell of the rectangle that a sheet spans, even an empty one.
_SHARED_PART = re.compile(r"(?i)xl/(sharedStrings|styles|workbook)\.xml|xl/_rels/.*")


class _Text(NamedTuple):
    """Stands in for a file system."""

    data: bytes

    def open(self, *_: Any) -> IO[bytes]:
        return io.BytesIO(self.data)


def _xml_bytes(archive: zipfile.ZipFile) -> int:
    """Of the largest sheet, and of the parts that are read with any sheet."""
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    shared = [name for name in sizes if _SHARED_PART.fullmatch(name)]
    rest = [size for name, size in sizes.items() if name.endswith(".xml") and name not in shared]
    return max(rest, default=0) + sum(sizes[name] for name in shared)


def _cells_spanned(archive: zipfile.ZipFile, sheet: str) -> int:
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
    return height * width


@functools.cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters.upper())))


def _cell(value: Any, decimal: str) -> Any:
    if not isinstance(value, float):
        return value
    is_whole = value.is_integer() and abs(value) < 2**63
    return int(value) if is_whole else repr(value).replace(".", decimal)


def _first_sheet(calamine: Any, file: File, handle: IO[bytes], request: Request, held: int) -> Any:
    """The first that the user sees, and that is no chart. `held` bytes are in use already."""
    archive = zipfile.ZipFile(handle)
    needed = held + 3 * _xml_bytes(archive)
    request.check_room(file, "a sheet", needed)
    handle.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(handle)
    plain = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
    name = next(s.name for s in book.sheets_metadata if (s.typ, s.visible) == plain)
    request.check_room(file, "a sheet", needed + _CELL_BYTES * _cells_spanned(archive, name))
    return book.get_sheet_by_name(name)


def from_xlsx(name: str, files: list[File], request: Request) -> Source:
    calamine, texts = import_extra("python_calamine", "formats", "An .xlsx file"), list[File]()
    for file in files:
        with reaching(file.name), file.open() as handle:
            sheet = _first_sheet(calamine, file, handle, request, sum(each.size for each in texts))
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
        data = text.getvalue().encode()
        texts.append(File(_Text(data), file.path, len(data), file.name))
    return from_text(name, texts, request._replace(separator=";", encoding="utf-8"))
