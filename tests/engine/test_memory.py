"""The peak memory of a real process stays within `memory_limit`."""

import os
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from scripts.benchmarks.measure import capped
from sktdpc_scale import cluster, open_result
from sktdpc_scale.stages import ingest
from tests.helpers import assert_identical, blobs, stages_of, vectors

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")


@pytest.fixture
def within(tmp_path):
    def run(megabytes, source, *flags):
        paths = tmp_path / source, "--store", tmp_path / "s"
        done = capped(
            "sktdpc_scale", "run", *paths, "--memory-limit", f"{megabytes}MB", *flags, seconds=200
        )
        assert "failed" not in done, done
        assert done["peak"] <= megabytes * 1e6

    return run


def test_narrow_rows(within):
    np.save("x.npy", blobs(2_000_000))
    within(450, "x.npy")
    assert open_result("s").n_clusters == 3


@pytest.mark.slow
def test_an_approximate_graph_and_its_predictions(within, tmp_path):
    np.save("x.npy", vectors(50_000, 60, 384))
    within(550, "x.npy", "--graph", "approximate", "--probes", "2")
    paths = tmp_path / "s", tmp_path / "x.npy", "-o", tmp_path / "o.npy"
    assert capped("sktdpc_scale", "predict", *paths, "--memory-limit", "600MB")["peak"] <= 600e6


def save_wide(n):
    wide = np.lib.format.open_memmap("x.npy", "w+", np.float64, (n, 400))
    wide[:, :3] = blobs(n, columns=3)
    wide.flush()


@pytest.mark.slow
def test_two_of_many_columns(within):
    save_wide(150_000)
    within(500, "x.npy", "--columns", "0,1")
    os.remove("x.npy")


@pytest.mark.slow
def test_wide_rows_on_a_store_that_first_had_two_of_their_columns(within):
    save_wide(36_000)
    within(500, "x.npy", "--columns", "0,1")
    within(500, "x.npy")
    assert len(open_result("s").summary["columns"]) == 400


@pytest.mark.parametrize(("kind", "short_rows"), [("csv", 0), ("parquet", 3000)])
@pytest.mark.slow
def test_long_kept_text(within, tmp_path, kind, short_rows):
    X, rng = blobs(200_000), np.random.default_rng(0)
    text = pa.array(rng.bytes(1000 if i >= short_rows else 2).hex() for i in range(len(X)))
    table = pa.table({"x": X[:, 0], "y": X[:, 1], "text": text})
    (pyarrow.csv.write_csv if kind == "csv" else pyarrow.parquet.write_table)(table, f"in.{kind}")
    within(500, f"in.{kind}", "--keep", "text", "-o", tmp_path / "out.parquet")
    assert pyarrow.parquet.read_table("out.parquet")["text"].cast("string").equals(table["text"])


def test_text_that_grows_down_the_file_changes_no_result(monkeypatch, writes):
    monkeypatch.setattr(ingest, "KEPT_BYTES", 100_000)
    X = blobs(5000)
    table = pa.table(
        {"x": X[:, 0], "y": X[:, 1], "text": ["a" * (i // 1500 * 99) for i in range(5000)]}
    )
    result = cluster(table, "s", keep="text")
    assert result.labels.chunksize == (256,)
    assert_identical(result, cluster(X))
    assert result.to_dataframe().compute()["text"].tolist() == table["text"].to_pylist()
    writes.clear()
    cluster(table, "s", keep="text")
    assert writes == []


@pytest.mark.slow
def test_very_long_text_that_is_not_kept_is_not_read(within):
    X, rng = blobs(1000), np.random.default_rng(0)
    text = [rng.bytes(75_000).hex() for _ in X]
    pyarrow.parquet.write_table(pa.table({"text": text, "x": X[:, 0], "y": X[:, 1]}), "in.parquet")
    within(400, "in.parquet")
    assert open_result("s").summary["source"]["left_out"] == {"text": "text"}


def test_keeping_text_that_fits_a_block_costs_no_new_search(writes):
    table = pa.table({"x": blobs(5000)[:, 0], "text": ["a" * 60] * 5000})
    cluster(table, "s")
    writes.clear()
    cluster(table, "s", keep="text")
    assert stages_of(writes) == {"ingest"}
