"""Arrow streams, such as a DuckDB relation, and Polars' lazy frames."""

import dataclasses
import os
from typing import Any

import pyarrow as pa

from sktdpc_scale.io.files import File
from sktdpc_scale.io.formats.streams import from_arrow
from sktdpc_scale.io.source import Request, Source
from sktdpc_scale.store.backends import TemporaryBackend
from sktdpc_scale.store.urls import filesystem, reaching

_BATCH_BYTES = 4 << 20


class Spooled:
    """The rows, in a temporary file that lasts as long as this does."""

    def __init__(self, data: Any) -> None:
        self.backend, self.name = TemporaryBackend(), f"the {type(data).__name__}"
        self._path = os.path.join(self.backend.root, "rows.arrow")
        with reaching(self.name):
            is_lazy = not hasattr(data, "__arrow_c_stream__")
            stream = pa.RecordBatchReader.from_stream(data.collect_batches() if is_lazy else data)
            with stream, pa.ipc.new_stream(self._path, stream.schema) as writer:
                for batch in stream:
                    step = max(
                        1, len(batch) * _BATCH_BYTES // max(1, batch.get_total_buffer_size())
                    )
                    writer.write_table(pa.table(batch), step)

    def source(self, request: Request) -> Source:
        file = File(*filesystem(self._path, None), os.path.getsize(self._path), self.name)
        return dataclasses.replace(from_arrow(self.name, [file], request), spool=self.backend)
