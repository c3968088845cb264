"""An output replaces only its own earlier version, and only with a whole one."""

import contextlib
import os
import resource
import sqlite3
import stat
import sys
import types
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas
import pyogrio
import pytest
import s3fs
import zarr
from sklearn.neighbors import kneighbors_graph

from scripts import s3_server
from sktdpc_scale import InputError, SktdpcError, cluster, open_result
from sktdpc_scale.store.remote import open_backend
from tests.helpers import blobs, files, invoke, sktdpc

X = blobs(600) + 5
FRAME = pandas.DataFrame(X, columns=["lat", "lon"])
ONE_TRY = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}


@pytest.fixture
def deep():
    Path("deep/a").mkdir(parents=True)
    for name in ("deep/top.csv", "deep/a/b.csv", "elsewhere.csv"):
        FRAME.to_csv(name, index=False)
    os.symlink("deep", "link")
    os.symlink("../elsewhere.csv", "deep/linked.csv")
    with zipfile.ZipFile("packed.csv", "w") as archive:
        archive.write("elsewhere.csv")


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("deep/**/*.csv", "deep/top.csv"),
        ("deep/**/*.csv", "deep/a/new.csv"),
        ("link/**/*.csv", "deep/new.csv"),
        ("deep/*.csv", "elsewhere.csv"),
        ("deep", "elsewhere.csv"),
        ("deep/top.csv", "link/a/../top.csv"),
        ("deep/top.csv", "local://{here}/deep/top.csv"),
        ("local://deep/top.csv", "file://{here}/deep/top.csv"),
        ("simplecache::file://{here}/deep/top.csv", "deep/top.csv"),
        ("zip://elsewhere.csv::file://packed.csv", "packed.csv"),
    ],
)
def test_no_spelling_lets_an_output_replace_the_input(deep, source, output):
    before, paths = files("."), [each.format(here=os.getcwd()) for each in (source, output)]
    for attempt in (
        lambda: cluster(paths[0], output=paths[1]),
        lambda: cluster(paths[0]).recut(clusters=paths[1]),
        lambda: cluster(X).predict(paths[0], output=paths[1]),
    ):
        with pytest.raises(InputError, match="would change"):
            attempt()
    assert files(".") == before


def test_what_is_no_file_of_labels_is_left_alone():
    os.mkfifo("pipe")
    os.symlink("pipe", "o.csv")
    np.save("rows.npy", X)
    for output, message in ("o.csv", "a pipe"), ("rows.npy", "not an array of our labels"):
        with pytest.raises(InputError, match=message):
            cluster(X, output=output)
    with pytest.raises(InputError, match=r"Cannot read deep/\*\*\.csv"):
        cluster("deep/**.csv", output="new.csv")


def test_a_pattern_spares_only_what_it_matches(deep):
    cluster("deep/*.csv", output="deep/a/labels.csv", clusters="deep/clusters.parquet")
    assert len(pandas.read_csv("deep/a/labels.csv")) == 2 * len(X)


def test_no_spelling_on_s3_lets_an_output_replace_the_input(s3):
    FRAME.to_csv("s3://bucket/in/d.csv", index=False, storage_options=s3)
    sources = "s3a://bucket/in/d.csv", "s3://bucket/in/**/*.csv", "simplecache::s3://bucket/in"
    for source in (*sources, f"{s3['endpoint_url']}/bucket/in/d.csv"):
        with pytest.raises(InputError, match="would change"):
            cluster(source, output="s3://bucket/in/d.csv", storage_options=s3)
    assert len(pandas.read_csv("s3://bucket/in/d.csv", storage_options=s3).columns) == 2


def test_no_output_replaces_a_given_graph_a_memory_map_or_what_is_followed():
    np.save("i.npy", kneighbors_graph(X, 16).indices.reshape(-1, 16))
    np.save("x.npy", X)
    old = cluster(X, "old")
    cluster(X, "s", graph=("i.npy", None))
    for attempt in (
        lambda: open_result("s").recut(output="i.npy"),
        lambda: open_result("s").predict(X, output="./i.npy"),
        lambda: cluster(np.load("x.npy", mmap_mode="r"), output="x.npy"),
        lambda: cluster(X, follow=old, output="old/labels.csv"),
    ):
        with pytest.raises(InputError, match="would change"):
            attempt()


@pytest.mark.parametrize("other", ["./o.parquet", "link/o.parquet", "local://o.parquet"])
def test_two_outputs_cannot_be_one_file(other):
    os.symlink(".", "link")
    with pytest.raises(InputError, match="same file: output and outlines"):
        cluster(X, output="o.parquet", outlines=other)


def test_the_other_layers_of_a_geopackage_stay():
    roads = geopandas.GeoDataFrame(
        {"n": [1]}, geometry=geopandas.points_from_xy([1], [2]), crs=4326
    )
    roads.to_file("map.gpkg", layer="roads")
    pyogrio.write_dataframe(pandas.DataFrame({"note": ["mine"]}), "map.gpkg", layer="notes")
    for count in (3, 2):
        cluster(FRAME, metric="haversine", n_clusters=count, outlines="map.gpkg")
    sizes = {
        name: len(geopandas.read_file("map.gpkg", layer=name)) for name in ("roads", "notes", "map")
    }
    assert sizes == {"roads": 1, "notes": 1, "map": 2}
    with contextlib.closing(sqlite3.connect("map.gpkg")) as editor:
        editor.executescript("PRAGMA journal_mode = WAL; UPDATE notes SET note = 'unsaved'")
        with pytest.raises(InputError, match="another program"):
            cluster(FRAME, metric="haversine", outlines="map.gpkg")


def test_a_view_stays_and_a_layer_that_is_not_ours_keeps_its_name():
    options = {"metric": "haversine", "outlines": "map.gpkg"}
    mine = cluster(FRAME, **options).outlines()[["size", "geometry"]]
    with contextlib.closing(sqlite3.connect("map.gpkg")) as package:
        package.executescript("CREATE VIEW large AS SELECT * FROM map WHERE size > 9")
    cluster(FRAME, n_clusters=2, **options)
    with contextlib.closing(sqlite3.connect("map.gpkg")) as package:
        assert package.execute("SELECT count(*) FROM large").fetchone() == (2,)
    mine.to_file("map.gpkg")
    with pytest.raises(InputError, match="layer 'map' that is not ours"):
        cluster(FRAME, **options)


@contextlib.contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("kind", ["geojson", "gpkg", "geoparquet", "csv", "parquet", "npy"])
def test_a_file_that_is_cut_off_does_not_replace_a_whole_one(kind):
    result = cluster(FRAME, metric="haversine")
    for setting in ("output", "outlines")[: 1 + kind.startswith("g")]:
        result.recut(**{setting: f"o.{kind}"})
        before = files(".")
        size = os.path.getsize(f"o.{kind}")
        for limit in {size - 1, size - 3, *range(size // 7, size, size // 7)}:
            with pytest.raises(SktdpcError, match=f"Cannot write o.{kind}"), file_size_limit(limit):
                result.recut(**{setting: f"o.{kind}"})
            assert files(".") == before


def test_the_command_says_in_one_line_that_gdal_cannot_write():
    cluster(FRAME, "s", metric="haversine", outlines="o.gpkg")
    done = sktdpc("recut", "s", "--outlines", "o.gpkg", "--quiet", code=1, file_size=20_000)
    assert done.stderr.startswith("Error: Cannot write o.gpkg")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("name", ["o.csv", "o.zarr", "o.gpkg", "report.html"])
def test_an_output_keeps_its_mode_and_its_link(name):
    cluster(FRAME, "s", metric="haversine")
    command = "report" if name.endswith("html") else "recut", "s", "-o", name
    invoke(*command)
    os.rename(name, real := f"real-{name}")
    os.symlink(real, name)
    inner = [path for path in (Path(real), *Path(real).rglob("*")) if path.is_file()]
    for path in inner:
        path.chmod(0o600)
        os.utime(path, (0, 0))
    invoke(*command)
    statuses = [path.stat() for path in (Path(real), *Path(real).rglob("*")) if path.is_file()]
    assert [(stat.S_IMODE(s.st_mode), s.st_mtime > 0) for s in statuses] == [(0o600, True)] * len(
        inner
    )
    assert os.path.islink(name)


def test_a_zarr_array_is_the_old_one_or_the_new_one_at_every_step(monkeypatch):
    result, replace, seen = cluster(X, tile_size=64, output="o.zarr"), os.replace, set()

    def looking(written, target):
        seen.add(tuple(zarr.open("o.zarr", mode="r")[:]))
        replace(written, target)

    monkeypatch.setattr(os, "replace", looking)
    wanted = [result.recut(n_clusters=count, output="o.zarr").labels for count in (1, 2)]
    assert seen == {tuple(labels.compute()) for labels in (result.labels, wanted[0])}
    np.testing.assert_array_equal(zarr.open("o.zarr", mode="r"), wanted[1])
    assert len(files("o.zarr")) == 4


@pytest.mark.parametrize("kind", ["zarr", "npy"])
def test_labels_on_s3_stay_whichever_upload_fails(s3, monkeypatch, kind):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    result, url = cluster(X, tile_size=64), f"s3://bucket/failing-{kind}/o.{kind}"
    fs, left = open_backend(url, s3).fs, [0]

    def fault(verb, *_):
        left[0] -= verb == "PUT"
        return (503, False) if left[0] < 0 and verb in ("PUT", "POST", "DELETE") else None

    def stored():
        if kind == "zarr":
            return zarr.open(url, mode="r", storage_options=s3)[:]
        with fs.open(url) as file:
            return np.load(file)

    with s3_server.proxied(s3 | ONE_TRY, fault) as (options, _):
        for count in (3, 2, 1):
            for puts in range(5 if kind == "zarr" else 2):
                left[0] = puts
                with pytest.raises(OSError, match="Cannot write s3://bucket/failing"):
                    result.recut(n_clusters=count, output=url, storage_options=options)
                assert count == 3 or stored().max() == count
            left[0] = 99
            cut = result.recut(n_clusters=count, output=url, storage_options=options)
            np.testing.assert_array_equal(stored(), cut.labels)
    assert len(fs.find(f"bucket/failing-{kind}")) == (4 if kind == "zarr" else 1)


@pytest.mark.parametrize("answer", [(409, False), (500, True), (503, True)])
@pytest.mark.parametrize("retrying", [pytest.param({}, marks=pytest.mark.slow), ONE_TRY])
def test_a_run_goes_on_when_the_lock_is_answered_badly(s3, answer, retrying):
    answers, store = [answer], f"s3://bucket/lock-{answer[0]}-{len(retrying)}"

    def fault(verb, _, headers):
        return answers.pop() if verb == "PUT" and "If-None-Match" in headers and answers else None

    with s3_server.proxied(s3 | retrying, fault) as (options, _):
        assert cluster(X, store, n_clusters=3, storage_options=options).n_clusters == 3
    assert not answers
    assert "lock" not in open_backend(store, s3).children("private")


def test_s3_that_cannot_be_reached_is_one_line(s3, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    with s3_server.proxied(s3 | ONE_TRY) as (options, _):
        pass  # Now nothing listens at its port.
    for attempt in (
        lambda: cluster("s3://bucket/x.csv", storage_options=options),
        lambda: cluster(X, "s3://bucket/s", storage_options=options),
        lambda: cluster(X, follow="s3://bucket/s", storage_options=options),
        lambda: cluster(X, graph="s3://bucket/g.npz", storage_options=options),
        lambda: cluster(X, output="s3://bucket/o.csv", storage_options=options),
        lambda: cluster(X, output="s3://bucket/o.zarr", storage_options=options),
        lambda: open_backend("s3://bucket/lost", options).write("key", [b""]),
    ):
        with pytest.raises(
            (SktdpcError, OSError), match=r"^[^\n]*s3://bucket[^\n]*connect[^\n]*\Z"
        ):
            attempt()


def test_a_run_works_while_another_thread_imports_distributed(monkeypatch):
    for name in ("distributed", "IPython"):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    assert cluster(X).n_clusters == 3
