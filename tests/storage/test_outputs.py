import csv
import os
from pathlib import Path

import numpy as np
import pandas
import pytest
import zarr

from sktdpc_scale import DamagedStoreError, InputError, cluster
from sktdpc_scale.storage import outputs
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

    def failing():
        yield outputs.Rows(0, {"label": np.zeros(256, np.int64)})
        raise DamagedStoreError

    with pytest.raises(DamagedStoreError):
        outputs.write_labels(path, failing(), None)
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
