from pathlib import Path

import dask
import numpy as np

from sktdpc_scale import cluster
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request


def rows_of(source):
    parts = source.parts(256)
    return np.vstack([b.values for p in parts for b in p.read(*dask.compute(*p.inputs))])


def read(data, **request):
    return rows_of(open_source(data, Request(**request)))


def saved(content, name="in.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def kept(data, name, **options):
    """A kept column as it comes back in Parquet."""
    import pyarrow.parquet

    cluster(data, keep=name, output="kept.parquet", **options)
    return pyarrow.parquet.read_table("kept.parquet")[name].to_pylist()
