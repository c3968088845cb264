"""Reading the ingested rows, a block at a time, and turning them into points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.geometry.transform import Transform, apply, largest
from sktdpc_scale.io import kept as kept_columns
from sktdpc_scale.io.source import quoted
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.settings import NARROW
from sktdpc_scale.store.folder import Array, Folder, Record, group_by
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tiling.partition import hashes

SUMMARY, _SAMPLE, _WEIGHTS, _KEPT = range(4)  # The records of a block.
_MASS_BITS = 30
LARGEST_VALUE = 1e140  # Squares and their sums stay far from overflow.


class Block(NamedTuple):
    """The rows of a block that are not skipped."""

    values: Floats2D
    rows: Longs
    weights: Longs


def unskipped(values: Floats2D, start: int, weights: Longs | None) -> Block:
    if weights is None:
        return Block(values, np.arange(start, start + len(values)), np.ones(len(values), np.int64))
    used = np.flatnonzero(weights)
    return Block(values.take(used, axis=0), start + used, weights[used])


def sampled_share(block_rows: int, columns: int) -> float:
    return min(1024, max(64, (1 << 16) // columns)) / block_rows


def sample_positions(n: int, share: float, draw: np.random.Generator | None = None) -> Array:
    """A share of `n` entries, in random order, and at least two so that a split can be found."""
    count = min(n, max(2, math.ceil(n * share)))
    return (draw or np.random.default_rng(n)).choice(n, count, replace=False)


def lots(rows: Longs, draw: int = 1) -> Floats:
    """A number from 0 to 1 for each row, which looks random, and is new in each draw."""
    return np.ldexp(hashes(np.column_stack([np.full(len(rows), draw), rows])) >> 10, -53)


def is_passing(job: Job) -> bool:
    """Whether the tiles hold the only lasting copy of the values."""
    return "passing" in job.summary("ingest")


def is_wide(job: Job) -> bool:
    """Whether the tiles hold values, and not only points."""
    return is_passing(job) and len(job.summary("ingest")["columns"]) > NARROW


def _stored_values(job: Job, number: int) -> Array:
    folder = job["ingest"].passing if is_passing(job) else job["ingest"]
    return folder.read("values", number, ndim=2)


def read_values(job: Job, number: int) -> Floats2D:
    return _stored_values(job, number).astype(np.float64, copy=False)


def read_block(job: Job, number: int, as_stored: bool = False) -> Block:
    """`as_stored` leaves wide rows in their narrow type."""
    values = (_stored_values if as_stored else read_values)(job, number)
    return unskipped(values, number * job.row_layout.slot, read_weights(job, number))


def check_globe(job: Job) -> None:
    """Refuse the first row whose first two values are no latitude and longitude."""
    content = job.summary("ingest")
    if (np.maximum(-content["lo"], content["hi"])[:2] > [90, 360]).any():
        for number in range(len(content["used"])):
            check_degrees(*read_block(job, number)[:2], content["columns"])


def read_weights(job: Job, number: int) -> Longs | None:
    weights: Longs | None = job["ingest"].get(f"block/{number}", _WEIGHTS)["weights"]
    return weights


def real_masses(job: Job, number: int) -> Floats:
    """Of the rows that are not skipped."""
    return np.asarray(job["ingest"].get(f"block/{number}", _WEIGHTS)["masses"])


def read_masses(job: Job, number: int) -> Longs:
    """As whole parts of the heaviest, so that sums are exact."""
    return in_parts(job, real_masses(job, number) / job.summary("ingest")["heaviest"])


def in_parts(job: Job, shares: Floats) -> Longs:
    return np.rint(shares * mass_parts(job)).astype(np.int64).clip(1)


def mass_parts(job: Job) -> int:
    return 1 << min(_MASS_BITS, 62 - int(job.summary("ingest")["weight"]).bit_length())


def read_sample(job: Job, number: int) -> Record:
    """Some `values` of a block with their `rows`, and the `lo` and `hi` of each column."""
    return sample_in(job["ingest"], is_passing(job), number)


def sample_in(folder: Folder, passing: bool, number: int) -> Record:
    if passing:
        return folder.passing.get(f"sample/{number}")
    return folder.get(f"block/{number}", _SAMPLE)


def read_carried(job: Job, number: int, typed: bool) -> Any:
    """A block's kept columns, any other keys, and its index, as an Arrow table, or None.

    Text stays as it was unless `typed`.
    """
    table = kept_columns.decode(job["ingest"].get(f"block/{number}", _KEPT)["kept"])
    if table is None or not typed:
        return table
    return kept_columns.conform(table, job.summary("ingest")["kept_schema"])


def read_kept(job: Job, number: int, typed: bool) -> Any:
    """As `read_carried`, with only the columns that the user keeps."""
    count = len(job.summary("ingest")["keep"])
    return read_carried(job, number, typed).select(range(count)) if count else None


def kept_at(job: Job, rows: Longs, reduce: Callable[[Any], Any] = lambda table: table) -> Any:
    """The kept columns of some rows as an Arrow table, which `reduce` makes small as it comes."""
    import pyarrow as pa

    slot = job.row_layout.slot
    blocks = dict(group_by(rows // slot)) or {0: rows}
    tables = [
        reduce(read_kept(job, b, typed=True).take(rows[at] % slot)) for b, at in blocks.items()
    ]
    return pa.concat_tables(tables).take(np.argsort(np.concatenate(list(blocks.values()))))


def to_points(transform: Transform, values: Floats2D, rows: Longs) -> Floats2D:
    """Transform finite values, and refuse those that have no distance."""
    points = apply(transform, values)
    if not largest(points) <= LARGEST_VALUE:
        first = int((~(abs(points) <= LARGEST_VALUE)).any(axis=1).argmax())
        if transform.metric == "cosine" and np.isnan(points[first]).any():
            scaled = " after scaling" if len(transform.shift) else ""
            raise InputError(
                f"Row {rows[first]} is all zeros{scaled}, so it has no direction for the cosine "
                "metric. Remove it, or give it the weight 0."
            )
        raise InputError(
            f"Row {rows[first]} holds {abs(values[first]).max():g}, and distances overflow beyond "
            f"{LARGEST_VALUE:g}. Scale the values down, as --scale minmax does."
        )
    return points


def check_degrees(values: Floats2D, rows: Longs, columns: list[str]) -> None:
    if (wrong := abs(values[:, :2]) > [90, 360]).any():
        i, column = divmod(int(wrong.argmax()), 2)
        swapped = column == 0 and abs(values[i, 0]) <= 360 and abs(values[i, 1]) <= 90
        advice = (
            "The columns may be swapped: latitude comes first, as in --columns "
            f"{columns[1]},{columns[0]}"
            if swapped
            else "The haversine metric takes degrees. Blank a value that stands for none, and pass "
            "--missing skip. If these are no degrees, pass --metric euclidean."
        )
        raise InputError(
            f"Row {rows[i]}, column {quoted(columns[column])}: {values[i, column]:g} is not a "
            f"{('latitude', 'longitude')[column]}. {advice}"
        )
