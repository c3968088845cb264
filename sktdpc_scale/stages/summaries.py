"""Summaries: statistics of some columns for each cluster, and its center's kept values.

Reads the labels and the kept columns, a block at a time. Writes a record `table` for each part
of the table of clusters.
"""

import itertools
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
from sktdpc_scale.store.schema import Summarized
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.blocks import column_as_given, is_passing, read_kept
from sktdpc_scale.tiling.job import Job, Stage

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
    stage.map("block", _block, [(block, methods) for block in range(len(content["used"]))])
    schemas = stage.map("part", _part, [(number, pairs) for number in table.parts(job)])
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


def _block(job: Job, block: int, methods: list[Any]) -> None:
    """Leaves, for each part, a table for each method and then one of the centers' rows."""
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
    records: list[dict[str, Any]] = [{} for _ in table.parts(job)]
    for index, each in enumerate(found):
        spans = itertools.pairwise(np.searchsorted(np.asarray(each[0]), table.firsts(job)))
        for record, (a, b) in zip(records, spans, strict=True):
            record[str(index)] = kept.encode(each[a:b] if a < b or not block else None)
    job["summaries"].scratch.put(f"block/{block}", *records)


def _part(job: Job, number: int, pairs: list[tuple[str, str]]) -> str:
    """Returns the schema of its statistics."""
    import pyarrow as pa

    from sktdpc_scale.io import statistics

    names, labels = list(dict(pairs)), range(*table.firsts(job)[number : number + 2])
    held: list[list[Any]] = [[] for _ in range(len(names) + 1)]
    for block in range(len(job.summary("ingest")["used"])):
        record = job["summaries"].scratch.get(f"block/{block}", number)
        for index, some in enumerate(held):
            some += [kept.decode(data) for data in [record[str(index)]] if len(data)]
            if index < len(names) and sum(map(len, some[1:])) > len(some[0]):
                some[:] = [statistics.pooled(some)]
    pooled = dict(zip(names, map(statistics.pooled, held), strict=False))
    columns = pa.table({f"{n}_{s}": statistics.finished(pooled[n], labels, s) for n, s in pairs})
    centers = pa.concat_tables(held[-1])
    centers = centers.take(np.argsort(np.asarray(centers[0]))).remove_column(0)
    records = ({"table": kept.encode(each)} for each in (columns, centers))
    job["summaries"].put(table.part_name("table", number), *records)
    return kept.schema_of(columns, False)
