"""A result on a map: an outline for each cluster, and the coordinates of its rows."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from sktdpc_scale.cutting import samples, table
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.geometry import polygons
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.io.source import listed
from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.query.tables import cluster_table
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, positions_of
from sktdpc_scale.tiling.groups import spans
from sktdpc_scale.tiling.job import Job, Task

if TYPE_CHECKING:
    import geopandas

_CLUSTERS_PER_TASK = 8
_DOT = 0.01  # The radius of a cluster of one point, over the distance to its neighbours.


def check_mappable(columns: list[str], times: list[str], metric: str, is_mixed: bool) -> None:
    import_extra("geopandas", "geo", "A map file or an outline")
    flat = metric == "euclidean" and len(columns) >= 2 and set(columns[2:]) <= set(times)
    if is_mixed or not (flat or metric == "haversine"):
        raise InputError(
            "Outlines and map files need the haversine metric, or two columns, which times may "
            "follow. Those cannot be under pca or cosine, or be prepared: see --scale. "
            f"The columns are: {listed(columns) or 'none'}."
        )


def check_system(settings: Settings, crs: str | None) -> None:
    from sktdpc_scale.io.outputs import map_files

    for path in filter(None, (settings.output, settings.outlines)):
        map_files.check_system(path, crs)


def check(job: Job) -> None:
    times = job.summary("ingest").get("times", [])
    check_mappable(job.columns, times, job.transform.metric, job.transform.is_mixed)


def crs_under(metric: str, own: str | None) -> str | None:
    return own or ("EPSG:4326" if metric == "haversine" else None)


def crs_of(job: Job, source: dict[str, Any]) -> str | None:
    return crs_under(job.transform.metric, source.get("crs"))


def coordinates(job: Job, values: Floats2D) -> Floats2D:
    """x and y of some rows."""
    if job.transform.metric != "haversine":
        return values[:, :2]
    east = values[:, 1]
    return np.column_stack(
        [np.where(abs(east) > 180, east - np.copysign(360, east), east), values[:, 0]]
    )


def _sample(job: Job, tile: int) -> tuple[Array, ...]:
    sample = samples.draw(job, tile)
    return sample.labels, sample.rows, sample.weights, sample.ids


def _outline(job: Job, values: Floats2D, weights: Array, spread: float) -> tuple[Any, float]:
    import shapely

    transform = job.transform
    if transform.metric == "haversine":
        return polygons.outline_on_globe(values, weights, min(1000, max(0.01, _DOT * spread)))
    # A shape follows the distances that made its cluster.
    factor = (
        1 / transform.divisor if len(transform.divisor) else np.append(transform.factor, [1, 1])
    )
    dot = max(_DOT * spread, 1e-11 * abs(values * factor[:2]).max())
    shape = polygons.outline(values * factor[:2], weights, dot)[0]
    shape = polygons.valid(shapely.transform(shape, lambda xy: xy / factor[:2]))
    return shape, shape.area


def _outlines(job: Job, clusters: list[tuple[Floats2D, Array, float]]) -> list[tuple[Any, float]]:
    return [_outline(job, *cluster) for cluster in clusters]


def shapes_of(
    job: Job, wanted: Array, executor: Executor, part: int = 0
) -> list[tuple[Any, float]]:
    """The outline and the area of the clusters at some places in a part of their table."""
    own, centers = (table.part(job, part)[name] for name in ("label", "center_id"))
    drawn = executor([Task(functools.partial(_sample, job, tile)) for tile in spans(job)[part]])
    # The centers come along with no weight, so that no cluster is empty.
    drawn.append((own, -np.ones_like(centers), np.zeros(len(centers)), centers))
    labels, rows, weights, ids = map(np.concatenate, zip(*drawn, strict=True))
    values, spread = job.values_at(ids)[:, :2], derived.spread(job, derived.at(job, centers))
    members = [at[np.argsort(rows[at])] for _, at in positions_of(labels)]
    clusters = [(values[members[i]], weights[members[i]], float(spread[i])) for i in wanted]
    tasks = [
        Task(functools.partial(_outlines, job, clusters[start : start + _CLUSTERS_PER_TASK]))
        for start in range(0, len(clusters), _CLUSTERS_PER_TASK)
    ]
    return [each for some in executor(tasks) for each in some]


def outlines(job: Job, source: dict[str, Any], executor: Executor) -> "geopandas.GeoDataFrame":
    import geopandas

    frame, counts = cluster_table(job), enumerate(np.diff(table.firsts(job)))
    found = [each for part, n in counts for each in shapes_of(job, np.arange(n), executor, part)]
    frame.columns = tabular.distinct_names(frame.columns, ["area", "geometry"])
    frame["area"] = np.array([area for _, area in found], float)
    geometry = geopandas.GeoSeries([shape for shape, _ in found], crs=crs_of(job, source))
    return geopandas.GeoDataFrame(frame, geometry=geometry)
