"""Summaries: statistics of some columns for each cluster, and its center's kept values.

Reads the labels and the kept columns, a block at a time. Writes a record `table` for each part
of the table of clusters.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.errors import InputError
from sktdpc_scale.io import kept
from sktdpc_scale.io.columns import find
from sktdpc_scale.io.source import listed
from sktdpc_scale.io.text.splitting import BLANKS
from sktdpc_scale.settings import Settings
from sktdpc_scale.spelling import flag
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Summarized
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.blocks import column_as_given, is_passing, read_kept
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import Address, Shares, fewer

_HEAD_ROWS = 1000


def wanted(
    summarize: tuple[str, ...] | None, kept: list[str], clustered: list[str]
) -> list[tuple[str, str]]:
    """Each column by its own name, with its statistic."""
    names = list(dict.fromkeys([*kept, *clustered]))
    pairs, known = [each.rsplit(":", 1) for each in summarize or ()], set(map(str.casefold, names))
    unknown = (n for n, _ in pairs if n.casefold() not in known and not n.isdecimal())
    if lacking := list(dict.fromkeys(unknown)):
        raise InputError(
            f"summarize takes the columns that are kept or clustered, which are {listed(names)}. "
            f"Run with {flag('keep', *kept, *lacking)}"
        )
    return list(dict.fromkeys((names[find("summarize", names, n)], what) for n, what in pairs))


def reads_values(settings: Settings, job: Job) -> bool:
    content = job.summary("ingest")
    pairs = wanted(settings.summarize, content["keep"], content["columns"])
    return not set(dict(pairs)) <= set(content["keep"])


def run(stage: Stage, settings: Settings) -> Summarized:
    from sktdpc_scale.io import statistics

    job, content = stage.job, stage.job.summary("ingest")
    pairs = wanted(settings.summarize, content["keep"], content["columns"])
    if reads_values(settings, job) and is_passing(job):
        unshuffle.restore_values(stage)
    methods, decimal = [], content.get("decimal", ".")
    for name in dict(pairs):
        head, asked = _first_values(job, name), {s for n, s in pairs if n == name}
        methods.append(statistics.method_of(name, head, decimal, asked, _all_values(job, name)))
    inboxes: list[list[Address]] = [[] for _ in table.parts(job)]
    items = [(block, methods) for block in range(len(content["used"]))]
    for block, parts in enumerate(stage.map("block", _block, items)):
        for index, part in enumerate(parts):
            inboxes[part].append((f"block/{block}", index))
    shares = fewer(stage, "block", inboxes, _pooled)
    schemas = stage.map("part", _part, [(*each, pairs) for each in enumerate(shares)])
    return {"schema": kept.common_schema(schemas)} if len(schemas) > 1 else {}


def _column(job: Job, block: int, name: str, rows: Any = None) -> Any:
    """`rows` has the block's kept columns, if they have been read."""
    import pyarrow as pa

    content = job.summary("ingest")
    if name in content["keep"]:
        return (read_kept(job, block, typed=True) if rows is None else rows)[name]
    values = unshuffle.values_in_order(job, job["summaries"], block)
    return pa.chunked_array([column_as_given(job, name, values[:, content["columns"].index(name)])])


def _all_values(job: Job, name: str) -> Iterator[list[str]]:
    for block in range(len(job.summary("ingest")["used"])):
        yield _column(job, block, name).drop_null().unique().to_pylist()


def _first_values(job: Job, name: str) -> Any:
    """The first 1,000 that are not blank."""
    import pyarrow as pa
    import pyarrow.compute as pc

    found: list[Any] = []
    for block in range(len(job.summary("ingest")["used"])):
        column = _column(job, block, name).drop_null().combine_chunks()
        if pa.types.is_large_string(column.type):
            column = column.filter(pc.invert(pc.is_in(pc.utf8_lower(column), pa.array(BLANKS))))
        found.append(column[:_HEAD_ROWS])
        if sum(map(len, found)) >= _HEAD_ROWS:
            break
    return pa.concat_arrays(found)[:_HEAD_ROWS]


def _block(job: Job, block: int, methods: list[Any]) -> list[int]:
    """Leaves, for some parts, a table for each method and then one of the centers' rows."""
    import pyarrow as pa

    from sktdpc_scale.io import statistics

    rows, labels = read_kept(job, block, typed=True), job["labels"].read("labels", block)
    start, found = block * job.row_layout.slot, []
    for method in methods:
        column = statistics.values_of(method, _column(job, block, method.name, rows), start)
        found.append(statistics.partial(labels, column, method.is_added).sort_by("label"))
    seen = np.unique(labels[labels >= 0])
    centers = table.at(job, "center_row", seen) - start
    is_here = (centers >= 0) & (centers < len(labels))
    own = pa.table({"": seen[is_here]})
    found.append(own if rows is None else rows.take(centers[is_here]).add_column(0, "", own[0]))
    bounds = [np.searchsorted(np.asarray(each[0]), table.firsts(job)) for each in found]
    # The first block gives every part its types.
    parts = np.flatnonzero(np.diff(bounds).any(axis=0) | (block == 0)).tolist()
    records = [
        {str(i): kept.encode(found[i][at[part] : at[part + 1]]) for i, at in enumerate(bounds)}
        for part in parts
    ]
    if records:
        job["summaries"].scratch.put(f"block/{block}", *records)
    return parts


def _tables(records: Iterator[Record]) -> list[Any]:
    import pyarrow as pa

    from sktdpc_scale.io import statistics

    held, centers = list[Any](), []
    for record in records:
        *more, own = map(kept.decode, record.values())
        pairs = zip(held, more, strict=True) if held else zip(more, strict=True)
        held = [statistics.pooled(list(each)) for each in pairs]
        centers.append(own)
    return [*held, pa.concat_tables(centers)]


def _pooled(records: Iterator[Record]) -> Record:
    return {str(index): kept.encode(each) for index, each in enumerate(_tables(records))}


def _part(job: Job, number: int, shares: Shares, pairs: list[tuple[str, str]]) -> str:
    """Returns the schema of its statistics."""
    import pyarrow as pa

    from sktdpc_scale.io import statistics

    *tables, centers = _tables(shares.records())
    pooled = dict(zip(dict(pairs), tables, strict=True))
    labels = range(*table.firsts(job)[number : number + 2])
    columns = pa.table({f"{n}_{s}": statistics.finished(pooled[n], labels, s) for n, s in pairs})
    centers = centers.take(np.argsort(np.asarray(centers[0]))).remove_column(0)
    records = ({"table": kept.encode(each)} for each in (columns, centers))
    job["summaries"].put(table.part_name("table", number), *records)
    return kept.schema_of(columns, False)
