"""A scene as the rule sees it before any merging, so that the rounds can run on it many times."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import rounds
from sktdpc_scale.autorule.border_table import Table, combine
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.cutting import tallies
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.grouping import batch_job
from sktdpc_scale.search import in_memory as search
from sktdpc_scale.stages import basins
from sktdpc_scale.tiling.partition import Entries, collapse


class Survey(NamedTuple):
    context: Context
    table: Table
    # By point:
    counts: np.ndarray
    basin: np.ndarray
    height: np.ndarray
    smooth: np.ndarray
    apart: np.ndarray


def survey_rows(X: np.ndarray, k: int) -> tuple[Survey, np.ndarray]:
    """Also gives the point of each row. The networks are fitted without the links' say."""
    X = np.ascontiguousarray(X, np.float64) + 0.0  # -0.0 is a copy of 0.0.
    entries, point = collapse(Entries(X, np.arange(len(X)), np.ones(len(X), int)))
    order, metric = kd_order(entries.points), Metric(np.full(X.shape[1], np.inf), 0.0)
    own = (field[order] for field in entries)
    packed = search.Packed(metric, *own, np.array([0, len(order)]), min(k, len(X) - 1))
    job = batch_job.searched(packed)
    context, folder = basins.survey(batch_job.stage_of(job, "basins"))[1], job["basins"]
    basin = folder.scratch.read("voted0", 0) if context.link_share[0] else folder.read("basin", 0)
    surveyed = Survey(
        context._replace(link_share=np.zeros(1)),
        combine(Table(**folder.scratch.get("share/0"))),
        packed.counts,
        np.maximum(basin, ~basin),
        basins.heights_of(job, 0),
        *(folder.read(name, 0) for name in ("smooth", "apart")),
    )
    return surveyed, np.argsort(order)[point]


def heads_of(surveyed: Survey, judge: rounds.Judge) -> np.ndarray:
    """The basin that heads each point in the default cut."""
    count, table = surveyed.context.n_basins[0], Table(*map(np.copy, surveyed.table))
    into, prominence = np.full(count, -1), np.full(count, np.inf)
    for merged in rounds.remaining_rounds(surveyed.context, table, judge=judge):
        into[merged.ids], prominence[merged.ids] = merged.into, merged.prominence
    return tallies.heads(into, prominence, 1.0)[surveyed.basin]
