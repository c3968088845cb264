"""Summaries: statistics of kept columns for each cluster, and its center's kept values.

Reads the labels and the kept columns, a block at a time. Writes the record `table`.
"""

from collections.abc import Iterator
from typing import Any

from sktdpc_scale.io import kept
from sktdpc_scale.io.columns import find
from sktdpc_scale.io.text.splitting import BLANKS
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling.blocks import kept_at, read_kept
from sktdpc_scale.tiling.job import Job, Stage

_HEAD_ROWS = 1000


def wanted(summarize: tuple[str, ...], names: list[str]) -> list[tuple[str, str]]:
    """Each column by its own name, with its statistic."""
    source = "summarize takes kept columns, and keep"
    pairs = (each.rsplit(":", 1) for each in summarize)
    return list(dict.fromkeys((names[find(source, names, name)], what) for name, what in pairs))


def run(stage: Stage, settings: Settings) -> Empty:
    import pyarrow as pa

    from sktdpc_scale.io import statistics

    job, content = stage.job, stage.job.summary("ingest")
    pairs = wanted(settings.summarize or (), content["keep"])
    readings, decimal = [], content.get("decimal", ".")
    for name in dict(pairs):
        head, asked = _first_values(job, name), {s for n, s in pairs if n == name}
        readings.append(statistics.reading_of(name, head, decimal, asked, _all_values(job, name)))
    blocks, tables = range(len(content["used"])), {}
    stage.map("block", _block, [(block, readings) for block in blocks])
    for index, reading in enumerate(readings):
        held: list[Any] = []
        for block in blocks:
            held.append(kept.decode(stage.folder.scratch.get(f"block/{block}", index)["table"]))
            if sum(map(len, held[1:])) > len(held[0]):
                held = [statistics.pooled(held)]
        tables[reading.name] = statistics.pooled(held)
    centers = job["labels"].get("clusters")["center_row"]
    columns = {f"{n}_{s}": statistics.finished(tables[n], len(centers), s) for n, s in pairs}
    records = pa.table(columns), kept_at(job, centers)
    stage.folder.put("table", *({"table": kept.encode(table)} for table in records))
    return {}


def _all_values(job: Job, name: str) -> Iterator[list[str]]:
    for block in range(len(job.summary("ingest")["used"])):
        yield read_kept(job, block, typed=True)[name].drop_null().unique().to_pylist()


def _first_values(job: Job, name: str) -> Any:
    """The first 1,000 that are not blank."""
    import pyarrow as pa
    import pyarrow.compute as pc

    found: list[Any] = []
    for block in range(len(job.summary("ingest")["used"])):
        column = read_kept(job, block, typed=True)[name].drop_null().combine_chunks()
        if pa.types.is_large_string(column.type):
            column = column.filter(pc.invert(pc.is_in(pc.utf8_lower(column), pa.array(BLANKS))))
        found.append(column[:_HEAD_ROWS])
        if sum(map(len, found)) >= _HEAD_ROWS:
            break
    return pa.concat_arrays(found)[:_HEAD_ROWS]


def _block(job: Job, block: int, readings: list[Any]) -> None:
    from sktdpc_scale.io import statistics

    table, labels = read_kept(job, block, typed=True), job["labels"].read("labels", block)
    records = []
    for reading in readings:
        column = statistics.values_of(reading, table[reading.name], block * job.row_layout.slot)
        records.append({"table": kept.encode(statistics.partial(labels, column, reading.is_added))})
    job["summaries"].scratch.put(f"block/{block}", *records)
