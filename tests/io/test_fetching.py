"""One pass over an input on S3 fetches little more than its bytes."""

import re

import h5py
import numpy as np
import pandas
import pytest

from scripts import s3_server
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.tiling.reading import each_block

X = np.random.default_rng(0).random((500_000, 2))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["points"] = X


WRITERS = {
    "npy": lambda path: np.save(path, X),
    "h5": write_hdf5,
    "parquet": lambda path: pandas.DataFrame(X, columns=["a", "b"]).to_parquet(
        path, row_group_size=100_000
    ),
    "csv": lambda path: pandas.DataFrame(X, columns=["a", "b"]).to_csv(path, index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.slow
def test_a_pass_fetches_at_most_half_as_much_again(kind, s3):
    WRITERS[kind](path := f"in.{kind}")
    fs, fetched = open_backend(url := f"s3://bucket/fetching/{path}", s3).fs, []
    fs.put_file(path, url)
    size = fs.size(url)

    def note(verb, _, headers):
        if verb == "GET":
            first, last = re.match(r"bytes=(\d+)-(\d*)", headers.get("Range", "bytes=0-")).groups()
            fetched.append(min(size, int(last or size) + 1) - int(first))

    with s3_server.proxied(s3, note) as (options, _):
        source = open_source(url, Request(storage_options=options))
        fetched.clear()
        run = lambda tasks: [task.work() for task in tasks]  # noqa: E731
        blocks = each_block(run, source, 1 << 16, None, lambda _, batch: batch.values)
    np.testing.assert_array_equal(np.concatenate(blocks), X)
    assert sum(fetched) <= 1.5 * size
