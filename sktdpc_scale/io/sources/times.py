"""Dates and times as seconds: from 1970 in UTC, or from midnight if there is no date."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError

Spelling = tuple[str, ...]  # Formats for pandas, of which a cell takes the first that fits.
_ISO = "ISO8601"
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S %z")
_DAY_FIRST = ("%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y")
_PLAIN = (
    *("%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y"),
    *("%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%a, %d %b %Y"),
)
TELLING = re.compile(rb"\b(1[3-9]|[23]\d)[-/]\d")  # May be a day that is no month.
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86_400


def _with_clocks(dates: Sequence[str]) -> Spelling:
    clocks = ("", *(f"{mark}{clock}" for mark in (" ", ", ") for clock in _CLOCKS))
    return tuple(map("".join, itertools.product(dates, clocks)))


def is_time(kind: Any) -> bool:
    return bool(pa.types.is_temporal(kind) and not pa.types.is_interval(kind))


def has_dates(kind: Any, spelling: Spelling) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind) or _ISO in spelling


def of_typed(column: Any) -> NDArray[np.float64]:
    """NaN for a null."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.date64()).cast(pa.timestamp("ms"))
    counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
    each = _PER_SECOND[column.type.unit]
    whole, part = np.divmod(np.asarray(counts.fill_null(0), np.int64), each)
    return np.where(np.asarray(counts.is_null()), np.nan, whole + part / each)


def _in_format(cells: Any, form: str) -> NDArray[np.float64]:
    import pandas

    if form == _ISO:  # pandas would take a bare year, and "now".
        cells = pc.if_else(pc.match_substring_regex(cells, r"^\d{4}-\d\d?-\d"), cells, None)
    times = pandas.to_datetime(cells.to_pandas(), errors="coerce", utc=True, format=form)
    seconds = of_typed(pa.array(times))
    return seconds % _DAY if form in _CLOCKS else seconds


def of_text(cells: Any, spelling: Spelling) -> NDArray[np.float64]:
    """NaN for a cell that fits no format."""
    cells = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), " (UTC|GMT)$", "")
    out = np.full(len(cells), np.nan)
    left = np.flatnonzero(np.asarray(pc.match_substring_regex(cells, r"\d").fill_null(False)))
    for form in spelling:
        if len(left):
            out[left] = _in_format(cells.take(left), form)
            left = left[np.isnan(out[left])]
    return out


def is_day_first(spelling: Spelling) -> bool | None:
    return True if _DAY_FIRST[0] in spelling else False if _MONTH_FIRST[0] in spelling else None


def spelling_of(
    cells: Sequence[str | None],
    place: str,
    day_first: bool | None = None,
    later: Iterable[list[str]] = (),
) -> Spelling:
    """How a column's first cells are written; empty if most of them are no times.

    If they leave the order of day and month open, `later` cells decide, or else `day_first`.
    """
    filled = [cell for cell in cells if cell and re.search(r"\d", cell)]
    if not any(re.search(r"\d[-/.: ]\w+[-/.:, ]+\d|\d:\d|[a-zA-Z]{3} \d", cell) for cell in filled):
        return ()
    column = pa.array(filled, pa.large_string())

    def fits(spelling: Spelling, some: Any = column) -> int:
        return int(np.isfinite(of_text(some, spelling)).sum())

    if fits((_ISO,)) == len(filled):
        return (_ISO, *_with_clocks(_PLAIN))
    if 2 * fits(_CLOCKS) > len(filled):
        return _CLOCKS
    orders = [_with_clocks(dates) for dates in (_DAY_FIRST, _MONTH_FIRST)]
    day, month = map(fits, orders)
    for more in later if day == month > 0 else ():
        votes = [fits(order, pa.array(more, pa.large_string())) for order in orders]
        if (day := day + votes[0]) != (month := month + votes[1]):
            break
    if day == month > 0 and day_first is not None:
        day, month = day_first, not day_first
    if day == month > 0:
        example = filled[int(np.isfinite(of_text(column, orders[0] + orders[1])).argmax())]
        raise InputError(
            f'{place}: the rows do not show whether "{example}" has the day or the month '
            "first. Write the dates as year-month-day, or pass a data frame that holds dates."
        )
    spelling = (_ISO, *(orders[month > day] if day or month else ()), *_with_clocks(_PLAIN))
    if 2 * fits(spelling) <= len(filled):
        return ()
    # The format of the first cell goes first, to spare the others.
    first = next((form for form in spelling if np.isfinite(of_text(column[:1], (form,))[0])), _ISO)
    return tuple(dict.fromkeys((first, *spelling)))
