"""The rows of a table of labels, a block at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.io.kept import with_categories
from sktdpc_scale.io.outputs.tabular import Rows
from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.query import strength
from sktdpc_scale.query.views import ids_for, n_levels
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling.blocks import read_kept
from sktdpc_scale.tiling.job import Job


class LabelRows(NamedTuple):
    job: Job
    source: dict[str, Any]  # As an entry records it.
    medians: Floats | None = None  # If the table has `strength`.
    new: Job | None = None  # New rows, with their answers, in place of the fitted ones.
    exported: tuple[str, ...] = ()
    first_row: int = 0  # Of the first file that `source` lists.

    @property
    def read(self) -> Job:
        return self.new or self.job

    @property
    def has_scores(self) -> bool:
        return "outliers" in self.job.folders

    def in_parts(self, spans: list[range]) -> Iterator[tuple["LabelRows", range]]:
        """For each span of blocks: these rows, knowing only the files that it comes from."""
        starts, slot = np.cumsum([0, *self.source.get("file_rows", ())]), self.read.row_layout.slot
        for blocks in spans:
            first, stop = starts.searchsorted([blocks.start * slot + 1, blocks.stop * slot]) - [
                1,
                0,
            ]
            lists = {
                n: self.source[n][first:stop] for n in ("files", "file_rows") if n in self.source
            }
            yield self._replace(source=self.source | lists, first_row=int(starts[first])), blocks

    def labels(self, block: int) -> Array:
        if self.new:
            return self.new["ingest"].read("label", block)
        return self.job["labels"].read("labels", block)

    def block(self, block: int, kind: str = ".parquet") -> Rows:
        """With the kept columns as a file of this kind wants them."""
        job, start, labels = self.job, block * self.read.row_layout.slot, self.labels(block)
        columns: dict[str, Any] = {"label": labels}
        if self.new:
            columns["distance"] = self.new["ingest"].read("distance", block)
        columns |= {name: job["export"].read(name, block) for name in self.exported}
        if "ids" in job.folders:
            columns["cluster_id"] = ids_for(job, labels)
        if self.medians is not None:
            columns["strength"] = strength.of_block(job, self.medians, block)
        if self.has_scores:
            columns["outlier_score"] = (self.new["ingest"] if self.new else job["outliers"]).read(
                "scores", block
            )
        if n_levels(job):
            folder = self.new["ingest"] if self.new else job["labels"]
            levels = folder.read("levels", block, ndim=2).T
            columns |= {f"label_{i}": each.astype(np.int64) for i, each in enumerate(levels)}
        if "file_rows" in self.source:
            columns |= self._origins(np.arange(start, start + len(labels)))
        kept, geometry = (
            read_kept(self.read, block, kind != ".csv"),
            self.source.get("kept_geometry"),
        )
        if kind in (".parquet", ".geoparquet"):
            kept = with_categories(kept, self.source.get("kept_categories", {}))
        if geometry and kind != ".parquet":
            from sktdpc_scale.io.formats.point_geometry import as_wkt

            at = kept.column_names.index(name := geometry["primary_column"])
            return Rows(start, columns, kept.set_column(at, name, as_wkt(kept[at])))
        return Rows(start, columns, kept, geometry)

    def _origins(self, rows: Array) -> dict[str, Any]:
        import pyarrow as pa

        starts = np.cumsum([self.first_row, *self.source["file_rows"]])
        at = np.searchsorted(starts, rows, "right") - 1
        names = [name.encode(errors="replace") for name in self.source["files"][at[0] : at[-1] + 1]]
        return {
            "file": pa.array(names, pa.large_string()).take(at - at[0]),
            "file_row": rows - starts[at],
        }
