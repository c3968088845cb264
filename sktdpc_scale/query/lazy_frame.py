"""A result as a Dask data frame."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from sktdpc_scale.engine.lazy import Opaque, call, needs_of
from sktdpc_scale.io.outputs.tabular import label_table
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.query.views import as_frame, block_lengths
from sktdpc_scale.tiling.blocks import read_carried

if TYPE_CHECKING:
    import pandas


def _frame(rows: LabelRows, block: int) -> "pandas.DataFrame":
    import pandas

    frame = as_frame(label_table(found := rows.block(block)))
    if not (names := rows.job.summary("ingest").get("index")):
        frame.index += found.start
        return frame
    carried = read_carried(rows.job, block, typed=True)
    levels = as_frame(carried.select(range(carried.num_columns)[-len(names) :]))
    for name, level in levels.items():  # Arrow holds a tuple as a list.
        if level.dtype == object and isinstance(level.iloc[0], np.ndarray):
            levels[name] = level.map(lambda items: tuple(items.tolist()))
    index = pandas.MultiIndex.from_frame(levels, names=names)
    return frame.set_axis(index if len(names) > 1 else index.get_level_values(0))


def lazy_frame(rows: LabelRows) -> Any:
    import dask.dataframe

    job, lengths = rows.job, block_lengths(rows.job)
    divisions = [*range(0, sum(lengths), job.row_layout.slot), sum(lengths) - 1]
    needs, is_indexed = needs_of(job.folders.values()), "index" in job.summary("ingest")
    parts = rows.in_parts([range(i, i + 1) for i in range(len(lengths))])
    reads = [Opaque(functools.partial(_frame, own, block), needs) for own, (block,) in parts]
    with dask.config.set({"dataframe.convert-string": False}):  # It would print lists and dates.
        return dask.dataframe.from_map(
            call,
            reads,
            meta=reads[0]()[:0],
            divisions=None if is_indexed else divisions,
            enforce_metadata=False,
        )
