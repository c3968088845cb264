"""A table of labels as a folder of Parquet files, which tasks write side by side."""

import functools
import math
import os
import uuid

from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.needs import Store
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.io.outputs.remote_folder import RemoteFolder, Upload
from sktdpc_scale.io.outputs.targets import Outbox, part_name
from sktdpc_scale.query.label_rows import LabelRows
from sktdpc_scale.query.views import block_lengths
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.urls import filesystem, is_url
from sktdpc_scale.store.workspace import Workspace

_FILE_ROWS = 1 << 20
_MOST_FILES = 100_000


def write(path: str, rows: LabelRows, executor: Executor, outbox: Outbox) -> None:
    lengths = block_lengths(rows.read)
    blocks, step = range(len(lengths)), max(1, _FILE_ROWS // lengths[0])
    if not is_url(path):  # There a single file is better, since it is replaced in one step.
        step = min(step, math.ceil(len(blocks) / executor.n_jobs))
    step = max(step, math.ceil(len(blocks) / _MOST_FILES))
    parts = list(enumerate(rows.in_parts([blocks[at : at + step] for at in blocks[::step]])))
    with executor.progress.stage("output"):
        if is_url(path):
            folder = RemoteFolder(*filesystem(path, outbox.options), len(parts), executor.each)
            with outbox.preparing(path, folder):
                executor.each([functools.partial(_upload, folder.upload(i), *p) for i, p in parts])
            return
        with outbox.writing(path) as partial:
            os.mkdir(partial)
            calls = [functools.partial(_write, f"{partial}/{part_name(i)}", *p) for i, p in parts]
            if executor.cluster and executor.cluster.require([Store(LocalBackend(partial), "")]):
                executor.progress.announce(f"The workers do not see {path}, so it is written here.")
                for call in calls:
                    call()
            else:
                executor.each(calls)


def _write(path: str, rows: LabelRows, blocks: range) -> None:
    """Under another name at first, since Dask may run a task twice."""
    written = f"{os.path.dirname(path)}-{uuid.uuid4().hex}"
    tabular.write_parquet(written, (tabular.label_table(rows.block(block)) for block in blocks))
    os.replace(written, path)


def _upload(upload: Upload, rows: LabelRows, blocks: range) -> None:
    space = Workspace()
    os.mkdir(folder := f"{space.path}/new")
    _write(f"{folder}/part", rows, blocks)
    upload(f"{folder}/part")
    space.delete()
