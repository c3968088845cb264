"""A result joins back to the rows that it came from."""

import json
import os
from pathlib import Path

import dask.dataframe
import duckdb
import geopandas
import laspy
import numpy as np
import pandas
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from pandas.testing import assert_frame_equal, assert_index_equal

from sktdpc_scale import InputError, SktdpcError, cluster, open_result
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.io.text import parallel
from tests.helpers import assert_identical, blobs, files, invoke
from tests.io.reading import saved

X = blobs(1200).round(4)
PLAIN = pandas.DataFrame(X, columns=["x", "y"])
TABLE = PLAIN.assign(user_id=np.arange(1200) * 7, town=[f"T0{i % 9}" for i in range(1200)])
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "csv": lambda frame, path: frame.to_csv(path, index=False, float_format="%.5f"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "feather": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_column_is_kept_and_the_same_are_clustered(kind):
    WRITERS[kind](TABLE, f"in.{kind}")
    result = cluster(f"in.{kind}", keep="*", output="out/", tile_size=64)
    assert_identical(result, cluster(X))
    assert len(os.listdir("out")) > 1
    found = duckdb.sql("FROM 'out/*.parquet' ORDER BY row").df()
    assert_frame_equal(found.drop(columns="row"), TABLE.assign(label=result.labels.compute()))
    result.predict(f"in.{kind}", keep="*", output="new")
    assert_frame_equal(pandas.read_parquet("new").drop(columns="distance"), found)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_column_that_only_a_later_file_has_is_not_lost_in_silence(kind):
    WRITERS[kind](PLAIN, f"1.{kind}")
    WRITERS[kind](TABLE, f"2.{kind}")
    with pytest.raises(InputError, match=f'2.{kind} has a column "user_id"'):
        cluster(f"*.{kind}", keep="*")


def test_columns_of_one_name_are_all_kept():
    frame = TABLE.set_axis(["x", "y", "label", "label"], axis=1)
    for data in frame, saved(frame.to_csv(index=False)):
        cluster(data, columns="x,y", keep="*", output="out.csv")
        names = ["row", "x", "y", "input_label", "input_input_label", "label"]
        assert list(pandas.read_csv("out.csv")) == names


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_folder_is_replaced_whole_or_not_at_all(monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr("ctypes.CDLL", lambda _: None)
    cluster(X, output="out/", tile_size=64)
    before, write = files("out"), tabular.write_parquet

    def failing(path, tables):
        write(path, tables)
        if pq.read_table(path)["row"][0].as_py():
            raise OSError("No space left")

    with monkeypatch.context() as patch:
        patch.setattr(tabular, "write_parquet", failing)
        with pytest.raises(SktdpcError, match="No space left"):
            cluster(X[::-1], output="out/", tile_size=64)
    assert files("out") == before
    cluster(X[:100], output=Path("out"))
    assert (len(pandas.read_parquet("out")), os.listdir()) == (100, ["out"])


def test_a_folder_with_other_files_or_the_input_is_not_replaced():
    Path("out").mkdir()
    PLAIN.to_parquet("out/mine.parquet")
    for data, output in (X, "out/"), ("out", "out/labels/"), (X, "."), (X, "out/mine.parquet/"):
        with pytest.raises(InputError, match=r"holds mine|would change|working folder|no folder"):
            cluster(data, output=output)
    assert os.listdir("out") == ["mine.parquet"]


def test_workers_write_the_folder_and_read_a_stream(client):
    query = duckdb.from_df(TABLE)
    result = cluster(query, "s", keep="*", output="out/", tile_size=64, strength=True)
    found = pandas.read_parquet("out")
    assert len(os.listdir("out")) == 2
    assert_frame_equal(found[list(TABLE)], TABLE)
    np.testing.assert_array_equal(found["strength"], result.strength)


def test_tables_of_labels_can_have_the_strength():
    np.save("x.npy", X)
    invoke("run", "x.npy", "--store", "s", "--noise", "--tile-size", 64)
    invoke("recut", "s", "--noise", "--strength", "-o", "a.parquet")
    np.testing.assert_array_equal(pq.read_table("a.parquet")["strength"], open_result("s").strength)
    with pytest.raises(InputError, match="strength is a column of a table"):
        cluster(X, output="a.npy", strength=True)


INDEXED = {
    "filtered": PLAIN[X[:, 0] > 11],
    "sorted": PLAIN.sort_values("x"),
    "sliced": PLAIN[100:],
    "named": TABLE.set_index("town")[["x", "y"]],
    "times": PLAIN.set_axis(pandas.date_range("2024", periods=1200, freq="h", tz="Asia/Kolkata")),
    "dates": PLAIN.set_axis(pandas.date_range("2024", periods=1200).date),
    "tuples": PLAIN.set_axis(pandas.Index([(i, 2) for i in range(1200)], tupleize_cols=False)),
    "two levels": TABLE.set_index(["town", "user_id"]),
}


@pytest.mark.parametrize("form", INDEXED)
def test_a_frames_index_comes_back(form):
    frame = INDEXED[form]
    result = cluster(frame, "s", tile_size=64, keep=["y"] if form == "sorted" else None)
    for each in result.recut(), open_result("s"):
        back = each.to_dataframe().compute()
        assert (list(back.index), back.index.names) == (list(frame.index), frame.index.names)
        np.testing.assert_array_equal(frame.assign(label=back["label"])["label"], result.labels)
    assert list(back) == ["row", *["y"] * (form == "sorted"), "label", "rho", "delta", "parent"]


def test_the_index_of_a_filtered_dask_frame_comes_back():
    lazy = dask.dataframe.from_pandas(PLAIN, npartitions=3)
    back = cluster(lazy[lazy["x"] > 11]).to_dataframe().compute()
    assert_index_equal(back.index, INDEXED["filtered"].index)
    parts = dask.dataframe.read_csv(saved(PLAIN.to_csv(index=False)), blocksize=9000)
    assert_index_equal(cluster(parts).to_dataframe().compute().index, parts.compute().index)


def test_the_same_rows_without_their_index_are_the_same_input():
    cluster(INDEXED["sorted"], "s")
    back = cluster(INDEXED["sorted"].reset_index(drop=True), "s").to_dataframe().compute()
    assert list(back.index) == list(range(1200))


def test_kept_vectors_intervals_and_names_in_another_case_come_back():
    query = "SELECT x, y, [x, y] v, INTERVAL 3 DAY span, 7 AS Label FROM PLAIN"
    result = cluster(duckdb.sql(query), columns="x,y", keep="*", output="a.parquet")
    np.testing.assert_array_equal(np.stack(result.to_dataframe().compute()["v"]), X)
    found = duckdb.sql("SELECT label, span FROM 'a.parquet'").df()
    np.testing.assert_array_equal(found["label"], result.labels)
    assert found["span"][0].startswith("P0M3DT0")


def test_kept_geometry_stays_geometry():
    points = geopandas.GeoDataFrame({"n": 1}, range(1200), geometry=shapely.points(X), crs=32632)
    result = cluster(points, keep="*", output="out/")
    back = geopandas.read_parquet("out")
    assert (back.crs, back.geometry.tolist()) == (points.crs, points.geometry.tolist())
    result.recut(output="a.csv")
    assert shapely.from_wkt(pandas.read_csv("a.csv")["geometry"]).tolist() == back.geometry.tolist()


@pytest.mark.parametrize("kind", [*WRITERS, "csv in parts"])
def test_the_labels_of_a_folder_say_which_row_of_which_file_they_are(kind, monkeypatch):
    if kind == "csv in parts":
        monkeypatch.setattr(parallel, "FEWEST_BYTES", 0)
        monkeypatch.setattr(parallel, "PART_BYTES", 1)
    Path("in").mkdir()
    kind, ends = (
        kind.split()[0],
        np.array([0, 1, 90, 400, 401, 402, 500, 600, 700, 800, 900, 990, 1200]),
    )
    for i, part in enumerate(map(slice, ends, ends[1:])):
        WRITERS[kind](TABLE[part], f"in/data_{i}.{kind}")
    result = cluster("in", "s", output="a.parquet", tile_size=64)
    cluster("in", "s", output="b.parquet")
    result.predict("in", output="c.parquet")
    for name in "abc":
        found = pandas.read_parquet(f"{name}.parquet")
        assert found["file"].tolist() == [
            f"data_{i}.{kind}" for i in np.arange(12).repeat(np.diff(ends))
        ]
        np.testing.assert_array_equal(
            found["file_row"], found["row"] - ends[:-1].repeat(np.diff(ends))
        )
    if kind == "parquet":
        joined = duckdb.sql(
            "SELECT user_id, label FROM read_parquet('in/*') i JOIN 'a.parquet' "
            "ON i.filename = 'in/' || file AND i.file_row_number = file_row ORDER BY 1"
        )
        np.testing.assert_array_equal(joined.df()["label"], result.labels)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_a_kept_time_with_a_zone_stays_the_same_instant_in_a_map_file(name):
    when = pandas.date_range("2024-03-13 12:00", periods=1200, freq="min", tz="Asia/Kolkata")
    cluster(
        pandas.DataFrame({"lat": X[:, 0], "lon": X[:, 1], "when": when}), keep="when", output=name
    )
    assert (geopandas.read_file(name)["when"] == when).all()


def test_geojson_of_a_projected_system_is_in_degrees():
    points = geopandas.GeoSeries(shapely.points(X * 100 + [5e5, 5e6]), crs=32632)
    cluster(points.to_frame("geometry"), output="a.geojson")
    first = json.loads(Path("a.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    np.testing.assert_allclose(first, points.to_crs(4326)[0].coords[0])


def scan(name, rows=slice(None), version="1.4", point_format=7, offset=0):
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.offsets = [offset] * 3
    header.add_crs(pyproj.CRS(32632))
    header.add_extra_dim(laspy.ExtraBytesParams("height", "i2", no_data=[-9999]))
    noise = np.random.default_rng(0).bytes(len(X) * header.point_format.size)
    records = np.frombuffer(noise, header.point_format.dtype())[rows].copy()
    points = laspy.LasData(header, laspy.PackedPointRecord(records, header.point_format))
    points.x, points.y, points.z = *X[rows].T, X[rows, 0]
    points.withheld = np.arange(len(X))[rows] == 5
    points.write(name)
    return points.points.array


@pytest.mark.parametrize(
    ("output", "version", "point_format"), [("a.laz", "1.4", 7), ("a.las", "1.2", 3)]
)
def test_a_point_cloud_comes_back_with_its_cluster_ids(output, version, point_format):
    Path("in").mkdir()
    parts = slice(500), slice(500, None)
    given = np.concatenate(
        [scan(f"in/{i}.laz", p, version, point_format) for i, p in enumerate(parts)]
    )
    result = cluster("in", "s", missing="skip", output=output, tile_size=64)
    written = laspy.read(output)
    for name in given.dtype.names:
        assert written.points.array[name].tobytes() == given[name].tobytes()
    np.testing.assert_array_equal(written["ClusterID"], result.labels + 1)
    assert (written["ClusterID"][5], written.header.parse_crs().to_epsg()) == (0, 32632)
    assert (written.header.version, written.point_format.id) == ("1.4", point_format)
    assert written.header.are_points_compressed == output.endswith("laz")
    assert written.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs[0].no_data == -9999
    result.recut(n_clusters=2, output="two.laz")
    assert set(laspy.read("two.laz")["ClusterID"]) == {0, 1, 2}
    with pytest.warns(UserWarning, match="has a field ClusterID"):
        result.predict("two.laz", missing="skip", output="again.las")
    np.testing.assert_array_equal(laspy.read("again.las")["ClusterID"], written["ClusterID"])


def test_what_one_point_cloud_cannot_hold_is_refused():
    with pytest.raises(InputError, match="Only a run on LAS"):
        cluster(X, output="a.las")
    scan("1.las", slice(10, 600))
    result = cluster("1.las")
    scan("1.las", slice(11, 601))
    with pytest.raises(InputError, match="has changed since the run"):
        result.recut(output="a.laz")
    scan("2.las", slice(601, None), offset=1)
    with pytest.raises(InputError, match=r"2\.las has other fields, scales or offsets"):
        cluster("*.las", output="a.laz")
