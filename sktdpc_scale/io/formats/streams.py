"""Tables that are read from start to end, by one task: Arrow IPC and JSON Lines."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.arrow_tables import HEAD_ROWS, Reader, source_of
from sktdpc_scale.io.formats.point_geometry import check_same_crs, geometry_in
from sktdpc_scale.io.kept import from_objects, survives_float
from sktdpc_scale.io.source import Batch, Part, Request, Source, check_no_more, quoted
from sktdpc_scale.io.text.splitting import number
from sktdpc_scale.io.text.stream import pieces
from sktdpc_scale.store.urls import reaching

# The batches of a file, with at least some named columns, or with all.
Batches = Callable[[File, list[str] | None], Iterator[Any]]
_PIECE_BYTES = 1 << 20


def from_batches(
    name: str,
    files: list[File],
    request: Request,
    batches: Batches,
    estimated_rows: Callable[[Any], float],
    **more: Any,
) -> Source:
    """`estimated_rows` is given the first batch, and `more` goes to `source_of`."""
    for file in files:
        with reaching(file.name):
            first = next(filter(len, batches(file, None)), None)
        if first is not None:
            break
    else:
        raise InputError(f"{name} has no rows.")

    def parts(reader: Reader, _: int) -> list[Part]:
        return [Part(0, functools.partial(_read, reader, batches, files, request.keeps_all))]

    head, rows = pa.table(first[:HEAD_ROWS]), max(1, round(estimated_rows(first)))
    source = source_of(name, head, rows, request, parts, **more)
    return dataclasses.replace(source, n_rows=None)


def _read(reader: Reader, batches: Batches, files: list[File], keeps_all: bool) -> Iterator[Batch]:
    names = reader.names
    for file in files:
        row = 0
        with reaching(file.name):
            for batch in batches(file, names):
                if absent := [name for name in names if name not in batch.schema.names]:
                    raise InputError(
                        f"{file} has no column {quoted(absent[0])}, unlike the first file."
                    )
                if keeps_all:
                    check_no_more(file, batch.schema.names, names)
                for start in range(0, len(batch), reader.batch_rows):
                    rows = pa.table(batch.select(names)[start : start + reader.batch_rows])
                    yield reader.batch(rows, file.name, row + start)._replace(file=file.name)
                row += len(batch)


def _arrow_batches(request: Request, file: File, _: list[str] | None) -> Iterator[Any]:
    with file.open() as handle:
        is_stream = handle.read(6) != b"ARROW1"
        handle.seek(0)
        if is_stream:
            yield from pa.ipc.open_stream(handle)
            return
        reader = pa.ipc.open_file(handle)
        request.check_room(
            file, "each record batch", 3 * file.size / max(1, reader.num_record_batches)
        )
        yield from map(reader.get_batch, range(reader.num_record_batches))


def from_arrow(name: str, files: list[File], request: Request) -> Source:
    def rows(first: Any) -> float:
        return max(len(first), sum(file.size for file in files) * len(first) / max(1, first.nbytes))

    batches, systems = functools.partial(_arrow_batches, request), []
    for file in files if len(files) > 1 else ():
        with reaching(file.name):
            firsts = itertools.islice(batches(file, None), 1)
            systems += [(file, found.crs) for b in firsts if (found := geometry_in(b.schema))]
    for system in systems:
        check_same_crs(*system, *systems[0])
    return from_batches(name, files, request, batches, rows)


def _exactly(text: str) -> float | str:
    return float(text) if survives_float(text) else text


def _records(
    file: File, data: bytes, first_line: int, parse_float: Any = None
) -> list[dict[str, Any]]:
    records, decoder = [], json.JSONDecoder(parse_float=parse_float)
    for at, line in enumerate(data.split(b"\n"), first_line):
        try:
            if line.strip() and not line.lstrip().startswith((b"#", b"//", b"```")):
                record = decoder.decode(line.decode())
                records.append(record if isinstance(record, dict) else {"vector": list(record)})
        except (ValueError, TypeError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(
                f"{file}, line {at:,} is not a record of JSON Lines: {cause}."
            ) from None
    return records


def _are_mostly_numbers(values: list[Any]) -> bool:
    words = sum(isinstance(value, str) for value in values)
    return 0 < words <= sum(isinstance(value, int | float) for value in values)


def _as_number(value: Any) -> Any:
    return number(value, ".") if isinstance(value, str) else value


def _json_batches(request: Request, file: File, names: list[str] | None) -> Iterator[Any]:
    """Python's parser keeps large integers whole, where Arrow's rounds them."""
    keep = {str(column).casefold() for column in request.carried}
    for piece in pieces(file, _PIECE_BYTES, request.encoding, quoted=False):
        records = _records(file, piece.data, piece.line)
        found = itertools.chain.from_iterable(records) if request.keeps_all or not names else ()
        keys = dict.fromkeys(itertools.chain(names or (), found))
        columns, exact = {key: [record.get(key) for record in records] for key in keys}, None
        for key, values in columns.items():
            is_kept = request.keeps_all or key.casefold() in keep
            if is_kept and any(isinstance(value, float) for value in values):
                exact = exact or _records(file, piece.data, piece.line, _exactly)
                columns[key] = [record.get(key) for record in exact]
            elif not is_kept and _are_mostly_numbers(values):
                # A word among them is a missing value, and must not make the column drop out.
                columns[key] = [_as_number(value) for value in values]
        yield pa.table({key: from_objects(values) for key, values in columns.items()})


def from_json_lines(name: str, files: list[File], request: Request) -> Source:
    def rows(first: Any) -> float:
        piece = next(pieces(files[0], _PIECE_BYTES, request.encoding, quoted=False), None)
        first_bytes = max(1, files[0].size * (piece.share if piece else 1))
        return len(first) * sum(file.size for file in files) / first_bytes

    return from_batches(name, files, request, functools.partial(_json_batches, request), rows)
