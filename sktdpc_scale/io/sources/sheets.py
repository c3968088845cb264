"""The first visible sheet of an .xlsx file. It is read as text is, with its titles and totals."""

import csv
import io
import re
import zipfile
from typing import IO, Any, NamedTuple

from sktdpc_scale.errors import import_extra
from sktdpc_scale.io.sources.base import Request, Source
from sktdpc_scale.io.sources.files import File
from sktdpc_scale.io.sources.text import from_text
from sktdpc_scale.store.urls import reaching

_CELL_BYTES = 80  # For each cell of the rectangle that a sheet spans, even an empty one.


class _Text(NamedTuple):
    """Stands in for a file system."""

    data: bytes

    def open(self, *_: Any) -> IO[bytes]:
        return io.BytesIO(self.data)


def _memory(handle: IO[bytes]) -> int:
    archive = zipfile.ZipFile(handle)
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    # Which file holds the sheet is not known yet, so the largest stands for it.
    sheets = [name for name in sizes if name.startswith("xl/worksheets/")]
    first, cells = max(sheets, key=sizes.__getitem__, default=""), 0
    if first in sizes and (
        end := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)', archive.open(first).read(4096))
    ):
        cells = int(end[2]) * sum(
            (letter - 64) * 26**i for i, letter in enumerate(reversed(end[1]))
        )
    return (
        3 * (sizes.get(first, max(sizes.values())) + sizes.get("xl/sharedStrings.xml", 0))
        + _CELL_BYTES * cells
    )


def _cell(value: Any, decimal: str) -> Any:
    if not isinstance(value, float):
        return value
    return (
        int(value)
        if value.is_integer() and abs(value) < 2**63
        else repr(value).replace(".", decimal)
    )


def _first_sheet(calamine: Any, handle: IO[bytes]) -> Any:
    """The first that the user sees, and that is no chart."""
    book = calamine.CalamineWorkbook.from_filelike(handle)
    plain = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
    return book.get_sheet_by_name(
        next(s.name for s in book.sheets_metadata if (s.typ, s.visible) == plain)
    )


def from_xlsx(name: str, files: list[File], request: Request) -> Source:
    calamine, texts = import_extra("python_calamine", "formats", "An .xlsx file"), list[File]()
    for file in files:
        with reaching(file.name), file.open() as handle:
            request.check_room(file, "a sheet", _memory(handle) + sum(each.size for each in texts))
            handle.seek(0)
            sheet = _first_sheet(calamine, handle)
            # Only where all fractions are typed as text is their mark in doubt.
            cells = (value for row in sheet.iter_rows() for value in row) if sheet.height else ()
            if request.decimal is None and any(isinstance(v, float) and v % 1 for v in cells):
                request = request._replace(decimal=".")
            text = io.StringIO()
            rows = (
                (
                    [_cell(value, request.decimal or ".") for value in row]
                    for row in sheet.iter_rows()
                )
                if sheet.height
                else ()
            )
            csv.writer(text, delimiter=";", lineterminator="\n").writerows(
                row if any(cell != "" for cell in row) else [] for row in rows
            )
        data = text.getvalue().encode()
        texts.append(File(_Text(data), file.path, len(data), file.name))
    return from_text(name, texts, request._replace(separator=";", encoding="utf-8"))
