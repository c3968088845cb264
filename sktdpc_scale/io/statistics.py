"""Sums, means and extremes of a kept column by cluster. No order of the rows changes a bit."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import times
from sktdpc_scale.io.formats.arrow_columns import copy_floats
from sktdpc_scale.io.kept import nulled
from sktdpc_scale.io.source import quoted
from sktdpc_scale.io.text.splitting import is_number, is_word, number

_Array = NDArray[Any]
_BITS = 30  # Of a limb. Those of a block's rows add up exactly in a float64.


class Method(NamedTuple):
    """How a kept column is summarized."""

    name: str
    decimal: str | None = None  # If it is text that holds numbers.
    spelling: times.Spelling = ""  # If it is text that holds times.
    is_added: bool = False


def method_of(
    name: str, head: Any, decimal: str, statistics: set[str], later: Iterable[list[str]] = ()
) -> Method:
    method, kind = Method(name, is_added=bool(statistics & {"sum", "mean"})), head.type
    if pa.types.is_large_string(kind):
        cells = [cell or "" for cell in head[:1000].to_pylist()]
        if sum(map(is_number, cells)) >= sum(map(is_word, cells)):
            return method._replace(decimal=decimal)
        spelling = times.spelling_of(cells, f"The kept column {quoted(name)}", None, later)
        method = method._replace(spelling=spelling)
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    if any(test(kind) for test in (*tests, pa.types.is_null)):
        return method
    if method.is_added or not (pa.types.is_large_string(kind) or times.is_time(kind)):
        what = "times" if method.spelling else "text" if pa.types.is_large_string(kind) else kind
        raise InputError(
            f"The kept column {quoted(name)} holds {what}, which has no "
            f"{' and no '.join(sorted(statistics & {'sum', 'mean'} or statistics))}."
        )
    return method


def values_of(method: Method, column: Any, first_row: int) -> Any:
    """The column in a type that Arrow can compare, with nulls for what is missing."""
    if pa.types.is_large_string(column.type):
        column = nulled(column, pc.equal(column, ""))
    if method.decimal or method.spelling:
        values = _from_text(method, column, first_row)
        if times.has_dates(column.type, method.spelling):
            ticks = pa.array(np.rint(values * 1e6), from_pandas=True)
            return ticks.cast(pa.int64()).cast(pa.timestamp("us"))
        return pa.array(values, from_pandas=True)
    if any(t(column.type) for t in (pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)):
        copy_floats(column, values := np.empty(len(column)))
        return pa.array(values, from_pandas=True)
    return column


def _from_text(method: Method, column: Any, first_row: int) -> _Array:
    if method.spelling:
        values = times.of_text(column, method.spelling)
    else:
        commas = method.decimal == ","
        plain = pc.replace_substring(column, ".", "_") if commas else column
        plain = pc.replace_substring(plain, ",", ".") if commas else plain
        copy_floats(plain, values := np.empty(len(column)))
    left = np.flatnonzero(np.isnan(values) & np.asarray(column.is_valid()))
    for i, cell in zip(left, column.take(left).to_pylist(), strict=True):
        if method.decimal and (value := number(cell, method.decimal)) is not None:
            values[i] = value
        elif is_word(cell) or is_number(cell):
            raise InputError(
                f'Row {first_row + i}, kept column {quoted(method.name)}: "{cell:.60}" is no '
                f"{'time' if method.spelling else 'number'} like the others, so it cannot be "
                "summarized. Mend it, or leave it blank."
            )
    return values


def _limbs(values: _Array) -> dict[int, _Array]:
    """Whole numbers that add up to the values, each times 2 to the power of its key."""
    if values.dtype.kind != "f":
        values = values.astype(np.int64) if values.dtype != np.uint64 else values
        low = {shift: (values >> shift) & (1 << _BITS) - 1 for shift in (0, _BITS)}
        return low | {2 * _BITS: values >> 2 * _BITS}
    limbs, rest = {}, np.where(np.isfinite(values), values, 0)
    while largest := max(rest.max(initial=0), -rest.min(initial=0)):
        shift = (math.frexp(largest)[1] - 1) // _BITS * _BITS
        limbs[shift] = np.trunc(np.ldexp(rest, -shift))
        rest -= np.ldexp(limbs[shift], shift)
    return limbs


def partial(labels: _Array, column: Any, is_added: bool) -> Any:
    """A table with a line for each label that has a value: count, min, max, and limbs of sums."""
    table = pa.table({"label": labels, "value": column})
    table = table.filter(pc.and_(pa.array(labels >= 0), column.is_valid()))
    limbs = _limbs(np.asarray(table["value"])) if is_added else {}
    for shift, limb in limbs.items():
        table = table.append_column(str(shift), pa.array(limb.astype(np.int64)))
    wanted = [("value", each) for each in ("count", "min", "max")]
    wanted += [(str(shift), "sum") for shift in limbs]
    found = table.group_by("label", use_threads=False).aggregate(wanted)
    return found.rename_columns(
        [n.removeprefix("value_").removesuffix("_sum") for n in found.column_names]
    )


def pooled(tables: list[Any]) -> Any:
    table = pa.concat_tables(tables, promote_options="default")
    wanted = [(n, n if n in ("min", "max") else "sum") for n in table.column_names if n != "label"]
    found = table.group_by("label", use_threads=False).aggregate(wanted)
    return found.rename_columns([name.partition("_")[0] for name in found.column_names])


def finished(table: Any, labels: range, statistic: str) -> Any:
    """A value for each label. With no values, the sum is 0 and the others are null."""
    places = np.full(n_clusters := len(labels), -1)
    places[np.asarray(table["label"]) - labels.start] = np.arange(len(table))
    table = table.take(pa.array(places, mask=places < 0))
    if statistic in ("min", "max"):
        return table[statistic]
    sums = [Fraction(0)] * n_clusters
    for name in set(table.column_names) - {"label", "count", "min", "max"}:
        unit, limbs = Fraction(2) ** int(name), table[name].fill_null(0).to_pylist()
        sums = [total + limb * unit for total, limb in zip(sums, limbs, strict=True)]
    is_whole = not pa.types.is_floating(table["min"].type)
    if statistic == "sum" and is_whole:
        fits = all(abs(total) < 2**63 for total in sums)
        return pa.array(map(int, sums), pa.int64() if fits else pa.decimal128(38))
    counts = table["count"].to_pylist() if statistic == "mean" else [1] * n_clusters
    values = np.array([_rounded(s / n) if n else np.nan for s, n in zip(sums, counts, strict=True)])
    for extreme in () if is_whole else (np.asarray(table["min"]), np.asarray(table["max"])):
        with np.errstate(invalid="ignore"):
            values += np.where(np.isinf(extreme), extreme, 0)
    return pa.array(values, pa.float64(), from_pandas=True)


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
