"""Dates and times as seconds: from 1970 in UTC, or from midnight if there is no date."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError

# How a column's text is written. It is empty where the column has a type, or holds no times.
Spelling = Literal["", "clocks", "dates", "day first", "month first"]
# pandas reads a date in any spelling, but guesses anew in each cell where the day stands. So the
# day is first moved to its place in ISO 8601, and only cells that then leave no doubt are read.
_CENTURIES = (r"(69|[7-9]\d)", "19"), (r"(\d\d)", "20")
_TO_ISO = [
    *((rf"^(\d\d?[-/.]\w+[-/.]){year}\b", rf"\1{century}\2") for year, century in _CENTURIES),
    (r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1"),
    (r"(\d), (\d\d?:)", r"\1 \2"),
    (r" (UTC|GMT)$", ""),
]
_NUMERIC = r"^(\d\d?)[-/](\d\d?)[-/](\d{4})"
_ORDERS: dict[Spelling, str] = {"day first": r"\3-\2-\1", "month first": r"\3-\1-\2"}
_DATE = (
    r"(?i)^(\d{4}[-/](0?[1-9]|1[0-2])[-/]\d"
    r"|([a-z]+, )?(\d\d?[ -][a-z]{3,}[ -]|[a-z]{3,} \d\d?,? )\d{4})"
)
TELLING = re.compile(rb"\b(1[3-9]|[23]\d)[-/]\d")  # May be a day that is no month.
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86_400


def is_time(kind: Any) -> bool:
    return bool(pa.types.is_temporal(kind) and not pa.types.is_interval(kind))


def has_dates(kind: Any, spelling: Spelling) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind) or spelling not in ("", "clocks")


def of_typed(column: Any) -> NDArray[np.float64]:
    """NaN for a null."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.date64()).cast(pa.timestamp("ms"))
    counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
    each = _PER_SECOND[column.type.unit]
    whole, part = np.divmod(np.asarray(counts.fill_null(0), np.int64), each)
    return np.where(np.asarray(counts.is_null()), np.nan, whole + part / each)


def of_text(cells: Any, spelling: Spelling) -> NDArray[np.float64]:
    """NaN for a cell that is no time in this spelling."""
    import pandas

    rewrites = [*_TO_ISO, (_NUMERIC, _ORDERS.get(spelling, ""))]
    cells = pc.utf8_trim_whitespace(cells)
    for rewrite in [(r"^\d\d?:\d", r"1970-01-01 \0")] if spelling == "clocks" else rewrites:
        cells = pc.replace_substring_regex(cells, *rewrite)
    is_plain = pc.match_substring_regex(cells, "^1970-01-01 " if spelling == "clocks" else _DATE)
    cells = pc.if_else(is_plain, cells, None).to_pandas()
    seconds = of_typed(pa.array(pandas.to_datetime(cells, "coerce", utc=True, format="mixed")))
    return seconds % _DAY if spelling == "clocks" else seconds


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
    if not filled:
        return ""

    def fits(spelling: Spelling, some: list[str] = filled) -> Any:
        return np.isfinite(of_text(pa.array(some, pa.large_string()), spelling))

    if 2 * fits("clocks").sum() > len(filled):
        return "clocks"
    day, month = (fits(order).sum() for order in _ORDERS)
    if is_open := day == month > (plain := fits("dates")).sum():
        for more in later:
            day, month = (fits(order, more).sum() for order in _ORDERS)
            if day != month:
                break
    if is_open and day == month and day_first is None:
        example = filled[int((fits("day first") & ~plain).argmax())]
        raise InputError(
            f'{place}: the rows do not show whether "{example}" has the day or the month '
            "first. Write the dates as year-month-day, or pass a data frame that holds dates."
        )
    spelling: Spelling = "dates"
    if is_open or day != month:
        spelling = "day first" if (day_first if day == month else day > month) else "month first"
    return spelling if 2 * fits(spelling).sum() > len(filled) else ""
