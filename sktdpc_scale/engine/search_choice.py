"""Whether a run's exact search goes by cells. The tiles depend on that, and no result does."""

import functools

import numpy as np

from sktdpc_scale.engine.costs import may_use_cells
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.search.by_cells.trial import SAMPLED, SAMPLED_VALUES, try_searches
from sktdpc_scale.settings import Settings
from sktdpc_scale.tiling.blocks import lots, read_block, to_points
from sktdpc_scale.tiling.job import Job, Task

_FEWEST_ROWS = 30_000
_SAMPLED_BLOCKS = 8


def is_open(job: Job, settings: Settings) -> bool:
    content = job.summary("ingest")
    is_worth_a_trial = content["n_used"] >= _FEWEST_ROWS and settings.index == "auto"
    return settings.index == "cells" or (
        is_worth_a_trial and may_use_cells(len(content["columns"]), settings)
    )


def by_cells(job: Job, settings: Settings, executor: Executor) -> bool:
    """For a job that has its transform and its values."""
    return settings.index == "cells" or executor([Task(functools.partial(_trial, job))])[0]


def _trial(job: Job) -> bool:
    used, drawn = job.summary("ingest")["used"], []
    blocks = np.flatnonzero(used)
    blocks = blocks[:: 1 + len(blocks) // _SAMPLED_BLOCKS]
    share = min(SAMPLED, SAMPLED_VALUES // len(job.metric.period)) / used[blocks].sum()
    for block in blocks.tolist():
        values, rows, _ = read_block(job, block, as_stored=True)
        at = np.flatnonzero(lots(rows) < share)
        drawn.append(to_points(job.transform, values[at], rows[at]))
    sample = np.random.default_rng(0).permutation(np.concatenate(drawn))
    return try_searches(job.metric, sample, int(used.sum()))[0]
