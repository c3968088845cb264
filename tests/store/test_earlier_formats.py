"""Stores and pickles of every release open.

Commit 5451389 wrote the fixtures of format 1, d5d895a that of format 2, and 2b6dbe7 that of
format 3.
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
import zarr
from sklearn.metrics import adjusted_rand_score

from sktdpc_scale import SKTDPC, cluster, open_result
from sktdpc_scale.engine.runner import Builder
from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.settings import load
from sktdpc_scale.store.schema import SCHEMAS
from tests.helpers import (
    ROOT,
    assert_exact,
    assert_identical,
    blobs,
    files,
    invoke,
    stages_of,
    unpack,
    vectors,
)
from tests.reference import brute_force

# format-1-automatic.zip has moons in uniform noise, which that release's rule cut into pieces.
RUN = {"store": "store", "keep": "name", "tile_size": 400}
FITTED = {
    "ingest": "d81997d3129721b3",
    "transform": "680d9dadf0370728",
    "tile": "4b860961138468fd",
    "graph": "ded2bcb900827afc",
    "parents": "a96f2f8285efc817",
    "basins": "a96f2f8285efc817",
    "export": "a96f2f8285efc817",
}
CUTS = {
    None: ({}, "ce78fc90aa9cbe86", "ddb377f80b1f1d46", 9),
    "fine": ({"sensitivity": 3}, "3a27883450363b59", "a8185a37f9856837", 13),
    "clean": ({"noise": True, "min_cluster_size": 40}, "ce78fc90aa9cbe86", "c7af30badfdb3320", 8),
    "two": ({"n_clusters": 2}, "f8201dbc411c6513", "d636d94381e5853c", 2),
    "paper": (
        {"center_rule": "paper", "max_distance": 0.3},
        "b6ce7a5cf7aa7bf9",
        "39183d9a2fb43406",
        2,
    ),
    "picked": ({"rho_min": 0.5, "delta_min": 0.3}, "3587c2cf6a3fbfbc", "456bb3294b5bdbda", 12),
}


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
    assert_exact(result.recut(n_clusters=4), expected, expected.top(4))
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
        assert result.n_clusters == len(result.clusters) == CUTS[name][-1]
        np.testing.assert_array_equal(result.predict(points()), stored[name or "result"])
        np.testing.assert_array_equal(result.predict(points() + 1e-9), stored[name or "result"])

    check()
    open_result("store").recut(sensitivity=2, noise=True, name="new")
    check()
    assert manifest()["format"] == 4
    if name is not None:
        cluster("points.csv", **RUN, n_neighbors=9)
        invoke("prune", "store")
        check()


@pytest.mark.parametrize("name", CUTS)
def test_version_1_of_every_stage_has_the_path_of_format_1(stored, monkeypatch, writes, name):
    options, centers, labels, _ = CUTS[name]
    pinned = FITTED | {"centers": centers, "labels": labels}
    pinned = {stage: f"run-086af1bb6daf/{stage}-{key}" for stage, key in pinned.items()}
    assert (manifest()["cuts"][name] if name else manifest()["result"])["stages"] == pinned
    for stage, step in STAGES.items():
        monkeypatch.setitem(STAGES, stage, step._replace(version=1))
    if "noise" in options:  # Format 1 had no stage for it, so its labels have a new path.
        job = open_result("store")._job.only(["ingest"])
        settings = load(options | {"tile_size": 400, "metric": "euclidean", "scale": "none"})
        found = Builder(open_result("store")._run, settings, None, None).missing(job, "labels")
        assert {n for n, path in found.items() if path != pinned.get(n)} == {"background", "labels"}
        return
    result = cluster("points.csv", **RUN, **options)
    assert manifest()["result"]["stages"].items() <= pinned.items()
    assert writes == []
    np.testing.assert_array_equal(result.labels, stored[name or "result"])


@pytest.mark.filterwarnings("ignore:.*earlier version")
def test_an_old_store_recuts_and_reruns_as_a_fresh_run_would_with_no_new_search(stored, writes):
    for options in ({}, {"sensitivity": 0.5, "noise": True}, {"n_clusters": 5}):
        fresh = cluster(points(), **options)
        assert_identical(open_result("store").recut(**options), fresh)
        assert_identical(cluster("points.csv", **RUN, **options), fresh)
    assert stages_of(writes) <= {"basins", "background", "centers", "labels"}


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
    assert model.get_params() == SKTDPC(n_neighbors=10, scale="none").get_params()
    np.testing.assert_array_equal(model.fit(X).labels_, cluster(X, n_neighbors=10).labels)


@pytest.fixture
def second():
    unpack("format-2")
    return np.load("labels.npz"), np.load("points.npy")


CUTS_2 = {
    "clean": {"noise": True, "max_gap": 1.0, "min_cluster_size": 10},
    "near": {"n_clusters": 2, "max_distance": 0.8},
}


@pytest.mark.filterwarnings("error")
def test_a_store_of_format_2_opens_whole_and_reruns_with_no_search(second, writes):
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
    writes.clear()
    with pytest.warns(UserWarning, match="earlier version of the automatic rule"):
        assert_identical(cluster("points.npy", "store", follow="store"), fresh)
    assert stages_of(writes) == {"basins", "centers", "labels"}
    np.testing.assert_array_equal(cluster(X[::-1], follow="store").ids, result.ids[::-1])
    for name, rows in ("on-disk", X), ("in-memory", X[::3]):
        loaded = pickle.loads(Path(f"{name}.pickle").read_bytes())
        np.testing.assert_array_equal(loaded.labels, labels[name])
        assert_identical(loaded.recut(noise=True), cluster(rows, noise=True))


@pytest.mark.filterwarnings("ignore:.*earlier version")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stage", ["tile", "graph", "parents", "export", "basins", "labels"])
def test_a_damaged_stage_of_format_2_is_built_anew_with_the_same_values(second, writes, stage):
    (labels, X), old = second, open_result("store")._job.paths
    next(path for path in Path("store", old[stage]).glob("*/c/0*") if path.is_file()).unlink()
    for built in (True, False):
        writes.clear()
        assert_identical(result := cluster("points.npy", "store"), cluster(X))
        assert (stage in stages_of(writes)) == built
    assert result._job[stage].path != old[stage]
    assert (result._job["tile"].path == old["tile"]) == (stage != "tile")
    invoke("info", "store", "--verify")
    for name, options in CUTS_2.items():
        found = open_result("store", name).labels.compute()
        # A cut that was damaged is made again, by today's rule.
        assert any(
            np.array_equal(found, each)
            for each in (labels[name], result.recut(**options).labels.compute())
        )


def test_a_run_that_was_killed_in_format_2_resumes(second, writes):
    np.testing.assert_array_equal(cluster("points.npy", "killed").labels, second[0]["result"])
    assert stages_of(writes) == {"basins", "centers", "labels"}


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
def test_a_store_of_format_3_opens_whole_and_reruns_with_no_search(third, writes):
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
    assert not stages_of(writes) & {"tile", "graph", "parents", "export"}


@pytest.mark.filterwarnings("error")
def test_a_store_of_format_3_goes_on_with_its_chain(third):
    frame = pandas.read_csv("fixes.csv")
    used = max(third[f"{name}_ids"].max() for name in CUTS_3)
    newcomers = frame[frame["place"] == 1].assign(lat=lambda rows: rows["lat"] + 5, place=9)
    changes = cluster(pandas.concat([frame, newcomers]), **NIGHTLY_3).changes
    assert changes["event"].tolist() == ["continued"] * 8 + ["born"]
    assert changes["cluster_id"].max() > used
    assert "place_min" in cut_3("fine").clusters
    for name, share in ("result", 1), ("clean", 0.95), ("fine", 0.9):
        ids = cut_3(name).ids.compute()[: len(frame)]
        assert (ids == third[f"{name}_ids"]).mean() >= share
    assert cut_3("three").n_clusters == 3


def test_factors_whose_names_trade_places_in_a_store_of_format_3(third):
    Path("scaled.csv").write_text(Path("scaled.csv").read_text().replace("x,t", "t,x"))
    options = {"scale": {"t": 0.001}}
    assert_identical(cluster("scaled.csv", "scaled", **options), cluster("scaled.csv", **options))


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
        "copies": cluster(blobs(900).round(1), "copies", scale="minmax")._job,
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
