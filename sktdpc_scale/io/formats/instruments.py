"""The tables of cytometers and of telescopes: FCS and FITS."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.records import from_tables
from sktdpc_scale.io.source import Request, Source, listed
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
            tables = {
                unit.name or str(i): i for i, unit in enumerate(units) if hasattr(unit, "columns")
            }
            named = [
                i for name, i in tables.items() if request.member.upper() in ("", name, str(i))
            ]
            if len(named) != 1:
                raise InputError(
                    f"{file} has the tables {listed(list(tables))}. Add one's name to the path."
                    if tables
                    else f"{file} has no table. Pass the pixels of an image as an array."
                )
            self.unit, unit = named[0], units[named[0]]
            if file.size < (needed := unit.fileinfo()["datLoc"] + unit.size):
                raise InputError(f"{file} is cut short: it has {file.size:,} of {needed:,} bytes.")
            self.shape, self.dtype = (unit.header["NAXIS2"],), unit.columns.dtype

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
            records, columns = units[self.unit].data[rows], {}
            for column in units[self.unit].columns:
                values = np.array(records[column.name])
                if values.dtype.kind in "SU":
                    values = np.strings.rstrip(values)
                elif isinstance(column.null, int):
                    # The standard gives it as it is stored, and astropy as it is meant.
                    stored = records.view(np.ndarray)[column.name]
                    mask = (stored == column.null) | (values == column.null)
                    values = np.ma.array(values, mask=mask)
                columns[column.name] = values
        return columns


def from_fits(name: str, files: list[File], request: Request) -> Source:
    for file in files:
        if not file.is_local:
            request.check_room(file, "a FITS file that is not local", 2 * file.size)
    return from_tables(name, [_FitsTable(file, request) for file in files], request)
