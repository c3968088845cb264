"""The keys of `by`: their types, their order, and finding them among others.

A table of keys is an Arrow table with a column for each name in `by`.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas.core.arrays.arrow.extension_types  # So that Arrow knows a period.
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.kept import as_text, nulled
from sktdpc_scale.io.source import Key, quoted
from sktdpc_scale.io.text.splitting import BLANKS
from sktdpc_scale.store.activity import warn

_Longs = NDArray[np.int64]
_WHOLE = r"^(0|-?[1-9]\d{0,19})([.,]0)?$"  # 007 is a code, and 1.000 may be a thousand.
_LIKE_A_DATE = r"\w[-/. ]\w+,?[-/. ]\d"
_FRACTION = r"(:\d\d)\.\d+"
_TEXT, _ANY_WHOLE = pa.large_string(), pa.decimal128(20)


class Reading(NamedTuple):
    """What a column of keys that came as bare text turns out to hold."""

    kind: str = "text"  # Or else "whole", "flag", "day", "moment", or "instant" in nanoseconds.
    spelling: times.Spelling = ""


def from_kept(kept: Any, keys: Sequence[Key]) -> Any:
    """The keys among some kept columns, with a null for each that is missing."""
    columns = [cleaned(kept[key.place].combine_chunks(), key) for key in keys]
    return pa.Table.from_arrays(columns, [key.name for key in keys])


def cleaned(column: Any, key: Key) -> Any:
    if isinstance(column.type, pa.BaseExtensionType):  # A UUID, a period or an interval.
        is_pandas = column.type.extension_name.startswith("pandas")
        column = (
            pa.array(column.to_pandas().astype("string"), _TEXT) if is_pandas else as_text(column)
        )
    kind = column.type
    if kind == _TEXT and key.is_bare:
        marks = pc.utf8_trim_whitespace(pc.utf8_lower(column) if key.has_marks else column)
        blank = pc.is_in(marks, pa.array(sorted(BLANKS) if key.has_marks else [""], _TEXT))
        return nulled(column, blank)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        column = column if pa.types.is_decimal(kind) else column.cast(pa.float64())
        try:
            return nulled(column, pc.is_nan(column)).cast(pa.int64())
        except pa.ArrowInvalid:
            kind = "numbers that are not all whole"
    elif not pa.types.is_nested(kind):
        return column.cast(pa.int64()) if pa.types.is_signed_integer(kind) else column
    raise InputError(
        f"by takes text, whole numbers or dates, and column {quoted(key.name)} holds {kind}."
    )


def present(table: Any) -> NDArray[np.bool_]:
    """For each column and row, whether it has a key."""
    return np.array([np.asarray(column.is_valid()) for column in table.columns])


def spellings_in(cells: Any) -> list[times.Spelling]:
    """Those that a column may have, by its first cells."""
    if cells.type != _TEXT or not pc.any(pc.match_substring_regex(cells, _LIKE_A_DATE)).as_py():
        return []
    return ["dates", "day first", "month first"]


def lack_centuries(cells: Any) -> bool:
    return not pc.any(pc.match_substring_regex(cells, r"\d{4}")).as_py()


def readings_of(cells: Any, spellings: Sequence[times.Spelling]) -> list[Reading]:
    """All that fit some distinct cells, the narrowest first."""
    if cells.type != _TEXT:
        return [Reading()]
    found = [each for each in map(Reading, ("whole", "flag")) if not read(cells, each).null_count]
    for spelling in spellings:
        if np.isfinite(seconds := times.of_text(cells, spelling)).all():
            moment, instant = Reading("moment", spelling), Reading("instant", spelling)
            if not read(cells, moment).null_count:
                found += [*[Reading("day", spelling)] * (not (seconds % 86_400).any()), moment]
            found += [instant] * (not read(cells, instant).null_count)
    return [*found, Reading()]


def narrowest(fitting: list[Reading]) -> Reading:
    """Dates that do not show whether the day or the month comes first stay text."""
    is_open = fitting[0].spelling == "day first" and any(
        r.spelling == "month first" for r in fitting
    )
    return Reading() if is_open else fitting[0]


def read(column: Any, reading: Reading, whole: Any = None) -> Any:
    """Text in the type of a reading. A cell that does not fit it becomes null."""
    if reading.kind == "text" or column.type != _TEXT:
        return column
    coded = pa.chunked_array(column, _TEXT).combine_chunks().dictionary_encode()
    cells = coded.dictionary
    if reading.kind == "whole":
        cells = nulled(cells, pc.invert(pc.match_substring_regex(cells, _WHOLE)))
        values = pc.replace_substring_regex(cells, _WHOLE, r"\1").cast(_ANY_WHOLE)
        values = _where_exact(values, whole or pa.int64())
    elif reading.kind == "flag":
        values = pc.index_in(pc.utf8_lower(cells), pa.array(["false", "true"])).cast(pa.bool_())
    else:
        values = _moments(cells, reading.spelling, "ns" if reading.kind == "instant" else "us")
        values = values.cast(pa.date32()) if reading.kind == "day" else values
    return values.take(coded.indices)


def _moments(cells: Any, spelling: times.Spelling, unit: str) -> Any:
    """Seconds in float64 cannot hold nanoseconds, so the fraction is read apart."""
    digits = {"us": 6, "ns": 9}[unit]
    seconds = times.of_text(pc.replace_substring_regex(cells, _FRACTION, r"\1"), spelling)
    fraction = pc.extract_regex(cells, r":\d\d\.(?P<f>\d+)").flatten()[0].fill_null("")
    fraction = pc.utf8_rtrim(fraction, "0")
    fits = (abs(seconds) < 9e18 / 10**digits) & (np.asarray(pc.utf8_length(fraction)) <= digits)
    rest = pc.utf8_slice_codeunits(pc.utf8_rpad(fraction, digits, "0"), 0, digits).cast(pa.int64())
    signs = np.where(np.asarray(pc.match_substring_regex(cells, r"^-\d+:")), -1, 1)
    ticks = np.where(fits, seconds, 0).astype(np.int64) * 10**digits + signs * np.asarray(rest)
    return pa.array(ticks, mask=~fits).cast(pa.timestamp(unit))


def spelling_hashes(table: Any) -> NDArray[np.uint64]:
    """Of each row of keys, as it was written."""
    return np.asarray(pandas.util.hash_pandas_object(table.to_pandas(), index=False))


def check_one_spelling(table: Any, places: _Longs, hashes: Any, are_codes: bool) -> Any:
    """The hash of each key's spelling, from those of some rows at `places` in the table.

    `are_codes` says that the dates have no year of four digits, and so may be no dates.
    """
    chosen = np.zeros(len(table), np.uint64)
    chosen[places] = hashes
    for place in places[chosen[places] != hashes][:1]:
        key = ", ".join(f"{name}={table[name][place]}" for name in table.column_names)
        if are_codes:
            raise InputError(
                f"Keys of by that are written differently all read as {key}. If they are dates, "
                "write them as year-month-day. If they are codes, pass a data frame or a Parquet "
                "file, where text stays text."
            )
        warn(f"The key {key} is written in more than one way, and all count as one group.")
    return chosen


def _where_exact(column: Any, kind: Any) -> Any:
    cast = column.cast(kind, safe=False)
    return nulled(cast, pc.not_equal(cast.cast(column.type, safe=False), column))


def ranks(table: Any) -> _Longs:
    """Each row's place among the distinct keys, in their order. None may be missing."""
    total = None
    for column in table.columns:
        coded = column.combine_chunks().dictionary_encode()
        places = np.empty(len(coded.dictionary), np.int64)
        places[np.asarray(pc.sort_indices(coded.dictionary))] = np.arange(len(places))
        own = places[np.asarray(coded.indices)]
        total = own if total is None else np.unique(total * len(places) + own, False, True)[1]
    assert total is not None
    return total


def distinct(table: Any) -> tuple[Any, _Longs]:
    """The distinct keys in their order, and each row's place among them."""
    places = ranks(table)
    some = np.empty(places.max(initial=-1) + 1, np.int64)
    some[places] = np.arange(len(places))
    return table.take(some), places


def search(among: Any, wanted: Any) -> tuple[_Longs, NDArray[np.bool_]]:
    """How many of the sorted keys `among` come before each wanted one, and whether it is there."""
    own, theirs = np.split(ranks(pa.concat_tables([among, wanted])), [len(among)])
    places = np.searchsorted(own, theirs)
    return places, np.append(own, -1)[places] == theirs


def places_in(among: Any, wanted: Any) -> _Longs:
    """Where each wanted key is among others, or -1. They may be in any order, or missing."""
    has, asks = (np.flatnonzero(present(each).all(axis=0)) for each in (among, wanted))
    own, theirs = np.split(
        ranks(pa.concat_tables([among.take(has), wanted.take(asks)])), [len(has)]
    )
    by_rank, places = np.full(len(has) + len(asks), -1), np.full(len(wanted), -1)
    by_rank[own] = has
    places[asks] = by_rank[theirs]
    return places


def common_schema(stored: Any, other: Any) -> Any:
    """Where only one side is text, that is read in the other's type, since spellings differ."""
    pairs = zip(stored, other, strict=True)
    return pa.schema([a.with_type(b.type) if a.type == _TEXT else a for a, b in pairs])


def conformed(table: Any, schema: Any, spellings: Sequence[times.Spelling]) -> Any:
    """Keys in the types of other keys. One that cannot be among those becomes null."""
    columns = map(_conformed, table.columns, schema, spellings)
    return pa.Table.from_arrays(list(columns), schema=schema)


def _conformed(column: Any, field: Any, spelling: times.Spelling) -> Any:
    kind, place = field.type, f"The keys in {quoted(field.name)}"
    if column.type == _TEXT != kind:
        finest = "instant" if getattr(kind, "unit", "") == "ns" else "moment"
        if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            column = read(column, Reading("flag" if kind == pa.bool_() else "whole"), kind)
        elif times.has_dates(kind, ""):
            if spelling in ("", "dates"):
                spelling = times.spelling_of(column.unique()[:1000].to_pylist(), place) or "dates"
            column = read(column, Reading(finest, spelling))
        elif times.is_time(kind):
            ticks = read(column, Reading(finest, "clocks"))
            clock = pa.time64 if pa.types.is_time(kind) else pa.duration
            column = ticks.cast(pa.int64()).cast(clock(ticks.type.unit))
    if column.type == kind:
        return column
    with contextlib.suppress(pa.ArrowException):
        if times.is_time(column.type) == times.is_time(kind):
            return _where_exact(column, kind)
    raise InputError(
        f"{place} are {kind} on one side and {column.type} on the other, so they cannot be "
        "compared. Give both the same type."
    )
