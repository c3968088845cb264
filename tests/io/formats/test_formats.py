"""The same points, written by each format's own library, give the same labels."""

import datetime
import functools
import gzip
import http.server
import json
import os
import pickle
import re
import sqlite3
import sys
import threading
import zipfile
from pathlib import Path

import astropy.table
import astropy.time
import deltalake
import fsspec
import geopandas
import h5py
import laspy
import numpy as np
import openpyxl
import pandas
import pyarrow as pa
import pyarrow.feather
import pyproj
import pytest
import shapely
import xarray
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from sktdpc_scale import InputError, cluster
from tests.helpers import assert_identical, blobs, invoke, sktdpc
from tests.io.reading import kept, read, saved

X = np.round(blobs(3000) * 1024) / 1024  # Every format holds these exactly.
IDS = np.arange(3000, dtype=np.uint16) * 7
FRAME = pandas.DataFrame({"x": X[:, 0], "y": X[:, 1], "intensity": IDS})
RECORDS = FRAME.to_records(index=False)
PLACES = geopandas.GeoDataFrame(
    {"intensity": IDS, "fare": 2.5}, geometry=shapely.points(X), crs=32632
)
DATASET = xarray.Dataset(
    {name: ("point", FRAME[name]) for name in FRAME}, {"point": np.arange(3000) ** 2}
)


def zarr_group(path):
    group = zarr.open_group(path, mode="w")
    for name in FRAME:
        zarr.create_array(group.store, name=name, data=FRAME[name].to_numpy(), chunks=(700,))


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in (arrays or {"points": RECORDS}).items():
            file.create_dataset(name, data=array, compression="gzip")


def las(path):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [1 / 1024] * 3, [8, 8, 0]
    header.add_crs(pyproj.CRS(32632))
    points = laspy.LasData(header)
    points.x, points.y, points.z, points.intensity = *X.T, np.zeros(3000), IDS
    points.write(path)


def arrow_stream(path):
    with pa.ipc.new_stream(path, pa.table(FRAME).schema) as writer:
        writer.write_table(pa.table(FRAME), 700)


WRITERS = {
    "a.zarr": zarr_group,
    "xarray.zarr": DATASET.to_zarr,
    "a.npy": lambda path: np.save(path, RECORDS),
    "a.h5": hdf5,
    "a.nc": functools.partial(DATASET.to_netcdf, engine="h5netcdf"),
    "a.feather": lambda path: pyarrow.feather.write_feather(FRAME, path, chunksize=700),
    "a.arrows": arrow_stream,
    "a.npz": lambda path: np.savez_compressed(path, points=RECORDS),
    "a.jsonl": functools.partial(FRAME.to_json, orient="records", lines=True, double_precision=15),
    "a.jsonl.gz": functools.partial(
        FRAME.to_json, orient="records", lines=True, double_precision=15
    ),
    "a.parquet": PLACES.to_parquet,
    "native.parquet": functools.partial(PLACES.to_parquet, geometry_encoding="geoarrow"),
    "geo.feather": PLACES.to_feather,
    "a.geojson": PLACES.to_file,
    "a.gpkg": PLACES.to_file,
    "a.shp": PLACES.to_file,
    "a.las": las,
    "a.laz": las,
    "a.xlsx": functools.partial(FRAME.to_excel, index=False, startrow=2, startcol=1),
}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(scope="module")
def expected():
    return cluster(X).labels.compute()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_labels_of_its_points(name, expected):
    WRITERS[name](name)
    options = {"columns": "x,y"} if name == "a.nc" else {}
    result = cluster(name, keep="intensity", tile_size=200, **options)
    np.testing.assert_array_equal(result.labels, expected)
    np.testing.assert_array_equal(result.to_dataframe().compute()["intensity"], IDS)
    np.testing.assert_array_equal(result.predict(name), expected)
    flags = ["--columns", "x,y"] if options else []
    invoke("run", name, "--keep", "intensity", "-o", "labels.npy", *flags)
    np.testing.assert_array_equal(np.load("labels.npy"), expected)


@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize("name", [name for name in WRITERS if "xarray" not in name])
def test_a_file_that_is_cut_short_gets_one_clear_error(name, share):
    WRITERS[name](name)
    path = Path(name, "x/c/1") if name == "a.zarr" else Path(name)
    os.truncate(path, int(path.stat().st_size * share))
    with pytest.raises(InputError, match=name):
        cluster(name, missing="skip")
    if share > 0.5 and name in ("a.laz", "a.h5", "a.gpkg", "a.geojson", "a.xlsx"):  # Native code.
        said = sktdpc("run", name, "-o", "labels.npy", "--quiet", code=2).stderr
        assert (said.count("\n"), said.startswith("Error: ")) == (1, True), said


@pytest.mark.parametrize(
    "data",
    [
        RECORDS,
        DATASET,
        DATASET.chunk(700),
        astropy.table.Table(RECORDS, masked=True),
        astropy.table.QTable(RECORDS, units={"x": "m"}),
        PLACES,
        pa.record_batch(FRAME),
    ],
    ids=lambda data: type(data).__name__,
)
def test_an_object_gives_the_labels_of_its_points(data, expected):
    result = cluster(data, keep="intensity", tile_size=200)
    np.testing.assert_array_equal(result.labels, expected)
    np.testing.assert_array_equal(result.predict(data), expected)
    assert_identical(cluster(data, weights="intensity"), cluster(X, weights=IDS))


def test_hdf5_gives_its_only_array_or_the_named_one_and_lists_several():
    hdf5("one.h5", **{"a/b": X})
    hdf5("cells.h5ad", **{"obsm/X_pca": X, "obsm/X_umap": -X, "obs/n": IDS})
    np.savez("two.npz", X=X, y=IDS)
    for source in (
        "one.h5",
        "cells.h5ad/obsm/X_pca",
        "cell*.h5ad/obsm/X_pca",
        "two.npz/X",
        h5py.File("one.h5"),
    ):
        np.testing.assert_array_equal(read(source), X)
    for source in ("cells.h5ad", "cells.h5ad/obsm/X_tsne"):
        with pytest.raises(InputError, match=r"obs/n.*obsm/X_pca.*obsm/X_umap"):
            read(source)
    assert kept("two.npz", "y", columns="X") == IDS.tolist()


@pytest.mark.parametrize("name", ["a.nc", "2.zarr", "3.zarr"])
def test_packed_values_and_fill_values_are_undone(name):
    data = DATASET.copy(deep=True)
    data["x"][5], data["y"][6] = np.nan, np.nan
    encoding = {
        "x": {"dtype": "int32", "scale_factor": 1 / 1024, "add_offset": 8.0, "_FillValue": -99999},
        "y": {"_FillValue": -999.0},
    }
    if name == "a.nc":
        data.to_netcdf(name, engine="h5netcdf", encoding=encoding)
    else:
        data.to_zarr(name, zarr_format=int(name[0]), encoding=encoding)
    np.testing.assert_array_equal(
        read(name, columns=["x", "y"]), np.column_stack([data["x"], data["y"]])
    )


@pytest.mark.parametrize("name", [None, "a.parquet", "a.geojson", "a.gpkg", "a.shp"])
def test_geometry_in_degrees_keeps_its_system_and_is_measured_on_the_globe(name):
    places = PLACES.set_crs(4326, allow_override=True)
    if name:
        (places.to_parquet if name.endswith("parquet") else places.to_file)(name)
    result = cluster(name or places)
    assert result.summary["source"]["crs"] == "EPSG:4326"
    assert_identical(result, cluster(X[:, ::-1], metric="haversine"))
    for new in (places, pandas.DataFrame(X, columns=["lon", "lat"])):
        np.testing.assert_array_equal(result.predict(new), result.labels)
    with pytest.raises(InputError, match=r"UTM.*(Reproject|takes degrees)"):
        result.predict(PLACES)


@pytest.mark.filterwarnings("error")
def test_geometry_is_clustered_unless_columns_are_named():
    np.testing.assert_array_equal(read(PLACES.assign(x=1.5)), X)
    np.testing.assert_array_equal(read(PLACES, columns=["fare"]), 2.5)
    assert cluster(PLACES.set_crs(4326, allow_override=True), metric="euclidean").n_clusters == 3
    with pytest.raises(InputError, match=r"row 0: the geometry is a Polygon.*centroids"):
        read(PLACES[:5].set_geometry(PLACES[:5].buffer(1)))
    with pytest.raises(InputError, match="takes degrees"):
        read(PLACES, haversine=True)
    PLACES.to_file("two.gpkg", layer="a")
    PLACES[:9].to_file("two.gpkg", layer="b")
    with pytest.raises(InputError, match='layers "a", "b"'):
        read("two.gpkg")
    np.testing.assert_array_equal(read("two.gpkg/b"), X[:9])


@pytest.mark.parametrize("name", ["a.xlsx", "a.npz", "a.feather"])
def test_what_is_read_whole_is_refused_past_the_memory_limit(name):
    WRITERS[name](name)
    with pytest.raises(InputError, match="is read whole, which needs about"):
        read(name, room=10_000)


def test_a_sheet_as_excel_saves_it():
    book = openpyxl.Workbook()
    for row in [
        ["Survey"],
        [],
        ["x", "y", "code", "day"],
        *([x, y, "007", datetime.date(2024, 2, 1)] for x, y in X[:50]),
    ]:
        book.active.append(row)
    book.create_sheet().append([1, 2])
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("a.xlsx", "w") as padded:
        for entry in plain.infolist():
            content, entry = plain.read(entry), zipfile.ZipInfo(entry.filename)
            entry.extra = b"\x20\xa2\x04\x02" + bytes(516)
            padded.writestr(entry, content)
    np.testing.assert_array_equal(read("a.xlsx", columns=["x", "y"]), X[:50])
    assert (kept("a.xlsx", "code")[0], kept("a.xlsx", "day", columns="x,y")[0]) == (
        "007",
        "2024-02-01",
    )
    book.active["B9"] = "oops"
    book.save("a.xlsx")
    with pytest.raises(InputError, match=r'a.xlsx, line 9, column "y"'):
        read("a.xlsx")


def sqlite(path):
    with sqlite3.connect(path) as connection:
        FRAME.to_sql("points", connection)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (functools.partial(FRAME.to_json, orient="records"), "JSON format.*JSON Lines"),
        (functools.partial(FRAME.to_json, orient="values"), "JSON format"),
        (functools.partial(FRAME.to_json, indent=2), "JSON format"),
        (lambda path: saved(json.dumps(FRAME.to_dict("list")) + "\n", path), "JSON format"),
        (lambda path: saved(pickle.dumps(X), path), "pickle"),
        (lambda path: saved('<?xml version="1.0"?>\n<gpx>\n' + "<p>1, 2</p>\n" * 9, path), "XML"),
        (lambda path: saved(gzip.compress(FRAME.to_parquet()), path), "compressed Parquet.*Unpack"),
        (lambda path: saved(np.random.default_rng(0).bytes(9999), path), "not a text file"),
        (lambda path: saved(X.tobytes(), path), "not a text file"),
        (functools.partial(FRAME.to_csv, compression="zip"), "zip.*Unpack"),
        (lambda path: saved(b"CDF\x05" + bytes(99), path), "CDF-5"),
        (sqlite, "SQLite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_refused_by_its_name(write, message):
    write("in.dat")
    with pytest.raises(InputError, match=message):
        read("in.dat")


def test_an_unknown_object_is_refused_without_being_walked():
    class Cells:
        shape = (20_000, 50)

        def __len__(self):
            return 20_000

        def __getitem__(self, row):
            raise AssertionError("a row was asked for")

    for data, message in (
        (Cells(), "type Cells"),
        (iter(X), "Pass an array"),
        (None, "nothing to cluster"),
    ):
        with pytest.raises(InputError, match=message):
            cluster(data)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.h5", "h5py", "formats"), ("a.gpkg", "pyogrio", "geo"), ("a.las", "laspy", "formats")],
)
def test_a_reader_names_the_extra_that_it_lacks(name, module, extra, monkeypatch):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        read(name)


def test_a_delta_table_gives_its_current_rows():
    deltalake.write_deltalake("lake", FRAME[["x", "y"]] + 1)
    deltalake.write_deltalake("lake", FRAME[["x", "y"]], mode="overwrite")
    for path in ("lake", "lake/*.parquet"):
        np.testing.assert_array_equal(read(path), X)
    min(Path("lake/_delta_log").glob("*.json")).unlink()
    with pytest.raises(InputError, match="Delta Lake"):
        read("lake")


def test_every_key_of_a_partition_is_a_column():
    for m in ("0", "1", "__HIVE_DEFAULT_PARTITION__"):
        Path(f"parts/year=2024/m={m}").mkdir(parents=True)
        FRAME[:20].to_parquet(f"parts/year=2024/m={m}/a.parquet")
    assert kept("parts", "year") == ["2024"] * 60
    assert kept("parts/*/*/*.parquet", "m") == ["0"] * 20 + ["1"] * 20 + [None] * 20


class Strict(MemoryFileSystem):
    protocol = "strict"

    def __init__(self):
        super().__init__()

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("strict://"))


def test_urls_of_other_kinds_are_read_whatever_the_s3_options(tmp_path):
    s3 = {"key": "a", "secret": "b", "client_kwargs": {"endpoint_url": "http://127.0.0.1:1"}}
    FRAME[["x", "y"]].to_csv("a.csv", index=False)
    FRAME[["x", "y"]].to_parquet("a.parquet")
    fsspec.register_implementation("strict", Strict, clobber=True)
    fsspec.filesystem("memory").pipe(
        {f"/urls/{name}": Path(name).read_bytes() for name in ("a.csv", "a.parquet")}
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        web = f"http://127.0.0.1:{server.server_port}"
        try:
            for url in (
                f"{web}/a.csv?raw=true",
                f"{web}/a.parquet",
                f"filecache::{web}/a.parquet",
                "filecache::memory://urls/a.parquet",
                "strict://urls/a.csv",
            ):
                for options in (None, s3):
                    np.testing.assert_array_equal(read(url, storage_options=options), X)
        finally:
            server.shutdown()


def test_a_link_to_another_hdf5_file_gives_that_files_array():
    hdf5("far.h5", data=X)
    with h5py.File("near.h5", "w") as file:
        file["data"], file["points"] = -X, h5py.ExternalLink("far.h5", "/data")
    np.testing.assert_array_equal(read("near.h5/points"), X)


@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (np.float32([[1, -999.9]]), {"missing_value": -999.9}, [1, np.nan]),
        (np.int8([[1, -56]]), {"_Unsigned": "true"}, [1, 200]),
        (np.int8([[1, 2]]), {"scale_factor": [1, 100]}, [1, 200]),
        (np.float32([[1, 2]]), {"missing_value": "none", "scale_factor": "auto"}, [1, 2]),
    ],
)
def test_attributes_are_applied_where_they_are_numbers(values, attrs, expected):
    zarr.create_array("a.zarr", data=values, attributes=attrs)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=values).attrs.update(attrs)
    for source in ("a.zarr", "a.h5", h5py.File("a.h5")["a"]):
        np.testing.assert_array_equal(read(source), [expected])


def test_longitude_and_latitude_are_not_swapped_between_kinds_of_source():
    result = cluster(PLACES.set_crs(4326, allow_override=True), metric="euclidean")
    frame = pandas.DataFrame(X[:, ::-1], columns=["lat", "lon"])
    assert not result.predict(frame, return_distance=True)[1].any().compute()
    labelled = xarray.DataArray(X, {"axis": ["lon", "lat"]}, ["point", "axis"])
    np.testing.assert_array_equal(read(labelled, haversine=True), X[:, ::-1])


@pytest.mark.filterwarnings("ignore:.*numbers as text")
def test_an_astropy_time_is_carried_and_not_clustered():
    table = astropy.table.Table(RECORDS[["x", "y"]])
    table["when"] = astropy.time.Time(60000.5 + np.arange(3000), format="mjd")
    np.testing.assert_array_equal(read(table), X)
    assert kept(table, "when")[0] == "60000.5"


def test_the_numbers_of_a_sheet_are_never_guessed_and_a_hidden_sheet_is_passed_over():
    book = openpyxl.Workbook()
    book.active.append([9, 9])
    sheet = book.create_sheet()
    book.active.sheet_state, book.active = "hidden", 1
    for row in [["x", "y", "z"], *[[1.125, 2.375, "1,2"]] * 9]:
        sheet.append(row)
    book.save("a.xlsx")
    assert read("a.xlsx", columns=["x", "y"])[0].tolist() == [1.125, 2.375]
    assert read("a.xlsx", decimal=",")[0].tolist() == [1.125, 2.375, 1.2]


@pytest.mark.parametrize("dimension", ["", '<dimension ref="A1:B9"/>'])
def test_a_sheet_is_measured_by_its_cells_and_not_by_what_it_claims(dimension):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["x", "y"], *([i / 2, i % 3] for i in range(30))]:
        book.active.append(row)
    book.active["ZZ70000"].font = openpyxl.styles.Font(bold=True)  # Empty, so it takes no room.
    book.create_sheet("unread")["ZZ60000"] = 1
    for name in ("near", "far"):
        book.save("whole.xlsx")
        with zipfile.ZipFile("whole.xlsx") as whole, zipfile.ZipFile(f"{name}.xlsx", "w") as out:
            for part in whole.namelist():
                out.writestr(part, re.sub("<dimension[^>]*>", dimension, whole.read(part).decode()))
        book.active["ZZ60000"] = 1
    assert cluster("near.xlsx", memory_limit="500MB").summary["n_rows"] == 30
    with pytest.raises(InputError, match=r"a sheet is read whole, which needs about 3,3\d\d MB"):
        cluster("far.xlsx", memory_limit="500MB")


def test_a_delta_table_is_read_on_any_file_system_and_from_a_checkpoint():
    for shift in (2, 1, 0):
        frame = (FRAME[["x", "y"]] + shift).assign(part="a b%")
        deltalake.write_deltalake("lake", frame, mode="overwrite", partition_by="part")
    deltalake.DeltaTable("lake").create_checkpoint()
    min(Path("lake/_delta_log").glob("*.json")).unlink()
    fsspec.filesystem("memory").put("lake/", "memory://delta/", recursive=True)
    for path in ("lake", "memory://delta"):
        np.testing.assert_array_equal(read(path), X)


def test_a_delta_table_with_a_deletion_vector_is_refused():
    settings = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake("lake", FRAME[["x", "y"]], configuration=settings)
    np.testing.assert_array_equal(read("lake"), X)
    log = next(Path("lake/_delta_log").glob("*.json"))
    vector = (
        '{"storageType":"u","pathOrInlineDv":"' + "a" * 20 + '","sizeInBytes":40,"cardinality":6}'
    )
    log.write_text(log.read_text().replace('{"add":{', f'{{"add":{{"deletionVector":{vector},'))
    with pytest.raises(InputError, match="Delta Lake"):
        read("lake")
