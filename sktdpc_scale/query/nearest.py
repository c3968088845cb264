"""Predict: the label of the nearest fitted point, for a block of new rows."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.io.sources.base import check_finite
from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs
from sktdpc_scale.tiles.job import Job
from sktdpc_scale.tiles.nearest import nearest_points
from sktdpc_scale.tiles.points import check_degrees, to_points


class Question(NamedTuple):
    source: str
    columns: list[str]
    skip: bool
    max_distance: float | None


def predict(job: Job, question: Question, values: Floats2D, start: int) -> tuple[Longs, Floats]:
    """Labels and distances for the rows from `start`. A skipped row gets -1 and NaN."""
    if not question.skip:
        check_finite(values, start, question.source, question.columns)
    used = np.flatnonzero(np.isfinite(values).all(axis=1))
    if job.transform.metric == "haversine":
        check_degrees(values[used], start + used, question.columns)
    points = to_points(job.transform, values.take(used, axis=0), start + used)
    labels, distances = np.full(len(values), -1), np.full(len(values), np.nan)
    if len(used):
        labels[used], distances[used] = of_points(job, question, points)
    return labels, distances


def of_points(job: Job, question: Question, points: Floats2D) -> tuple[Longs, Floats]:
    ids, distances = nearest_points(job, points)
    labels = job.at("labels", "point_labels", ids).astype(np.int64)
    if question.max_distance is not None:
        labels[distances > question.max_distance] = -1
    return labels, distances
