"""Kept values come back exact, and columns are taken for what they are."""

import datetime
import decimal
from pathlib import Path

import dask.array
import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from sktdpc_scale import SKTDPC, InputError, cluster
from sktdpc_scale.engine.budget import workers_for
from tests.helpers import assert_identical, blobs
from tests.io.reading import kept, read, saved

X = blobs(512)


def with_ids(values, kind=None, rows=256):
    return pa.table({"x": X[:rows, 0], "id": pa.array([*values] * (rows // len(values)), kind)})


@pytest.mark.parametrize("tile_size", [64, None])  # In two blocks, and in one.
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (([2**53 + 1],), ([1.5],), [str(2**53 + 1), "1.5"]),
        (([3],), ([1.5],), [3, 1.5]),
        (([2**63 + 5], pa.uint64()), ([-1],), [str(2**63 + 5), "-1"]),
        (
            ([datetime.datetime(9999, 1, 1)],),
            ([1], pa.timestamp("ns")),
            ["9999-01-01 00:00:00", "1970-01-01 00:00:00.000000001"],
        ),
        (
            ([decimal.Decimal("0.12345678901234567891")],),
            ([1.5],),
            ["0.12345678901234567891", "1.5"],
        ),
    ],
)
def test_kept_values_of_two_types_come_back_exact(first, second, expected, tile_size):
    Path("in").mkdir()
    pq.write_table(with_ids(*first), "in/0.parquet")
    pq.write_table(with_ids(*second), "in/1.parquet")
    assert kept("in", "id", tile_size=tile_size)[::256] == expected


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("20240101120000.000001", "1.5", ["20240101120000.000001", "1.5"]),
        (str(2**53 + 1), "1.5", [str(2**53 + 1), "1.5"]),
        ("0.30000000000000004", "2", [0.30000000000000004, 2]),
        (str(2**64 + 1), "2", [str(2**64 + 1), "2"]),
    ],
)
@pytest.mark.parametrize("line", ["{},{}\n", '{{"x": {}, "id": {}}}\n'])
def test_numbers_kept_from_text_lose_no_digit(first, second, expected, line):
    body = "".join(line.format(x, first if i < 256 else second) for i, x in enumerate(X[:, 0]))
    assert kept(saved("x,id\n" * (line[1] == "}") + body), "id", tile_size=64)[::256] == expected


def test_large_ids_beside_a_null_stay_whole_in_the_frame():
    table = pa.table({"x": X[:, 0], "id": [*[2**53 + 1] * 511, None]})
    ids = cluster(table, keep="id", tile_size=64).to_dataframe().compute()["id"]
    assert (ids[:511].tolist(), ids.isna().sum()) == ([2**53 + 1] * 511, 1)


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (b"\xff\0", pa.binary()),
        (b"\xff\0", pa.binary_view()),
        (["a", "b"], pa.list_(pa.string_view())),
        ([1, 2], pa.list_view(pa.int8())),
        ({"a": "b"}, pa.struct({"a": pa.string_view()})),
    ],
)
def test_kept_columns_of_any_arrow_type(value, kind):
    assert kept(with_ids([value], kind), "id") == [value] * 256
    cluster(with_ids([value], kind), keep="id", output="out.csv")
    assert pandas.read_csv("out.csv")["id"][0] == str(value)


def test_vectors_as_tensors_or_objects():
    objects = np.empty(len(X), object)
    objects[:] = list(X)
    tensors = pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)})
    pq.write_table(tensors, "in.parquet")
    for data in (objects, pandas.Series(objects), tensors, "in.parquet"):
        np.testing.assert_array_equal(read(data), X)
    with pytest.raises(InputError, match="sparse blocks"):
        cluster(dask.array.from_array(X, chunks=100).map_blocks(scipy.sparse.csr_matrix))


def test_decimals_equal_the_same_numbers_in_text():
    texts = [f"{value:.7f}" for value in X[:, 0]]
    column = pa.array(map(decimal.Decimal, texts), pa.decimal128(10, 7))
    np.testing.assert_array_equal(read(pa.table({"x": column}))[:, 0], list(map(float, texts)))


@pytest.mark.parametrize("names", [["ra", "dec"], ["RAJ2000", "DEJ2000"], ["lon", "lat"]])
def test_a_longitude_that_comes_first_is_known_by_its_name(names):
    frame, expected = pandas.DataFrame(X, columns=names), cluster(X[:, ::-1], metric="haversine")
    assert_identical(cluster(frame, metric="haversine"), expected)
    model = SKTDPC(metric="haversine").fit(frame)
    assert_identical(model.result_, expected)
    np.testing.assert_array_equal(model.cluster_centers_, X[model.center_indices_])
    np.testing.assert_array_equal(model.predict(frame), model.labels_)


@pytest.mark.filterwarnings("error")
def test_a_small_round_cloud_gets_no_warning_of_its_units():
    for seed in range(30):
        assert (
            cluster(np.random.default_rng(seed).normal(size=(100, 2)), n_clusters=1).n_clusters == 1
        )


def test_negative_n_jobs_count_back_from_all_cores(monkeypatch):
    assert SKTDPC(n_jobs=-2).fit(X).predict(X).max() == 2
    monkeypatch.setattr("dask.system.cpu_count", lambda: 8)
    assert [workers_for(n) for n in (None, -1, -2, -99, 3)] == [8, 8, 7, 1, 3]
