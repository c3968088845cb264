"""Where a sample of the points lies in a picture."""

import os
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io.columns import find
from sktdpc_scale.io.source import quoted
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.query import one_group
from sktdpc_scale.query.maps import coordinates
from sktdpc_scale.tiling.blocks import kept_at
from sktdpc_scale.tiling.job import Job

_PLAIN_COLUMNS = 3  # With more, two of them rarely show the clusters.
_READ_VALUES = 1 << 21
_COMPONENTS = 40
_FEWEST = 10  # Points that t-SNE can place.


class Places(NamedTuple):
    xy: Floats2D  # NaN where there is none.
    axes: tuple[str, str]  # Empty if they mean nothing.
    equal_axes: bool = True
    on_globe: bool = False  # Then they are longitude and latitude.
    cell: list[float] | None = None  # The width and height of a point, if it is a raster's cell.
    goes_down: bool = False  # Whether y stands for its negative.


def is_wide(job: Job) -> bool:
    is_plain = len(job.columns if job.transform.prepared else job.metric.period) <= _PLAIN_COLUMNS
    is_plain &= "categories" not in job.summary("ingest")
    return not (is_plain or job.transform.metric == "haversine")


def sample_ids(job: Job, most: int) -> Longs:
    """Evenly spaced in the order of the tiles, which spreads them as the points are spread."""
    ends, count = job.tiling.sizes.cumsum(), min(most, int(job.tiling.sizes.sum()))
    ranks = (np.arange(count) * (ends[-1] / count)).astype(np.int64)
    tiles = np.searchsorted(ends, ranks, "right")
    return tiles * job.tiling.layout.slot + ranks - (ends - job.tiling.sizes)[tiles]


def _in_parts(read: Any, ids: Longs, columns: int) -> Floats2D:
    order, step = np.argsort(ids), max(1, _READ_VALUES // columns)
    parts = [read(ids[order[start : start + step]]) for start in range(0, len(ids), step)]
    return np.concatenate(parts)[np.argsort(order)]


def place(job: Job, ids: Longs, xy: Any, fitted: int) -> Places:
    """By `xy` if it is given. Wide points get a layout, which is `fitted` on that many of them."""
    content, transform = job.summary("ingest"), job.transform
    names = [name if content["named"] else f"column {name}" for name in content["columns"]]
    if xy is not None:
        return _as_given(job, ids, xy)
    if is_wide(job):
        return Places(_laid_out(job, ids, fitted), ("", ""))
    if len(transform.mean):
        values, names = job.points_at(ids), ["component 1", "component 2"]
    else:
        values = job.values_at(ids)
    if transform.metric == "haversine":
        return Places(coordinates(job, values), ("longitude", "latitude"), True, True)
    if values.shape[1] == 1:
        return Places(
            np.column_stack([values, job.at("graph", "rho", ids)]), (names[0], "rho"), False
        )
    alike = len(transform.mean) or (not len(transform.shift) and len(set(transform.factor[:2])) < 2)
    return Places(values[:, :2], (names[0], names[1]), bool(alike) and not transform.prepared)


def _opened(xy: Any) -> Any:
    if not (isinstance(xy, str | os.PathLike) and os.fspath(xy).endswith(".npy")):
        return xy
    try:
        return np.load(xy, mmap_mode="r")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read xy from {xy}: {error}") from None


def of_group(job: Job, found: one_group.OneGroup, xy: Any) -> Any:
    """An array for all rows gives way to that of a group's."""
    xy = _opened(xy)
    is_whole = getattr(xy, "shape", ())[:1] == (job.summary("ingest")["n_rows"],)
    return xy[one_group.rows_of(job, found)] if is_whole else xy


def _as_given(job: Job, ids: Longs, xy: Any) -> Places:
    content, rows = job.summary("ingest"), job.at("tile", "rows", ids)
    xy = _opened(xy)
    xy = [name.strip() for name in xy.split(",")] if isinstance(xy, str) else xy
    if isinstance(xy, list | tuple) and all(isinstance(each, str | int) for each in xy):
        if len(xy) != 2:
            raise InputError(f"xy needs two columns, and got {len(xy)}.")
        (x, across), (y, up) = (_column(job, ids, rows, name) for name in xy)
        return Places(np.column_stack([x, y]), (across, up), False)
    xy = np.asarray(xy) if isinstance(xy, list) or hasattr(xy, "columns") else xy
    if getattr(xy, "shape", None) != (content["n_rows"], 2) or xy.dtype.kind not in "iuf":
        raise InputError(
            f"xy must be two columns, or an array of numbers of the shape ({content['n_rows']}, 2)."
        )
    return Places(_in_parts(lambda some: np.asarray(xy[some], float), rows, 2), ("x", "y"))


def _column(job: Job, ids: Longs, rows: Longs, wanted: str | int) -> tuple[Any, str]:
    from sktdpc_scale.io import statistics

    content = job.summary("ingest")
    own, names = len(content["columns"]), list(dict.fromkeys(content["columns"] + content["keep"]))
    i = find("xy takes columns that were clustered or kept, and the result", names, wanted)
    if names[i] in content.get("categories", ()):
        raise InputError(f"xy takes numbers, and {quoted(names[i])} is a category.")
    if i < own:
        return _in_parts(lambda some: job.values_at(some)[:, i].copy(), ids, own), names[i]
    column = kept_at(job, rows, lambda table: table.select([names[i]]))[0]
    method = statistics.method_of(names[i], column, content.get("decimal", "."), {"mean"})
    return np.asarray(statistics.values_of(method, column, 0), float), names[i]


def _laid_out(job: Job, ids: Longs, fitted: int) -> Floats2D:
    """t-SNE of some of the points. Each of the others goes between the two nearest of those."""
    import_extra("sklearn", "plot", "A map of many columns")
    from sklearn.decomposition import PCA
    from sklearn.manifold import TSNE
    from sklearn.neighbors import NearestNeighbors

    columns, distinct = len(job.metric.period), np.unique(ids)
    chosen = distinct[np.linspace(0, len(distinct) - 1, min(fitted, len(distinct))).astype(int)]
    chosen = chosen[:: 1 + len(chosen) * columns // (4 * _READ_VALUES)]
    points = _in_parts(job.points_at, chosen, columns)
    if len(chosen) < _FEWEST or columns < 2:
        return np.pad(_in_parts(job.points_at, ids, columns), [(0, 0), (0, 1)])[:, :2]
    origin, unit = points[0], np.ptp(points, axis=0).max()
    pca = PCA(min(_COMPONENTS, *points.shape), random_state=0).fit((points - origin) / unit)
    reduced = pca.transform((points - origin) / unit)
    tsne = TSNE(perplexity=min(20, len(chosen) / 4), max_iter=500, angle=0.7, random_state=0)
    xy = tsne.fit_transform(reduced).astype(float)
    index = NearestNeighbors(n_neighbors=2).fit(reduced)

    def placed(some: Longs) -> Floats2D:
        gaps, near = index.kneighbors(pca.transform((job.points_at(some) - origin) / unit))
        step = (xy[near[:, 1]] - xy[near[:, 0]]) * (
            gaps[:, :1] / gaps.sum(axis=1)[:, None].clip(1e-300)
        )
        # The second may lie in another island, and nothing belongs in the sea between.
        most = 0.6 * np.ptp(xy, axis=0).max() / np.sqrt(len(xy))
        return xy[near[:, 0]] + step * (most / np.hypot(*step.T).clip(most))[:, None]

    return _in_parts(placed, ids, columns)
