"""What every source of rows looks like to the stages."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.categories import Words, pooled
from sktdpc_scale.io.grid import Grid
from sktdpc_scale.io.kept import joined
from sktdpc_scale.settings import Column

ONE_GROUP = "one group"  # The format of rows that are a group of another run.
SKIP_ADVICE = "Fix the value, or pass --missing=skip to label such rows -1."
OPTIONS_ADVICE = "If the file is misread, see --separator, --decimal, --header and --encoding."


class Request(NamedTuple):
    """Which columns the user asks for, and how to read them."""

    columns: Sequence[Column] | None = None
    weights: Any = None
    mass: Any = None
    keep: Sequence[Column] | None = None
    by: Sequence[Column] | None = None
    scaled: Sequence[str] = ()  # Columns with a factor, which are used whatever else is.
    # The columns to read as categories. With "any", all that may be some, and with "auto" the
    # same, unless the names of the numbers show one unit.
    categories: Sequence[str] | str | None = None
    day_first: bool | None = None  # For dates that do not show it.
    missing: str = "error"
    haversine: bool | None = False  # None: if the table shows that it is on a globe.
    numeric_dates: bool | None = None  # Whether 20240131 may be a date. None: if it has a factor.
    with_index: bool = False  # Whether a data frame's index is carried along.
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | str | None = None
    comment: str | None = None
    storage_options: dict[str, Any] | None = None
    room: float = math.inf  # Bytes of memory, for what can only be read whole.
    member: str = ""  # A path within the file.

    @classmethod
    def of(cls, settings: Mapping[str, Any], **more: Any) -> "Request":
        """Without the settings that no reader needs."""
        return cls(**{name: settings[name] for name in cls._fields if name in settings} | more)

    @property
    def carried(self) -> list[Column]:
        """The columns that are read as they are."""
        return [*(self.keep or ()), *(self.by or ())]

    @property
    def keeps_all(self) -> bool:
        return "*" in (self.keep or ())

    def check_room(self, name: object, what: str, needed: float) -> None:
        if needed > self.room:
            raise InputError(
                f"{name}: {what} is read whole, which needs about {needed / 1e6:,.0f} MB, and the "
                f"memory limit leaves {self.room / 1e6:,.0f} MB. Raise it, or save as Parquet."
            )


class Key(NamedTuple):
    """A column of `by`."""

    name: str
    place: int  # Among the kept columns. A key that the user does not keep follows those.
    is_bare: bool  # Whether it is text only because a file or a folder's name has no types.
    has_marks: bool  # Whether it holds numbers or dates, among which NA or null is no key.


class Batch(NamedTuple):
    values: NDArray[np.float64]  # (rows, columns), then any mass, then any weight. NaN: missing.
    kept: Any = None  # A pyarrow table.
    file: str | None = None  # Where only reading tells how many rows each file has.
    words: tuple[Words, ...] = ()  # For each category. They may be more than it holds.


class Part(NamedTuple):
    """Rows from `start` on, for one task: `read(*inputs)`, once Dask has computed the inputs."""

    start: int
    read: Callable[..., Iterable[Batch]]
    inputs: tuple[Any, ...] = ()


Each = Callable[[list[Callable[[], Any]]], list[Any]]  # Runs calls as tasks.


class Choice(NamedTuple):
    """What each column is used as, by name. A result records it."""

    columns: list[str]  # One name for each column of values, without the mass and the weight.
    chosen: list[str] = []  # `columns`, with a list column as one.
    in_order: bool = True  # Whether the columns are taken in the order that the source has.
    weight: str | None = None
    mass: str | None = None
    scaled: list[str] = []  # The names of the request's.
    times: list[str] = []  # Columns that count seconds.
    dates: list[str] = []  # Those of them that count from 1970.
    day_first: bool | None = None  # If dates in text have shown it.
    keep: list[str] = []
    by: list[Key] = []
    left_out: Mapping[str, str] = {}  # With the reason.
    geometry: bool = False  # Whether the columns are the axes of point geometry.
    categories: list[str] = []  # Columns that hold the codes of `io.categories`.
    haversine: bool = False  # Whether the first two are a latitude and a longitude.


class Kept(NamedTuple):
    """What is known of the kept columns, beside their values."""

    row_bytes: float = 0  # In the first rows.
    decimal: str | None = None  # The decimal mark, if they lost their types in a text file.
    geometry: dict[str, Any] | None = None  # The metadata of GeoParquet for one of them.
    categories: Mapping[str, Any] = {}  # The `values` of some, and whether those are `ordered`.
    row_index: list[str | None] = []  # The levels of a data frame's, which follow them.


@dataclass
class Source:
    name: str
    choice: Choice
    parts: Callable[[int], list[Part]]  # Each starts at a multiple of the argument.
    n_rows: int | None  # None if only reading will tell.
    estimated_rows: int
    # As `parts`, but more of them, from a first look by tasks. They may raise UnevenError.
    divide: Callable[[Each, int], list[Part]] | None = None
    kept: Kept = Kept()
    named: bool = False  # Whether the columns have names of their own.
    itemsize: int = 8  # Of its numbers, where that is known.
    crs: str | None = None  # The reference system of its geometry.
    domain: str = ""  # A metric. The rows that it cannot measure count as missing.
    format: str = ""  # Of the files, or else ONE_GROUP.
    path: str | None = None  # From the root.
    files: list[str] = field(default_factory=list)
    is_listed: bool = False  # Whether they come from a folder or a pattern.
    lengths: list[int] = field(default_factory=list)  # Of the files, once that is known.
    grid: Grid | None = None  # If the rows are the cells of a raster.
    has_one_unit: bool = False  # Whether that is known of its columns, whatever their names.
    spool: Any = None  # The temporary backend that holds its rows, if one does.

    @property
    def columns(self) -> list[str]:
        return self.choice.columns


class UnnamedColumnsError(InputError):
    """A source can be read only once some of its arrays or columns are named."""


class UnevenError(Exception):
    """A source cannot be read in the parts that `divide` makes."""


class BlockTooLargeError(Exception):
    """The kept columns of a block pass their bound after about this many `rows`."""

    def __init__(self, rows: int) -> None:
        super().__init__(rows)
        self.rows = rows


def in_blocks(batches: Iterable[Batch], size: int, most_kept: float = math.inf) -> Iterator[Batch]:
    """The same rows, `size` at a time, with at most `most_kept` bytes of kept columns."""
    held: list[Batch] = []
    count = kept = 0
    for batch in batches:
        start = 0
        while start < len(batch.values):
            take = min(size - count, len(batch.values) - start)
            held.append(cut(batch, start, start + take))
            start, count = start + take, count + take
            if batch.kept is not None and (kept := kept + held[-1].kept.nbytes) > most_kept:
                raise BlockTooLargeError(int(count * most_kept / kept))
            if count == size:
                yield _join(held)
                held, count, kept = [], 0, 0
    if held:
        yield _join(held)


def cut(batch: Batch, start: int, stop: int) -> Batch:
    kept = None if batch.kept is None else batch.kept[start:stop]
    return Batch(batch.values[start:stop], kept, words=batch.words)


def _join(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    values = np.concatenate([batch.values for batch in batches])
    kept = None if batches[0].kept is None else joined([batch.kept for batch in batches])
    words = map(pooled, zip(*(batch.words for batch in batches), strict=True))
    return Batch(values, kept, words=tuple(words))


def overlaps(lengths: Sequence[int], size: int) -> Iterator[tuple[int, list[tuple[int, int, int]]]]:
    """For each run of `size` rows of some pieces end to end: its start, and (piece, from, to)."""
    ends = np.cumsum(lengths, dtype=np.int64)
    for start in range(0, int(ends[-1]) if len(ends) else 0, size):
        stop = min(start + size, int(ends[-1]))
        first, last = np.searchsorted(ends, [start, stop - 1], "right")
        spans = []
        for piece in range(first, last + 1):
            base = int(ends[piece]) - lengths[piece]
            if lengths[piece]:
                spans.append((piece, max(0, start - base), min(lengths[piece], stop - base)))
        yield start, spans


def chunk_rows(array: Any) -> int:
    return int(np.max((getattr(array, "chunks", None) or (1,))[0]))


def check_finite(values: NDArray[np.float64], start: int, name: str, columns: list[str]) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        row, column = divmod(int(finite.argmin()), values.shape[1])
        what = (
            "the value is missing (NaN)" if np.isnan(values[row, column]) else "inf is not finite"
        )
        raise InputError(
            f"{name}, row {start + row}, column {quoted(columns[column])}: {what}.\n{SKIP_ADVICE}"
        )


def check_no_more(file: object, names: Iterable[str], first: Container[str]) -> None:
    """For keep="*", which must not lose a column that comes late."""
    if more := [name for name in names if name not in first]:
        raise InputError(
            f"{file} has a column {quoted(more[0])}, which the first rows of the input lack, so "
            "not every column can be kept. Name the columns in --keep."
        )


def quoted(column: str) -> str:
    return column if column.isdecimal() else f'"{column}"'


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f", ... ({len(names):,} in all)" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more
