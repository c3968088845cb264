"""A table of labels as a folder of Parquet files, which tasks write side by side."""

import functools
import math
import os

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.lazy import blind_workers
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.io.outputs.targets import Outbox, part_name
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.query.views import block_lengths
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.urls import is_url
from sktdpc_scale.tiling.job import Task

_FILE_ROWS = 1 << 20
_MOST_FILES = 10_000


def write(path: str, rows: LabelRows, executor: Executor, outbox: Outbox) -> None:
    lengths = block_lengths(rows.read)
    blocks = range(len(lengths))
    if is_url(path):  # An object store can replace only one file at once.
        with outbox.writing(f"{path.rstrip('/')}/{part_name(0)}") as partial:
            _write_part(partial, rows, blocks)
        return
    step = min(max(1, _FILE_ROWS // lengths[0]), math.ceil(len(blocks) / executor.n_jobs))
    step = max(step, math.ceil(len(blocks) / _MOST_FILES))
    with outbox.writing(path) as partial, executor.progress.stage("output"):
        os.mkdir(partial)
        tasks = [
            Task(
                functools.partial(
                    _write_part, f"{partial}/{part_name(i)}", rows, blocks[at : at + step]
                )
            )
            for i, at in enumerate(blocks[::step])
        ]
        if executor.client and blind_workers(
            executor.client, LocalBackend(os.path.dirname(partial))
        ):
            executor.progress.announce(f"The workers do not see {path}, so it is written here.")
            for task in tasks:
                task.work()
        else:
            executor(tasks)


def _write_part(path: str, rows: LabelRows, blocks: range) -> None:
    tabular.write_parquet(path, (tabular.label_table(rows.block(block)) for block in blocks))
