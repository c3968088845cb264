"""How long the exact search of wide rows will take, from a trial on a few of them."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.engine.plan import Plan, block_rows_for
from sktdpc_scale.engine.runner import prepare_kernels
from sktdpc_scale.errors import InputError
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.io.source import Part, in_blocks
from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.search.by_cells.trial import SAMPLED, SAMPLED_VALUES, try_searches
from sktdpc_scale.settings import RESCALING
from sktdpc_scale.store.activity import holding_warnings, warn
from sktdpc_scale.tiling.job import Task

_PARTS, _FEWEST_ROWS = 4, 2048
_TRIED_SECONDS, _LONG_SECONDS = 60, 180  # On one core, and on those of the run.
_ROW_SECONDS = 2.5e-5  # For all but the pairs.


def estimated(plan: Plan, given: Input, executor: Executor) -> Plan:
    """Its `most_seconds` assumed that no pair is ruled out. Warns of a long search."""
    if not plan.most_seconds:
        return plan
    share = 1.0
    if plan.most_seconds * plan.n_jobs > _TRIED_SECONDS:
        with contextlib.suppress(InputError):  # Reading it all will name the first fault.
            share = _share_of_pairs(given, executor)
    seconds = plan.most_seconds * share + plan.n_rows * _ROW_SECONDS / plan.n_jobs
    if plan.most_seconds * share > _LONG_SECONDS:
        time = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:,.1f} hours"
        warn(
            f"With this many columns, the exact search can take about {time}. "
            "--graph=approximate takes far less."
        )
    return dataclasses.replace(plan, most_seconds=seconds)


def _share_of_pairs(given: Input, executor: Executor) -> float:
    source, settings, columns = given.source, given.settings, len(given.source.columns)
    parts = source.parts(block_rows_for(columns, None))
    parts = parts[:: 1 + (len(parts) - 1) // _PARTS]
    read = functools.partial(_head, min(SAMPLED, SAMPLED_VALUES // columns) // len(parts))
    heads = executor(
        [Task(functools.partial(read, p._replace(inputs=())), p.inputs) for p in parts]
    )
    rows = np.concatenate(heads)[:, :columns]
    with np.errstate(all="ignore"):
        if settings.scale in RESCALING:
            rows = rows[np.isfinite(rows).all(axis=1)]
            rows = (rows - rows.mean(axis=0)) / rows.std(axis=0).clip(1e-100)
        if settings.metric == "cosine":
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        rows = np.unique(rows[(abs(rows) < 1e100).all(axis=1)], axis=0)
    if len(rows) < min(_FEWEST_ROWS, SAMPLED_VALUES // columns // 2):
        return 1.0
    prepare_kernels(executor, settings)
    metric = Metric(np.full(columns, np.inf), 0.0, False)
    return try_searches(metric, np.random.default_rng(0).permutation(rows), source.estimated_rows)[
        1
    ]


def _head(count: int, part: Part, *inputs: Any) -> Floats2D:
    with holding_warnings():
        batches = (batch._replace(kept=None) for batch in part.read(*inputs))
        return next(in_blocks(batches, count)).values.copy()
