"""Sources of rows. Each is read a block at a time, by the task that stores the block."""

import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.sources.base import Batch, Part, Request, Source
from sktdpc_scale.io.sources.formats import from_path
from sktdpc_scale.io.sources.objects import from_object
from sktdpc_scale.settings import Column
from sktdpc_scale.store.urls import reaching, recorded


def open_source(data: Any, request: Request) -> Source:
    if isinstance(data, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(data))
        with reaching(path):
            source = from_path(path, request)
        source.path = recorded(path)
    else:
        source = from_object(data, request)
    if source.n_rows == 0:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    for name, given in ("mass", request.mass), ("weights", request.weights):
        if not isinstance(given, Column | None):
            source = _with_column(source, name, given)
    return source


def _joined(
    read: Any, name: str, column: Any, place: int, last: bool, *inputs: Any
) -> Iterator[Batch]:
    at = 0
    for values, kept in read(*inputs):
        mine, at = column[at : at + len(values)], at + len(values)
        if len(mine) < len(values):
            raise InputError(f"There are fewer {name} than rows.")
        yield Batch(np.insert(values, place, mine, axis=1), kept)
    if last and at < len(column):
        raise InputError(f"There are more {name} than rows.")


def _with_column(source: Source, name: str, given: Any) -> Source:
    """With weights or masses from an array."""
    try:
        column = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if column.ndim != 1 or source.n_rows not in (None, len(column)):
        raise InputError(f"{name} has the shape {column.shape}. Give one for each row.")
    plural, place = name.replace("mass", "masses"), len(source.columns) + (source.mass is not None)

    def parts(size: int) -> list[Part]:
        plain = source.parts(size)
        stops = [*(part.start for part in plain[1:]), None]
        return [
            part._replace(
                read=functools.partial(
                    _joined, part.read, plural, column[part.start : stop], place, not stop
                )
            )
            for part, stop in zip(plain, stops, strict=True)
        ]

    if name == "mass":
        return dataclasses.replace(source, parts=parts, divide=None, mass=name)
    return dataclasses.replace(source, parts=parts, divide=None, weight=name)
