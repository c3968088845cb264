"""Predict: the label of the nearest fitted point, for a block of new rows."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.io.sources.base import check_finite
from sktdpc_scale.kernels.jit import Floats, Floats2D, Longs
from sktdpc_scale.kernels.metric import nearest_boxes
from sktdpc_scale.kernels.neighbors import no_merged
from sktdpc_scale.kernels.offers import asking
from sktdpc_scale.kernels.tree import build_tree, kd_order
from sktdpc_scale.store.folder import group_by
from sktdpc_scale.tiles import probing, search
from sktdpc_scale.tiles.job import Job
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
    if "cells" in job.folders:
        best = probing.nearest(job, asking(points), 1, job.summary("graph")["probes"])
        labels, distances = job.at("labels", "point_labels", best.ids[:, 0]), best.distances[:, 0]
    else:
        labels, distances = _by_tree(job, points)
    if question.max_distance is not None:
        labels[distances > question.max_distance] = -1
    return labels.astype(np.int64, copy=False), distances


def _by_tree(job: Job, points: Floats2D) -> tuple[Longs, Floats]:
    labels, distances = np.empty(len(points), np.int64), np.empty(len(points))
    for home, where in group_by(nearest_boxes(job.metric, points, job.tiling.lo, job.tiling.hi)):
        where = where[kd_order(points.take(where, axis=0))]
        queries, best = build_tree(points.take(where, axis=0)), no_merged(len(where), 1)
        search.improve(job, [home], queries, best)
        search.improve(
            job, search.tiles_in_reach(job, home, queries, best.distances[:, 0]), queries, best
        )
        labels[where] = job.at("labels", "point_labels", best.ids[:, 0])
        distances[where] = best.distances[:, 0]
    return labels, distances
