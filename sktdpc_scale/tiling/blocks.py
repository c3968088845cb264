"""Reading the ingested rows, a block at a time, and turning them into points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.geometry.transform import Transform, apply, largest
from sktdpc_scale.io import categories
from sktdpc_scale.io import kept as kept_columns
from sktdpc_scale.io.source import quoted
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.settings import NARROW
from sktdpc_scale.spelling import flag
from sktdpc_scale.store.folder import Array, Folder, Record, positions_of
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tiling.partition import hashes

SUMMARY, _SAMPLE, _WEIGHTS, KEPT = range(4)  # The records of a block.
_OR_SKIP = ", or pass --missing=skip"
_MASS_BITS = 30
_MOST_STRAYS, _MOST_SWAPPED = 0.1, 0.002  # Shares of the rows.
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
    content = job.summary("ingest")
    if content["n_rows"] == content["n_used"] == content["weight"]:
        return None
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
    table = kept_columns.decode(job["ingest"].get(f"block/{number}", KEPT)["kept"])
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
    blocks = dict(positions_of(rows // slot)) or {0: rows}
    tables = [
        reduce(read_kept(job, b, typed=True).take(rows[at] % slot)) for b, at in blocks.items()
    ]
    return pa.concat_tables(tables).take(np.argsort(np.concatenate(list(blocks.values()))))


def as_given(job: Job, values: Floats2D) -> list[Any]:
    """An Arrow array for each column of some rows, with the user's dates and categories."""
    return [column_as_given(job, *each) for each in zip(job.columns, values.T, strict=True)]


def column_as_given(job: Job, name: str, values: Floats) -> Any:
    import pyarrow as pa

    content = job.summary("ingest")
    if name in content.get("categories", ()):
        return categories.as_given(values, content["categories"][name])
    if name not in content.get("dates", ()):
        return pa.array(values, from_pandas=True)
    return pa.array(np.rint(values * 1e6), from_pandas=True).cast("int64").cast("timestamp[us]")


def prepared_at(job: Job, rows: Longs) -> dict[str, Any]:
    """The clustered columns of some rows of a prepared table, but for those that are kept."""
    if not job.transform.prepared:
        return {}
    found = as_given(job, job["ingest"].take("values", rows, job.row_layout, ndim=2))
    kept = job.summary("ingest")["keep"]
    return {name: each for name, each in zip(job.columns, found, strict=True) if name not in kept}


def to_points(transform: Transform, values: Floats2D, rows: Longs) -> Floats2D:
    """Transform finite values, and refuse those that have no distance."""
    points = apply(transform, values)
    if not largest(points) <= LARGEST_VALUE:
        first = int((~(abs(points) <= LARGEST_VALUE)).any(axis=1).argmax())
        if transform.metric == "cosine" and np.isnan(points[first]).any():
            scaled, skip = (" after scaling", "") if len(transform.shift) else ("", _OR_SKIP)
            raise InputError(
                f"Row {rows[first]} is all zeros{scaled}, so it has no direction for the cosine "
                f"metric. Remove it, or give it the weight 0{skip}."
            )
        raise InputError(
            f"Row {rows[first]} holds {abs(values[first]).max():g}, and distances overflow beyond "
            f"{LARGEST_VALUE:g}. Scale the values down, as --scale=minmax does."
        )
    return points


def _off_globe(values: Floats2D) -> Array:
    return (abs(values[:, :2]) > [90, 360]) & np.isfinite(values[:, :2])


def check_degrees(values: Floats2D, rows: Longs, columns: list[str]) -> None:
    if (wrong := _off_globe(values).any(axis=1)).any():
        fault, advice = _not_a_place(values[wrong][0].tolist(), int(rows[wrong][0]), columns)
        raise InputError(f"{fault} If it stands for none, pass --missing=skip. {advice}")


def _not_a_place(place: list[float], row: int, columns: list[str]) -> tuple[str, str]:
    column = int(abs(place[0]) <= 90)
    advice = "The haversine metric takes degrees. If these are none, pass --metric=euclidean."
    if column == 0 and abs(place[0]) <= 360 and abs(place[1]) <= 90:
        order = flag("columns", columns[1], columns[0])
        advice = f"The columns may be swapped: latitude comes first, as in {order}"
    kind = ("latitude", "longitude")[column]
    return (
        f"Row {row}, column {quoted(columns[column])}: {place[column]:g} is not a {kind}.",
        advice,
    )


def domain_of(metric: str, is_shifted: bool) -> str:
    """The metric, if there are rows that it cannot measure and that show so as they are read."""
    return metric if metric == "haversine" or (metric == "cosine" and not is_shifted) else ""


def blank_strays(values: Floats2D, width: int, domain: str, start: int) -> tuple[Floats2D, Record]:
    """With NaN for the rows outside a domain. Also tallies them, for `check_strays`."""
    if domain == "haversine":
        is_stray = _off_globe(values).any(axis=1)
    else:
        is_stray = ~values[:, :width].any(axis=1) if domain else np.zeros(0, bool)
    if not len(strays := values[np.flatnonzero(is_stray), :2]):
        return values, {}
    # A mark for "unknown" is a round number, and a longitude in the place of a latitude is not.
    like_longitudes = (strays[:, 0] % 1 != 0) & (abs(strays) <= [360, 90]).all(axis=1)
    first = [strays[0].tolist(), start + int(is_stray.argmax())]
    tally = {"count": len(strays), "swapped": int(like_longitudes.sum()), "first": first}
    return np.where(
        np.reshape(is_stray, (-1, 1)), np.nan, values
    ), tally if domain == "haversine" else {}


def check_strays(tallies: list[Record], n_rows: int, columns: list[str]) -> None:
    """Refuse to skip so many places that the columns must be swapped, or no degrees."""
    count, swapped = (sum(each.get(name, 0) for each in tallies) for name in ("count", "swapped"))
    if count > max(2, _MOST_STRAYS * n_rows) or swapped > max(2, _MOST_SWAPPED * n_rows):
        place, row = next(filter(None, tallies))["first"]
        fault, advice = _not_a_place(place, row, columns)
        raise InputError(
            f"{fault} {count:,} rows are no places, which is too many to skip. {advice}"
        )
