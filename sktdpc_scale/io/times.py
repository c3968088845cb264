"""Dates and times as seconds: from 1970 in UTC, or from midnight if there is no date."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import roles
from sktdpc_scale.io.columns import CATEGORY, Field, Selection
from sktdpc_scale.io.kept import nulled
from sktdpc_scale.io.source import Request, quoted
from sktdpc_scale.store.activity import warn

# How a column is written. It is empty where the column has a type, or holds no times.
Spelling = Literal["", "clocks", "dates", "day first", "month first", "digits", "serial"]
NUMERIC = ("digits", "serial")  # As 20240313, and as a spreadsheet's count of days.
_SERIALS, _SERIAL_OF_1970 = (25_000, 55_000), 25_569
_LONG_CLOCK = (
    r"^(?P<sign>-?)(?:(?P<d>\d+) days?,? )?(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?$"
)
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

    if spelling in NUMERIC:
        text = pc.replace_substring(cells, ",", ".").to_pandas()
        return of_numbers(
            pandas.to_numeric(text, "coerce").to_numpy(float, na_value=np.nan), spelling
        )
    rewrites = [*_TO_ISO, (_NUMERIC, _ORDERS.get(spelling, ""))]
    cells = given = pc.utf8_trim_whitespace(cells)
    for rewrite in [(r"^\d\d?:\d", r"1970-01-01 \0")] if spelling == "clocks" else rewrites:
        cells = pc.replace_substring_regex(cells, *rewrite)
    is_plain = pc.match_substring_regex(cells, "^1970-01-01 " if spelling == "clocks" else _DATE)
    cells = nulled(cells, pc.invert(is_plain)).to_pandas()
    seconds = of_typed(pa.array(pandas.to_datetime(cells, "coerce", utc=True, format="mixed")))
    if spelling != "clocks":
        return seconds
    seconds, left = seconds % _DAY, np.flatnonzero(np.isnan(seconds))
    seconds[left] = _durations(given.take(left))
    return seconds


def _durations(cells: Any) -> NDArray[np.float64]:
    """Such as 26:30:00, or 1 days 02:30:00."""
    sign, *parts = pc.extract_regex(cells, _LONG_CLOCK).flatten()
    days, hours, minutes, seconds = (
        np.asarray(pc.utf8_lpad(part, 1, "0").cast(pa.float64())) for part in parts
    )
    is_negative = np.asarray(pc.equal(sign, "-").fill_null(False))
    clock = 3600 * hours + 60 * minutes + seconds
    # Python puts the sign on the days alone.
    return np.where(
        is_negative, np.where(days > 0, clock - _DAY * days, -clock), clock + _DAY * days
    )


def of_numbers(values: NDArray[np.float64], spelling: Spelling) -> NDArray[np.float64]:
    """NaN for a number that is no date in this spelling."""
    import pandas

    if spelling == "serial":  # A spreadsheet holds times to the millisecond.
        return np.round((values - _SERIAL_OF_1970) * _DAY, 3)
    is_whole = (values == np.floor(values)) & (values >= 1e7) & (values < 1e14)
    digits = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(pa.string())
    text = pc.utf8_rpad(digits, 14, "0").to_pandas()
    return of_typed(pa.array(pandas.to_datetime(text, "coerce", format="%Y%m%d%H%M%S")))


def _numeric_spelling(place: str, field: Field) -> Spelling:
    head = np.asarray(field.head, np.float64)
    if not len(head := head[np.isfinite(head)]):
        return ""
    scale = 10.0 ** np.floor(np.log10(head.clip(1)) - 3)
    years, is_date = head / scale, roles.names_a_date(field.name)
    if 2 * (np.isin(scale, [1e4, 1e8, 1e10]) & (years >= 1900) & (years < 2100)).sum() > len(head):
        valid = np.isfinite(of_numbers(head, "digits")).mean()
        return "digits" if valid > 0.9 else ""
    is_named = is_date or roles.names_a_time(field.name)
    if not (is_named and ((_SERIALS[0] <= head) & (head < _SERIALS[1])).all()):
        return ""
    seconds, finest = head * _DAY, head * 1000
    if is_date or (
        abs(seconds - seconds.round()).max() < 0.01 < abs(finest - finest.round()).max()
    ):
        return "serial"
    warn(
        f"{place} holds numbers such as {head[0]:.10g}, which its factor multiplies as they are. "
        "If they are a spreadsheet's days, call the column date, and they count in seconds."
    )
    return ""


def spelled(
    source: str,
    fields: Sequence[Field],
    selection: Selection,
    request: Request,
    later: Callable[[int], Iterable[list[str]]] = lambda _: (),
) -> list[Field]:
    """The fields, with the spelling of the times among those in use. Other text is refused."""
    from_numbers = {None: selection.scaled, True: selection.used, False: ()}[request.numeric_dates]
    found = [field._replace(cells=(), head=None) for field in fields]
    for i in selection.by:
        dated = [bool(re.match(r"\d+[-/.]\w+[-/.]\d", cell)) for cell in fields[i].cells if cell]
        found[i] = found[i]._replace(is_dated=2 * sum(dated) > len(dated))
    for i in selection.numeric:
        field, place = fields[i], f"{source}, column {quoted(fields[i].name)}"
        spelling: Spelling = ""
        if i in selection.categories:
            found[i] = found[i]._replace(kind=CATEGORY)
            continue
        if field.head is not None and i in from_numbers:
            spelling = _numeric_spelling(place, field)
        elif (
            field.cells
            and field.kind != "geometry"
            and i in selection.used[2 * selection.haversine :]
        ):
            spelling = spelling_of(field.cells, place, request.day_first, later(i))
        if spelling:
            found[i] = found[i].as_time(spelling, pa.string())
        elif field.kind == "text" and any(field.cells):
            _check_some_number(place, list(filter(None, field.cells)))
    return found


def _check_some_number(place: str, cells: list[str]) -> None:
    if not any(re.fullmatch(r"[-+(\s]*[.,]?\d[\d.,eE+\-'\s)]*", cell) for cell in cells):
        raise InputError(
            f'{place} is text, such as "{cells[0]:.60}", and neither numbers nor times. To carry '
            "it along with the labels, name it in --keep. Text counts only in a prepared table, "
            "and only if it has a few values that come again."
        )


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
