"""What a column is, as far as its name and its first values show."""

import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import listed

_PAIRS = [  # The words for a latitude, and for its longitude.
    (
        {"lat", "lats", "latitud", "latitude", "decimallatitude"},
        {"lon", "lons", "lng", "long", "longitud", "longitude", "decimallongitude"},
    ),
    (
        {"de", "dec", "decdeg", "decl", "declination", "dedeg", "dej"},
        {"ra", "radeg", "raj", "ascension"},
    ),
    ({"glat"}, {"glon"}),
]
_ABOUT_A_COORDINATE = {"acc", "accuracy", "corr", "err", "error", "pm", "sd", "sigma", "std", "unc"}
_DATE = {"date", "datetime", "timestamp", "when"}
_TIME = {*_DATE, "time", "day"}
_ID = {"id", "uid", "uuid", "guid"}
_NUMBER = {"#", "no", "nr", "num", "number", "key", "idx", "index", "serial"}
# Words that end in "id" and are none.
_NO_ID = re.compile(
    r"(in|un|pre)?(aid|arid|bid|covid|grid|humid|hybrid|lipid|mid|paid|rapid|solid|valid)"
    r"|.*(acid|fluid|liquid|[lnrv]oid)"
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
    return _has(name, _DATE)


def is_latitude(name: str) -> bool:
    return any(_is(name, north, east) for north, east in _PAIRS)


def is_longitude(name: str) -> bool:
    return any(_is(name, east, north) for north, east in _PAIRS)


def _is(name: str, own: set[str], other: set[str]) -> bool:
    first, *later = words(name) or [""]
    # "de" is also French and Spanish, and e_ is how star catalogues mark an error.
    found = {first, *(set(later) - {"de"})}
    return bool(found & own) and first != "e" and not found & (other | _ABOUT_A_COORDINATE)


def coordinates(names: Sequence[str], texts: Container[int] = ()) -> list[list[int]]:
    """The positions of the latitudes, and of the longitudes. `texts` are a last resort."""
    for north, east in _PAIRS:
        found = [
            [i for i, name in enumerate(names) if _is(name, *roles)]
            for roles in ((north, east), (east, north))
        ]
        if all(found):
            return [[i for i in some if i not in texts] or some for some in found]
    return [[], []]


def named_pair(source: str, names: Sequence[str], texts: Container[int] = ()) -> list[int]:
    """The latitude and the longitude, or nothing. Several are refused."""
    latitudes, longitudes = coordinates(names, texts)
    if len(latitudes + longitudes) > 2:
        found = listed([names[i] for i in sorted(latitudes + longitudes)])
        raise InputError(
            f"{source} has more than one latitude or longitude: {found}. Which pair is meant? "
            f"Name it, as in --columns {names[latitudes[0]]},{names[longitudes[0]]}"
        )
    return latitudes + longitudes


def axis_of(name: str) -> str | None:
    """x for names such as X, x [nm] or pos.x."""
    found = _AXES.intersection(words(name))
    return found.pop() if len(found) == 1 else None


def share_a_unit(names: Sequence[str]) -> bool:
    """Whether the names are x, y and z alone, or one numbered series."""
    axes = set(map(axis_of, names))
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
    if found[-1] in _ID or found[0] in _ID:
        return True
    if found[-1].endswith("id"):  # As in geonameid.
        return not _NO_ID.fullmatch(found[-1])
    return found[-1] in _NUMBER and len(np.unique(values)) == len(values) >= _ENOUGH


def is_packed_colour(name: str, head: Any) -> bool:
    return head is not None and name.lower() in ("rgb", "rgba")


def numbers_rows(name: str, head: Any, neighbours: dict[str, Any]) -> bool:
    """`neighbours` has the first values of the columns that could be a raster's other axes."""
    values = _known(head)
    if _SAVED_INDEX.fullmatch(name) and head is not None:
        return not (values % 1).any()
    if len(values) < 3 or values[0] % 1 or (np.diff(values) != 1).any():
        return False
    # Along a raster's first line, one axis counts and the others stand still.
    still = [other for other, each in neighbours.items() if len(np.unique(_known(each))) == 1]
    if _COUNTER.fullmatch(name.lower()):
        return not any(axis_of(other) or _has(other, {"col", "column"}) for other in still)
    # A short column of 0, 1, 2 may well be a coordinate.
    return values[0] in (0, 1) and len(values) >= _ENOUGH and not still
