"""Ingest: the user's source, checked and stored in blocks of rows.

Writes `values`, and for each block a record of its fingerprint, ranges, sample, weights and kept
columns. Blocks are compared by content, so this stage needs no task markers.

Values that the tiles will hold too are *passing*, and so are their samples: they are deleted once
the tiles are written, and read again from the source if other tiles are needed.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import xxhash

from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.geometry.kd_tree import column_ranges
from sktdpc_scale.io import categories
from sktdpc_scale.io import kept as kept_columns
from sktdpc_scale.io.source import (
    ONE_GROUP,
    SKIP_ADVICE,
    Batch,
    BlockTooLargeError,
    Choice,
    Source,
    check_finite,
    quoted,
)
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.settings import MAX_TOTAL_WEIGHT, NARROW, Settings
from sktdpc_scale.store import ledger
from sktdpc_scale.store.folder import Array, Folder, Layout, Record
from sktdpc_scale.store.schema import Ingested
from sktdpc_scale.tiling.blocks import (
    KEPT,
    SUMMARY,
    blank_strays,
    check_strays,
    is_passing,
    read_carried,
    sample_in,
    sample_positions,
    sampled_share,
    unskipped,
)
from sktdpc_scale.tiling.job import Execute, Job, Stage, Task, layout_for, remove
from sktdpc_scale.tiling.pooling import FAN_IN
from sktdpc_scale.tiling.reading import each_block

KEPT_BYTES = 16 << 20  # In one block.
FEWEST_ROWS = 32


class _Checks(NamedTuple):
    """What a task needs to know of the source, without the means to read it."""

    name: str
    choice: Choice
    kept_is_text: bool
    domain: str
    skip: bool
    passing: bool

    @property
    def kept_numbers(self) -> list[bool]:
        """For each kept column: whether it is also read as numbers."""
        own = self.choice
        numeric = {*own.columns, own.weight, own.mass}.difference(own.times, own.categories)
        return [name in numeric for name in own.keep]


def _checks(source: Source, settings: Settings, passing: bool) -> _Checks:
    is_text, skip = source.kept.decimal is not None, settings.missing == "skip"
    return _Checks(source.name, source.choice, is_text, source.domain, skip, passing)


def run(
    stage: Stage, settings: Settings, source: Source, block_rows: int, fixed: bool, passing: bool
) -> Ingested:
    """Blocks get fewer rows where their kept columns are large, unless their size is `fixed`."""
    checks = _checks(source, settings, passing)
    while True:
        layout = layout_for(block_rows, len(source.columns))
        work = functools.partial(_store_block, stage.folder, layout, checks)
        most_kept = math.inf if fixed or block_rows <= FEWEST_ROWS else KEPT_BYTES
        try:
            blocks = each_block(stage.execute, source, block_rows, most_kept, work)
            break
        except BlockTooLargeError as error:
            block_rows = min(block_rows // 2, rows_for_kept(KEPT_BYTES / max(1, error.rows)))
            stage.folder.backend.remove(stage.folder.path)
    stage.markers["blocks"] = {"files": [key for block in blocks for key in block.pop("files")]}
    n_rows, n_used, weight = (
        sum(block[name] for block in blocks) for name in ("n", "used", "weight")
    )
    if not n_rows:
        raise InputError(f"{source.name} is empty: it has 0 rows.")
    check_strays([block.get("strays", {}) for block in blocks], n_rows, source.columns)
    if not n_used:
        raise InputError(
            f"{source.name}: all {n_rows:,} rows have a missing value or a weight of zero."
        )
    if weight > MAX_TOTAL_WEIGHT:
        raise InputError(
            f"The weights add up to {weight:.3g}, and the limit is {MAX_TOTAL_WEIGHT:.0e}."
        )
    numbers, ranges = range(len(blocks)), functools.partial(_ranges, stage.folder, checks.passing)
    tasks = [Task(functools.partial(ranges, numbers[at : at + FAN_IN])) for at in numbers[::FAN_IN]]
    lows, highs = zip(*stage.execute(tasks), strict=True)
    lo, hi = np.min(lows, axis=0), np.max(highs, axis=0)
    summary: Ingested = {
        "layout": layout,
        "n_rows": n_rows,
        "n_used": n_used,
        "weight": weight,
        "used": np.array([block["used"] for block in blocks]),
        "lo": lo,
        "hi": hi,
        "columns": source.columns,
        "named": source.named,
        "keep": source.choice.keep,
        "kept_schema": _kept_schema(stage, [block["kept_schema"] for block in blocks]),
        "digest": _combine([block["digest"] for block in blocks]),
        "points_digest": _combine([block["points_digest"] for block in blocks]),
    }
    if source.choice.times:
        summary["times"], summary["dates"] = source.choice.times, source.choice.dates
    if source.choice.categories:
        summary["categories"] = _spellings(source, [block["words"] for block in blocks])
    if source.kept.row_index:
        summary["index"] = source.kept.row_index
    if source.choice.by:
        summary["by"] = source.choice.by
        summary["keys_digest"] = _combine([block["keys_digest"] for block in blocks])
    if source.format == ONE_GROUP:
        summary["is_one_group"] = True
    if source.kept.decimal and (source.choice.keep or source.choice.by):
        summary["decimal"] = source.kept.decimal
    if source.choice.mass is not None:
        summary["heaviest"] = max(block["heaviest"] for block in blocks)
        summary["points_digest"] += "+mass"  # The same column could have been the weights.
        if not (summary["heaviest"] or source.format == ONE_GROUP):
            raise InputError(f"{source.name}: every mass is 0.")
        summary["heaviest"] = summary["heaviest"] or 1.0
    if checks.passing:
        summary["passing"] = np.result_type(*{block["dtype"] for block in blocks}).name
    return summary


def _ranges(folder: Folder, passing: bool, numbers: range) -> tuple[Array, Array]:
    read = functools.partial(sample_in, folder, passing)
    ends = [
        (each["lo"], each["hi"]) for each in folder.backend.each(read, zip(numbers, strict=True))
    ]
    return np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]


def drop_passing(job: Job, execute: Execute) -> None:
    folder, numbers = job["ingest"], range(len(job.summary("ingest")["used"]) * is_passing(job))
    remove(execute, folder.passing, (key for n in numbers for key in _value_files(folder, True, n)))


def _spellings(source: Source, blocks: list[list[list[str]]]) -> dict[str, list[str]]:
    found = {}
    for name, some in zip(source.choice.categories, zip(*blocks, strict=True), strict=True):
        spellings = {each for block in some for each in block}
        words = categories.pooled({categories.code_of(each): each} for each in spellings)
        if len(words) > categories.MOST:
            raise InputError(
                f"{source.name}, column {quoted(name)} has over {categories.MOST:,} values, which "
                "is the limit for a category. Leave it out with --columns."
            )
        found[name] = sorted(words.values())
    return found


def restore(job: Job, execute: Any, source: Source, settings: Settings) -> None:
    """Bring the passing values of a finished stage back."""
    work = functools.partial(_restore_block, job, _checks(source, settings, True))
    each_block(execute, source, job.row_layout.slot, None, work)


def _restore_block(job: Job, checks: _Checks, number: int, batch: Batch) -> None:
    folder, n_blocks = job["ingest"], len(job.summary("ingest")["used"])
    stored = folder.get(f"block/{number}", SUMMARY) if number < n_blocks else {}
    if _digests(batch, np.empty(0))[0] != stored.get("points_digest"):
        raise InputError(f"{checks.name} changed while it was being read. Run the command again.")
    if ledger.faults(folder.backend, _value_files(folder, checks.passing, number)):
        _store_values(folder, job.row_layout, checks, number, batch)


def _kept_schema(stage: Stage, schemas: list[str]) -> str:
    """Types that hold every block's kept values exactly."""
    schema = kept_columns.common_schema(schemas)
    others = (number for number, own in enumerate(schemas) if own != schema)
    checks = [Task(functools.partial(_misfits, stage.job, number, schema)) for number in others]
    return kept_columns.common_schema(schemas, {i for some in stage.execute(checks) for i in some})


def _misfits(job: Job, number: int, schema: str) -> list[int]:
    return kept_columns.misfits(read_carried(job, number, typed=False), schema)


def rows_for_kept(row_bytes: float) -> int:
    """The most rows for a block whose kept columns take this much a row, with room to vary."""
    rows = max(FEWEST_ROWS, int(0.9 * KEPT_BYTES / max(1, row_bytes)))
    return 1 << (rows.bit_length() - 1)


def digest(
    execute: Any,
    source: Source,
    block_rows: int,
    most_kept: float | None,
    stored: Folder | None = None,
) -> str:
    """The fingerprint of a source's content, with nothing written. With None, of its numbers.

    A block that equals the one in the folder `stored` has the fingerprint that it has there.
    """
    work = functools.partial(_digest_block, stored)
    return _combine(each_block(execute, source, block_rows, most_kept, work))


def _combine(digests: list[str]) -> str:
    return xxhash.xxh3_128("".join(digests).encode()).hexdigest()


def _digests(batch: Batch, kept: Array) -> tuple[str, str]:
    """Of the numbers alone, and of the kept columns too."""
    state = xxhash.xxh3_128(str(batch.values.shape).encode())
    state.update(np.ascontiguousarray(batch.values).data)
    numbers = state.hexdigest()
    state.update(kept.data)
    return numbers, state.hexdigest()


def _digest_block(stored: Folder | None, number: int, batch: Batch) -> str:
    return _known_digests(stored, number, batch, kept_columns.encode(batch.kept))[1]


def _known_digests(
    folder: Folder | None, number: int, batch: Batch, kept: Array
) -> tuple[str, str]:
    """Another version of Arrow may have stored the same kept columns in other bytes."""
    numbers, whole = _digests(batch, kept)
    with contextlib.suppress(DamagedStoreError):
        old = folder.get(f"block/{number}", SUMMARY) if folder and len(kept) else {}
        if folder and old.get("points_digest") == numbers and old["digest"] != whole:
            theirs = kept_columns.decode(folder.get(f"block/{number}", KEPT)["kept"])
            whole = old["digest"] if np.array_equal(kept_columns.encode(theirs), kept) else whole
    return numbers, whole


def _value_files(folder: Folder, is_passing: bool, number: int) -> list[str]:
    if not is_passing:
        return [folder.array_key("values", number, 2)]
    passing = folder.passing
    return [passing.array_key("values", number, 2), passing.record_key(f"sample/{number}")]


def _store_block(
    folder: Folder, layout: Layout, checks: _Checks, number: int, batch: Batch
) -> Record:
    kept, name = kept_columns.encode(batch.kept), f"block/{number}"
    points_digest, whole_digest = _known_digests(folder, number, batch, kept)
    files = [*_value_files(folder, checks.passing, number), folder.record_key(name)]
    lasting = files[-1:] if checks.passing else files
    with contextlib.suppress(DamagedStoreError):
        stored = folder.get(name, SUMMARY)
        same = stored["digest"] == whole_digest and stored.get("slot") == layout.slot
        if same and not ledger.faults(folder.backend, files):
            return {**stored, "files": lasting}
        folder.backend.remove(files[-1])  # It must not vouch for the values that replace its own.
    summary, sample, weights = _store_values(folder, layout, checks, number, batch)
    schema = kept_columns.schema_of(batch.kept, checks.kept_is_text, checks.kept_numbers)
    summary |= {"digest": whole_digest, "points_digest": points_digest, "kept_schema": schema}
    if checks.choice.categories:
        summary["words"] = [sorted(words.values()) for words in batch.words]
    if checks.choice.by:
        keys = kept_columns.encode(batch.kept.select([key.place for key in checks.choice.by]))
        summary["keys_digest"] = xxhash.xxh3_128(keys.data).hexdigest()
    folder.put(name, summary, sample, weights, {"kept": kept})
    return {**summary, "files": lasting}


def _store_values(
    folder: Folder, layout: Layout, checks: _Checks, number: int, batch: Batch
) -> tuple[Record, Record, Record]:
    """Returns what the block's record says of them: a summary, a sample and the weights."""
    start = number * layout.slot
    usable, strays = blank_strays(batch.values, len(checks.choice.columns), checks.domain, start)
    weights = _weights(usable, start, checks)
    if checks.choice.by:
        weights = _with_keys(weights, batch, start, checks)
    values = np.ascontiguousarray(usable[:, : len(checks.choice.columns)])
    block = unskipped(values, start, weights)
    chosen = sample_positions(len(block.rows), sampled_share(layout.slot, values.shape[1]))
    lo, hi = column_ranges(block.values)
    sample = {"values": block.values[chosen], "rows": block.rows[chosen], "lo": lo, "hi": hi}
    if checks.passing:
        if (
            folder.backend.held
        ):  # Then they may get no files, and earlier ones would stand for them.
            folder.backend.remove_files(_value_files(folder, True, number))
        folder, values = folder.passing, _narrowest(values) if values.shape[1] > NARROW else values
        folder.put(f"sample/{number}", sample)
        sample = {}
    folder.write(
        "values", number, np.require(values, requirements=["W", "O"]), layout
    )  # Not the user's.
    summary = {
        "n": len(values),
        "slot": layout.slot,
        "used": len(block.rows),
        "weight": float(block.weights.sum(dtype=np.float64)),
        "dtype": values.dtype.name,
        "strays": strays,
    }
    if checks.choice.mass is None:
        return summary, sample, {"weights": weights}
    masses = batch.values[block.rows - start, len(checks.choice.columns)]
    if (masses < 0).any():
        raise InputError(
            f"{checks.name}, row {block.rows[(masses < 0).argmax()]}, column "
            f"{quoted(checks.choice.mass)}: a mass cannot be negative, and is "
            f"{masses[masses < 0][0]:g}."
        )
    summary["heaviest"] = float(masses.max(initial=0))
    return summary, sample, {"weights": weights, "masses": masses}


def _with_keys(weights: Longs | None, batch: Batch, start: int, checks: _Checks) -> Longs | None:
    """The weights, with 0 for a row that lacks a key."""
    from sktdpc_scale.io import keys

    present = keys.present(keys.from_kept(batch.kept, checks.choice.by))
    if not (lacking := ~present.all(axis=0) & (True if weights is None else weights > 0)).any():
        return weights
    if not checks.skip:
        name = checks.choice.by[present[:, (row := int(lacking.argmax()))].argmin()].name
        raise InputError(
            f"{checks.name}, row {start + row}, column {quoted(name)}: the key is missing.\n"
            f"{SKIP_ADVICE}"
        )
    return np.where(lacking, 0, 1 if weights is None else weights)


def _narrowest(values: Floats2D) -> Array:
    """The same values in the smallest type that holds them."""
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in (np.uint8, np.int8, np.float16, np.float32):
            for some in (values[:1], values):
                narrow = some.astype(dtype)
                if not ((narrow == some).all() or np.array_equal(narrow, some, equal_nan=True)):
                    break
            else:
                return narrow
    return values


def _weights(values: Floats2D, start: int, checks: _Checks) -> Longs | None:
    """Each row's weight, 0 if it is skipped; None if all are 1."""
    weights = None
    if checks.choice.weight is not None:
        column = np.where(np.isfinite(values[:, -1]), values[:, -1], 0)
        if (wrong := (column < 0) | (column % 1 != 0) | (column > MAX_TOTAL_WEIGHT)).any():
            raise InputError(
                f"{checks.name}, row {start + int(wrong.argmax())}, column "
                f"{quoted(checks.choice.weight)}: "
                f"a weight must be a whole number from 0 to {MAX_TOTAL_WEIGHT:.0e}, not "
                f"{column[wrong][0]:g}. For real weights, use mass in place of weights."
            )
        weights = column.astype(np.int64)
    if np.isfinite(values).all():
        return weights
    if not checks.skip:
        # A row of weight 0 is skipped, whatever else it holds.
        counted = values if weights is None else np.where(values[:, -1:] == 0, 0, values)
        names = [
            *checks.choice.columns,
            *filter(None, [checks.choice.mass]),
            checks.choice.weight or "",
        ]
        check_finite(counted, start, checks.name, names)
    return np.where(np.isfinite(values).all(axis=1), 1 if weights is None else weights, 0)
