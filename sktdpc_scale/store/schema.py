"""What each stage writes, in its current version: the type of its summary, and its arrays."""

from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from numpy.typing import NDArray

_Array = NDArray[Any]


class Ingested(TypedDict):
    layout: tuple[int, int]
    n_rows: int
    n_used: int  # Rows that are not skipped.
    weight: float
    used: _Array  # For each block.
    lo: _Array
    hi: _Array
    columns: list[str]
    named: bool
    keep: list[str]
    kept_schema: str
    digest: str
    points_digest: str  # Without the kept columns.
    times: NotRequired[list[str]]  # Columns that count seconds.
    dates: NotRequired[list[str]]  # Those of them that count from 1970.
    categories: NotRequired[dict[str, list[str]]]  # Columns of codes, each with its spellings.
    index: NotRequired[list[str | None]]  # Of a data frame. Its levels follow the kept columns.
    by: NotRequired[list[Any]]  # An `io.source.Key` for each column of keys.
    keys_digest: NotRequired[str]
    is_one_group: NotRequired[bool]  # Whether the rows are one group of a run with `by`.
    decimal: NotRequired[str]  # The decimal mark in kept text.
    heaviest: NotRequired[float]  # If the rows have masses.
    passing: NotRequired[str]  # If the values only pass through: the type that holds them exactly.


class Transformed(TypedDict):
    origin: _Array
    period: _Array
    shift: _Array
    divisor: _Array
    metric: str
    mean: _Array
    components: _Array
    scaled_period: _Array
    factor: NotRequired[_Array]
    notes: NotRequired[list[str]]  # What preparing does to each column. Then `prepared_*` follow.


class Keyed(TypedDict):
    firsts: _Array  # The first group in each part of the table of keys, and the end.
    readings: list[Any]  # An `io.keys.Reading` for each column.


class Celled(TypedDict):
    n_cells: int


class Tiled(TypedDict):
    layout: tuple[int, int]
    sizes: _Array
    lo: _Array  # (tiles, columns), or no columns where there are cells.
    hi: _Array
    stored: NotRequired[list[str]]  # Which of `points` and `values` there are. Default: points.
    vector_chunk: NotRequired[int]
    has_masses: NotRequired[bool]
    is_single: NotRequired[bool]  # Whether each point is one row.
    runs: NotRequired[_Array]  # In the order of cells: a cell, the id of a point, and a length.
    first_groups: NotRequired[_Array]  # Under `by`, of each tile.
    n_groups: NotRequired[int]  # That have a point.
    case_sizes: NotRequired[_Array]  # Only in a batch of small groups, which is never stored.
    view_rows: NotRequired[int]  # Only in a view, which is never stored: the sum of its counts.


class Graphed(TypedDict):
    k: int
    width: int  # Neighbours in a list, which is less than k if the points are few.
    peaks: NotRequired[_Array]  # The highest rho of each tile. Not under `by`.
    densest: NotRequired[int]  # An id. Not under `by`.
    dimension: float
    kind: NotRequired[str]  # "approximate", "given", or "alone" with no vectors. Default: exact.
    probes: NotRequired[int]
    recall: NotRequired[float]
    has_distances: NotRequired[bool]
    derived: NotRequired[list[str]]  # The arrays that `search.derived` computes. Default: none.


class Parented(TypedDict):
    n_fallback: int
    derived: NotRequired[list[str]]
    farthest: NotRequired[float]  # The densest point's delta.


class Basined(TypedDict, total=False):  # Under `by`, at most `has_loads`.
    n_basins: int
    layout: tuple[int, int]  # Of the arrays by basin.
    derived: list[str]
    origin: Any  # The log density at height 0.
    view: dict[str, Any]  # If the tree is that of a view: the `width` and `dimension` there,
    shared: _Array  # and by case, the rows that count as one.
    has_loads: bool


class Empty(TypedDict):
    pass


class Centered(TypedDict, total=False):
    rows_at_thresholds: int
    finest: float  # The highest sensitivity that is looked at for a level.
    parts_basins: bool  # Whether the leaves are parts of basins, each named by its densest point.


class Labelled(TypedDict):
    n_clusters: int
    n_noise: int
    levels: NotRequired[list[Any]]  # If there is a tree: the sensitivity and the count of each.
    n_stored_levels: NotRequired[int]  # With a label for each row.
    firsts: NotRequired[_Array]  # Under `by`, the first label in each part of the table.


class Stable(TypedDict):
    mean: float | None  # Over the rows that are in a cluster.
    n_doubtful: int
    doubtful_share: float  # Of those rows.


class Scored(TypedDict):
    usual: list[list[float]]  # In a prepared table: the place and the range of each rating.


class Summarized(TypedDict, total=False):
    schema: str  # Under `by`: types that hold the statistics of every part.


class Identified(TypedDict):
    next_id: int  # The lowest that has never been used.
    # In this step: the ids that ended, and those that could have. Absent ones are in neither.
    turnover: NotRequired[tuple[int, int]]
    mark: NotRequired[str]  # Of the settings that it was built under.
    n_cohorts: NotRequired[int]  # Of ids that wait.
    n_homes: NotRequired[int]


class Column(NamedTuple):
    by: Literal["row", "point", "basin"]
    dtype: str


class Schema(NamedTuple):
    summary: type
    arrays: dict[str, Column]


def _by(by: Literal["row", "point", "basin"], **dtypes: str) -> dict[str, Column]:
    return {name: Column(by, dtype) for name, dtype in dtypes.items()}


SCHEMAS = {
    "ingest": Schema(Ingested, _by("row", values="float64")),
    "transform": Schema(Transformed, {}),
    "keys": Schema(Keyed, _by("row", group="int64", rank="int64", mass="int64")),
    "cells": Schema(Celled, {}),
    "tile": Schema(
        Tiled,
        _by("point", points="float64", values="any", rows="any", counts="int64", masses="float64")
        | _by("point", ranks="any"),
    ),
    "graph": Schema(
        Graphed,
        _by("point", neighbors="int32", codes="uint8", rho="float64", spread_rest="any")
        | _by("point", mass="int64", flatness="uint16", load="float64")
        | _by("point", distances="float64", radius="float64", spread="float64"),
    ),
    "parents": Schema(Parented, _by("point", parent="int64", parent_row="int64", delta="float64")),
    "basins": Schema(
        Basined,
        _by("point", level="int32", smooth="int32", basin="int64", apart="int8", load="float64")
        | _by("basin", into="int64", prominence="float64"),
    ),
    "export": Schema(Empty, _by("row", rho="float64", delta="float64", parent="int64")),
    "centers": Schema(Centered, _by("point", root="int64")),
    "background": Schema(Empty, _by("point", noise="int8", floor="int32")),
    "pieces": Schema(Empty, _by("point", root="int64")),
    "labels": Schema(
        Labelled,
        _by("point", point_labels="int32", point_levels="any", point_atoms="any")
        | _by("row", labels="int64", levels="any"),
    ),
    "stability": Schema(Stable, {}),
    "outliers": Schema(Scored, _by("row", scores="float64")),
    "grid": Schema(Empty, {}),
    "summaries": Schema(Summarized, {}),
    "ids": Schema(Identified, {}),
}
# The stage of each array that a result gives in input order.
ROW_ARRAYS = {"labels": "labels", "rho": "export", "delta": "export", "parent": "export"}
