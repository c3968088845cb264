"""What a column is, as far as its name and its first values show."""

import re
from collections.abc import Collection, Container, Sequence
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import listed
from sktdpc_scale.spelling import flag

_PAIRS = [  # The spellings of a latitude, and of its longitude.
    ("lat(?:itude?|s)?", "(?:lon|lng|long)(?:itude?|s)?"),
    ("de(?:c|cl|clination)?|delta(?=_j2000|_sky)", "ra|right.?ascension|alpha(?=_j2000|_sky)"),
]
_PLAIN = {"dd", "decimal", "deg", "degrees", "gps", "icrs", "j", "wgs"}  # They qualify nothing.
# With these, lat and long are an error of a coordinate, or the sides of a vehicle.
_NO_PLACE = {"acc", "accel", "acceleration", "accuracy", "corr", "e", "err", "error", "force", "g"}
_NO_PLACE |= {"pm", "sd", "sigma", "speed", "std", "unc", "vel", "velocity"}
# After the name, these show another unit than degrees, as for a latency.
_OTHER_UNITS = {"cm", "count", "ft", "km", "m", "mm", "ms", "msec", "ns", "pct", "sec", "us"}
_MONTHS = {"jan", "feb", "apr", "jun", "jul", "aug", "oct", "nov"}  # The others are words too.
_LABEL = re.compile(
    r"(.* )?(labels?|class(es|ification)?|target|clusters?)( no| nr| num| number)?|y (true|pred)"
)
_FREE = re.compile(
    r"(first|last|full|sur|user|file|customer)? ?name|(comment|note|remark)s?|description|text"
)
# What our own tables have after `label`.
_OURS = re.compile(
    r"(center_|file_)?row|label_\d|distance|strength|rho|delta|parent|prominence|merges_into"
    r"|size|stability|outlier_score"
)
_MOST_LABELS = 100  # Under a longer name, such as sales_target.
_DATE = {"date", "datetime", "timestamp", "when"}
_TIME = {*_DATE, "time", "day"}
_ID = {"id", "uid", "uuid", "guid"}
_NUMBER = {"#", "no", "nr", "num", "number", "key", "idx", "index", "serial"}
_JOINED_ID = re.compile(
    r"([cefgopst]|account|case|cell|client|customer|device|event|feature|gbif|geo|item|member|node"
    r"|obj|object|order|osm|patient|person|place|point|product|record|row|sample|sensor|session"
    r"|site|source|station|store|subject|track|trip|user|vehicle|.*name)id"
)
_RASTER_AXIS = re.compile(r"\d+|.?[xyz]|[ijuv]|row|col|column|line|sample")
_DIRECTION = re.compile(
    r"(?i)n?[ij]|n[xy]|[xy](c|dim)|[rn]l(at|on)|(north|east)ing|south_north|west_east|height|width"
    r"|(eta|xi)_\w+"
)
_COUNTER = re.compile(r"#|no\.?|nr|(.*[ _])?(id|idx|index|row)")
_SAVED_INDEX = re.compile(r"|Unnamed: 0|__index_level_\d+__")  # As pandas and R name theirs.
_AXES = {"x", "y", "z"}
_ENOUGH = 20  # Rows, for a pattern in them to be no chance.


def words(name: str) -> list[str]:
    return re.findall(r"[a-z]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _has(name: str, some: set[str]) -> bool:
    return not some.isdisjoint(words(name))


def names_a_time(name: str) -> bool:
    return name.lower() in ("t", "ts", "epoch") or _has(name, _TIME)


def names_a_date(name: str) -> bool:
    return _has(name, _DATE) or "date" in name.lower()


def _beside(name: str, spellings: str) -> tuple[str, ...] | None:
    """The words that qualify a coordinate in a name, such as pickup; None if it names none."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    found = re.search(rf"(?:{spellings})(?=deg|j2000|[^a-z\d]|$)", name)
    if not found:
        return None
    before, after = words(name[: found.start()]), words(name[found.end() :])
    is_glued = name[: found.start()][-1:].isalnum()  # So GLAT is a latitude, and G_Lat is none.
    if _NO_PLACE.intersection(before[: len(before) - is_glued] + after) or before[-1:] == ["pm"]:
        return None
    if _OTHER_UNITS.intersection(after):
        return None
    return tuple(word for word in before + after if word not in _PLAIN)


def _is_word(name: str, spellings: str) -> bool:
    return _beside(name, spellings) is not None and any(
        re.fullmatch(f"(?:{spellings})(deg|j)?", word) for word in words(name)
    )


def is_latitude(name: str) -> bool:
    return _is_word(name, _PAIRS[0][0]) or _beside(name, _PAIRS[1][0]) == ()


def is_longitude(name: str) -> bool:
    return _is_word(name, _PAIRS[0][1]) or _beside(name, _PAIRS[1][1]) == ()


def pairs(names: Sequence[str], texts: Container[int] = (), plain: bool = False) -> list[list[int]]:
    """The positions of each latitude and its longitude, which are qualified alike.

    A pair that is not qualified stands alone, and `texts` are a last resort. With `plain`, only
    such a pair on Earth counts.
    """
    found, has_months = [], any(_has(name, _MONTHS) for name in names)  # Dec is one of them.
    for north, east in _PAIRS[:1] if plain or has_months else _PAIRS:
        norths, easts = ([_beside(name, each) for name in names] for each in (north, east))
        for i in (i for i, own in enumerate(norths) if own is not None and not (plain and own)):
            found += [(bool(norths[i]), [i, j]) for j, own in enumerate(easts) if own == norths[i]]
    ranks = [(any(i in texts for i in pair), is_qualified) for is_qualified, pair in found]
    return [pair for (_, pair), rank in zip(found, ranks, strict=True) if rank == min(ranks)]


def named_pair(source: str, names: Sequence[str], texts: Collection[int] = ()) -> list[int]:
    """Where there must be a latitude and a longitude: their positions, or nothing."""
    norths, easts = ([i for i, n in enumerate(names) if f(n)] for f in (is_latitude, is_longitude))
    found = pairs(names, texts) or [[i, j] for i in norths for j in easts if i != j]
    if len(found) == 1:  # The user has not said that a plain pair is meant, and not the others.
        found += pairs(["" if i in (*found[0], *texts) else n for i, n in enumerate(names)])
    if len(found) > 1:
        raise several_pairs(source, names, found)
    return found[0] if found else []


def several_pairs(source: str, names: Sequence[str], found: list[list[int]]) -> InputError:
    every = listed([names[i] for i in sorted({i for pair in found for i in pair})])
    return InputError(
        f"{source} has more than one latitude or longitude: {every}. Which pair is meant? Name it, "
        f"as in {flag('columns', *(names[i] for i in found[0]))}"
    )


def axis_of(name: str) -> str | None:
    """x for names such as X, x [nm] or pos.x."""
    found = _AXES.intersection(words(name))
    return found.pop() if len(found) == 1 else None


def is_raster(dimensions: Sequence[str], shape: Sequence[int]) -> bool:
    """Whether an array spreads over two directions of space. A table has few columns."""
    spatial = (
        (axis_of(name) or is_angle(name) or _DIRECTION.fullmatch(name)) and length > 4
        for name, length in zip(dimensions, shape, strict=False)
    )
    return sum(map(bool, spatial)) >= 2


def is_angle(name: str) -> bool:
    return is_latitude(name) or is_longitude(name)


def holds_bands(dimension: str) -> bool:
    return dimension.lower().removesuffix("s") in ("band", "channel", "wavelength")


def has_cells(array: Any, columns: Sequence[Any] | None = None) -> bool:
    """Whether an array of xarray or of Zarr, or a stored one, is a raster by its dimensions."""
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = (
        getattr(array, "dims", None)
        or names
        or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS")
    )
    names = [str(name) for name in names or () if name is not None]
    places = (each for name, each in getattr(array, "coords", {}).items() if is_angle(str(name)))
    has_bands = len(names) > 2 or (
        len(names) > 1 and [[n] for n in names].count([*(columns or ())])
    )
    return bool(has_bands or is_raster(names, array.shape) or any(p.ndim > 1 for p in places))


def share_a_unit(names: Sequence[str]) -> bool:
    """Whether the names are x, y and z alone, or one numbered series."""
    axes = set(map(axis_of, names))
    if {*map(str.lower, names)} - {"elevation", "height", "z"} == {"easting", "northing"}:
        return True
    if None not in axes and len(axes) == len(names):
        return len({tuple(w for w in words(name) if w not in _AXES) for name in names}) == 1
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1


def _known(head: Any) -> Any:
    values = np.asarray([] if head is None else head, np.float64)
    return values[np.isfinite(values)]


def is_id(name: str, head: Any) -> bool:
    values, found = _known(head), words(name)
    if head is None or (values % 1).any() or not found:
        return False
    if found[-1] in _ID or _JOINED_ID.fullmatch(found[-1]):
        return True
    if found[0] in _ID:
        return found[-1] not in ("count", "length", "sum", "total")
    return found[-1] in _NUMBER and len(np.unique(values)) == len(values) >= _ENOUGH


def is_label(name: str, head: Any) -> bool:
    values, found = _known(head), words(name)
    if head is None or (values % 1).any() or not _LABEL.fullmatch(" ".join(found)):
        return False
    return len(found) == 1 or len(np.unique(values)) <= _MOST_LABELS


def is_no_category(name: str) -> bool:
    """Whether text under this name is a label, an id, a name or a remark."""
    found = words(name)
    is_named_id = bool(found) and (found[-1] in _ID or bool(_JOINED_ID.fullmatch(found[-1])))
    return is_named_id or any(each.fullmatch(" ".join(found)) for each in (_LABEL, _FREE))


def our_outputs(names: Sequence[str], first: Any) -> list[int]:
    """In a table that we wrote, the positions of the columns that we added to `label`.

    `first` has the first values of its first column, which never repeat.
    """
    if "label" not in names or not (names[0] == "row" or "center_row" in names):
        return []
    if len(np.unique(values := _known(first))) < len(values):
        return []
    at = names.index("label")
    return [i for i, name in enumerate(names) if (i == 0 or i > at) and _OURS.fullmatch(name)]


def with_accidents(names: list[str], heads: list[Any]) -> list[str]:
    """ACC_LAT is the place of an accident, unless the values swing about 0 as accelerations do."""
    found = [i for i, name in enumerate(names) if re.match(r"(?i)acc[ _.]?l(at|on|ng)", name)]
    values = [_known(heads[i]) for i in found]
    if not any(len(each) and abs(np.median(each)) > max(3, 2 * each.std()) for each in values):
        return names
    return [f"accident {name[3:]}" if i in found else name for i, name in enumerate(names)]


def is_packed_colour(name: str, head: Any) -> bool:
    return head is not None and name.lower() in ("rgb", "rgba")


def numbers_rows(name: str, head: Any, neighbours: dict[str, Any]) -> bool:
    """`neighbours` has the first values of the columns that could be a raster's other axes."""
    values = _known(head)
    if _SAVED_INDEX.fullmatch(name.strip()) and head is not None:
        return not (values % 1).any()
    if len(values) < 3 or values[0] % 1 or (np.diff(values) != 1).any():
        return False
    # Along a raster's first line, one axis counts and the others stand still.
    still = (other for other, each in neighbours.items() if len(np.unique(_known(each))) == 1)
    if _is_raster_axis(name) and any(map(_is_raster_axis, still)):
        return False
    if _COUNTER.fullmatch(name.lower()):
        return True
    # A short column of 0, 1, 2 may well be a coordinate.
    return values[0] in (0, 1) and len(values) >= _ENOUGH


def _is_raster_axis(name: str) -> bool:
    return bool(axis_of(name) or _RASTER_AXIS.fullmatch(name.lower()))
