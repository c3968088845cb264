"""Each format is read as its own library means it."""

import datetime
import functools
import http.server
import json
import threading
import zipfile
from pathlib import Path

import anndata
import astropy.table
import deltalake
import duckdb
import flowio
import fsspec
import geopandas
import h5py
import laspy
import netCDF4
import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import scipy.sparse
import shapely
from astropy.io import fits

from sktdpc_scale import InputError, cluster
from sktdpc_scale.io import times
from tests.helpers import assert_identical, blobs
from tests.io.reading import kept, read, saved

X = np.round(blobs(300) * 64) / 64
FRAME = pandas.DataFrame(X, columns=["x", "y"])
WIDE = blobs(300, columns=64)


def places(crs, values=X):
    return geopandas.GeoDataFrame(
        {"n": np.arange(300) % 7}, geometry=shapely.points(values), crs=crs
    )


def test_matlab_and_loom_hold_a_point_in_each_column():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name, values in {"X": WIDE.T, "tall": X[:, :1].T, "flat": X[:, 1:]}.items():
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File("a.loom", "w") as file:
        file.create_dataset("matrix", data=WIDE.T, chunks=(16, 64))
        file["col_attrs/CellID"], file["row_attrs/Gene"] = np.arange(300) * 2, np.arange(64)
    for name in "a.mat/X", "a.loom/matrix":
        np.testing.assert_array_equal(read(name), WIDE)
    np.testing.assert_array_equal(read("a.mat", columns=["tall", "flat"]), X)
    assert kept("a.loom", "col_attrs/CellID", columns="matrix")[:3] == [0, 2, 4]


def test_two_delta_tables_under_one_folder_each_give_their_current_rows():
    for name, rows in {"a": FRAME[:100], "b": FRAME[100:]}.items():
        for frame in rows + 1, rows:
            table = pa.Table.from_pandas(frame, preserve_index=False)
            deltalake.write_deltalake(f"lake/{name}", table, mode="overwrite")
    np.testing.assert_array_equal(read("lake"), X)


def change_schema(change):
    """Commits what another engine would, since `deltalake` neither drops nor renames a column."""
    logs = sorted(Path("lake/_delta_log").glob("*.json"))
    actions = (json.loads(line) for log in logs for line in log.read_text().splitlines())
    about = [action["metaData"] for action in actions if "metaData" in action][-1]
    schema = json.loads(about["schemaString"])
    about["schemaString"] = json.dumps(schema | {"fields": change(schema["fields"])})
    Path(f"lake/_delta_log/{len(logs):020}.json").write_text(json.dumps({"metaData": about}))


def assert_as_deltalake_reads_it(**options):
    query = deltalake.QueryBuilder().register("lake", deltalake.DeltaTable("lake"))
    expected = pa.table(query.execute("SELECT * FROM lake").read_all()).to_pylist()
    cluster("lake", keep="*", output="out.parquet", **options)
    found = pq.read_table("out.parquet").drop_columns(["row", "label", "file", "file_row"])
    assert sorted(found.to_pylist(), key=str) == sorted(expected, key=str)


def test_a_delta_table_with_mapped_renamed_and_dropped_columns():
    table = pa.table({"x": X[:, 0], "y": X[:, 1], "gone": X[:, 0] * 1e4, "k": np.arange(300) % 2})
    table = table.append_column("at", pa.array([{"town": "Ulm"}] * 300))
    mapped = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake("lake", table, partition_by="k", configuration=mapped)
    change_schema(lambda fields: [fields[0] | {"name": "east"}, fields[1], *fields[3:]])
    assert cluster("lake").summary["columns"] == ["east", "y"]
    assert_as_deltalake_reads_it()


def test_a_delta_table_that_has_gained_a_column():
    deltalake.write_deltalake("lake", FRAME[:200])
    more = pa.table({"x": X[200:, 0], "y": X[200:, 1], "z": X[200:, 0]})
    deltalake.write_deltalake("lake", more, mode="append", schema_mode="merge")
    assert cluster("lake", missing="skip").summary["n_skipped"] == 200
    assert_as_deltalake_reads_it(columns="x,y")


def test_netcdf_is_masked_as_its_library_masks_it():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("n", 10)
        for kind in ("i2", "i4", "u2", "i8", "f4", "f8"):
            file.createVariable(kind, kind, "n")[:8] = np.arange(8)
        bounds = {"valid_range": np.array([2, 7], "i2")}, {"valid_min": np.int16(3)}
        for name, attributes in zip(("range", "least"), bounds, strict=True):
            variable = file.createVariable(name, "i2", "n")
            variable[:] = np.arange(10)
            variable.setncatts(attributes | {"scale_factor": 0.5})
        names = list(file.variables)
    with netCDF4.Dataset("a.nc") as file:
        expected = [file[name][:].astype(float).filled(np.nan) for name in names]
    assert np.isnan(expected).any(axis=1).all()
    np.testing.assert_array_equal(read("a.nc", columns=names).T, expected)


def test_netcdf_times_count_in_seconds():
    units = {"took": "hours", "at": "days since 1970-01-02", "model": "days since 2000-01-01"}
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("n", 3)
        for name in units:
            file.createVariable(name, "i4", "n").units = units[name]
            file[name][:] = [1, 2, 3]
        file["model"].calendar = "360_day"
    assert read("a.nc", columns=["took", "at"])[0].tolist() == [3600, 2 * 86_400]
    with pytest.raises(InputError, match='"model" counts time in a calendar'):
        read("a.nc", columns=["took"], scaled=["model"])


def cloud(version="1.4", point_format=6):
    points = laspy.LasData(laspy.LasHeader(version=version, point_format=point_format))
    points.header.scales = [1 / 64] * 3
    points.x, points.y, points.z = X[:, 0], X[:, 1], X[:, 0]
    return points


def test_withheld_points_and_a_fields_no_data_are_missing():
    points = cloud()
    points.add_extra_dim(laspy.ExtraBytesParams("height", "i2", no_data=[-9999]))
    points.height, points.withheld = np.where(np.arange(300) == 7, -9999, 1), np.arange(300) == 5
    points.write("a.laz")
    with pytest.raises(InputError, match=r"row 5 is marked as withheld.*missing=.skip"):
        cluster("a.laz")
    values = read("a.laz", missing="skip", columns=["x", "y", "height"])
    assert np.flatnonzero(np.isnan(values).any(axis=1)).tolist() == [5, 7]
    assert kept("a.laz", "height", missing="skip")[4:8] == [1, 1, 1, None]


def test_a_height_in_feet_is_taken_to_the_metres_of_the_other_axes():
    system = pyproj.CRS("EPSG:32617+6360")
    new, old = cloud(), cloud("1.2", 1)
    new.header.add_crs(system)
    old.header.add_crs(pyproj.CRS(32617))
    (directory,) = old.header.vlrs.get("GeoKeyDirectoryVlr")
    directory.geo_keys.append(type(directory.geo_keys[0])(4099, 0, 1, 9003))
    directory.geo_keys_header.number_of_keys += 1
    new.write("new.las")
    old.write("old.las")
    for data in "new.las", "old.las", places(system, X[:, [0, 1, 0]]):
        np.testing.assert_allclose(read(data), X[:, [0, 1, 0]] * [1, 1, 1200 / 3937])
    assert kept("new.las", "z") == X[:, 0].tolist()


@pytest.mark.parametrize(("crs", "cause"), [(4807, "grad"), ("IAU_2015:49900", "3,396 km")])
def test_haversine_is_refused_for_grads_and_for_mars(crs, cause):
    for metric in ("auto", "haversine"):
        with pytest.raises(InputError, match=f"{cause}.*degrees on Earth"):
            cluster(places(crs), metric=metric)
    assert cluster(places(crs), metric="euclidean").n_clusters == 3


def test_feather_files_in_two_systems_are_refused():
    for i, crs in enumerate((32632, 32633)):
        places(crs).to_feather(f"{i}.feather")
    with pytest.raises(InputError, match=r"1\.feather is in .*33N, and 0\.feather in .*32N"):
        cluster("*.feather")


@pytest.fixture
def cells():
    texts = functools.partial(pandas.Index, dtype=object)  # AnnData 0.12 writes no other text.
    columns = {
        "kind": pandas.Categorical.from_codes([1, 0, -1] * 100, texts(["B", "T"])),
        "count": pandas.array([5, None, 7] * 100, "Int64"),
    }
    obs = pandas.DataFrame(columns, texts([f"cell {i}" for i in range(300)]))
    genes = pandas.DataFrame(index=texts(map(str, range(64))))
    matrix, embedded = scipy.sparse.csr_matrix(WIDE), {"X_pca": X, "X_umap": -X}
    return anndata.AnnData(matrix, obs, genes, obsm=embedded)


def test_the_annotations_of_an_anndata_come_back_as_they_are(cells):
    cells.write_h5ad("a.h5ad")
    expected = cluster(X)
    for data, columns in (cells, "X_pca"), ("a.h5ad", "obsm/X_pca"), ("a.h5ad/obsm/X_pca", None):
        names = ["obs_names", "obs/kind", "count"]
        assert_identical(cluster(data, columns=columns, keep=names, output="a.parquet"), expected)
        found = pq.read_table("a.parquet", columns=names)[:3].to_pydict()
        assert [*found.values()] == [["cell 0", "cell 1", "cell 2"], ["T", "B", None], [5, None, 7]]
    np.testing.assert_array_equal(read("a.h5ad/obs", columns=["count"])[:3, 0], [5, np.nan, 7])
    for data in cells, "a.h5ad":
        with pytest.raises(InputError, match=r'arrays "X_pca", "X_umap"\. Name one'):
            cluster(data)
        frame = cluster(data, columns="X_pca", keep="*").to_dataframe().compute()
        assert {"obs_names", "kind", "count"} < set(frame)
    with pytest.raises(InputError, match="sparse"):
        cluster(cells, columns="X")


def test_folders_on_s3_with_marker_keys(s3):
    fs = fsspec.filesystem("s3", **s3)
    fs.mkdirs("markers", exist_ok=True)
    for key in "in/", "in/day=1/", "in/day=1_$folder$":
        fs.call_s3("put_object", Bucket="markers", Key=key, Body=b"")
    fs.pipe("markers/in/day=1/a.parquet", FRAME.to_parquet())
    for path in "s3://markers/in", "s3://markers/in/", "s3://markers/in/**":
        np.testing.assert_array_equal(read(path, storage_options=s3), X)


@pytest.fixture
def served():
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=Path.cwd())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_shapefile_with_a_deleted_record_on_a_disk_at_a_url_and_in_a_zip(served):
    places(32632).to_file("a.shp")
    table = bytearray(Path("a.dbf").read_bytes())
    table[int.from_bytes(table[8:10], "little")] = ord("*")
    Path("a.dbf").write_bytes(table)
    with zipfile.ZipFile("b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in Path().glob("a.*"):
            archive.write(path, f"maps/{path}")
        archive.writestr("__MACOSX/maps/._a.shp", "")
    fsspec.filesystem("memory").put_file("b.zip", "/b.zip")
    for name in "a.shp", "b.zip", "b.zip/maps/a.shp", f"{served}/a.shp", "memory://b.zip":
        np.testing.assert_array_equal(read(name), X[1:])
        assert read(name, columns=["n"])[0] == 1


def test_json_lines_of_the_type_feature():
    records = FRAME.assign(type="Feature").to_json(orient="records", lines=True)
    np.testing.assert_array_equal(read(saved(records)), X)
    features = map(json.dumps, places(4326).to_geo_dict()["features"])
    np.testing.assert_array_equal(read(saved("\n".join(features), "a.jsonl")), X)


def test_fcs():
    with open("a.fcs", "wb") as file:
        events = np.column_stack([X * [2, 1], np.arange(300) * 1e3]).ravel()
        flowio.create_fcs(file, events, ["CD4", "CD8", "Time"], metadata_dict={"p1g": "2"})
    np.testing.assert_array_equal(read("a.fcs"), X)
    assert kept("a.fcs", "Time")[1] == 1000
    with pytest.raises(InputError, match=r"cut\.fcs"):
        read(saved(Path("a.fcs").read_bytes()[:-500], "cut.fcs"))


def test_fits():
    table = astropy.table.Table({"source_id": np.arange(300) * 3, "ra": X[:, 0], "dec": X[:, 1]})
    table["name"] = ["a", "bcd", "ef"] * 100
    table["seen"] = np.ma.array(np.arange(300, dtype="u2"), mask=np.arange(300) == 1)
    table["seen"].fill_value = 999
    table["count"] = np.ma.array(np.arange(300), mask=np.arange(300) == 1)
    table.write("a.fits")
    assert_identical(cluster("a.fits", tile_size=64), cluster(X[:, ::-1], metric="haversine"))
    expected = astropy.table.Table.read("a.fits")
    for name in "name", "count", "seen":
        assert kept("a.fits", name) == expected[name].tolist()
    with pytest.raises(InputError, match="cut short"), pytest.warns(match="truncated"):
        read(saved(Path("a.fits").read_bytes()[:-3000], "cut.fits"))
    fits.append(
        "a.fits", X[:9].view([("x", "f8"), ("y", "f8")]).ravel(), fits.Header({"EXTNAME": "FEW"})
    )
    with pytest.raises(InputError, match='tables 1, 2 "FEW"'):
        read("a.fits")
    np.testing.assert_array_equal(read("a.fits/few"), X[:9])
    fits.writeto("image.fits", X)
    with pytest.raises(InputError, match="no table"):
        read("image.fits")


@pytest.mark.parametrize("layer", ["waypoints", "track_points"])
def test_gpx(layer):
    points = places(4326).drop(columns="n").assign(time=pandas.Timestamp("2024-03-13", tz="UTC"))
    if layer == "track_points":
        points = points.assign(track_fid=0, track_seg_id=0)
    points.to_file("a.gpx", driver="GPX", layer=layer)
    values = read("a.gpx", haversine=None, scaled=["time"])
    np.testing.assert_array_equal(values, np.column_stack([X[:, ::-1], [1_710_288_000] * 300]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: duckdb.from_df(FRAME).select("x, y"),
        lambda: pa.table(FRAME).to_reader(50),
        lambda: polars.from_pandas(FRAME).lazy().filter(polars.col("x") < 99),
    ],
)
def test_a_query_or_a_stream_is_read_once(make):
    result = cluster(make(), "s")
    assert_identical(result, cluster(X))
    assert_identical(cluster(make(), "s", keep="*"), result)
    np.testing.assert_array_equal(result.predict(make()), result.labels)


def test_int96_times_keep_their_year_and_their_nanoseconds():
    far = pa.array([datetime.datetime(9999, 12, 31), datetime.datetime(2024, 1, 1), None] * 100)
    fine = pa.array([1_700_000_000_123_456_789] * 300, pa.timestamp("ns"))
    table = pa.table({"x": X[:, 0], "far": far, "fine": fine})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert kept("a.parquet", "far") == far.to_pylist()
    assert kept("a.parquet", "fine") == fine.to_pylist()
    assert read("a.parquet", columns=["far"])[0] == 253_402_214_400


def test_a_time_with_no_zone_takes_none_from_the_one_before():
    cells = pa.array(["1970-01-01 03:00+02:00", "1970-01-01 03:00"], pa.large_string())
    assert times.of_text(cells, "dates").tolist() == [3600, 10_800]


def test_the_items_of_a_delta_table_s_records_are_found_by_name():
    records = [{"a": x, "away": 1.0, "b": y} for x, y in X]
    table = pa.table({"at": records, "seen": [[each] for each in records], "_day": [1, 2] * 150})
    mapped = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake("lake", table, configuration=mapped)

    def changed(fields):
        for i, kind in enumerate([fields[0]["type"], fields[1]["type"]["elementType"]]):
            a, _, b = kind["fields"]
            marks = {"delta.columnMapping.id": 90 + i, "delta.columnMapping.physicalName": f"n{i}"}
            kind["fields"] = [b, a, a | {"name": "new", "metadata": marks}]
        return fields

    change_schema(changed)
    np.testing.assert_array_equal(read("lake", columns=["at.a", "at.b"]), X)
    assert kept("lake", "seen", columns="at.a")[5] == [{"b": X[5, 1], "a": X[5, 0], "new": None}]
    deltalake.write_deltalake("days", table, partition_by="_day")
    assert sorted(kept("days", "_day", columns="at.a")) == sorted([1, 2] * 150)


def test_fits_tables_of_one_name_are_told_apart_by_number():
    units = [fits.BinTableHDU(each.view([("x", "f8"), ("y", "f8")]).ravel()) for each in (X, X + 1)]
    for names in ("T", "T"), ("T", "Sources"):
        for unit, name in zip(units, names, strict=True):
            unit.header["EXTNAME"] = name
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(f"{name}.fits")
    for path in "T.fits", "T.fits/T":
        with pytest.raises(InputError, match='tables 1 "T", 2 "T"'):
            read(path)
    np.testing.assert_array_equal(read("T.fits/1"), X)
    np.testing.assert_array_equal(read("Sources.fits/Sources"), X + 1)


def test_fits_nulls():
    table = astropy.table.Table({"x": X[:, 0], "y": X[:, 1]})
    values = np.resize(np.array([7, 32775, 9], np.uint16), 300)
    table["n"] = astropy.table.MaskedColumn(values, mask=values == 7, fill_value=7)
    table.write("unsigned.fits")
    table.write("mask.fits", serialize_method="data_mask")
    columns = [fits.Column(name, "E15.7", array=table[name]) for name in "xy"]
    columns.append(fits.Column("n", "I6", null="7", array=values.astype(int)))
    fits.TableHDU.from_columns(columns).writeto("text.fits")
    for name in "unsigned.fits", "mask.fits", "text.fits":
        assert kept(name, "n") == [None, 32775, 9] * 100, name
        assert read(name).shape == (300, 3)


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
def test_times_and_names_that_gdal_would_change(name):
    late = pandas.Timestamp("2020-01-01 01:01:59.9996")
    frame = pandas.DataFrame({"lat": X[:, 0], "lon": X[:, 1], "OGC_FID": np.arange(300) + 7})
    frame = frame.assign(naive=late, zoned=late.tz_localize("Europe/Berlin"))
    cluster(frame, keep="naive,zoned,OGC_FID", output=name)
    assert b":60" not in Path(name).read_bytes()
    assert kept(name, "input_OGC_FID") == frame["OGC_FID"].tolist()
    naive, zoned = (pandas.Timestamp(kept(name, each)[0]) for each in ("naive", "zoned"))
    assert (naive, zoned) == (late.floor("ms"), late.floor("ms").tz_localize("Europe/Berlin"))


@pytest.mark.parametrize("encoding", ["latin1", "utf-8"])
def test_a_shapefile_that_does_not_name_its_encoding(encoding):
    towns = ["Ulm"] * 299 + ["Orléans"]
    points = geopandas.points_from_xy(*X.T)
    geopandas.GeoDataFrame({"town": towns}, geometry=points, crs=4326).to_file(
        "a.shp", encoding=encoding
    )
    Path("a.cpg").unlink()
    assert kept("a.shp", "town") == towns
