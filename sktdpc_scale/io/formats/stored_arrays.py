"""Arrays in HDF5 and Zarr, read by the conventions of NetCDF, MATLAB, loom and AnnData."""

import base64
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sktdpc_scale.io.source import chunk_rows

Members = dict[str, Any]  # Arrays by their path.
# What NetCDF leaves where nothing was written. Bytes have no such value.
FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i8": -(2**63) + 2}
FILLS |= {"i2": -32767, "i4": -(2**31) + 1, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2}
_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_SECONDS |= {"microsecond": 1e-6, "nanosecond": 1e-9}
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def text_of(attrs: Any, name: str) -> str:
    value = attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(attrs: Any, name: str) -> list[Any]:
    """The numbers in an attribute. Text holds none, but for a fill value as xarray codes it."""
    value = attrs.get(name)
    if name == "_FillValue" and isinstance(value, str) and re.fullmatch(r"[\w+/]{11}=", value):
        value = np.frombuffer(base64.b64decode(value))
    return np.ravel(value).tolist() if np.asarray(value).dtype.kind in "iuf" else []


class Stored:
    """An array in a file, with NetCDF's packing undone and its missing values masked."""

    def __init__(
        self, array: Any, read: Callable[[Any], Any], attrs: Any, is_netcdf: bool = False
    ) -> None:
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, (chunk_rows(array),)
        self.read, self.is_index = read, False
        self.dims: list[str] = []  # If they have names.
        self.units, self.calendar = text_of(attrs, "units"), text_of(attrs, "calendar").lower()
        self.scale, self.offset = (_numbers(attrs, name) for name in ("scale_factor", "add_offset"))
        self.unsigned = self.dtype.kind == "i" and "true" in text_of(attrs, "_Unsigned").lower()
        default = [FILLS[kind]] if is_netcdf and (kind := self.dtype.str[1:]) in FILLS else []
        self.fills = [
            *(_numbers(attrs, "_FillValue") or default),
            *_numbers(attrs, "missing_value"),
        ]
        both = _numbers(attrs, "valid_range")
        self.least = both[:1] or _numbers(attrs, "valid_min")
        self.most = both[1:] or _numbers(attrs, "valid_max")
        # Some writers give the bounds of packed whole numbers as the fractions that they stand for.
        self.bounds_are_packed = self.dtype.kind == "f" or not any(
            isinstance(bound, float) for bound in self.least + self.most
        )

    def __getitem__(self, rows: slice) -> Any:
        raw = self.read(rows)
        if self.dtype.kind not in "iuf":
            return raw
        fills = np.array(self.fills, self.dtype if self.dtype.kind == "f" else None)
        values = packed = raw.view(raw.dtype.str.replace("i", "u")) if self.unsigned else raw
        values = values * np.array(self.scale, np.float64) if self.scale else values
        values = values + np.array(self.offset, np.float64) if self.offset else values
        if not (self.fills or self.least or self.most):
            return values
        missing, bounded = np.isin(raw, fills), packed if self.bounds_are_packed else values
        for bounds, is_beyond in (self.least, np.less), (self.most, np.greater):
            for bound in bounds:
                wraps = self.unsigned and self.bounds_are_packed
                missing |= is_beyond(bounded, bound % 256**raw.itemsize if wraps else bound)
        return np.ma.array(values, mask=missing)


class Timed:
    """A stored column whose units are such as "hours", or "days since 2020-01-01"."""

    def __init__(self, stored: Stored, seconds: float, origin: Any) -> None:
        self.stored, self.seconds, self.origin = stored, seconds, origin
        self.shape, self.chunks = stored.shape, stored.chunks

    def __getitem__(self, rows: slice) -> Any:
        values = np.ma.masked_invalid(self.stored[rows])
        ticks = np.rint(values.filled(0) * (self.seconds * 1e6)).astype("timedelta64[us]")
        return np.ma.array(ticks if self.origin is None else self.origin + ticks, mask=values.mask)


def as_times(stored: Any) -> Any:
    """The column as it is, unless it counts time in a calendar that NumPy has."""
    unit, is_date, origin = getattr(stored, "units", "").partition(" since ")
    seconds = _SECONDS.get(unit.strip().lower().removesuffix("s"))
    if seconds is None or len(stored.shape) != 1 or stored.dtype.kind not in "iuf":
        return stored
    if not is_date:
        return Timed(stored, seconds, None)
    if stored.calendar not in _CALENDARS or not re.match(r"\s*(1[6-9]|2\d)\d\d-", origin):
        return stored
    import pandas

    start = pandas.to_datetime(origin, "coerce", utc=True)
    return stored if pandas.isna(start) else Timed(stored, seconds, start.as_unit("us").asm8)


class Transposed:
    """A matrix that has a column for each point. One of a single line is a plain column."""

    def __init__(self, array: Any, read: Callable[[Any], Any]) -> None:
        self.dtype, self.read, self.is_tall = array.dtype, read, array.shape[1] == 1
        self.shape = (array.size,) if 1 in array.shape else array.shape[::-1]
        self.chunks = ((array.chunks or (1, 1))[0 if self.is_tall else 1],)

    def __getitem__(self, rows: slice) -> Any:
        values = self.read(rows) if self.is_tall else self.read((slice(None), rows)).T
        return values.ravel() if len(self.shape) == 1 else values


def is_transposed(dataset: Any) -> bool:
    is_layer = re.match("/(matrix$|layers/)", dataset.name) and "col_attrs" in dataset.file
    return dataset.ndim == 2 and bool(is_layer or "MATLAB_class" in dataset.attrs)


class Coded:
    """A column of pandas as AnnData stores it: codes of categories, or values with a mask."""

    def __init__(self, values: Any, categories: Any, mask: Any) -> None:
        self.values, self.categories, self.mask = values, categories, mask
        self.shape, self.chunks = values.shape, values.chunks
        self.dtype = (values if categories is None else categories).dtype

    def __getitem__(self, rows: slice) -> Any:
        values = self.values[rows]
        if self.categories is None:
            return np.ma.array(values, mask=self.mask[rows])
        names = self.categories[0 : self.categories.shape[0]]
        return np.ma.array(names[values] if len(names) else values, mask=values < 0)


def decoded(members: Members, groups: dict[str, Any]) -> Members:
    """With one member for each of AnnData's coded columns. `groups` has their attributes."""
    members = dict(members)
    for path in sorted(groups, key=len, reverse=True):
        kind, inside = text_of(groups[path], "encoding-type"), f"{path}/".lstrip("/")
        if kind == "categorical":
            parts = members.pop(f"{inside}codes"), members.pop(f"{inside}categories"), None
            members[path] = Coded(*parts)
        elif kind.startswith("nullable-"):
            members[path] = Coded(
                members.pop(f"{inside}values"), None, members.pop(f"{inside}mask")
            )
        elif kind.endswith("_matrix"):
            members = {name: each for name, each in members.items() if not name.startswith(inside)}
        elif kind == "dataframe":
            members[inside + text_of(groups[path], "_index")].is_index = True
    return members
