"""Stores and pickles of every release open.

Commit 5451389 wrote the fixtures of format 1, d5d895a that of format 2, 2b6dbe7 that of format 3,
and 3fc23e2 that of format 4.
"""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
import zarr
from sklearn.metrics import adjusted_rand_score

from sktdpc_scale import SKTDPC, cluster, open_result
from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.store.schema import SCHEMAS
from tests.helpers import (
    ROOT,
    assert_exact,
    assert_identical,
    blobs,
    files,
    invoke,
    unpack,
    vectors,
)
from tests.reference import brute_force

# format-1-automatic.zip has moons in uniform noise, which that release's rule cut into pieces.
RUN = {"store": "store", "keep": "name", "tile_size": 400}
CUTS = {None: 9, "fine": 13, "clean": 8, "two": 2, "paper": 2, "picked": 12}


@pytest.fixture
def stored():
    unpack("format-1-automatic")
    return np.load("labels.npz")


def points():
    return np.loadtxt("points.csv", delimiter=",", skiprows=1, usecols=(0, 1))


def manifest(store="store"):
    return json.loads(Path(store, "zarr.json").read_text())["attributes"]["sktdpc"]


def test_a_store_of_format_1_opens_whole():
    unpack("format-1")
    X = np.loadtxt("points.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    expected, result = brute_force(X, 5), open_result("store")
    invoke("info", "store", "--verify")
    assert_exact(result, expected, expected.top(2))
    assert_exact(open_result("store", cut="three"), expected, expected.top(3))
    assert_exact(result.recut(center_rule="gamma", n_clusters=4), expected, expected.top(4))
    assert result.recut(noise=True).clusters["size"].sum() <= len(X)
    assert result.graph().nnz == 5 * result.summary["n_points"]
    assert result.to_dataframe().compute()["name"].tolist() == [f"p{i}" for i in range(len(X))]
    assert result.plot.map().has_data()
    np.testing.assert_array_equal(result.predict(X), result.labels)
    again = cluster("points.csv", store="store", keep="name", n_neighbors=5, n_clusters=2)
    assert_exact(again, expected, expected.top(2))


@pytest.mark.parametrize("name", CUTS)
def test_a_stored_cut_keeps_its_exact_labels_whatever_is_run_on_the_store(stored, name):
    def check():
        result = open_result("store", name)
        np.testing.assert_array_equal(result.labels, stored[name or "result"])
        assert result.n_clusters == len(result.clusters) == CUTS[name]
        np.testing.assert_array_equal(result.predict(points()), stored[name or "result"])
        np.testing.assert_array_equal(result.predict(points() + 1e-9), stored[name or "result"])

    check()
    open_result("store").recut(sensitivity=2, noise=True, name="new")
    check()
    assert manifest()["format"] == 5
    if name is not None:
        cluster("points.csv", **RUN, n_neighbors=9)
        invoke("prune", "store")
        check()


@pytest.mark.filterwarnings("ignore:.*earlier version")
def test_an_old_store_recuts_and_reruns_as_a_fresh_run_would(stored):
    for options in (
        {},
        {"sensitivity": 0.5, "noise": True},
        {"center_rule": "gamma", "n_clusters": 5},
    ):
        fresh = cluster(points(), **options)
        assert_identical(open_result("store").recut(**options), fresh)
        assert_identical(cluster("points.csv", **RUN, **options), fresh)


def test_keys_that_a_manifest_lacks_or_that_we_do_not_know_are_no_obstacle(stored):
    root = json.loads(Path("store/zarr.json").read_text())
    content = root["attributes"]["sktdpc"]
    content["later"] = content["run"]["later"] = content["cuts"]["two"]["later"] = 1
    del content["cuts"]["two"]["settings"]["noise"]
    Path("store/zarr.json").write_text(json.dumps(root))
    Path("store", content["cuts"]["two"]["stages"]["labels"], "labels/c/0").unlink()
    cluster("points.csv", **RUN, n_clusters=3)
    np.testing.assert_array_equal(open_result("store", "two").labels, stored["two"])


def test_pickles_of_format_1_load_and_work(stored):
    X = points()
    for name, rows in ("on-disk", X), ("in-memory", X[::3]):
        result = pickle.loads(Path(f"{name}.pickle").read_bytes())
        expected = stored["result" if name == "on-disk" else name]
        for each in (result, pickle.loads(pickle.dumps(result)), result.save(f"{name}.zarr")):
            np.testing.assert_array_equal(each.labels, expected)
            np.testing.assert_array_equal(each.predict(rows), expected)
            assert_identical(each.recut(name="again"), cluster(rows))
    model = pickle.loads(Path("estimator.pickle").read_bytes())
    np.testing.assert_array_equal(model.predict(X[::3]), stored["estimator"])
    np.testing.assert_array_equal(model.probabilities_[model.center_indices_], 1)
    assert model.get_params() == SKTDPC(10, metric="euclidean", scale="none").get_params()
    np.testing.assert_array_equal(model.fit(X).labels_, cluster(X, n_neighbors=10).labels)


@pytest.fixture
def second():
    unpack("format-2")
    return np.load("labels.npz"), np.load("points.npy")


CUTS_2 = {
    "clean": {"noise": True, "max_gap": 1.0, "min_cluster_size": 10},
    "near": {"center_rule": "gamma", "n_clusters": 2, "max_distance": 0.8},
}


@pytest.mark.filterwarnings("error")
def test_a_store_of_format_2_opens_whole_and_reruns(second):
    (labels, X), result = second, open_result("store")
    invoke("info", "store", "--verify")
    fresh = cluster(X)
    assert_identical(result, fresh)
    np.testing.assert_array_equal(result.predict(X), labels["result"])
    assert (result.graph() != fresh.graph()).nnz == 0
    assert result.exemplars().equals(fresh.exemplars().assign(cluster_id=lambda f: f["label"]))
    for name, options in CUTS_2.items():
        np.testing.assert_array_equal(open_result("store", name).labels, labels[name])
        assert_identical(result.recut(**options), fresh.recut(**options))
    with pytest.warns(UserWarning, match="earlier version of the automatic rule"):
        assert_identical(cluster("points.npy", "store", follow="store"), fresh)
    np.testing.assert_array_equal(cluster(X[::-1], follow="store").ids, result.ids[::-1])
    for name, rows in ("on-disk", X), ("in-memory", X[::3]):
        loaded = pickle.loads(Path(f"{name}.pickle").read_bytes())
        np.testing.assert_array_equal(loaded.labels, labels[name])
        assert_identical(loaded.recut(noise=True), cluster(rows, noise=True))


@pytest.mark.filterwarnings("ignore:.*earlier version")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stage", ["tile", "graph", "parents", "export", "basins", "labels"])
def test_a_damaged_stage_of_format_2_is_built_anew_with_the_same_values(second, stage):
    (labels, X), old = second, open_result("store")._job.paths
    next(path for path in Path("store", old[stage]).glob("*/c/0*") if path.is_file()).unlink()
    assert_identical(result := cluster("points.npy", "store"), cluster(X))
    invoke("info", "store", "--verify")
    for name, options in CUTS_2.items():
        found = open_result("store", name).labels.compute()
        # A cut that was damaged is made again, by today's rule.
        assert any(
            np.array_equal(found, each)
            for each in (labels[name], result.recut(**options).labels.compute())
        )


def test_a_run_that_was_killed_in_format_2_can_be_run_again(second):
    np.testing.assert_array_equal(cluster("points.npy", "killed").labels, second[0]["result"])


NIGHTLY_3 = {"store": "store", "overwrite": True, "metric": "haversine", "keep": "place"}
NIGHTLY_3 |= {"follow": "store", "summarize": "place:max"}
CUTS_3 = {"result": 8, "clean": 8, "three": 3, "fine": 12}


@pytest.fixture
def third():
    unpack("format-3")
    return np.load("labels.npz")


def cut_3(name):
    return open_result("store", None if name == "result" else name)


@pytest.mark.filterwarnings("error")
def test_a_store_of_format_3_opens_whole_and_reruns(third):
    invoke("info", "store", "--verify")
    for name in CUTS_3:
        np.testing.assert_array_equal(cut_3(name).labels, third[name])
        np.testing.assert_array_equal(cut_3(name).ids, third[f"{name}_ids"])
    events = cut_3("result").changes["event"].value_counts().to_dict()
    assert events == {"continued": 7, "ended": 1, "born": 1}
    far = pandas.read_csv("fixes.csv")[:1].assign(lat=-80.0)
    assert cut_3("clean").predict(far).compute() == -1
    assert cut_3("result").predict(far).compute() >= 0
    loaded = pickle.loads(Path("on-disk.pickle").read_bytes())
    np.testing.assert_array_equal(loaded.ids, third["result_ids"])
    assert adjusted_rand_score(loaded.recut(noise=True).labels.compute(), third["clean"]) > 0.9
    model = pickle.loads(Path("estimator.pickle").read_bytes())
    rows = pandas.read_csv("fixes.csv").to_numpy()[::3, :2]
    np.testing.assert_array_equal(model.predict(rows), third["estimator"])
    with pytest.warns(UserWarning, match="earlier version of the automatic rule"):
        again = cluster("fixes.csv", **NIGHTLY_3)
    np.testing.assert_array_equal(again.ids, third["result_ids"])
    np.testing.assert_array_equal(cut_3("clean").ids, third["clean_ids"])
    with pytest.warns(UserWarning, match="earlier version of the automatic rule"):
        scaled = cluster("scaled.csv", "scaled", scale={"t": 0.001})
    np.testing.assert_array_equal(scaled.labels, third["scaled"])


@pytest.mark.filterwarnings("error")
def test_a_store_of_format_3_goes_on_with_its_chain(third):
    frame = pandas.read_csv("fixes.csv")
    used = max(third[f"{name}_ids"].max() for name in CUTS_3)
    newcomers = frame[frame["place"] == 1].assign(lat=lambda rows: rows["lat"] + 5, place=9)
    changes = cluster(pandas.concat([frame, newcomers]), **NIGHTLY_3).changes
    assert changes["event"].tolist() == ["continued"] * 8 + ["born"]
    assert changes["cluster_id"].max() > used
    assert "place_min" in cut_3("fine").clusters
    for name, share in ("result", 0.99), ("clean", 0.95), ("fine", 0.9):
        ids = cut_3(name).ids.compute()[: len(frame)]
        assert (ids == third[f"{name}_ids"]).mean() >= share
    assert cut_3("three").n_clusters == 3


def test_factors_whose_names_trade_places_in_a_store_of_format_3(third):
    Path("scaled.csv").write_text(Path("scaled.csv").read_text().replace("x,t", "t,x"))
    options = {"scale": {"t": 0.001}}
    assert_identical(cluster("scaled.csv", "scaled", **options), cluster("scaled.csv", **options))


@pytest.mark.filterwarnings("ignore:.*earlier version of the automatic rule")
@pytest.mark.filterwarnings("error")
def test_a_store_of_format_4_opens_whole_and_an_unchanged_command_keeps_its_ids():
    """That release clustered on the column `class`, which a new store leaves out."""
    unpack("format-4")
    stored, frame = np.load("labels.npz"), pandas.read_csv("rows.csv")
    invoke("info", "store", "--verify")
    for name in None, "clean":
        result = open_result("store", name)
        np.testing.assert_array_equal(result.ids, stored[name or "result"])
        np.testing.assert_array_equal(result.predict(frame), result.labels)
    assert adjusted_rand_score(result.recut(noise=True).labels, result.labels) > 0.9
    np.testing.assert_array_equal(pickle.loads(Path("a.pickle").read_bytes()).ids, stored["clean"])
    model = pickle.loads(Path("estimator.pickle").read_bytes())
    np.testing.assert_array_equal(model.predict(frame[["x", "y"]].to_numpy()), model.labels_)
    nightly = {"by": "user", "follow": "store", "overwrite": True}
    np.testing.assert_array_equal(cluster("rows.csv", "store", **nightly).ids, stored["result"])
    again = cluster(frame[::-1], "store", **nightly)
    assert again.summary["columns"] == ["x", "y", "class"]
    np.testing.assert_array_equal(again.ids[::-1], stored["result"])
    assert cluster("rows.csv", "plain", keep="user").summary["columns"] == ["x", "y"]


def test_a_row_of_two_columns_takes_at_most_80_bytes():
    cluster(blobs(1 << 19), "s", tile_size=310_000)
    assert sum(map(len, files("s").values())) <= 80 << 19


def test_an_old_pickle_loads_in_a_process_that_has_imported_nothing(stored):
    code = "import pickle; print(pickle.load(open('in-memory.pickle', 'rb')).n_clusters)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "3\n"


@pytest.mark.parametrize("store", [None, "s"])
def test_a_new_pickle_names_one_function(store):
    data = pickle.dumps(cluster(blobs(500), store).recut(n_clusters=2), protocol=3)
    names = [argument for op, argument, _ in pickletools.genops(data) if op.name == "GLOBAL"]
    assert names == ["sktdpc_scale.result _restore"]


def test_a_pickle_carries_only_what_is_not_in_the_store():
    result = cluster(blobs(50_000), "s")
    cut = result.recut(n_clusters=2)
    stored_bytes = sum(file.stat().st_size for file in Path("s").rglob("*"))
    assert len(pickle.dumps(result)) < 10_000
    assert len(pickle.dumps(cut)) < stored_bytes / 10
    loaded = pickle.loads(pickle.dumps(cut))
    assert_identical(loaded, cut)
    assert loaded.recut(n_clusters=5, name="five").n_clusters == open_result("s", "five").n_clusters


def test_every_stage_writes_what_the_schema_and_the_docs_say():
    wide = pandas.DataFrame(vectors(900)).assign(fare=1.0)
    options = {"keep": "fare", "summarize": "fare", "follow": "wide", "mass": "fare"}
    jobs = {
        "narrow": cluster(
            blobs(900), "narrow", tile_size=400, noise=True, max_gap=1, levels=True, stability=1
        )._job,
        "copies": cluster(blobs(900).round(1), "copies", scale="minmax", outlier_scores=True)._job,
        "raster": cluster(
            xarray.DataArray(blobs(900).reshape(30, 30, 2), dims=["y", "x", "band"]), "raster"
        )._job,
        "wide": cluster(wide, "wide", graph="approximate", **options)._job,
        "groups": cluster(wide, "groups", by="fare", **options | {"follow": None})._job,
    }
    page = (ROOT / "docs" / "store-format.md").read_text()
    assert SCHEMAS.keys() == STAGES.keys()
    for stage, (summary, arrays) in SCHEMAS.items():
        written = {}
        for store, job in ((store, job) for store, job in jobs.items() if stage in job.folders):
            written |= zarr.open_group(f"{store}/{job[stage].path}", mode="r").arrays()
            keys = job.summary(stage).keys()
            assert summary.__required_keys__ <= keys <= summary.__annotations__.keys()
        del written["private"]
        assert written.keys() == arrays.keys()
        assert all(arrays[n].dtype in (a.dtype.name, "any") for n, a in written.items())
        lines = " ".join(line for line in page.splitlines() if line.startswith(f"| {stage} |"))
        assert all(f"`{name}`" in lines for name in arrays)


def test_a_stored_count_is_made_again_by_the_highest_gammas():
    options = {"store": "s", "overwrite": True}
    cluster(blobs(900), **options).recut(name="nine", center_rule="gamma", n_clusters=9)
    manifest = Path("s/zarr.json")
    manifest.write_text(manifest.read_text().replace('"gamma"', '"auto"'))
    cluster(X := blobs(900, seed=1), **options)
    assert_identical(open_result("s", "nine"), cluster(X, center_rule="gamma", n_clusters=9))
