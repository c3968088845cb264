"""Large, plain text files, cut into parts that many tasks read.

A first wave of tasks counts the lines. Each part then reads its lines, on the wager that every one
is a row. At the least surprise it gives up, and one task reads the files from their start.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.files import File, is_web
from sktdpc_scale.io.source import Batch, Each, Part, UnevenError, overlaps
from sktdpc_scale.io.text.endings import with_last
from sktdpc_scale.io.text.parser import Parser
from sktdpc_scale.io.text.stream import is_plain, pieces_between
from sktdpc_scale.store import activity
from sktdpc_scale.store.urls import reaching

FEWEST_BYTES = 32 << 20
PART_BYTES = 8 << 20  # At least.
SPAN_BYTES, STEP_BYTES = 16 << 20, 1 << 17  # What a task counts in, and what it gives a count for.
ParserFor = Callable[[File], Parser | None]  # None if the file has no rows.


class _Place(NamedTuple):
    """The start of a line: so many line ends after an offset."""

    offset: int
    ends: int


class _Lines(NamedTuple):
    """Some lines of a file."""

    file: File
    first: int  # Its number, from 1.
    length: int
    start: _Place
    stop: _Place


def _bytes(file: File, start: int, count: int) -> bytes:
    with reaching(file.name), file.open() as handle:
        handle.seek(start)
        return handle.read(min(count, file.size - start))


def _count(file: File, start: int) -> list[int]:
    """The line ends in each step of a span. Those at the end of the file do not count."""
    data = _bytes(file, start, SPAN_BYTES)
    data = data.rstrip(b"\r\n\x1a") if start + SPAN_BYTES >= file.size else data
    ends = np.frombuffer(data, np.uint8) == ord("\n")
    return [
        int(np.count_nonzero(ends[i : i + STEP_BYTES])) for i in range(0, len(data), STEP_BYTES)
    ]


def _first_line(file: File, encoding: str | None, parser_for: ParserFor) -> int | None:
    """Of the rows, or 0 if there are none. None if the file cannot be read from its middle."""
    if is_web(file.fs) or not is_plain(file, encoding):
        return None
    try:
        parser = parser_for(file)
    except InputError:
        return None
    return parser.dialect.first_line if parser else 0


def divide(
    files: list[File],
    encoding: str | None,
    parser_for: ParserFor,
    keep: list[str],
    each: Each,
    size: int,
) -> list[Part]:
    """Parts that start at multiples of `size` rows. Raises UnevenError if there can be none."""
    firsts = each([functools.partial(_first_line, file, encoding, parser_for) for file in files])
    if None in firsts:
        raise UnevenError
    files, firsts = list(itertools.compress(files, firsts)), list(filter(None, firsts))
    spans = [range(0, file.size, SPAN_BYTES) for file in files]
    places = ((file, at) for file, span in zip(files, spans, strict=True) for at in span)
    work = (functools.partial(_count, *place) for place in places)
    counts = iter(each(list(work)))
    ends = [
        np.cumsum([0, *itertools.chain(*itertools.islice(counts, len(span)))]) for span in spans
    ]
    lengths = [int(passed[-1]) + 2 - first for passed, first in zip(ends, firsts, strict=True)]
    if min(lengths) < 1:
        raise UnevenError

    def place(i: int, row: int) -> _Place:
        if row == lengths[i]:
            return _Place(files[i].size, 0)
        before = firsts[i] - 1 + row
        step = max(0, int(np.searchsorted(ends[i], before)) - 1)
        return _Place(step * STEP_BYTES, before - int(ends[i][step]))

    size *= 1 + PART_BYTES * sum(lengths) // (size * sum(file.size for file in files))
    parts = []
    for start, pieces_of in overlaps(lengths, size):
        lines = [
            _Lines(files[i], firsts[i] + a, b - a, place(i, a), place(i, b))
            for i, a, b in pieces_of
        ]
        is_last = start + size >= sum(lengths)
        parts.append(Part(start, functools.partial(_read, lines, parser_for, keep, is_last)))
    return parts


def _offset(file: File, place: _Place) -> int:
    if not place.ends:
        return place.offset
    data = np.frombuffer(_bytes(file, place.offset, STEP_BYTES), np.uint8)
    if len(ends := np.flatnonzero(data == ord("\n"))) < place.ends:
        raise UnevenError  # The file has changed.
    return place.offset + int(ends[place.ends - 1]) + 1


def _batches(lines: _Lines, parser: Parser, keep: list[str]) -> Iterator[Batch]:
    span = _offset(lines.file, lines.start), _offset(lines.file, lines.stop)
    for piece, is_last in with_last(pieces_between(lines.file, *span, lines.first)):
        try:
            if not piece.data.isascii():
                piece.data.decode()
            with activity.holding_warnings() as warned:
                batch = parser.batch(piece, is_last, keep)
        except (InputError, UnicodeError):
            raise UnevenError from None
        if warned or b"\0" in piece.data:
            raise UnevenError
        yield batch


def _read(
    all_lines: list[_Lines], parser_for: ParserFor, keep: list[str], is_last: bool
) -> Iterator[Batch]:
    missing = sum(lines.length for lines in all_lines)
    for lines in all_lines:
        with activity.holding_warnings():  # They were given when the lines were counted.
            parser = parser_for(lines.file)
        if parser is None:
            raise UnevenError
        for batch in _batches(lines, parser, keep):
            if (missing := missing - len(batch.values)) < 0:
                raise UnevenError  # Before a block is written that belongs to the next part.
            yield batch
    if missing and not is_last:
        raise UnevenError
