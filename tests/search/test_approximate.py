"""The approximate graph: exact among its candidates, and the same however it is run."""

import itertools
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.search.by_cells import cells
from tests.helpers import assert_exact, assert_identical, invoke, signalled_run, stages_of, vectors
from tests.reference import brute_force, euclidean, unit_vectors

X = vectors(3000)
FEW = {"graph": "approximate", "probes": 3}
EVERY = {"graph": "approximate", "probes": 10**6}
HARD = {
    "plain": lambda X: X,
    "ties": lambda X: np.round(X / 2),
    "copies": lambda X: X[np.arange(len(X)) ** 2 % 301],
    "far from the origin": lambda X: X.astype(float) * 1e-3 + 1e9,
    "tiny": lambda X: X.astype(float) * 1e-120,
    "with outliers": lambda X: X * np.where(np.arange(len(X)) % 200, 1.0, 1e100)[:, None],
    "narrow": lambda X: X[:, :2],
    "three rows": lambda X: X[:3],
    "all equal": lambda X: X[:40] * 0 + 1,
}


@pytest.fixture(scope="module")
def expected():
    return cluster(X, **FEW)


@pytest.fixture
def in_groups(monkeypatch):
    """Many cells on two levels, as a large input has."""
    monkeypatch.setattr(cells, "_SMALLEST", 1)
    monkeypatch.setattr(cells, "_ONE_GROUP", 4)
    monkeypatch.setattr(cells, "_FEWEST_GROUPS", 2)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("kind", HARD)
def test_with_every_cell_probed_it_is_exact(kind, in_groups):
    data = HARD[kind](X[:600])
    result = cluster(data, n_neighbors=7, tile_size=170, **EVERY)
    assert_exact(result, brute_force(data, 7))
    assert (result.graph() != cluster(data, n_neighbors=7).graph()).nnz == 0
    assert result.summary["recall"] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "cosine"},
        {"scale": "standard", "pca": 18},
        {"metric": "haversine", "columns": [0, 1]},
        {"weights": np.arange(600) % 4, "max_gap": 5.0, "noise": True},
    ],
)
def test_with_every_cell_probed_other_settings_mean_the_same(options, in_groups):
    assert_identical(
        cluster(X[:600], tile_size=250, **EVERY, **options), cluster(X[:600], **options)
    )


@pytest.mark.parametrize("kind", ["plain", "ties", "copies", "with outliers"])
def test_no_tiling_changes_it(kind, in_groups):
    data = HARD[kind](X[:1500])
    whole, tiled = (
        cluster(data, **FEW, tile_size=size, n_jobs=n) for size, n in ((1500, 1), (130, 2))
    )
    assert_identical(tiled, whole)
    assert tiled.summary["recall"] == whole.summary["recall"]


def test_worker_processes_give_the_same(expected, client):
    assert_identical(cluster(X, "s", **FEW, tile_size=900), expected)


def test_the_summary_gives_the_recall_which_rises_with_the_probes(expected):
    true, recalls = cluster(X).graph() > 0, []
    for result in (cluster(X, **FEW | {"probes": 1}), expected, cluster(X, graph="approximate")):
        recalls.append(true.multiply(result.graph() > 0).nnz / true.nnz)
        assert result.summary["recall"] == pytest.approx(recalls[-1], abs=0.04)
    assert recalls[0] < recalls[1] < recalls[2]
    assert expected.summary["graph"] == "approximate"
    assert "approximate graph with a recall of 0." in repr(expected)


def test_a_parent_is_denser_and_delta_is_the_distance_to_it(expected):
    rho, delta, parent = (getattr(expected, n).compute() for n in ("rho", "delta", "parent"))
    (densest,) = np.flatnonzero(parent < 0)
    rest = parent >= 0
    assert (rho[parent] > rho)[rest].all()
    np.testing.assert_array_equal(
        delta[rest], euclidean(X - X[parent].astype(float), [0] * 24)[rest]
    )
    assert delta[densest] == euclidean(X.astype(float), X[densest].astype(float)).max()


def test_lists_are_whole_where_the_cells_are_smaller_than_k(in_groups):
    graph = cluster(X[:800], n_neighbors=200, graph="approximate", probes=1).graph()
    assert (graph.getnnz(axis=1) == 200).all()


@pytest.mark.parametrize("stage", ["cells", "tile", "graph", "parents", "basins"])
def test_a_killed_run_resumes_to_the_same(stage, expected, writes):
    np.save("x.npy", X)
    flags = "--graph", "approximate", "--probes", "3", "--tile-size", "800"
    assert (
        signalled_run(f"/{stage}-", 9, signal.SIGKILL, "x.npy", "--store", "s", *flags).returncode
        < 0
    )
    for damaged in list(Path("s").glob("*/*/private/passing/values/c/*/0"))[:1]:
        damaged.write_bytes(b"")
    assert_identical(cluster("x.npy", "s", **FEW, tile_size=800), expected)
    assert "transform" not in stages_of(writes)
    assert not [*Path("s").rglob("scratch"), *Path("s").rglob("passing")]


def test_other_probes_keep_the_cells_and_the_tiles(expected, writes):
    cluster(X, "s", graph="approximate")
    writes.clear()
    assert_identical(cluster(X, "s", **FEW), expected)
    assert not stages_of(writes) & {"ingest", "cells", "tile"}
    assert_identical(
        open_result("s").recut(n_clusters=4, name="a"), cluster(X, **FEW, n_clusters=4)
    )
    assert "approximate graph" in invoke("info", "s", "--verify")


def test_predict_gives_fitted_rows_their_labels(expected):
    labels, distances = pickle.loads(pickle.dumps(expected)).predict(X, return_distance=True)
    np.testing.assert_array_equal(labels, expected.labels)
    assert not distances.compute().any()


def test_many_new_rows_are_sorted_by_cell_and_get_what_few_would(in_groups):
    wide = vectors(5500, columns=384, seed=1)
    result, new = cluster(wide[:900], metric="cosine", **FEW), wide[900:].copy()
    new[7], new[9] = np.nan, new[8]
    options = {"missing": "skip", "return_distance": True}
    parts = [result.predict(some, **options) for some in np.array_split(new, 3)]
    for answer in (result.predict(new, **options), result.predict(new, output="o.npy", **options)):
        for found, expected in zip(answer, zip(*parts, strict=True), strict=True):
            np.testing.assert_array_equal(
                found, np.concatenate([each.compute() for each in expected])
            )
    fitted = unit_vectors(wide[:900].astype(float))
    true = [euclidean(fitted, point).min() for point in unit_vectors(new[10:60].astype(float))]
    assert (answer[1][10:60].compute() >= true).all()
    assert np.load("o.npy")[7] == -1


def test_cuts_stay_nested(expected):
    cuts = [expected.recut(sensitivity=s).labels.compute() for s in (0.05, 1, 3, 100)]
    for coarse, fine in itertools.pairwise(cuts):
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine))
    assert len(set(cuts[0])) < len(set(cuts[1])) < len(set(cuts[-1]))
    assert np.bincount(cuts[-1]).min() >= 5


def test_a_long_exact_search_says_so_first(recwarn):
    import dask.array

    large = dask.array.zeros((500_000, 384), dtype="f4", chunks=(50_000, 384))
    cluster(large, graph="approximate", dry_run=True)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"about \d+ minutes. graph=.approximate"):
        cluster(large, dry_run=True, n_jobs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": 4}, "probes belongs to an approximate graph"),
        ({"graph": "approximate", "probes": 0}, "probes must be a whole number"),
        ({"graph": "approximate", "period": 5}, "cannot wrap"),
        ({"graph": "aproximate"}, "must be exact, approximate or a file"),
        ({"graph": 3}, "graph must be exact, approximate"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cluster(X, **options)
