"""Reading a user's source by tasks, a block of rows at a time."""

import collections
import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import Batch, BlockTooLargeError, Part, Source, UnevenError, in_blocks
from sktdpc_scale.tiling.job import Task

_FIRST_WAVE = 256


def each_block(
    execute: Any, source: Source, size: int, most_kept: float | None, work: Any
) -> list[Any]:
    """`work(number, batch)` for every block. The source learns how many rows its files have."""
    read = functools.partial(_part, work, size, most_kept)
    with contextlib.suppress(UnevenError):
        if source.divide:
            parts = source.divide(lambda calls: execute([Task(call) for call in calls]), size)
            return _blocks_of(source, _in_waves(execute, read, parts))
    parts = source.parts(size)
    tasks = [Task(functools.partial(read, p._replace(inputs=())), p.inputs) for p in parts]
    return _blocks_of(source, execute(tasks))


def _blocks_of(source: Source, parts: list[Any]) -> list[Any]:
    if fitting := [part for part in parts if isinstance(part, int)]:
        raise BlockTooLargeError(min(fitting))
    counted: collections.Counter[str] = collections.Counter()
    for _, file_rows in parts:
        counted.update(file_rows)
    if counted:
        source.lengths = [counted[name] for name in source.files]
    return [block for blocks, _ in parts for block in blocks]


def _in_waves(execute: Any, read: Any, parts: list[Part]) -> list[Any]:
    """A part's fault counts only if all before it have none. The waves grow, to find one soon."""
    done: list[Any] = []
    while wave := parts[len(done) :][: _FIRST_WAVE + 3 * len(done)]:
        for outcome in execute([Task(functools.partial(_outcome, read, part)) for part in wave]):
            if isinstance(outcome, Exception):
                raise outcome
            if isinstance(outcome, int):
                return [outcome]
            done.append(outcome)
    return done


def _outcome(read: Any, part: Part) -> Any:
    try:
        return read(part)
    except (InputError, UnevenError) as error:
        return error.with_traceback(None)


def _part(
    work: Any, size: int, most_kept: float | None, part: Part, *inputs: Any
) -> tuple[list[Any], dict[str, int]] | int:
    file_rows: collections.Counter[str] = collections.Counter()

    def batches() -> Iterator[Batch]:
        for batch in part.read(*inputs):
            if batch.file is not None:
                file_rows[batch.file] += len(batch.values)
            yield batch._replace(kept=None) if most_kept is None else batch

    try:
        blocks = in_blocks(batches(), size, most_kept or math.inf)
        return [work(*block) for block in enumerate(blocks, part.start // size)], file_rows
    except BlockTooLargeError as error:
        return error.rows  # Raising would leave the other tasks to write into the next attempt.
