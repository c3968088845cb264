"""Input that looks like something else is read as it is meant, or refused with its cause."""

import datetime
import json
import pickle
import struct
from pathlib import Path

import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr
from sklearn.datasets import dump_svmlight_file

from sktdpc_scale import SKTDPC, InputError, cluster
from tests.helpers import assert_identical, blobs, invoke, labels_of, sktdpc, vectors
from tests.io.reading import kept, read, saved

N = 300
X = blobs(N).round(4)
PLAIN = pandas.DataFrame(X, columns=["x", "y"])
PLACES = pandas.DataFrame({"lat": 48 + X[:, 0] / 100, "lon": 11 + X[:, 1] / 100}).round(7)
XYZ = "".join(f"{x} {y} {x}\n" for x, y in X)


def as_csv(frame, name="in.csv"):
    return saved(frame.to_csv(index=False), name)


def written(write, *arguments):
    with open("a.dat", "wb") as file:
        write(*(file if each is ... else each for each in arguments))
    return "a.dat"


POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a21\nsize 12345\n"
WIDE = blobs(N, columns=4)
UNREAD = [
    ("Matrix Market", lambda: written(scipy.io.mmwrite, ..., WIDE)),
    ("Matrix Market", lambda: written(scipy.io.mmwrite, ..., scipy.sparse.coo_array(WIDE))),
    ("Git LFS pointer", lambda: saved(POINTER, "a.parquet")),
    ("git-annex pointer", lambda: saved("/annex/objects/MD5E-s123--4d7a21.csv\n")),
    ("DVC pointer", lambda: saved("outs:\n- md5: 4d7a21\n  size: 12345\n  path: a.csv\n")),
    ("LIBSVM", lambda: written(dump_svmlight_file, WIDE, np.arange(N) % 2, ...)),
    ("LIBSVM", lambda: written(dump_svmlight_file, X, np.arange(N) % 3, ...)),
    ("VOTable", lambda: saved('<?xml version="1.0"?>\n<!-- By astropy -->\n<VOTABLE version="1">')),
    ("XML", lambda: saved('<?xml version="1.0"?>\n<osm>')),
    ("E57", lambda: saved(b"ASTM-E57" + bytes(1016))),
    ("safetensors", lambda: saved(struct.pack("<Q", 64) + b'{"a":{}}'.ljust(64) + X.tobytes())),
    (".fvecs", lambda: saved(b"".join(struct.pack("<i2f", 2, *row) for row in X), "a.fvecs")),
    ("PTS", lambda: saved(f"{N}\n{XYZ}")),
    ("PTX", lambda: saved(f"10\n30\n{XYZ}")),
    ("OBJ", lambda: saved("".join(f"v {row}\n" for row in XYZ.splitlines()) + "f 1 2 3\n")),
    ("OFF", lambda: saved(f"OFF\n{N} 0 0\n{XYZ}")),
    ("ASCII grid", lambda: saved(f"ncols 3\nnrows {N}\nxllcorner 0\nyllcorner 0\n{XYZ}")),
    ("picture", lambda: saved("P2\n3 2\n255\n1 2 3\n4 5 6\n")),
]


@pytest.mark.parametrize(("name", "make"), UNREAD)
def test_a_file_that_is_no_table_of_points_is_refused_by_name(name, make):
    with pytest.raises(InputError, match=f"is in the {name}.* format, which we do not") as refusal:
        cluster(make())
    assert "cut short" not in str(refusal.value)


@pytest.mark.parametrize("text", ["P1\n1\n2\n3\n", "OFF\n1\n2\n3\n", "3 10:30 11:45 12:15\n" * 3])
def test_a_table_that_starts_like_another_format_is_read(text):
    assert len(read(saved(text))) == 3


def test_a_pointer_among_the_files_of_a_folder_is_refused():
    Path("all").mkdir()
    np.savetxt("all/1.txt", X)
    saved(POINTER, "all/2.txt")
    with pytest.raises(InputError, match=r"2\.txt is in the Git LFS"):
        cluster("all", missing="skip")


def test_a_raster_is_never_read_as_scan_lines():
    cells = np.random.default_rng(0).random((80, 120))
    grid = {"lat": np.arange(80.0), "lon": np.arange(120.0)}
    field = xarray.DataArray(cells, grid, name="heat")
    field.to_netcdf("a.nc")
    field.to_dataset().to_zarr("a.zarr", zarr_format=2)
    curved = xarray.DataArray(cells, {"lat": (("a", "b"), cells)}, ("a", "b"))
    files = "a.nc", "a.nc/heat", "a.zarr", "a.zarr/heat", zarr.open("a.zarr/heat")
    for data in field, field.to_dataset(), curved, *files:
        with pytest.raises(InputError, match=r"is a raster over .* its values, .* its peaks"):
            cluster(data)
    with pytest.raises(InputError, match="is a raster"):
        SKTDPC().fit(field)
    for dims in ("sample", "feature"), ("x", "y"):
        np.testing.assert_array_equal(read(xarray.DataArray(X, dims=dims)), X)
    np.testing.assert_array_equal(read(xarray.DataArray(cells, dims=("time", "lon"))), cells)


def test_the_vectors_of_spark_give_a_column_for_each_item():
    dense = np.where(np.random.default_rng(0).random((N, 4)) < 0.5, 0, WIDE)
    dense[3], records = 0, []
    for i, row in enumerate(dense):
        at = np.flatnonzero(row)
        sparse = {"type": 0, "size": 4, "indices": at.tolist(), "values": row[at].tolist()}
        records.append(sparse if i % 3 == 0 else {"type": 1, "values": row.tolist()})
    for step in 1, 3:
        pq.write_table(pa.table({"features": records[::step]}), "a.parquet")
        np.testing.assert_array_equal(read("a.parquet"), dense[::step])
    lines = (json.dumps({"features": each}) + "\n" for each in records[1::3])
    np.testing.assert_array_equal(read(saved("".join(lines), "a.json")), dense[1::3])
    table = pa.table({"features": [*records, None]})
    assert labels_of(table, missing="skip")[-1] == -1
    assert kept(table, "features", columns="features", missing="skip") == table[0].to_pylist()


def test_a_text_cloud_gives_its_coordinates_alone():
    names = ["x", "y", "z", "nx", "red"]
    head = "".join(f"property float {name}\n" for name in names)
    rows = "".join(f"{x} {y} {x} 0.5 {i % 255}\n" for i, (x, y) in enumerate(X))
    ply = saved(f"ply\nformat ascii 1.0\nelement vertex {N}\n{head}end_header\n{rows}", "a.ply")
    pcd = saved(f"VERSION .7\nFIELDS {' '.join(names)}\nDATA ascii\n{rows}", "a.pcd")
    for cloud in ply, pcd:
        np.testing.assert_array_equal(read(cloud), X[:, [0, 1, 0]])
        assert read(cloud, columns=["x", "red"])[7, 1] == kept(cloud, "red")[7] == 7


@pytest.mark.parametrize("unknown", [(91, 0), (91, 181), (0, 999)])
def test_a_position_that_stands_for_unknown_can_be_skipped(unknown):
    frame = pandas.concat([PLACES, pandas.DataFrame([unknown], columns=["lat", "lon"])])
    with pytest.raises(InputError, match=r'Row 300.*missing="skip"'):
        cluster(frame)
    result, expected = cluster(frame, "s", missing="skip"), [*labels_of(PLACES), -1]
    assert result.labels.compute().tolist() == expected
    for new in frame, as_csv(frame):
        assert result.predict(new, missing="skip").compute().tolist() == expected
    assert cluster(frame, "s", missing="skip", metric="euclidean").summary["n_skipped"] == 0


@pytest.mark.parametrize("far", [0.02, 0.5])
def test_swapped_places_are_not_skipped(far):
    east = np.where(np.arange(N) < far * N, 95, 70) + X[:, 0] / 100
    swapped = pandas.DataFrame({"lat": east, "lon": PLACES["lat"]})
    with pytest.raises(InputError, match=r"too many to skip.*swapped"):
        cluster(swapped, missing="skip")
    with pytest.raises(InputError, match="swapped"):
        cluster(PLACES).predict(swapped, missing="skip").compute()


@pytest.mark.parametrize("columns", [3, 24])
def test_a_row_of_zeros_has_no_direction_and_can_be_skipped(columns):
    rows = vectors(N, columns=columns)
    padded = np.vstack([rows, np.zeros(columns)])
    with pytest.raises(InputError, match=r'all zeros.*missing="skip"'):
        cluster(padded, metric="cosine")
    result = cluster(padded, metric="cosine", missing="skip")
    expected = [*labels_of(rows, metric="cosine"), -1]
    assert result.labels.compute().tolist() == expected
    assert result.predict(padded, missing="skip").compute().tolist() == expected
    assert labels_of(padded, metric="cosine", missing="skip", scale="standard")[-1] >= 0


@pytest.mark.parametrize(
    ("names", "offset", "metric"),
    [
        ("Jan,Dec,RA", 20, "euclidean"),
        ("mag,Dec,RA", 20, "haversine"),
        ("cpu,lat_ms,long_ms", 20, "euclidean"),
        ("speed,ACC_LAT,ACC_LON", 40, "haversine"),
        ("speed,acc_lat,acc_long", -12, "euclidean"),
    ],
)
def test_names_that_only_look_like_places(names, offset, metric):
    frame = pandas.DataFrame(blobs(N, columns=3) + offset, columns=names.split(","))
    assert cluster(frame).summary["settings"]["metric"] == metric


def test_points_with_no_system_across_longitude_180_are_refused():
    def points(middle):
        x, y = np.random.default_rng(0).normal(size=(2, N))
        x = (x + middle + 180) % 360 - 180
        return as_csv(pandas.DataFrame({"wkt": map("POINT ({} {})".format, x, y)}))

    with pytest.raises(InputError, match='metric="haversine"'):
        cluster(points(180))
    assert [cluster("in.csv", metric=m).n_clusters for m in ("haversine", "euclidean")] == [1, 2]
    assert cluster(points(100)).summary["settings"]["metric"] == "euclidean"


def test_radians_are_refused():
    radians = np.radians(PLACES)
    for run in (
        lambda: cluster(radians),
        lambda: cluster(radians.assign(t=X[:, 0]), scale={"t": 2}),
        lambda: SKTDPC(metric="haversine").fit(radians.to_numpy()),
    ):
        with pytest.raises(InputError, match="look like radians"):
            run()
    assert cluster(radians, scale="none").summary["settings"]["metric"] == "haversine"


@pytest.mark.parametrize("name", ["label", "Class", "target", "cluster", "true_label", "y_true"])
def test_a_column_of_labels_is_left_out(name):
    blob = pandas.DataFrame(blobs(N, 1) / 10, columns=["x", "y"])
    result = cluster(frame := blob.assign(**{name: np.arange(N) % 4}))
    assert (result.n_clusters, result.summary["source"]["left_out"]) == (1, {name: "a label"})
    assert cluster(frame, columns=list(frame), scale="none").n_clusters == 4
    assert name in cluster(blob.assign(**{name: X[:, 0]}), scale="none").summary["columns"]


def test_our_own_output_gives_the_same_clusters():
    frame = PLAIN.assign(size=X[:, 0])
    result = cluster(frame, "s", follow="s", keep="*", output="o.csv", strength=True, levels=True)
    result.predict(frame, keep="*", output="p.parquet")
    for again in "o.csv", "p.parquet", result.to_dataframe():
        assert_identical(cluster(again), result)
    theirs = PLAIN.assign(label=0, rho=X[:, 0]).set_index(np.arange(N) % 9).reset_index(names="row")
    assert cluster(theirs).summary["columns"] == ["row", "x", "y", "rho"]
    assert cluster(result.clusters).summary["columns"] == ["x", "y", "input_size"]


def test_an_output_in_copc_is_refused():
    with pytest.raises(InputError, match="not COPC"):
        cluster(X, output="x.copc.laz")


def test_a_message_names_a_setting_as_the_user_would():
    name = saved('x,y\n1,2\n3,"--keep it"\n5,6\n')
    with pytest.raises(InputError, match=r'(?s)"--keep it".*missing="skip" to') as refusal:
        cluster(name)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    assert "--missing skip to" in sktdpc("run", name, code=2).stderr
    odd = as_csv(PLACES.rename(columns={"lon": "it's lon"}))
    with pytest.raises(InputError, match=r"""Pass columns="lat,it's lon"$"""):
        cluster(odd, columns=[1, 0], metric="haversine")
    with pytest.warns(UserWarning, match=r'with `columns`.*scale="none"\.$'):
        cluster(X * [1, 1000])
    assert "--scale none" in sktdpc("run", as_csv(PLAIN.assign(pay=X[:, 0] * 1000))).stderr


@pytest.mark.parametrize("tile_size", [None, 32])
def test_keys_that_are_written_differently_are_not_merged_in_silence(tile_size):
    def groups(keys):
        frame = PLAIN.assign(key=np.repeat(keys, N // len(keys)))
        return cluster(as_csv(frame), by="key", tile_size=tile_size).summary["n_groups"]

    with pytest.raises(InputError, match="written differently all read as key=2020-01-13"):
        groups(["13-1-20", "13-01-20", "14-2-21"])
    assert groups(["13-1-20", "14-02-21"]) == 2
    for same in ["7", "7.0"], ["true", "TRUE"], ["2024-03-13", "13.03.2024"]:
        with pytest.warns(UserWarning, match="written in more than one way"):
            assert groups(same) == 1
    for digits in "0000001", "00000000001":
        assert groups(["2024-03-13 10:00:00.0", f"2024-03-13 10:00:00.{digits}"]) == 2


def test_keys_can_be_nanoseconds_apart():
    ticks = np.resize([10**9, 10**9 + 100], N)
    for kind in pa.time64("ns"), pa.timestamp("ns"):
        table = pa.table(PLAIN).append_column("key", pa.array(ticks).cast(kind))
        pq.write_table(table, "a.parquet")
        shown = invoke(
            "run", "a.parquet", "--by=key", "--keep=key", "--store", kind.id, "-o", "o.csv"
        )
        assert "00:00:01.0000001" in shown
        result = cluster(table, by="key", keep="key")
        assert result.clusters["key"].nunique() == result.to_dataframe().compute()["key"].nunique()
        texts = pandas.read_csv("o.csv")["key"]
        new = as_csv(PLAIN.assign(key=texts))
        np.testing.assert_array_equal(result.predict(new), result.labels)
        assert result.group(texts[1]).summary["n_rows"] == N // 2


@pytest.mark.parametrize("comment", ["", "# So that Python parses it.\n"])
@pytest.mark.parametrize("mark", ",\t;")
def test_spaces_within_quotes_are_kept(comment, mark):
    cells = ['" a "', " b ", '"c"', '" ""d"",\n"', "\u00a0e", '" "']
    rows = (f"{x}{mark}{y}{mark}{cells[i % 6]}\n" for i, (x, y) in enumerate(X))
    name = saved(mark.join("xyn") + "\n" + next(rows) + comment + "".join(rows))
    assert kept(name, "n") == [" a ", "b", "c", ' "d",\n', "e", " "] * (N // 6)


def test_kept_categories_stay_categories():
    sizes = pandas.Categorical(np.resize(["S", "L", None], N), ["S", "M", "L"], ordered=True)
    frame = PLAIN.assign(n=sizes)
    frame.to_parquet("in.parquet", row_group_size=100)
    enum = polars.from_pandas(frame).cast({"n": polars.Enum(["S", "M", "L"])})
    for data in frame, "in.parquet", enum:
        result = cluster(data, keep="*", output="out.parquet")
        for back in pandas.read_parquet("out.parquet"), result.to_dataframe().compute():
            pandas.testing.assert_series_equal(back["n"], frame["n"], check_index=False)


def test_categories_whose_order_differs_between_files_have_none():
    Path("all").mkdir()
    for i, names in enumerate([["mid", "hi"], ["lo", "mid", "hi"]]):
        column = pandas.Categorical(np.resize(names, N), names, ordered=True)
        PLAIN.assign(n=column).to_parquet(f"all/{i}.parquet")
    assert kept("all", "n")[N] == "lo"
    assert not pandas.read_parquet("kept.parquet")["n"].cat.ordered


def test_a_dictionary_of_string_views_is_read():
    words = pa.array(["a", "b"], pa.string_view())
    coded = pa.DictionaryArray.from_arrays(pa.array(np.arange(N) % 2), words)
    table = pa.table(PLAIN).append_column("n", coded)
    table = table.append_column("in", pa.StructArray.from_arrays([coded], ["n"]))
    np.testing.assert_array_equal(read(table), X)
    assert kept(table, "n") == kept(table, "in.n") == ["a", "b"] * (N // 2)


@pytest.mark.parametrize("options", [{}, {"scale": "standard"}, {"by": "k"}, {"keep": "n"}])
@pytest.mark.parametrize("columns", [2, 20])
def test_a_clustered_column_can_be_summarized(options, columns):
    frame = pandas.DataFrame(blobs(N, columns=columns)).add_prefix("v").assign(k="a", n="b")
    result = cluster(frame, "s", summarize="V1:mean", tile_size=64, **options)
    assert len(result.summary["columns"]) == columns
    expected = frame["v1"].groupby(result.labels.compute()).agg(["mean", "max"])
    np.testing.assert_allclose(result.clusters["v1_mean"], expected["mean"])
    np.testing.assert_array_equal(result.recut(summarize="v1").clusters["v1_max"], expected["max"])
    with pytest.raises(InputError, match=r'keep="(n,)?k"'):
        cluster(frame, summarize="v1:mean,k:max", **options)


def test_a_clustered_time_is_summarized_as_a_time():
    start = datetime.datetime(2024, 3, 13)
    frame = PLAIN.assign(t=start + pandas.to_timedelta(np.arange(N), "s"))
    assert cluster(frame, scale={"t": 1e-6}, summarize="t:min").clusters["t_min"].min() == start
