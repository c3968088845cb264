"""Outliers: each row's score, which is the same for every cut.

Reads the tiles and rho. Writes `scores` in input order, and for `predict` the record `sample` of
each span of tiles. In a prepared table, a value that was drawn in or passed over counts again.
"""

import functools

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.search import derived, strangeness
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Scored
from sktdpc_scale.tiling import groups, unshuffle
from sktdpc_scale.tiling.blocks import lots, read_values
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import Shares, fewer

_DRAW = 5
_RANGE_DEVIATIONS, _USUAL = 3.5, (0.02, 0.98)  # The range of a rating, and the rows within it.


def run(stage: Stage, _: Settings) -> Scored:
    job, spans = stage.job, groups.spans(stage.job)
    stage.each_tile("draw", _draw)
    drawn = fewer(stage, "drawn", [[(f"drawn/{tile}", 0) for tile in tiles] for tiles in spans])
    stage.map("sample", _keep_sample, enumerate(drawn))
    stage.each_tile("tile", _tile)
    usual = stage.map("usual", _usual, [()])[0] if job.transform.prepared else []
    unshuffle.to_rows(stage, {"scores": np.array([np.nan])}, functools.partial(_block, usual))
    return {"usual": usual}


def _members(job: Job, tile: int) -> tuple[Longs, Longs | int]:
    """Each point's group, and the rows of that."""
    if not job.is_grouped:
        return np.zeros(job.tiling.sizes[tile], np.int64), int(job.summary("ingest")["weight"])
    own = groups.members(job, tile)
    if large := groups.within_large(job, tile):
        return own.groups.repeat(own.sizes), int(large[0].summary("ingest")["weight"])
    return own.groups.repeat(own.sizes), own.weights.repeat(own.sizes)


def _draw(job: Job, tile: int) -> None:
    """By the rows' places in their group, so that no other group changes a score."""
    (numbers, n_rows), rows = _members(job, tile), "ranks" if job.is_grouped else "rows"
    chances = job.counts(tile) * np.minimum(1, strangeness.DRAWN / n_rows)
    copies = (chances + lots(job["tile"].read(rows, tile), _DRAW)).astype(np.int64)
    at = np.flatnonzero(copies)
    at = at.repeat(copies[at])
    ids = job.tiling.first_id(tile) + at
    sample = {"groups": numbers[at], "points": job.points_at(ids), "ids": ids}
    job["outliers"].scratch.put(f"drawn/{tile}", sample)


def _keep_sample(job: Job, span: int, drawn: Shares) -> None:
    job["outliers"].put(f"sample/{span}", drawn.pooled())


def of_points(job: Job, span: int, points: Floats2D, near: Floats, numbers: Longs) -> Floats:
    """Of points in some groups of a span."""
    sample = job["outliers"].get(f"sample/{span}")
    own, firsts = np.unique(sample["groups"], return_index=True)
    spans = np.column_stack([firsts, np.append(firsts[1:], len(sample["groups"]))])
    places = numbers if len(own) == 1 and not own[0] else own.searchsorted(numbers)
    return strangeness.scores(
        job.metric, points, near, sample["points"], spans.take(places, axis=0)
    )


def near_of(job: Job, tile: int, at: Longs | None = None) -> Floats:
    """Of a tile's points, or of some of them. A mass does not count."""
    k: Longs | int = job.summary("graph")["k"]
    if large := groups.within_large(job, tile):
        return near_of(*large, at)
    ids = job.tiling.first_id(tile) + (0 if at is None else at)
    read = derived.of_tile(job, tile) if at is None else derived.at(job, np.asarray(ids))
    if job.is_grouped:
        own = groups.members(job, tile)
        k = own.lists(job.summary("graph")["k"])[0].repeat(own.sizes)[
            slice(None) if at is None else at
        ]
    return (read("load") if job.has_masses else 1) / (read("rho") * np.maximum(k, 1))


def _tile(job: Job, tile: int) -> None:
    span, numbers = groups.span_at(job, tile)[0], _members(job, tile)[0]
    scores = of_points(job, span, job.points(tile), near_of(job, tile), numbers)
    unshuffle.send_back(job, job["outliers"].scratch, unshuffle.TILES, tile, {"scores": scores})


def _usual(job: Job) -> list[list[float]]:
    """For each column of numbers that has no scale, as a rating has none: its place and range."""
    prepared, content = job.transform.prepared, job.summary("ingest")
    assert prepared
    rows = np.arange(0, content["n_rows"], max(1, content["n_rows"] // strangeness.DRAWN))
    values = job["ingest"].take("values", rows, job.row_layout, ndim=2)
    found = []
    for i, name in enumerate(content["columns"]):
        known = values[np.isfinite(values[:, i]), i]
        if len(known) and i not in prepared.numbers and name not in content.get("categories", ()):
            found.append([i, *np.quantile(known, _USUAL, method="nearest").tolist()])
    return found


def with_wild_values(
    job: Job, usual: list[list[float]], values: Floats2D, scores: Floats
) -> Floats:
    """A value counts by the root of the deviations that it lies beyond the tame ones."""
    if not (prepared := job.transform.prepared):
        return scores
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = [prepared.beyond(values)]
        for column, low, high in usual:
            own, unit = (
                values[:, int(column)],
                (high - low or max(1, abs(high))) / _RANGE_DEVIATIONS,
            )
            beyond.append(abs(own - own.clip(low, high)) / unit - _RANGE_DEVIATIONS)
        return np.hypot(scores, np.sqrt(np.nan_to_num(np.max(beyond, axis=0))))


def _block(usual: list[list[float]], job: Job, block: int, values: unshuffle.Values) -> None:
    scores = values["scores"]
    if job.transform.prepared:
        scores = with_wild_values(job, usual, read_values(job, block), scores)
    job["outliers"].write_out("scores", block, scores, job.row_layout)
