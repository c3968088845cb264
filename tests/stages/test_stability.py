"""Stability: the mean best Jaccard index of a cluster, over runs without a tenth of the rows."""

import signal

import numpy as np
import pandas
import pytest
from sklearn.neighbors import NearestNeighbors

from scripts import datasets
from sktdpc_scale import cluster, open_result
from sktdpc_scale.engine import repeats
from sktdpc_scale.tiling.thinning import counts_left
from tests.helpers import blobs, invoke, signalled_run, stages_of, vectors

pytestmark = pytest.mark.reads_back
PLACES = datasets.places()[["latitude", "longitude"]].to_numpy()[::60]
EVEN = np.random.default_rng(0).random((20_000, 2))


def by_independent_runs(X, count, weights, **options):
    labels, found = cluster(X, weights=weights, **options).labels.compute(), []
    for repeat in range(count):
        left = counts_left(weights, np.arange(len(X)), repeat)
        again = cluster(X, weights=left, **options).labels.compute()
        found.append(
            datasets.best_jaccard(labels.repeat(left), again.repeat(left), labels.max() + 1)
        )
    return np.nanmean(found, axis=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": True, "max_gap": 4, "min_cluster_size": 9}, {"n_clusters": 12}],
    ids=["default", "noise", "count"],
)
@pytest.mark.parametrize("most_weight", [1, 4])
def test_it_is_that_of_independent_runs_for_any_tiles(options, most_weight):
    X = np.unique(PLACES, axis=0)
    weights = np.random.default_rng(0).integers(1, most_weight + 1, len(X))
    expected = by_independent_runs(X, 2, weights, **options)
    result = cluster(X, weights=weights, stability=2, tile_size=900, **options)
    table = result.clusters
    np.testing.assert_allclose(table["stability"], expected, rtol=1e-12)
    mean = np.average(expected, weights=table["size"])
    assert result.summary["stability"] == pytest.approx(mean, abs=1e-6)
    assert expected.min() < 0.9


def test_separate_gaussians_are_stable_and_a_forced_cut_of_even_data_is_not():
    stable = cluster(blobs(3000, 5), stability=3)
    assert stable.clusters["stability"].min() > 0.95
    assert "which is very stable" in repr(stable)
    forced = cluster(EVEN, n_clusters=10, stability=5)
    assert forced.summary["stability"] < 0.7
    assert "Do not trust the" in repr(forced)
    assert cluster(EVEN[:99]).summary["stability"] is None


@pytest.mark.parametrize("kind", ["exact", "approximate", "given", "alone"])
def test_a_stored_graph_serves_wide_rows_for_any_tiles(kind):
    X = np.r_[vectors(900, 4) / 2 + 3 * blobs(900, 2, 24).round(-1), vectors(40)[[0] * 3]]
    options = {"graph": kind, "stability": 2, "sensitivity": 30}
    if kind in ("given", "alone"):
        options["graph"] = NearestNeighbors(n_neighbors=16).fit(X).kneighbors()[::-1]
    whole, tiled = (
        cluster(None if kind == "alone" else X, **options, tile_size=size) for size in (None, 200)
    )
    pandas.testing.assert_frame_equal(tiled.clusters, whole.clusters, check_exact=True)
    assert whole.recut(stability=2).summary["stability"] > 0.95 > whole.clusters["stability"].min()


@pytest.mark.filterwarnings("ignore:.*n_neighbors is lowered")
def test_each_group_has_the_stability_that_it_has_alone():
    frame = pandas.DataFrame(PLACES[:1500], columns=["a", "b"]).assign(m=EVEN[:1500, 0])
    frame["key"] = np.random.default_rng(0).zipf(1.6, 1500).clip(max=12)
    options = {"stability": 2, "sensitivity": 3, "mass": "m", "columns": "a,b"}
    result = cluster(frame, by="key", tile_size=250, **options)
    alone = [cluster(rows, **options).clusters for _, rows in frame.groupby("key")]
    assert list(result.clusters["stability"]) == list(pandas.concat(alone)["stability"])


@pytest.mark.filterwarnings("ignore:There (is|are) only")
@pytest.mark.parametrize(("rows", "tile_size"), [(1, None), (2, 1), (30, 1)])
def test_a_tile_or_the_whole_input_may_lose_all_its_rows(rows, tile_size):
    options = {"stability": 12 if rows < 30 else 1, "n_clusters": min(rows, 3)}
    found = cluster(blobs(rows), tile_size=tile_size, **options).clusters
    pandas.testing.assert_frame_equal(found, cluster(blobs(rows), **options).clusters)
    assert found["stability"].between(0.3, 1).all()


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_killed_run_goes_on_at_its_repeat_and_keeps_none_of_them(writes, monkeypatch, on_disk):
    np.save("in.npy", PLACES)
    flags = ["in.npy", "--store", "s", "--stability", 3, "--tile-size", 1500]
    monkeypatch.setattr(repeats, "_HELD_BYTES", 1e9 * on_disk)
    assert signalled_run("pairs/2-", 2, signal.SIGKILL, *flags).returncode
    assert "stability  center" in invoke("run", *flags)
    assert stages_of(writes) == {"stability"}
    assert not [key for key in writes if "scratch/0/" in key or "pairs/1-" in key]
    assert any("scratch/2/graph" in key for key in writes) == on_disk
    result = open_result("s")
    pandas.testing.assert_frame_equal(result.clusters, cluster(PLACES, stability=3).clusters)
    assert result._job["stability"].backend.size(result._job["stability"].path) < 20_000


@pytest.mark.slow
def test_workers_give_the_same(request):
    options = {"stability": 1, "tile_size": 1500}
    local = cluster(PLACES, **options).clusters
    request.getfixturevalue("client")
    pandas.testing.assert_frame_equal(cluster(PLACES, "s", **options).clusters, local)
