"""Checking the value of one setting. A parser's error says what the value must be."""

import codecs
import contextlib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

Column = str | int
Parser = Callable[[Any], Any]
STATISTICS = ("sum", "mean", "min", "max")
SEARCHES = ("exact", "approximate")


def whole(least: int, most: float = math.inf) -> Parser:
    def parse(value: Any) -> int:
        if isinstance(value, str) and re.fullmatch(r"\s*-?\d+(_\d+)*\s*", value):
            value = int(value)
        is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not is_whole or not least <= int(value) <= most:
            bound = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
            raise ValueError(f"a whole number {bound}")
        return int(value)

    return parse


def real(zero: bool) -> Parser:
    def parse(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not (0 < number < math.inf or (zero and number == 0)):
            raise ValueError("a finite number " + ("of at least 0" if zero else "above 0"))
        return number

    return parse


def share(value: Any) -> float:
    with contextlib.suppress(ValueError):
        if (number := float(real(True)(value))) <= 1:
            return number
    raise ValueError("a share from 0 to 1")


def choice(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return value

    return parse


def flag(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path")
    return os.path.expanduser(os.fsdecode(value))


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return list(value) if isinstance(value, Iterable) else [value]


def columns(value: Any) -> tuple[Column, ...]:
    items = _items(value)
    if not items or not all(isinstance(item, str | numbers.Integral) for item in items):
        raise ValueError("a list of column names or positions")
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def weights(value: Any) -> Any:
    if isinstance(value, numbers.Integral):
        return int(value)
    if not hasattr(value, "__len__"):
        raise ValueError("a column name, a position, or one weight per row")
    return value


def graph(value: Any) -> Any:
    """One of SEARCHES, a path, a pair of arrays or paths, a sparse matrix or a group of arrays."""
    if isinstance(value, str) and "," in value and not os.path.exists(value):
        value = _items(value)
    if isinstance(value, str | os.PathLike):
        return path(value)
    if isinstance(value, tuple | list) and len(value) in (2, 3):  # UMAP adds its search index.
        return tuple(value[:2])
    if hasattr(value, "tocsr") or hasattr(value, "keys"):
        return value
    raise ValueError("exact, approximate, (indices, distances), a sparse matrix or a file of them")


def scale(value: Any) -> str | dict[str, float]:
    if isinstance(value, str) and value in ("auto", "prepare", "none", "minmax", "standard"):
        return value
    with contextlib.suppress(ValueError, AttributeError):
        is_table = isinstance(value, Mapping)
        pairs = value.items() if is_table else (item.rsplit("=", 1) for item in _items(value))
        return {str(name).strip(): real(False)(factor) for name, factor in pairs} or "none"
    raise ValueError(
        "one of auto, prepare, none, minmax, standard, or factors above 0, such as time=0.5,z=3"
    )


def follow(value: Any) -> Any:
    """A store, a result, or "none"."""
    return value if hasattr(value, "_job") else path(value)


def summaries(value: Any) -> tuple[str, ...]:
    """Each as column:statistic. A column alone stands for all four."""
    if isinstance(value, Mapping):
        value = [f"{name}:{each}" for name, some in value.items() for each in _items(some)]
    found = []
    for item in _items(value) or [""]:
        name, colon, statistic = (part.strip() for part in str(item).rpartition(":"))
        if colon and name and statistic.lower() in STATISTICS:
            found.append(f"{name}:{statistic.lower()}")
        elif statistic and not colon:
            found += [f"{statistic}:{each}" for each in STATISTICS]
        else:
            raise ValueError("kept columns with sum, mean, min or max, such as fare:sum,fare:max")
    return tuple(dict.fromkeys(found))


def period(value: Any) -> tuple[float, ...]:
    never = (None, "", "none", "inf", math.inf)
    try:
        return tuple(0.0 if item in never else real(True)(item) for item in _items(value))
    except ValueError:
        raise ValueError("a length for each column, with 0 for one that does not wrap") from None


def size(value: Any) -> int:
    match = re.fullmatch(
        r"\s*(\d+\.?\d*(?:e\+?\d\d?)?)\s*(?:([kmgt])(i?))?b?\s*", str(value).lower()
    )
    if not match or not float(match[1]):
        raise ValueError("a size such as 2GB or 512MiB")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def jobs(value: Any) -> int:
    with contextlib.suppress(ValueError):
        if count := whole(-4096, 4096)(value):
            return int(count)
    raise ValueError("a whole number from 1 to 4,096, or -1 for all cores, -2 for all but one")


def separator(value: Any) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value).lower(), value)
    if not isinstance(value, str) or not re.fullmatch(r'(?!["\w.+-])[\t -~\x01\x1f]', value):
        raise ValueError("tab, space, or one ASCII mark that no number holds, such as ;")
    return value


def encoding(value: Any) -> str:
    try:
        "x".encode(value)
    except (LookupError, TypeError, ValueError):
        raise ValueError("the name of a text encoding, such as utf-8 or cp1252") from None
    return codecs.lookup(value).name


def header(value: Any) -> int | str:
    with contextlib.suppress(ValueError):
        return "none" if str(value).lower() == "none" else int(whole(1)(value))
    raise ValueError("a line number, counted from 1, or none")


def options(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError("a table of fsspec options")
    return dict(value)
