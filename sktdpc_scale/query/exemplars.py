"""Typical rows of each cluster that are not near-copies of each other.

They are the rows of highest delta in its denser half. Two rows are at least as far apart as the
delta of the less dense one.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sktdpc_scale.cutting import samples, table
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.jit.compile import Flags, Floats, Longs
from sktdpc_scale.query.views import as_frame
from sktdpc_scale.search import derived
from sktdpc_scale.tiling.blocks import kept_at, prepared_at
from sktdpc_scale.tiling.groups import spans
from sktdpc_scale.tiling.job import Job, Task
from sktdpc_scale.tracking.stored_ids import ids_of

if TYPE_CHECKING:
    import pandas


class _Ranked(NamedTuple):
    labels: Longs
    is_sparse: Flags
    delta: Floats
    rows: Longs


def _best(found: _Ranked, count: int) -> _Ranked:
    order = np.lexsort((found.rows, -found.delta, found.is_sparse, found.labels))
    labels = found.labels[order]
    order = order[np.arange(len(order)) - np.searchsorted(labels, labels) < count]
    return _Ranked(*(field[order] for field in found))


def _sampled_rho(job: Job, tile: int) -> tuple[Longs, Floats]:
    sample = samples.draw(job, tile)
    return sample.labels, job.at("graph", "rho", sample.ids)


def _of_tile(job: Job, tile: int, part: int, medians: Floats, count: int) -> _Ranked:
    labels, rows = job["labels"].read("point_labels", tile), job["tile"].read("rows", tile)
    at, centers = np.flatnonzero(labels >= 0), table.part(job, part)["center_row"]
    labels, rows, rho = labels[at], rows[at], job["graph"].read("rho", tile)[at]
    delta = derived.delta(job, tile)[at].clip(max=np.finfo(float).max)
    places = labels - table.firsts(job)[part]
    delta[rows == centers[places]] = np.inf
    return _best(_Ranked(labels, rho < medians[places], delta, rows), count)


def _of_part(job: Job, part: int, tiles: range, count: int, executor: Executor) -> _Ranked:
    first, end = table.firsts(job)[part : part + 2]
    drawn = executor([Task(functools.partial(_sampled_rho, job, tile)) for tile in tiles])
    labels, rho = map(np.concatenate, zip(*drawn, strict=True))
    rho, medians = rho[np.lexsort((rho, labels))], np.zeros(end - first)
    found, counts = np.unique(labels, return_counts=True)
    starts = counts.cumsum() - counts
    medians[found - first] = (rho[starts + (counts - 1) // 2] + rho[starts + counts // 2]) / 2
    best = executor(
        [Task(functools.partial(_of_tile, job, t, part, medians, count)) for t in tiles]
    )
    return _best(_Ranked(*map(np.concatenate, zip(*best, strict=True))), count)


def exemplar_rows(job: Job, count: int, executor: Executor) -> tuple[Longs, Longs]:
    """Labels and rows."""
    table.check_count(job, "a table in memory")
    found = (_of_part(job, part, tiles, count, executor) for part, tiles in enumerate(spans(job)))
    labels, rows = map(np.concatenate, zip(*((f.labels, f.rows) for f in found), strict=True))
    return labels.astype(np.int64), rows


def exemplars(job: Job, count: int, executor: Executor) -> "pandas.DataFrame":
    import pyarrow as pa

    labels, rows = exemplar_rows(job, count, executor)
    columns = {"label": labels, "row": rows}
    last = {"cluster_id": ids_of(job)[labels]} if "ids" in job.folders else {}
    values = prepared_at(job, rows)
    names = tabular.distinct_names(list(values), [*columns, *last])
    columns |= dict(zip(names, values.values(), strict=True))
    if job.summary("ingest")["keep"]:
        kept = kept_at(job, rows)
        names = tabular.distinct_names(kept.column_names, [*columns, *last])
        columns |= dict(zip(names, kept.columns, strict=True))
    return as_frame(pa.table(columns | last))
