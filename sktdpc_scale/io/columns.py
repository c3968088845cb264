"""Choosing the columns to cluster on, to weigh by and to keep."""

import re
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import categories, roles
from sktdpc_scale.io.source import Choice, Key, Request, listed, quoted
from sktdpc_scale.settings import MAX_COLUMNS, Column
from sktdpc_scale.spelling import flag

_DAY_FIRST = {"day first": True, "month first": False}
_TWO_NUMBERS = re.compile(r"-?\d{1,3}\.\d+[,;] ?-?\d{1,3}\.\d+")
_FREE = "text", "empty"  # A column that is left out as one of these may be a category.
FOLDER, CATEGORY = "names a folder", "category"


class Field(NamedTuple):
    name: str
    kind: str = "number"  # Or why it is none: "text", "empty", or a type's name.
    head: Any = None  # Its first values, where they are single numbers.
    width: int | None = None  # Of a list column.
    cells: Sequence[str | None] = ()  # Its first values, where they are text.
    time: Any = None  # If it is used as a time: how it is spelled.
    has_dates: bool = False
    day_first: bool | None = None
    parent: int | None = None  # The column that it is drawn from, if it is none of the table's own.
    path: tuple[str, ...] = ()  # To an item of a record.
    axis: int | None = None  # Of point geometry: 0 for x, 1 for y, 2 for z.
    is_angle: bool = False  # Whether it is an axis of a globe.
    factor: float = 1.0  # Takes a height to the unit of the other axes.
    is_coded: bool = False  # Whether it may be a category, though it does not start as text.
    is_dated: bool = False  # Whether it is a key whose first cells look like dates.

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(self.width or 0)] or [self.name]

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
    watched: Sequence[int] = ()  # Left out as empty, which later rows may prove wrong.
    haversine: bool = False
    is_swapped: bool = False  # Whether the user named the longitude first.
    by: Sequence[int] = ()
    unlisted: int = 0  # How many at the end of `keep` are there only as keys.
    categories: Container[int] = ()  # Among those that are used.

    @property
    def numeric(self) -> list[int]:
        return self.used + [i for i in (self.mass, self.weight) if i is not None]

    @property
    def listed(self) -> list[int]:
        """The columns that the user keeps."""
        return self.keep[: len(self.keep) - self.unlisted]

    def describe(self, fields: Sequence[Field], is_text: bool = False) -> Choice:
        return Choice(
            columns=[name for i in self.used for name in fields[i].columns],
            in_order=self.used == sorted(self.used) and not self.is_swapped,
            chosen=[fields[i].name for i in self.used],
            weight=None if self.weight is None else fields[self.weight].name,
            mass=None if self.mass is None else fields[self.mass].name,
            scaled=[fields[i].name for i in self.scaled],
            times=[fields[i].name for i in self.used if fields[i].time is not None],
            dates=[fields[i].name for i in self.used if fields[i].has_dates],
            day_first=next((f.day_first for f in fields if f.day_first is not None), None),
            keep=[fields[i].name for i in self.listed],
            by=[_key(fields[i], self.keep.index(i), is_text) for i in self.by],
            left_out=self.left_out,
            geometry=all(fields[i].axis is not None for i in self.used[:2]),
            categories=[fields[i].name for i in self.used if i in self.categories],
            haversine=self.haversine,
        )


def _key(field: Field, place: int, is_text: bool) -> Key:
    has_marks = field.kind == "number" or field.is_dated
    return Key(field.name, place, is_text or field.kind == FOLDER, has_marks)


def select(source: str, fields: Sequence[Field], request: Request) -> Selection:
    names = [field.name for field in fields]
    keep = list(dict.fromkeys(find(source, names, c) for c in request.keep or () if c != "*"))
    weight, mass = (
        find(source, names, each) if isinstance(each, Column) else None
        for each in (request.weights, request.mass)
    )
    scaled = _find_all(source, names, request.scaled, "scale")
    named = _find_all(source, names, request.columns or (), "columns")
    by = _find_all(source, names, request.by or (), "by")
    taken = dict.fromkeys(keep, "kept") | dict.fromkeys(by, "a key")
    given = taken | {weight: "weights", mass: "mass"}
    reasons = {i: each.kind for i, each in enumerate(fields) if each.kind != "number" and not named}
    pair, watched = _on_globe(source, fields, request, named, scaled), []
    if pair or named:
        used = pair or named
    elif axes := [i for i, field in enumerate(fields) if field.axis is not None]:
        used = axes
    else:
        reasons |= {i: "kept" for i, field in enumerate(fields) if field.parent in keep}
        used = [i for i in range(len(fields)) if i not in reasons and i not in given]
        reasons |= _not_meant(fields, used, scaled)
        used = [i for i in used if i not in reasons]
        if request.haversine is None:
            _check_no_places(source, fields, used, given)
        watched = [i for i, why in reasons.items() if why == "empty" and i not in (*given, *scaled)]
    if request.haversine and not pair:
        used = pair = _as_pair(source, fields, request, used, scaled)
    coded = []
    if request.categories and not pair and all(fields[i].axis is None for i in used):
        free = [i for i in range(len(fields)) if i not in given and reasons.get(i, "text") in _FREE]
        coded = _categories(fields, request, named or free, used)
        used, watched = named or sorted({*used, *coded}), [i for i in watched if i not in coded]
        if coded:
            reasons |= {i: "text, but no category" for i in free if reasons.get(i) == "text"}
    used = used + [i for i in scaled if i not in used]
    reasons |= {i: role for i, role in given.items() if i is not None}
    chosen = set(used)
    left_out = {n: reasons.get(i, "not chosen") for i, n in enumerate(names) if i not in chosen}
    if not used:
        why = "; ".join(f"{quoted(name)}: {reason}" for name, reason in list(left_out.items())[:12])
        advice = " Text counts only as a category, whose few values come again and again."
        raise InputError(
            f"{source} has no numeric column to cluster on ({why or 'it has none'})."
            + advice * ("text" in left_out.values())
        )
    if (width := sum(fields[i].width or 1 for i in used)) > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    if request.keeps_all:
        own = [i for i in range(len(fields)) if fields[i].parent is None and not _pads(fields, i)]
        keep = own + [i for i in keep if fields[i].parent is not None]
    is_swapped = bool(pair and named) and named.index(pair[0]) > named.index(pair[-1])
    unlisted = [i for i in by if i not in keep]
    how = bool(pair), is_swapped, by, len(unlisted), coded
    return Selection(used, weight, keep + unlisted, left_out, mass, scaled, watched, *how)


def _categories(
    fields: Sequence[Field], request: Request, among: list[int], used: list[int]
) -> list[int]:
    if not isinstance(request.categories, str):
        wanted = {name.strip().casefold() for name in request.categories or ()}
        return [i for i in among if fields[i].name.strip().casefold() in wanted]

    def may_be(field: Field) -> bool:
        most = categories.MOST if request.columns else categories.MOST_UNASKED
        is_short = field.kind == "text" and categories.may_be(field.cells, most)
        is_meant = bool(request.columns) or not roles.is_no_category(field.name)
        return is_meant and (is_short or (field.is_coded and field.kind != "text"))

    found = [i for i in among if may_be(fields[i])]
    numbers = [name for i in used if i not in found for name in fields[i].columns]
    is_one_kind = len(numbers) > 1 and roles.share_a_unit(numbers)
    return [] if is_one_kind and request.categories == "auto" and not request.columns else found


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
    if _is_position(column) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    raise InputError(f"{source} has no column {quoted(str(column))}. It has: {listed(names)}.")


def _is_position(column: Column) -> bool:
    return bool(re.fullmatch(r"-?\d+", str(column)))


def _find_all(source: str, names: list[str], columns: Sequence[Column], setting: str) -> list[int]:
    found = [find(source, names, column) for column in columns]
    if len(set(found)) < len(found):
        raise InputError(f"{setting} names a column twice: {listed([names[i] for i in found])}.")
    return found


def _pads(fields: Sequence[Field], i: int) -> bool:
    """A separator at the end of each line makes an empty column with no name of its own."""
    return fields[i].kind == "empty" and i == len(fields) - 1 and fields[i].name in ("", str(i))


def _not_meant(fields: Sequence[Field], used: list[int], scaled: list[int]) -> dict[int, str]:
    """The numbers that measure nothing, each with the reason."""
    axes, reasons = [i for i in used if roles.axis_of(fields[i].name)][:3], {}
    ours = roles.our_outputs([field.name for field in fields], fields[0].head) if used else []
    for i in (i for i in used if i not in scaled and fields[i].head is not None):
        name, head = fields[i].name, fields[i].head
        near = {i - 1, i + 1, *(axes if i in axes else ())} - {i}
        neighbours = {fields[j].name: fields[j].head for j in near if 0 <= j < len(fields)}
        if len(used) > 1 and roles.numbers_rows(name, head, neighbours):
            reasons[i] = "numbers the rows"
        elif i in ours:
            reasons[i] = "a result of an earlier run"
        elif roles.is_label(name, head):
            reasons[i] = "a label"
        elif roles.is_id(name, head):
            reasons[i] = "an id"
        elif roles.is_packed_colour(name, head):
            reasons[i] = "a packed colour"
    only_counts = list(reasons.values()).count("numbers the rows") == len(used)
    return {} if only_counts else reasons


def _check_no_places(
    source: str, fields: Sequence[Field], used: list[int], given: Container[int | None]
) -> None:
    """Refuse to cluster other columns beside places that we cannot take as they stand."""
    names = [field.name for field in fields]
    found = [pair for pair in roles.pairs(names) if set(pair) <= set(used)]
    if len(found) > 1 and len(used) > 2 * len(found):
        raise roles.several_pairs(source, names, found)
    for field in (field for i, field in enumerate(fields) if i not in given):
        cells = list(filter(None, field.cells[:50]))
        is_nested = field.path[-1:] == ("coordinates",) and field.width and len(used) > 1
        if is_nested or (cells and all(map(_TWO_NUMBERS.fullmatch, cells))):
            raise InputError(
                f"{source}: column {quoted(field.name)} seems to hold places. Split it into a "
                "latitude and a longitude, or name the columns to cluster on in --columns."
            )


def named_pair(
    source: str, fields: Sequence[Field], request: Request, plain: bool = False
) -> list[int]:
    """The latitude and longitude by their names, if the request may mean them."""
    if request.haversine is False:
        return []
    names = roles.with_accidents([field.name for field in fields], [f.head for f in fields])
    others = {i for i, field in enumerate(fields) if field.kind != "number" or field.width}
    if request.haversine:
        return roles.named_pair(source, names, others)
    found = roles.pairs(names, others, plain)
    return found[0] if len(found) == 1 and not any(fields[i].width for i in found[0]) else []


def _on_globe(
    source: str, fields: Sequence[Field], request: Request, named: list[int], scaled: list[int]
) -> list[int]:
    """The latitude and the longitude, where the table itself shows which they are."""
    if request.haversine is False or (request.haversine and named):
        return []
    among = [i for i in named if i not in scaled] if named else list(range(len(fields)))
    axes = [i for i in among if fields[i].axis in (0, 1)]
    pair = [among[i] for i in named_pair(source, [fields[i] for i in among], request, bool(axes))]
    if spelled := [fields[i] for i in pair if fields[i].kind == "text" and not named]:
        if spelled[0].name in (request.keep or ()) and not request.haversine:
            return []
        raise InputError(
            f"{source}: column {quoted(spelled[0].name)} is text, and not decimal degrees. Convert "
            "it, or name the columns to cluster on in --columns."
        )
    if not pair and len(axes) == 2 and (request.haversine or fields[axes[0]].is_angle):
        pair = sorted(axes, key=lambda i: fields[i].axis == 0)
    if request.haversine and not pair:
        ys, xs = ([i for i in among if roles.axis_of(fields[i].name) == axis] for axis in "yx")
        pair = ys + xs if len(ys) == len(xs) == 1 else []
    is_scaled = not set(pair).isdisjoint(scaled)
    if is_scaled and request.haversine:
        raise _scaled_pair(source)
    return [] if is_scaled or (named and len(among) > 2) else pair


def _scaled_pair(source: str) -> InputError:
    return InputError(
        f"{source}: haversine takes the latitude and longitude as they are. Give scale only "
        "factors for further columns."
    )


def _as_pair(
    source: str, fields: Sequence[Field], request: Request, used: list[int], scaled: list[int]
) -> list[int]:
    """The columns as the latitude and the longitude, unless that may be wrong."""
    pair = [i for i in used if i not in scaled]
    if len(pair) < 2 <= len(used):
        raise _scaled_pair(source)
    names = [fields[i].name for i in pair]
    if sum(fields[i].width or 1 for i in pair) != 2:
        raise InputError(
            f"{source}: haversine needs two columns, latitude and then longitude, and got "
            f"{listed(names) or 'none'}. Choose them with --columns."
        )
    first, last = names[0], names[-1]
    is_xy = list(map(roles.axis_of, names)) == ["x", "y"]
    is_xy &= not all(map(_is_position, request.columns or ["x"]))
    is_named = roles.is_longitude(first) or roles.is_latitude(last) or [1, 0] in roles.pairs(names)
    if is_xy or is_named or fields[pair[0]].axis == 0:
        raise InputError(
            f"{source}: column {quoted(first)} is given as the latitude, so the columns look "
            f"swapped. Pass {flag('columns', last, first)}"
        )
    is_known = roles.is_latitude(first) or roles.is_longitude(last) or first.isdecimal()
    if request.columns is None and not is_known:
        raise InputError(
            f"{source}: the names {listed(names)} do not show which is the latitude. Give them in "
            "--columns, latitude first."
        )
    return pair


def not_empty(place: str, name: str) -> InputError:
    return InputError(
        f"{place}: column {quoted(name)} is empty in the first rows, and holds numbers here. Say "
        "with --columns whether to cluster on it, or carry it along with --keep."
    )
