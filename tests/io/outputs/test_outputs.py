import csv
import os
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pandas
import pytest
import zarr

from sktdpc_scale import DamagedStoreError, InputError, cluster
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.io.outputs.targets import Outbox
from tests.helpers import blobs

X = blobs(1000)
READERS = {
    "npy": np.load,
    "zarr": lambda path: zarr.open(path)[:],
    "csv": lambda path: pandas.read_csv(path)["label"],
    "parquet": lambda path: pandas.read_parquet(path)["label"],
}


@pytest.mark.parametrize("kind", READERS)
def test_a_file_of_labels_is_replaced_whole_or_not_at_all(kind):
    path = f"labels.{kind}"
    result = cluster(X, tile_size=64, output=path).recut(n_clusters=2, output=path)

    is_array, labels = kind in ("npy", "zarr"), np.zeros(256, np.int64)

    def failing():
        yield labels if is_array else tabular.label_table(tabular.Rows(0, {"label": labels}))
        raise DamagedStoreError

    with pytest.raises(DamagedStoreError), Outbox(None) as outbox:
        (tabular.write_array if is_array else tabular.write_tables)(path, failing(), outbox)
    np.testing.assert_array_equal(READERS[kind](path), result.labels)
    assert os.listdir() == [path]


def test_a_zarr_array_that_is_not_ours_is_not_replaced():
    zarr.create_array("mine.zarr", data=X)
    with pytest.raises(InputError, match="not an array of our labels"):
        cluster(X, output="mine.zarr")


def test_formulas_stay_text_in_csv_and_unchanged_in_parquet():
    texts = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =x", "-5", "007", 'a,"b"\nc']
    frame = pandas.DataFrame({"=x": X[:24, 0], "y": X[:24, 1], "@note": texts * 3})
    result = cluster(frame, keep="@note", output="out.csv", clusters="clusters.csv")
    with open("out.csv", newline="") as file:
        cells = [row[1] for row in csv.reader(file)]
    assert cells[:9] == ["'@note", *(f"'{text}" for text in texts[:5]), *texts[5:]]
    assert "'=x" in Path("clusters.csv").read_text()
    result.recut(output="out.parquet")
    assert pandas.read_parquet("out.parquet")["@note"].tolist() == texts * 3


def test_columns_kept_from_text_can_be_joined_back():
    frame = pandas.DataFrame(
        {"x": X[:, 0], "id": np.arange(1000) * 7, "zip": ["12345"] * 999 + ["01234"]}
    )
    frame.to_csv("in.csv", index=False)
    cluster("in.csv", keep="id,zip", output="out.parquet", tile_size=64)
    assert pandas.read_parquet("out.parquet")[["id", "zip"]].to_dict("list") == frame[
        ["id", "zip"]
    ].to_dict("list")


@pytest.mark.parametrize("first", [None, 1])
def test_a_kept_column_whose_type_changes_between_blocks_is_written_whole(first):
    notes = pandas.Series([first] * 900 + ["a"] * 100, dtype=object)
    cluster(
        pandas.DataFrame({"x": X[:, 0], "note": notes}),
        keep="note",
        tile_size=64,
        output="out.parquet",
    )
    assert (
        pandas.read_parquet("out.parquet")["note"].fillna("").tolist()
        == [str(first or "")] * 900 + ["a"] * 100
    )


def test_kept_values_keep_their_meaning():
    frame = pandas.DataFrame(
        {"x": X[:20, 0], "part": ["1.1", "1.10"] * 10, "day": pandas.Period("2020-01-02")}
    )
    cluster(frame, keep="part,day", output="out.csv")
    assert pandas.read_csv("out.csv")["day"][0] == "2020-01-02"
    cluster("out.csv", columns="row", keep="part", output="out.parquet")
    assert pandas.read_parquet("out.parquet")["part"].tolist() == frame["part"].tolist()


def test_no_output_replaces_the_input_or_the_jobs_own_labels():
    Path("in").mkdir()
    np.save("in/x.npy", X)
    Path("job.toml").write_text('output = "job.npy"')
    result = cluster("in/x.npy", config="job.toml")
    result.recut(n_clusters=7, config="job.toml")
    assert np.load("job.npy").max() == 2
    with pytest.raises(InputError, match="would change"):
        result.recut(output="in/x.npy")
    with pytest.raises(InputError, match="would change"):
        cluster("in", store="in/store")


@pytest.mark.parametrize("name", ["labels[1].zarr", "labels?.zarr", "l*.zarr"])
def test_an_output_whose_name_looks_like_a_pattern_touches_no_other(name):
    fs, folder = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    result = cluster(X, tile_size=64, output=f"{folder}/labels1.zarr")
    before = fs.cat(fs.find(folder))
    result.recut(output=f"{folder}/{name}")
    cluster(X[:100], output=f"{folder}/{name}")
    assert fs.cat(fs.find(f"{folder}/labels1.zarr")) == before
    assert len(fs.find(f"{folder}/{name}")) == 2


def test_the_overlap_guard_compares_whole_names_and_every_kind_of_pattern():
    np.save("x1.npy", X)
    cluster("x1.npy", store="x1.npy.zarr")
    for pattern in ("x?.npy", "x[0-9].npy"):
        with pytest.raises(InputError, match="would change"):
            cluster(pattern, output="x2.npy")
