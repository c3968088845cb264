"""The tables of cytometers and of telescopes: FCS and FITS."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.records import from_tables
from sktdpc_scale.io.source import Request, Source, quoted
from sktdpc_scale.store.urls import reaching

_FCS_COPIES = 6  # flowio holds an event in the file's type, and twice as float64.
_NO_MARKERS = ("time", "event #", "event_length", "cell_length")


def from_fcs(name: str, files: list[File], request: Request) -> Source:
    """With the gains and the logarithmic amplifiers undone, and no compensation."""
    flowio, tables = import_extra("flowio", "formats", "An FCS file"), []
    request.check_room(name, "an FCS file", _FCS_COPIES * sum(file.size for file in files))
    for file in files:
        with reaching(file.name), file.open() as handle:
            flow = flowio.FlowData(handle)
            events = flow.as_array()
        if len(events) != flow.event_count:
            raise InputError(
                f"{file} is cut short: it has {len(events):,} of {flow.event_count:,} events."
            )
        tables.append(events.view([(channel, "f8") for channel in flow.pnn_labels]).ravel())
    aside = {each: "no marker" for each in tables[0].dtype.names if each.lower() in _NO_MARKERS}
    return from_tables(name, tables, request, aside)


class _FitsTable:
    """Is sliced as an array of records. Each read maps the file anew, and so holds no memory."""

    def __init__(self, file: File, request: Request) -> None:
        self.file = file
        with self._opened() as units:
            tables = {i: unit.name for i, unit in enumerate(units) if hasattr(unit, "columns")}
            wanted = request.member.upper()
            named = [i for i, name in tables.items() if wanted in ("", name.upper(), str(i))]
            if len(named) != 1:
                found = ", ".join(
                    f"{i} {quoted(name)}".removesuffix(' ""') for i, name in tables.items()
                )
                raise InputError(
                    f"{file} has the tables {found}. Add one's name or number to the path."
                    if tables
                    else f"{file} has no table. Pass the pixels of an image as an array."
                )
            self.unit, unit = named[0], units[named[0]]
            if file.size < (needed := unit.fileinfo()["datLoc"] + unit.size):
                raise InputError(f"{file} is cut short: it has {file.size:,} of {needed:,} bytes.")
            self.shape, own = (unit.header["NAXIS2"],), unit.columns.dtype
            # astropy can write the mask of a column as another column.
            self.masks = {f"{name}.mask" for name in own.names} & set(own.names)
            self.dtype = np.dtype([(n, own[n]) for n in own.names if n not in self.masks])

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        fits = import_extra("astropy.io.fits", "fits", "A FITS file")
        with (
            reaching(self.file.name),
            contextlib.nullcontext(self.file.path)
            if self.file.is_local
            else self.file.open() as at,
            fits.open(at) as units,
        ):
            yield units

    def __getitem__(self, rows: slice) -> dict[str, Any]:
        with self._opened() as units:
            unit = units[self.unit]
            records, is_text = unit.data[rows], unit.header["XTENSION"] == "TABLE"
            columns = {c.name: _fits_values(records, c, is_text) for c in unit.columns}
        for mask in self.masks:
            name = mask.removesuffix(".mask")
            columns[name] = np.ma.array(columns[name], mask=np.ma.getdata(columns.pop(mask)))
        return columns


def _fits_values(records: Any, column: Any, is_text: bool) -> Any:
    values, null = np.array(records[column.name]), column.null
    stored = records.view(np.ndarray)[column.name]
    if values.dtype.kind in "SU":
        return np.strings.rstrip(values)
    if is_text:
        blanks = [b"", str("" if null is None else null).strip().encode()]
        return np.ma.array(values, mask=np.isin(np.strings.strip(stored), blanks))
    if null is None:
        return values
    # The standard gives it as it is stored. astropy gives it as it is meant, if it can be.
    is_meant = values.dtype.kind == "i" or (values.dtype.kind == "u" and null >= 0)
    return np.ma.array(values, mask=(values if is_meant else stored) == null)


def from_fits(name: str, files: list[File], request: Request) -> Source:
    for file in files:
        if not file.is_local:
            request.check_room(file, "a FITS file that is not local", 2 * file.size)
    return from_tables(name, [_FitsTable(file, request) for file in files], request)
