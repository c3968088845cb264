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
from sktdpc_scale.store.urls import filesystem, is_url, reaching, shown


def open_source(data: Any, request: Request) -> Source:
    if isinstance(data, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(data))
        with reaching(path):
            source = from_path(path, request)
        source.path = shown(path) if is_url(path) else filesystem(path, None)[1]
    else:
        source = from_object(data, request)
    if source.n_rows == 0:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    if not isinstance(request.weights, Column | None):
        source = _with_weights(source, request.weights)
    return source


def _weighted(read: Any, weights: Any, last: bool, *inputs: Any) -> Iterator[Batch]:
    at = 0
    for values, kept in read(*inputs):
        mine, at = weights[at : at + len(values)], at + len(values)
        if len(mine) < len(values):
            raise InputError("There are fewer weights than rows.")
        yield Batch(np.column_stack([values, mine]), kept)
    if last and at < len(weights):
        raise InputError("There are more weights than rows.")


def _with_weights(source: Source, given: Any) -> Source:
    try:
        weights = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers: {error}") from None
    if weights.ndim != 1 or source.n_rows not in (None, len(weights)):
        raise InputError(f"weights has the shape {weights.shape}. Give one for each row.")

    def parts(size: int) -> list[Part]:
        plain = source.parts(size)
        stops = [*(part.start for part in plain[1:]), None]
        return [
            part._replace(
                read=functools.partial(_weighted, part.read, weights[part.start : stop], not stop)
            )
            for part, stop in zip(plain, stops, strict=True)
        ]

    return dataclasses.replace(source, parts=parts, weight="weights")
