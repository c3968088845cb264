"""The table of clusters, and that of their changes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.query.views import as_frame
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tracking.matching import EVENTS
from sktdpc_scale.tracking.stored_ids import changes_of, ids_of

if TYPE_CHECKING:
    import pandas

_PRINTED = 8  # Columns of a center.
_MEASURES = ("size", "rho", "delta", "prominence", "merges_into")


def center_values(job: Job, labels: Array | slice = slice(None)) -> Array:
    """The centers' rows as the input has them."""
    centers = job["labels"].get("clusters")["center_id"][labels]
    return job.values_at(centers) if job.has_vectors else np.empty((len(centers), 0))


def cluster_table(job: Job) -> "pandas.DataFrame":
    import pandas

    from sktdpc_scale.query.wide_table import WideTable

    table, content = job["labels"].get("clusters"), job.summary("ingest")
    first = {"label": np.arange(len(table["size"])), "center_row": table["center_row"]}
    last: dict[str, Any] = {name: table[name] for name in _MEASURES}
    last |= {"cluster_id": ids_of(job)} if "ids" in job.folders else {}
    values: dict[str, Any] = dict(
        zip(_distinct(job, [*first, *last]), center_values(job).T, strict=True)
    )
    for name, own in zip(list(values), job.columns, strict=True):
        if own in content.get("dates", ()):
            values[name] = np.rint(values[name] * 1e6).astype("datetime64[us]")
    columns = first | values | last
    for index in range(2) if "summaries" in job.folders else ():
        more = as_frame(kept.decode(job["summaries"].get("table", index)["table"]))
        if index:  # A kept column that is clustered on is there already.
            more = more[[name for name in more if name not in values]]
        columns |= zip(tabular.distinct_names(more, columns), (more[n] for n in more), strict=True)
    is_wide = len(values) > _PRINTED
    return WideTable.hiding(columns, list(values)) if is_wide else pandas.DataFrame(columns)


def _distinct(job: Job, taken: list[str]) -> list[str]:
    named = job.summary("ingest")["named"]
    return tabular.distinct_names([n if named else f"x{n}" for n in job.columns], taken)


def changes_table(job: Job) -> "pandas.DataFrame":
    import pandas

    changes = changes_of(job)
    return pandas.DataFrame(changes._replace(event=np.array(EVENTS)[changes.event])._asdict())
