"""Folders named key=value as keys of `by`, for formats that do not read them as columns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sktdpc_scale.io.files import File, folder_values
from sktdpc_scale.io.source import Batch, Key, Part, Request, Source


def opened(read: Callable[[Request], Source], files: list[File], request: Request) -> Source:
    """A column of the files wins over a folder of its name."""
    known = {name.casefold(): name for name in folder_values(files[0])}
    wanted = [known.get(str(each).casefold()) for each in request.by or ()]
    if not any(wanted):
        return read(request)
    pairs = list(zip(request.by or (), wanted, strict=True))
    source = read(request._replace(by=[each for each, name in pairs if not name]))
    own = {name.casefold() for name in (*source.choice.chosen, *source.choice.left_out)}
    if any(name and name.casefold() in own for name in wanted):
        pairs = [
            (each, name if name and name.casefold() not in own else None) for each, name in pairs
        ]
        source = read(request._replace(by=[each for each, name in pairs if not name]))
    names, others = [name for _, name in pairs if name], iter(source.choice.by)
    first = max([len(source.choice.keep), *(key.place + 1 for key in source.choice.by)])
    by = [Key(n, first + names.index(n), True, False) if n else next(others) for _, n in pairs]
    values = {name: [folder_values(file).get(name) for file in files] for name in names}
    about = values, {file.name: i for i, file in enumerate(files)}, np.cumsum(source.lengths)

    def keyed(parts: Callable[..., list[Part]]) -> Callable[..., list[Part]]:
        return lambda *given: [
            part._replace(read=functools.partial(_with_keys, part.read, part.start, *about))
            for part in parts(*given)
        ]

    divide = source.divide and keyed(source.divide)
    choice = source.choice._replace(by=by)
    return dataclasses.replace(source, choice=choice, parts=keyed(source.parts), divide=divide)


def _with_keys(
    read: Any, start: int, values: dict[str, Any], numbers: dict[str, int], ends: Any, *inputs: Any
) -> Iterator[Batch]:
    import pyarrow as pa

    texts = [pa.array(each, pa.large_string()) for each in values.values()]
    for batch in read(*inputs):
        rows = np.arange(start, start := start + len(batch.values))
        at = (
            np.full(len(rows), numbers[batch.file])
            if batch.file
            else ends.searchsorted(rows, "right")
        )
        columns, names = (
            ([], []) if batch.kept is None else (batch.kept.columns, batch.kept.column_names)
        )
        table = pa.Table.from_arrays(
            [*columns, *(each.take(at) for each in texts)], [*names, *values]
        )
        yield batch._replace(kept=table)
