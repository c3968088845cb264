"""A view changes what the rule sees, and none of the engine's promises."""

import numpy as np
import pandas
import pytest
from sklearn.metrics import adjusted_rand_score

from sktdpc_scale import cluster
from sktdpc_scale.grouping import batch_views
from tests.grouping.test_exactness import assert_as_alone
from tests.helpers import arrays, assert_identical, blobs, labels_of, same_partition
from tests.reference import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rounded(kind, n=3000, seed=0, columns=2):
    rng = np.random.default_rng(seed)
    X = np.vstack([blobs(n, 4, columns, seed), rng.uniform(-10, 30, (n // 10, columns))])
    if kind == "crumbs":
        return rng.uniform(0, 12 * n**0.5, (n // 9, 2)).repeat(9, 0) + rng.normal(
            size=(n // 9 * 9, 2)
        )
    is_rounded = {"stripes": np.arange(columns) == 0, "some": rng.random((len(X), 1)) < 0.4}
    return np.where(is_rounded.get(kind, True), X.round(), X)


def is_viewed(result):
    return "view" in result._job.summary("basins")


KINDS = ["stripes", "some", "lattice", "crumbs"]


@pytest.mark.parametrize("seed", range(4))
def test_no_tiling_and_no_order_of_the_rows_changes_the_labels(seed):
    X, scale = rounded(KINDS[seed], seed=seed), ["standard", "minmax", "none", None][seed]
    result = cluster(X, noise=True, scale=scale)
    assert is_viewed(result)
    assert_identical(cluster(X, "s", noise=True, scale=scale, tile_size=300), result)
    labels = result.labels.compute()
    assert same_partition(labels_of(X[::-1], noise=True, scale=scale)[::-1], labels)
    assert pandas.Series(labels).groupby(list(X.T)).nunique().max() == 1
    np.testing.assert_array_equal(result.predict(X), labels)


def test_rho_delta_and_parent_are_those_of_the_rows_as_given():
    X = rounded("some", 1000)
    found, expected = arrays(result := cluster(X)), brute_force(X, 16)
    assert is_viewed(result)
    for name in "rho", "delta", "parent":
        np.testing.assert_array_equal(found[name], getattr(expected, name))


def test_constant_columns_change_nothing_and_weights_are_copies():
    X = rounded("some")
    labels = labels_of(X)
    np.testing.assert_array_equal(labels_of(np.pad(X, [(0, 0), (1, 1)], constant_values=7)), labels)
    points, firsts, counts = np.unique(X, True, return_counts=True, axis=0)
    assert same_partition(labels_of(points, weights=counts), labels[firsts])


@pytest.mark.parametrize("kind", ["stripes", "lattice"])
def test_a_weight_of_a_million_is_not_expanded(kind):
    X = rounded(kind)[:3000]
    heavy = labels_of(X, weights=np.full(len(X), 10**6), memory_limit="700MB")
    assert adjusted_rand_score(labels_of(X), heavy) > 0.95


def test_every_cut_is_nested_and_every_count_works():
    result = cluster(X := rounded("lattice", 20_000), tile_size=200)
    counts = [1, 3, 9, 40, 300, len(np.unique(X, axis=0))]
    cuts = np.array([result.recut(n_clusters=count).labels.compute() for count in counts])
    assert (cuts.max(axis=1) + 1).tolist() == counts
    assert np.unique(cuts[:-1], axis=1).shape[1] == 300


@pytest.mark.parametrize("seed", range(2))
def test_a_group_gets_what_it_would_alone(seed, monkeypatch):
    """The views of small groups are in memory or in tiles, and a large group has its own."""
    monkeypatch.setattr(batch_views, "BATCH_LINKS", 16)
    groups = [rounded(kind, n, seed) for kind in KINDS for n in (60, 400)]
    groups += [blobs(300), blobs(9).round(), rounded("lattice", 5000), rounded("some", 2500)]
    key = np.arange(len(groups)).repeat(list(map(len, groups)))
    frame = pandas.DataFrame(np.vstack(groups), columns=["a", "b"]).assign(key=key)
    frame["m"] = np.random.default_rng(seed).lognormal(size=len(frame))
    options = {"columns": ["a", "b"], "noise": True, "mass": "m" if seed else None}
    result = cluster(frame, by="key", tile_size=1500, **options)
    alone = [(rows.index.to_numpy(), cluster(rows, **options)) for _, rows in frame.groupby("key")]
    assert 6 <= sum(is_viewed(own) for _, own in alone) < len(alone)
    assert_as_alone(result, alone)
    assert_as_alone(
        result.recut(n_clusters=5), [(at, own.recut(n_clusters=5)) for at, own in alone]
    )
    new = frame.assign(a=frame["a"] + 0.3)
    expected = np.concatenate([own.predict(new.loc[at]).compute() < 0 for at, own in alone])
    np.testing.assert_array_equal(result.predict(new).compute() < 0, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_new_rows_are_noise_as_often_as_fitted_ones(kind):
    X = rounded(kind, 12_000)
    result = cluster(X[::2] if kind != "crumbs" else X, noise=True)
    new = X[1::2] if kind != "crumbs" else X + np.random.default_rng(0).normal(0, 0.3, X.shape)
    fitted, predicted = result.labels.compute(), result.predict(new).compute()
    assert (predicted < 0).mean() == pytest.approx((fitted < 0).mean(), abs=0.03)
    assert result.predict([[1e4, 1e4]]).compute().tolist() == [-1]


def test_a_repeat_and_a_dask_cluster_take_a_view_too(request):
    X = rounded("stripes", 6000)[:6000]
    expected = cluster(X)
    request.getfixturevalue("client")
    result = cluster(X, "s", tile_size=2000, stability=2)
    assert (result.n_clusters, result.summary["stability"] > 0.95) == (4, True)
    assert_identical(result, expected)


def test_spread_points_that_meet_do_no_harm():
    """Times are so large that few floats lie in a step. Other values differ in their last bit."""
    rng = np.random.default_rng(0)
    for start in 2e9, 1e14:
        assert cluster(start + rng.normal(0, 3, (15_000, 1)).round()).n_clusters == 1
    tenths = rng.normal(0, 5, (5000, 2)).round()
    fuzzy = np.where(rng.random((5000, 1)) < 0.5, tenths * 0.1, tenths / 10)
    assert cluster(fuzzy, scale="standard").n_clusters == 1
