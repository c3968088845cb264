"""Ingest: the user's source, checked and stored in blocks of rows.

Writes `values`, and for each block a record of its fingerprint, ranges, sample, weights and kept
columns. Blocks are compared by content, so this stage needs no task markers.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash

from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.kernels.jit import Floats2D, Longs
from sktdpc_scale.kernels.tree import column_ranges
from sktdpc_scale.settings import MAX_TOTAL_WEIGHT
from sktdpc_scale.stages.job import Job, Stage, Task, layout_for
from sktdpc_scale.storage import kept as kept_columns
from sktdpc_scale.storage import ledger
from sktdpc_scale.storage.folder import Array, Folder, Layout, Record
from sktdpc_scale.storage.sources.base import Batch, Part, Source, check_finite, in_blocks, quoted

_SUMMARY, _SAMPLE, _WEIGHTS, _KEPT = range(4)


class _Checks(NamedTuple):
    name: str
    columns: list[str]
    weight: str | None
    skip: bool
    kept_is_text: bool


class Block(NamedTuple):
    """The rows of a block that are not skipped."""

    values: Floats2D
    rows: Longs
    weights: Longs


def run(stage: Stage, source: Source, block_rows: int, missing: str) -> Record:
    layout = layout_for(block_rows, len(source.columns))
    checks = _Checks(
        source.name, source.columns, source.weight, missing == "skip", source.kept_is_text
    )
    work = functools.partial(_store_part, stage.folder, layout, checks)
    blocks = _each_part(stage.execute, source, block_rows, work)
    stage.markers["blocks"] = {"files": [key for block in blocks for key in block.pop("files")]}
    n_rows, n_used, weight = (
        sum(block[name] for block in blocks) for name in ("n", "used", "weight")
    )
    if not n_rows:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    if not n_used:
        raise InputError(
            f"{source.name}: all {n_rows:,} rows have a missing value or a weight of zero."
        )
    if weight > MAX_TOTAL_WEIGHT:
        raise InputError(
            f"The weights add up to {weight:.3g}, and the limit is {MAX_TOTAL_WEIGHT:.0e}."
        )
    lo, hi = np.full(len(source.columns), np.inf), np.full(len(source.columns), -np.inf)
    for number in range(len(blocks)):
        block = stage.folder.get(f"block/{number}", _SAMPLE)
        lo, hi = np.minimum(lo, block["lo"]), np.maximum(hi, block["hi"])
    return {
        "layout": layout,
        "n_rows": n_rows,
        "n_used": n_used,
        "weight": weight,
        "used": np.array([block["used"] for block in blocks]),
        "lo": lo,
        "hi": hi,
        "columns": source.columns,
        "named": source.named,
        "keep": source.keep,
        "kept_schema": kept_columns.common_schema([block["kept_schema"] for block in blocks]),
        "digest": _combine([block["digest"] for block in blocks]),
        "points_digest": _combine([block["points_digest"] for block in blocks]),
    }


def digest(execute: Any, source: Source, block_rows: int) -> str:
    """The fingerprint of a source's content, with nothing written."""
    return _combine(
        _each_part(execute, source, block_rows, functools.partial(_digest_part, block_rows))
    )


def _each_part(execute: Any, source: Source, block_rows: int, work: Any) -> list[Any]:
    tasks = [
        Task(functools.partial(work, part._replace(inputs=())), part.inputs)
        for part in source.parts(block_rows)
    ]
    return [block for blocks in execute(tasks) for block in blocks]


def _blocks(part: Part, size: int, inputs: tuple[Any, ...]) -> Iterator[tuple[int, Batch]]:
    return enumerate(in_blocks(part.read(*inputs), size), part.start // size)


def _combine(digests: list[str]) -> str:
    return xxhash.xxh3_128("".join(digests).encode()).hexdigest()


def _digests(batch: Batch, kept: Array) -> tuple[str, str]:
    """Of the numbers alone, and of the kept columns too."""
    state = xxhash.xxh3_128(str(batch.values.shape).encode())
    state.update(np.ascontiguousarray(batch.values).data)
    numbers = state.hexdigest()
    state.update(kept.data)
    return numbers, state.hexdigest()


def _digest_part(size: int, part: Part, *inputs: Any) -> list[str]:
    return [
        _digests(batch, kept_columns.encode(batch.kept))[1]
        for _, batch in _blocks(part, size, inputs)
    ]


def _store_part(
    folder: Folder, layout: Layout, checks: _Checks, part: Part, *inputs: Any
) -> list[Record]:
    return [
        _store_block(folder, layout, checks, *block) for block in _blocks(part, layout.slot, inputs)
    ]


def _store_block(
    folder: Folder, layout: Layout, checks: _Checks, number: int, batch: Batch
) -> Record:
    kept, name = kept_columns.encode(batch.kept), f"block/{number}"
    points_digest, whole_digest = _digests(batch, kept)
    files = [folder.array_key("values", number, 2), folder.record_key(name)]
    with contextlib.suppress(DamagedStoreError):
        stored = folder.get(name, _SUMMARY)
        if stored["digest"] == whole_digest and not ledger.faults(folder.backend, files):
            return {**stored, "files": files}
        folder.backend.remove(files[1])  # It must not vouch for the values that replace its own.
    start = number * layout.slot
    weights = _weights(batch.values, start, checks)
    values = np.ascontiguousarray(batch.values[:, : len(checks.columns)])
    block = _unskipped(values, start, weights)
    summary = {
        "n": len(values),
        "used": len(block.rows),
        "weight": float(block.weights.sum(dtype=np.float64)),
        "digest": whole_digest,
        "points_digest": points_digest,
        "kept_schema": kept_columns.schema_of(batch.kept, checks.kept_is_text),
    }
    chosen = sample_positions(len(block.rows), layout.slot, values.shape[1])
    lo, hi = column_ranges(block.values)
    sample = {"values": block.values[chosen], "rows": block.rows[chosen], "lo": lo, "hi": hi}
    folder.write("values", number, values, layout)
    folder.put(name, summary, sample, {"weights": weights}, {"kept": kept})
    return {**summary, "files": files}


def _weights(values: Floats2D, start: int, checks: _Checks) -> Longs | None:
    """Each row's weight, 0 if it is skipped; None if all are 1."""
    weights = None
    if checks.weight is not None:
        column = np.where(np.isfinite(values[:, -1]), values[:, -1], 0)
        if (wrong := (column < 0) | (column % 1 != 0) | (column > MAX_TOTAL_WEIGHT)).any():
            raise InputError(
                f"{checks.name}, row {start + int(wrong.argmax())}, column "
                f"{quoted(checks.weight)}: "
                f"a weight must be a whole number from 0 to {MAX_TOTAL_WEIGHT:.0e}, not "
                f"{column[wrong][0]:g}. Multiply the weights and round them."
            )
        weights = column.astype(np.int64)
    if np.isfinite(values).all():
        return weights
    if not checks.skip:
        # A row of weight 0 is skipped, whatever else it holds.
        counted = values if weights is None else np.where(values[:, -1:] == 0, 0, values)
        check_finite(counted, start, checks.name, [*checks.columns, checks.weight or ""])
    return np.where(np.isfinite(values).all(axis=1), 1 if weights is None else weights, 0)


def _unskipped(values: Floats2D, start: int, weights: Longs | None) -> Block:
    if weights is None:
        return Block(values, np.arange(start, start + len(values)), np.ones(len(values), np.int64))
    used = np.flatnonzero(weights)
    return Block(values.take(used, axis=0), start + used, weights[used])


def sample_positions(n: int, block_rows: int, columns: int) -> Array:
    """A share of `n` entries, in random order, and at least two so that a split can be found."""
    per_block = min(1024, max(64, (1 << 16) // columns))
    count = min(n, max(2, -(-n * per_block // block_rows)))
    return np.random.default_rng(n).choice(n, count, replace=False)


def read_block(job: Job, number: int) -> Block:
    values = job["ingest"].read("values", number, ndim=2)
    return _unskipped(values, number * job.row_layout.slot, read_weights(job, number))


def read_weights(job: Job, number: int) -> Longs | None:
    weights: Longs | None = job["ingest"].get(f"block/{number}", _WEIGHTS)["weights"]
    return weights


def read_sample(job: Job, number: int) -> Record:
    """Some `values` of a block with their `rows`, and the `lo` and `hi` of each column."""
    return job["ingest"].get(f"block/{number}", _SAMPLE)


def read_kept(job: Job, number: int, typed: bool) -> Any:
    """A block's kept columns as an Arrow table, or None. Text stays as it was unless `typed`."""
    table = kept_columns.decode(job["ingest"].get(f"block/{number}", _KEPT)["kept"])
    if table is None or not typed:
        return table
    return kept_columns.conform(table, job.summary("ingest")["kept_schema"])
