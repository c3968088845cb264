"""What plots and the page draw, read from the overview."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.tiles.job import Job

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
GREY = "#B8B8B8"
_NEAR_CLUSTERS = 12
_MOST_COLORED_WITH_CARE = 5000


class Picture(NamedTuple):
    axes: tuple[str, str]
    equal_axes: bool
    sample: Record  # xy, rho, delta and labels of an even sample of the points.
    leaders: Record  # rho, delta and rows of the points of highest gamma or delta.
    clusters: Record  # The table of clusters, with the xy and the color of each.
    densest: int  # The row that is a center under any thresholds.


def read_picture(job: Job) -> Picture:
    if not job.has_vectors:
        raise InputError(
            "This result was made from a graph alone, so it has no map and no decision graph. "
            "Cluster the vectors together with the graph."
        )
    sample = job["parents"].get("overview") | job["labels"].get("overview")
    clusters = job["labels"].get("clusters")
    centers = job.points_at(clusters["center_id"])[:, :3]
    sample["xy"] = _xy(job, sample["points"], sample["rho"])
    clusters["xy"] = _xy(job, centers, clusters["rho"])
    clusters["color"] = _colors(clusters["xy"], clusters["size"])
    transform, content = job.transform, job.summary("ingest")
    names = [name if content["named"] else f"column {name}" for name in content["columns"]]
    if transform.metric == "haversine":
        names = ["longitude", "latitude"]
    elif len(transform.mean):
        names = ["component 1", "component 2"]
    elif transform.metric == "cosine":
        names = [f"{name} of the unit vector" for name in names]
    flat = centers.shape[1] == 1
    axes = names[0], "rho" if flat else names[1]
    equal = not flat and not len(transform.shift) and len(set(transform.factor[:2])) < 2
    densest = int(job.at("tile", "rows", np.array([job.summary("graph")["densest"]]))[0])
    return Picture(axes, equal, sample, job["parents"].get("overview", 1), clusters, densest)


def _xy(job: Job, points: Array, rho: Array) -> Array:
    """The first two columns, in the input's units where the transform can be undone."""
    transform = job.transform
    if transform.metric == "haversine":
        x, y, z = points[:, :3].T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    xy = points[:, :2]
    if len(transform.shift) and transform.metric == "euclidean" and not len(transform.mean):
        xy = xy * transform.divisor[:2] + transform.shift[:2]
    if len(transform.factor) and transform.metric == "euclidean" and not len(transform.mean):
        xy = xy / transform.factor[:2]
    return xy if xy.shape[1] == 2 else np.column_stack([xy, rho])


def _colors(xy: Array, sizes: Array) -> Array:
    """A place in COLORS for each cluster. Large ones pick first, and avoid their neighbours'."""
    from scipy.spatial import KDTree

    colors = np.arange(len(xy)) % len(COLORS)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_COLORED_WITH_CARE]
    if len(largest) > len(COLORS):
        spots = xy[largest] / max(abs(xy).max(), 1e-300)
        _, near = KDTree(spots).query(spots, min(_NEAR_CLUSTERS, len(largest)))
        for rank, cluster in enumerate(largest):
            earlier = np.flatnonzero(near[rank] < rank)
            clash = np.bincount(
                colors[largest[near[rank, earlier]]], 1 / (1 + earlier), len(COLORS)
            )
            colors[cluster] = np.argmin(
                clash + (np.arange(len(COLORS)) - rank) % len(COLORS) * 1e-3
            )
    return colors
