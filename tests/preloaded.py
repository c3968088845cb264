"""What `process` forks from."""

import dask.array  # noqa: F401
import pandas  # noqa: F401
import pyarrow.csv
import pyarrow.parquet  # noqa: F401

import sktdpc_scale.api
import sktdpc_scale.cli.describe  # noqa: F401
from sktdpc_scale.jit.compile import _load_all

_load_all(1)
