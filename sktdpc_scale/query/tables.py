"""The table of clusters, and that of their changes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.io import kept
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.query.views import as_frame
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.tiling import key_table
from sktdpc_scale.tiling.blocks import as_given
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tracking.matching import EVENTS
from sktdpc_scale.tracking.stored_ids import changes_of, ids_of

if TYPE_CHECKING:
    import pandas

_PRINTED = 8  # Columns of a center.
_MEASURES = ("size", "rho", "delta", "prominence", "merges_into", "stability")


def center_values(job: Job, centers: Array) -> Array:
    """The rows of some points as the input has them."""
    return job.values_at(centers) if job.has_vectors else np.empty((len(centers), 0))


def columns_of(job: Job, clusters: Record) -> tuple[dict[str, Any], list[str]]:
    """For some lines of the stored table, without the summaries. Also names the centers' values."""
    content, keys = job.summary("ingest"), {}
    last: dict[str, Any] = {name: clusters[name] for name in _MEASURES if name in clusters}
    last |= {"cluster_id": ids_of(job)[clusters["label"]]} if "ids" in job.folders else {}
    names = _distinct(job, taken := ["label", "center_row", *last])
    values = dict(zip(names, as_given(job, center_values(job, clusters["center_id"])), strict=True))
    if job.is_grouped:
        found = key_table.keys_of(job, clusters["group"])
        by = [f"x{n}" if n.isdecimal() and not content["named"] else n for n in found.column_names]
        keys = dict(zip(tabular.distinct_names(by, taken), found.columns, strict=True))
    first = {"label": clusters["label"], **keys, "center_row": clusters["center_row"]}
    return first | {n: each for n, each in values.items() if n not in keys} | last, names


def summaries_of(job: Job, number: int) -> list[Any]:
    """For a part of the table: the statistics, and the centers' kept values."""
    name, schema = table.part_name("table", number), job.summary("summaries").get("schema")
    statistics, centers = (kept.decode(job["summaries"].get(name, i)["table"]) for i in range(2))
    return [kept.conform(statistics, schema) if schema else statistics, centers]


def _part(job: Job, number: int) -> tuple[Any, list[str]]:
    import pyarrow as pa

    columns, names = columns_of(job, table.part(job, number))
    shown = [*names, *(key[0] for key in job.summary("ingest").get("by", ()))]
    for index, more in enumerate(summaries_of(job, number) if "summaries" in job.folders else ()):
        if index:  # A kept column that is clustered on, or is a key, is there already.
            more = more.select([i for i, name in enumerate(more.column_names) if name not in shown])
        columns |= zip(
            tabular.distinct_names(more.column_names, columns), more.columns, strict=True
        )
    return pa.table(columns), names


def cluster_parts(job: Job) -> Iterator[Any]:
    """The table of clusters as Arrow tables."""
    return (_part(job, number)[0] for number in table.parts(job))


def cluster_table(job: Job) -> "pandas.DataFrame":
    import pyarrow as pa

    from sktdpc_scale.query.wide_table import WideTable

    table.check_count(job, "a table in memory")
    parts, (names, *_) = zip(*(_part(job, number) for number in table.parts(job)), strict=True)
    frame = as_frame(pa.concat_tables(parts))
    return WideTable.hiding(frame, names) if len(names) > _PRINTED else frame


def largest_clusters(job: Job, count: int) -> "pandas.DataFrame":
    """To be printed."""
    import pyarrow as pa

    if job.is_grouped:
        columns, names = columns_of(job, table.largest(job, count))
        frame = as_frame(pa.table(columns))
        return frame.drop(columns=names) if len(names) > _PRINTED else frame
    frame = cluster_table(job).nlargest(count, "size")
    return frame.in_print()[0] if hasattr(frame, "in_print") else frame


def center_names(job: Job) -> list[str]:
    return _distinct(job, ["label", "center_row", *_MEASURES, "cluster_id"])


def _distinct(job: Job, taken: list[str]) -> list[str]:
    named = job.summary("ingest")["named"]
    return tabular.distinct_names([n if named else f"x{n}" for n in job.columns], taken)


def levels_table(job: Job) -> "pandas.DataFrame":
    import pandas

    table = pandas.DataFrame(job.summary("labels")["levels"], columns=["sensitivity", "n_clusters"])
    return table.rename_axis("level").reset_index()


def changes_table(job: Job) -> Any:
    """In Arrow."""
    import pyarrow as pa

    changes = changes_of(job)
    events = pa.array(EVENTS, pa.large_string()).take(changes.event)
    return pa.table(changes._replace(event=events)._asdict())
