"""Choosing the columns to cluster on, to weigh by and to keep."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import Request, listed, quoted
from sktdpc_scale.settings import MAX_COLUMNS, Column
from sktdpc_scale.store.activity import warn

_LATITUDE = {"lat", "latitude", "decimallatitude"}
_LONGITUDE = {"lon", "lng", "long", "longitude", "decimallongitude"}
_SKY = {"dec", "decl", "declination", "dej"}, {"ra", "raj", "ascension"}
_TIME = {"time", "date", "datetime", "timestamp", "day", "when"}
_DAYS = (25_000, 55_000), (19_700_101, 20_500_101)  # As spreadsheets count them, and as 20240313.
_COUNTER = re.compile(r"#|no\.?|nr|(.*[ _])?(id|idx|index|row)")
_SAVED_INDEX = re.compile(r"|Unnamed: 0|__index_level_\d+__")  # As pandas and R name theirs.
_DAY_FIRST = {"day first": True, "month first": False}
NUMBERS_AS_TEXT = "numbers as text"


class Field(NamedTuple):
    name: str
    kind: str = "number"  # Or why it is none: "text", "empty", or a type's name.
    head: Any = None  # Its first values, where it could be a row number.
    width: int | None = None  # Of a list column.
    axis: int | None = None  # Of point geometry: 0 for x, 1 for y, 2 for z.
    cells: Sequence[str] = ()  # Its first values, if they are text in a text file.
    time: Any = None  # If it is used as a time: how any text of it is spelled.
    has_dates: bool = False
    day_first: bool | None = None

    def as_time(self, spelling: Any, kind: Any) -> "Field":
        from sktdpc_scale.io import times  # Arrow takes a while to import.

        dates, day_first = times.has_dates(kind, spelling), _DAY_FIRST.get(spelling)
        return self._replace(time=spelling, has_dates=dates, day_first=day_first)


class Selection(NamedTuple):
    """Positions among the fields."""

    used: list[int]
    weight: int | None
    keep: list[int]
    left_out: dict[str, str]
    mass: int | None = None
    scaled: Sequence[int] = ()

    @property
    def numeric(self) -> list[int]:
        return self.used + [i for i in (self.mass, self.weight) if i is not None]

    def describe(self, fields: Sequence[Field]) -> dict[str, Any]:
        """The fields of a `Source` that follow from the selection."""
        columns = []
        for field in (fields[i] for i in self.used):
            spread = [f"{field.name}[{j}]" for j in range(field.width or 0)]
            columns += spread or [field.name]
        return {
            "columns": columns,
            "in_order": self.used == sorted(self.used),
            "chosen": [fields[i].name for i in self.used],
            "weight": None if self.weight is None else fields[self.weight].name,
            "mass": None if self.mass is None else fields[self.mass].name,
            "scaled": [fields[i].name for i in self.scaled],
            "times": [fields[i].name for i in self.used if fields[i].time is not None],
            "dates": [fields[i].name for i in self.used if fields[i].has_dates],
            "day_first": next((f.day_first for f in fields if f.day_first is not None), None),
            "keep": [fields[i].name for i in self.keep],
            "left_out": self.left_out,
            "geometry": all(fields[i].axis is not None for i in self.used[:2]),
        }


def select(source: str, fields: Sequence[Field], request: Request) -> Selection:
    names = [field.name for field in fields]
    keep = list(dict.fromkeys(find(source, names, column) for column in request.keep or ()))
    weight, mass = (
        find(source, names, each) if isinstance(each, Column) else None
        for each in (request.weights, request.mass)
    )
    scaled = [find(source, names, column) for column in request.scaled]
    if len(set(scaled)) < len(scaled):
        raise InputError(f"scale names a column twice: {listed([names[i] for i in scaled])}.")
    for i in scaled:
        _warn_of_days(source, fields[i])
    reasons = {i: field.kind for i, field in enumerate(fields) if field.kind != "number"}
    if request.columns is not None:
        used = [find(source, names, column) for column in request.columns]
        if len(set(used)) < len(used):
            raise InputError(f"columns names a column twice: {listed([names[i] for i in used])}.")
        reasons = {}
    elif axes := [i for i, field in enumerate(fields) if field.axis is not None]:
        used = axes[1::-1] if request.haversine else axes
    elif request.haversine and (pair := named_coordinates(source, names)):
        used = pair
    else:
        taken = {*reasons, *keep, weight, mass}
        used = [i for i in range(len(fields)) if i not in taken]
        _warn_of_doubts(source, fields, {*keep, weight, mass, *scaled})
        counters = {
            i: "numbers the rows" for i in used if _numbers_rows(fields[i]) and i not in scaled
        }
        if len(counters) < len(used):
            reasons |= counters
            used = [i for i in used if i not in counters]
    if request.haversine:
        pair = [i for i in used if i not in scaled]
        if len(pair) < 2 <= len(used):
            raise InputError(
                f"{source}: haversine takes the latitude and longitude as they are. Give scale "
                "only factors for further columns."
            )
        used = pair
    pair, used = used, used + [i for i in scaled if i not in used]
    reasons |= dict.fromkeys(keep, "kept")
    reasons |= {i: role for i, role in ((weight, "weights"), (mass, "mass")) if i is not None}
    chosen = set(used)
    left_out = {n: reasons.get(i, "not chosen") for i, n in enumerate(names) if i not in chosen}
    if not used:
        why = "; ".join(f"{quoted(name)}: {reason}" for name, reason in list(left_out.items())[:12])
        raise InputError(f"{source} has no numeric column to cluster on ({why or 'it has none'}).")
    width = sum(fields[i].width or 1 for i in used)
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    if request.haversine:
        width = sum(fields[i].width or 1 for i in pair)
        _check_pair(source, [fields[i] for i in pair], width, guessed=request.columns is None)
    return Selection(used, weight, keep, left_out, mass, scaled)


def find(source: str, names: list[str], column: Column) -> int:
    """A column by its name, by its name in another case, or by its position."""
    if isinstance(column, str):
        for form in (str, lambda name: name.strip().casefold()):
            matches = [i for i, name in enumerate(names) if form(name) == form(column)]
            if len(matches) > 1:
                raise InputError(
                    f"{source} has more than one column {quoted(column)}, at positions "
                    f"{matches}. Choose by position."
                )
            if matches:
                return matches[0]
    if re.fullmatch(r"-?\d+", str(column)) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    raise InputError(f"{source} has no column {quoted(str(column))}. It has: {listed(names)}.")


def _warn_of_doubts(source: str, fields: Sequence[Field], taken: set[int | None]) -> None:
    doubts = {"empty": "is empty in the first rows", NUMBERS_AS_TEXT: "holds numbers as text"}
    for i, field in enumerate(fields):
        # A separator at the end of each line makes an empty column with no name of its own.
        padding = field.kind == "empty" and i == len(fields) - 1 and field.name in ("", str(i))
        if field.kind in doubts and i not in taken and not padding:
            warn(
                f"{source}: column {quoted(field.name)} {doubts[field.kind]}, and is left out. To "
                "use it, name it in --columns."
            )


def _warn_of_days(source: str, field: Field) -> None:
    if field.head is None or not _role(field.name, _TIME):
        return
    head = np.asarray(field.head, np.float64)
    head = head[~np.isnan(head)]
    if len(head) and any(((low <= head) & (head < high)).all() for low, high in _DAYS):
        warn(
            f"{source}: column {quoted(field.name)} holds numbers such as {head[0]:.10g}, which "
            "may be dates. Its factor multiplies them as they are, and not as seconds. To count "
            "seconds, save them as dates."
        )


def _numbers_rows(field: Field) -> bool:
    if _SAVED_INDEX.fullmatch(field.name) and field.head is not None:
        return not np.nan_to_num(np.asarray(field.head) % 1).any()
    if field.head is None or len(field.head) < 3:
        return False
    head = np.asarray(field.head, np.float64)
    head = head[~np.isnan(head)]
    if len(head) < 3 or head[0] % 1 or (np.diff(head) != 1).any():
        return False
    # A short column of 0, 1, 2 may well be a coordinate, unless its name says otherwise.
    return bool(_COUNTER.fullmatch(field.name.lower())) or (head[0] in (0, 1) and len(head) >= 20)


def _role(name: str, words: set[str]) -> bool:
    return not words.isdisjoint(
        re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    )


def names_a_time(name: str) -> bool:
    return name.lower() in ("t", "ts", "epoch") or _role(name, _TIME)


def named_coordinates(source: str, names: list[str]) -> list[int] | None:
    for north, east in (_LATITUDE, _LONGITUDE), _SKY:
        latitudes = [i for i, name in enumerate(names) if _role(name, north)]
        longitudes = [i for i, name in enumerate(names) if _role(name, east)]
        if latitudes and longitudes:
            break
    else:
        return None
    if len(latitudes) > 1 or len(longitudes) > 1:
        found = listed([names[i] for i in sorted(latitudes + longitudes)])
        raise InputError(
            f"{source} has more than one latitude or longitude: {found}. Which pair is meant? "
            f"Name it, as in --columns {names[latitudes[0]]},{names[longitudes[0]]}"
        )
    return latitudes + longitudes


def _check_pair(source: str, pair: list[Field], width: int, guessed: bool) -> None:
    names = [field.name for field in pair]
    if width != 2:
        raise InputError(
            f"{source}: haversine needs two columns, latitude and then longitude, and got "
            f"{listed(names)}. Choose them with --columns."
        )
    north, east = _LATITUDE | _SKY[0], _LONGITUDE | _SKY[1]
    if pair[0].axis == 0 or (_role(names[0], east) and _role(names[-1], north) and len(pair) == 2):
        raise InputError(
            f"{source}: column {quoted(names[0])} is given as the latitude, so the columns look "
            f"swapped. Pass --columns {names[1]},{names[0]}"
        )
    known = pair[0].axis is not None or _role(names[0], north) or _role(names[-1], east)
    if guessed and not known and not names[0].isdecimal():
        first, second = names if len(names) == 2 else (f"{names[0]}[0]", f"{names[0]}[1]")
        warn(
            f"{source}: {quoted(first)} is taken as the latitude, and {quoted(second)} as the "
            "longitude. Name them in --columns, latitude first, to be sure."
        )
