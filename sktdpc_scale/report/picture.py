"""What plots and the page draw."""

import functools
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.errors import NO_VECTORS, InputError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.report import layout
from sktdpc_scale.report.image import Image
from sktdpc_scale.report.layout import Places
from sktdpc_scale.store.backends import TemporaryBackend
from sktdpc_scale.store.folder import Array, Folder, Record
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.job import Execute, Job, Stage

# The first six are Okabe and Ito's, which stay apart under the common kinds of colour blindness.
COLORS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#6A3D9A", "#8DB600"),
    *("#B2182B", "#00A5A5", "#8C564B", "#F032A6", "#1B2A80", "#A08C00", "#9E86E8", "#1E6B2E"),
)
# Coastlines and borders from Natural Earth. `python -m scripts.coastlines` writes their file.
COASTLINES = resources.files(__package__) / "coastlines.npz"
PER_DEGREE, BREAK = 100, -32768
GREY = "#B8B8B8"
_NEAR_CLUSTERS, _LAID_OUT = 12, 2000
_MOST_COLORED_WITH_CARE = 5000
_MOST_WIDE_POINTS = 20_000


class Decision(NamedTuple):
    sample: Record  # rho and delta of an even sample of the points.
    leaders: Record  # rho, delta and rows of the points of highest gamma or delta.
    densest: int  # The row that is a center under any thresholds.
    axes: tuple[str, str]


class Map(NamedTuple):
    places: Places  # Of a sample.
    ids: Longs
    centers: Array  # The xy of the points that were asked for.
    rows: Longs


def check_vectors(job: Job) -> None:
    if not job.has_vectors:
        raise InputError(
            f"This result keeps no vectors, so it has no map and no decision graph. {NO_VECTORS}"
        )


def read_decision(job: Job) -> Decision:
    transform, folder = job.transform, job["parents"]
    if transform.metric != "euclidean":
        unit = "m" if transform.metric == "haversine" else "unit of the unit vectors"
    else:
        is_scaled = len(transform.shift) + len(transform.factor) or transform.prepared
        unit = "scaled unit" if is_scaled else "unit of the input"
    plural = unit if unit == "m" else unit.replace("unit", "units", 1)
    axes = f"rho: density, per {unit}", f"delta: to a denser point, in {plural}"
    densest = int(job.at("tile", "rows", np.array([job.summary("graph")["densest"]]))[0])
    return Decision(folder.get("overview"), folder.get("overview", 1), densest, axes)


def read_map(job: Job, most: int, centers: Longs, xy: Any, fitted: int) -> Map:
    laid_out = xy is None and layout.is_wide(job)
    ids = layout.sample_ids(job, min(most, _MOST_WIDE_POINTS) if laid_out else most)
    places = layout.place(job, np.concatenate([ids, centers]), xy, fitted)
    sample, known = places.xy[: len(ids)], np.isfinite(places.xy[: len(ids)]).all(axis=1)
    if not known.any():
        raise InputError("xy has no finite values.")
    rows = job.at("tile", "rows", ids[known])
    return Map(places._replace(xy=sample[known]), ids[known], places.xy[len(ids) :], rows)


def read_cells(job: Job, image: Image, centers: Longs, executor: Execute) -> Map:
    """A cell for each drawn point. Lines that go down get a falling y."""
    folder = Folder(TemporaryBackend(), "points")
    stage = Stage(job.adding("points", folder), "points", executor, {})
    stage.each_tile("tile", _send_ids)
    unshuffle.to_rows(stage, {"ids": np.array([-1])}, _keep_ids)
    ids = image.of_blocks(functools.partial(folder.read, "ids"), job.row_layout.slot).ravel()
    if (ids < 0).all():
        return read_map(job, len(ids), centers, None, _LAID_OUT)
    rows, up = image.rows.ravel()[ids >= 0], [1, 1 if image.is_placed else -1]
    places = Places(
        image.xy(rows) * up, image.axes, cell=abs(image.cell).tolist(), goes_down=up[1] < 0
    )
    return Map(places, ids[ids >= 0], image.xy(job.at("tile", "rows", centers)) * up, rows)


def _send_ids(job: Job, tile: int) -> None:
    values = {"ids": job.tiling.ids(tile)}
    unshuffle.send_back(job, job["points"].scratch, unshuffle.TILES, tile, values)


def _keep_ids(job: Job, block: int, values: unshuffle.Values) -> None:
    job["points"].write("ids", block, values["ids"], job.row_layout.coarse)


def by_size(sizes: Array) -> Array:
    """A place in COLORS for each cluster, where any two may touch."""
    return np.argsort(np.argsort(-sizes, kind="stable")) % len(COLORS)


def colors_of(xy: Array, sizes: Array) -> Array:
    """A place in COLORS for each cluster. Large ones pick first, and avoid their neighbours'."""
    from scipy.spatial import KDTree

    colors = np.arange(len(xy)) % len(COLORS)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_COLORED_WITH_CARE]
    if len(largest) > len(COLORS):
        spots = np.nan_to_num(xy[largest] / max(np.nanmax(abs(xy), initial=0), 1e-300))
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


def coastlines() -> Array:
    """Longitude and latitude in hundredths of a degree, with a row of BREAK after each line."""
    with COASTLINES.open("rb") as file, np.load(file) as arrays:
        return arrays["steps"].cumsum(axis=0, dtype=np.int16)
