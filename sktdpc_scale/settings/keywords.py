"""The keywords of the public functions. `python -m scripts.keywords` writes this file."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike


class _CommonKeywords(TypedDict, total=False):
    max_distance: float | None
    """Label -1 the rows whose k-th neighbour is farther than this."""
    outlier_scores: bool | None
    """Store how strange each row is, and add outlier_score to the tables of labels."""
    output: str | os.PathLike[str] | None
    """Write the labels to a .csv, .parquet, .npy or .zarr; to a folder of Parquet files; as
    points to a map file, or to .las or .laz; for a raster, to a .tif."""
    n_jobs: int | None
    """Tasks at once; -1 is the cores that this process may use, and -2 one fewer. Default: -1."""
    memory_limit: int | float | str | None
    """Bound on peak memory, such as 2GB. Default: half of what this process may use."""
    scheduler: str | os.PathLike[str] | None
    """Run on this Dask cluster."""
    quiet: bool | None
    """Show no progress."""
    storage_options: Mapping[str, Any] | None
    """Options for fsspec, such as an S3 endpoint and keys."""
    config: str | os.PathLike[str] | None
    """TOML file of settings. Those that are given here win over it."""


class RecutKeywords(_CommonKeywords, total=False):
    center_rule: Literal["auto", "tree", "gamma", "paper"] | None
    """How centers are found. With n_clusters, auto is tree: it cuts the automatic rule's merge
    tree. gamma takes the rows of highest rho x delta."""
    sensitivity: float | None
    """For the auto rule: higher finds more clusters."""
    min_cluster_size: int | None
    """Smaller clusters merge into a neighbour. With max_gap they are noise."""
    n_clusters: int | None
    """Find exactly this many clusters."""
    rho_min: float | None
    """Take as centers the rows with at least this rho, and delta_min."""
    delta_min: float | None
    """Take as centers the rows with at least this delta, and rho_min."""
    noise: bool | None
    """Label the thin background -1."""
    max_gap: float | None
    """Split clusters into the pieces that hang together by steps of at most this."""
    levels: bool | None
    """Add label_0, label_1, ... to the tables of labels: the levels, from coarse to fine."""
    follow: Any
    """Carry the ids of clusters over from the result there. A store that has ids follows itself
    by default; none ends them all."""
    summarize: str | Iterable[str] | Mapping[str, str | Iterable[str]] | None
    """Add the sum, mean, min or max of kept or clustered columns to the table of clusters."""
    stability: int | None
    """Cluster N more times without a tenth of the rows, and say how well each cluster comes
    back."""
    strength: bool | None
    """Add to the table of labels how firmly each row belongs, from 0 to 1."""
    clusters: str | os.PathLike[str] | None
    """Write the table of clusters to a .csv or .parquet."""
    outlines: str | os.PathLike[str] | None
    """Write that table with a polygon for each cluster to a .geojson, .gpkg or .parquet."""
    changes: str | os.PathLike[str] | None
    """Write what became of each id to a .csv or .parquet."""
    json: bool | None
    """Print the summary as one JSON object."""


class PredictKeywords(_CommonKeywords, total=False):
    columns: str | int | Iterable[str | int] | None
    """Columns to cluster on, by name or by position from 0. Default: the places, or else all
    numbers that are no ids, and the categories of a prepared table."""
    keep: str | int | Iterable[str | int] | None
    """Columns to store and carry into every table of labels; * is all of them."""
    by: str | int | Iterable[str | int] | None
    """Columns of keys, such as a user or a frame. The rows of each key are clustered apart."""
    missing: Literal["error", "skip"] | None
    """What a row with a missing value gets: an error, or the label -1."""
    separator: str | None
    """Between the cells of a text file: one character, tab or space. Default: guessed."""
    decimal: str | None
    """The decimal mark of a text file. Default: guessed."""
    encoding: str | None
    """Of a text file, such as cp1251. Default: UTF-8, -16, -32 or Windows-1252, as found."""
    header: int | str | None
    """The line of a text file or sheet that holds the names, from 1. Default: guessed."""
    comment: str | None
    """The mark of a comment that looks like a row of a text file; none if such lines are rows."""


class ClusterKeywords(RecutKeywords, PredictKeywords, total=False):
    n_neighbors: int | None
    """Neighbours that a density is measured on."""
    weights: str | int | ArrayLike | None
    """Column of whole numbers: a row of weight w counts as w copies."""
    mass: str | int | ArrayLike | None
    """Column of real weights, from 0 up. They weigh the density, and k still counts rows."""
    metric: Literal["auto", "euclidean", "haversine", "cosine"] | None
    """Distance. Haversine takes latitude and longitude in degrees, and gives metres. auto is
    haversine for a table of such places, and otherwise Euclidean."""
    period: str | float | Iterable[float | None] | None
    """Length at which each column wraps; 0 where it does not."""
    scale: str | Mapping[Any, float] | None
    """How the columns are made comparable. prepare evens out units and skew, and lets categories
    count. auto does that to a table whose columns share no unit. Or give factors for some
    columns; a date or time counts in seconds."""
    pca: int | None
    """Cluster on the first D principal components."""
    graph: Any
    """How neighbours are found. Your own can be (indices, distances) or a sparse matrix."""
    probes: int | None
    """Cells searched for each row of an approximate graph. More miss fewer. Default: 16, doubled
    up to three times until the recall is 0.9."""
    tile_size: int | None
    """Most points in a tile. It never changes the result."""
    index: Literal["auto", "pykdtree", "leaves", "products", "cells"] | None
    """Neighbour search. It never changes the result."""
    overwrite: bool | None
    """If the store holds other input, build beside it and swap on success."""
    max_turnover: float | None
    """Refuse new input that ends more than this share of the ids, or has under a tenth of the
    rows. 1 accepts any."""
