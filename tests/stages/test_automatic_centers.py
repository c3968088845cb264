import itertools

import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from sktdpc_scale import cluster
from tests.helpers import arrays, blobs, require


@pytest.fixture
def shared():
    require(datasets.SHARED.is_dir(), "the public data in ../shared/data is not there")


def labels_of(X, **options):
    return cluster(X, **options).labels.compute()


@pytest.mark.parametrize("n", [10_000, 100_000])
def test_the_count_is_right_on_shapes_with_a_known_one(n):
    rng = np.random.default_rng(n)
    shapes = [
        (datasets.blobs(n, apart=7)[0], 30),
        (datasets.blobs(n, apart=4, side=30)[0], 30),
        (make_moons(n, noise=0.07, random_state=0)[0], 2),
        (rng.normal(size=(n, 2)), 1),
        (rng.random((n, 2)), 1),
    ]
    assert [cluster(X).n_clusters for X, _ in shapes] == [count for _, count in shapes]


def test_rounding_repeating_and_scaling_keep_the_count():
    X = datasets.blobs(100_000, apart=7)[0]
    assert [
        cluster(each).n_clusters for each in (X.round(1), X[:10_000].repeat(20, axis=0), X * 1000)
    ] == [30] * 3


def test_labels_follow_parents_except_at_local_peaks():
    result = cluster(datasets.blobs(20_000, apart=3, side=25)[0], tile_size=3000)
    found, graph = arrays(result), result.graph()
    by_shortcut = (graph.indices.reshape(-1, 16) == found["parent"][:, None]).any(axis=1)
    assert result.summary["n_fallback"] == (~by_shortcut).sum()
    np.testing.assert_array_equal(
        found["labels"][by_shortcut], found["labels"][found["parent"][by_shortcut]]
    )
    for label, center in enumerate(result.center_indices):
        assert found["rho"][center] == found["rho"][found["labels"] == label].max()


def test_a_higher_sensitivity_only_splits_clusters():
    result = cluster(datasets.blobs(20_000, apart=3, side=25)[0])
    cuts = [result.recut(sensitivity=s).labels.compute() for s in (0.02, 0.3, 1, 2, 5)]
    assert cuts[0].max() < cuts[2].max() < cuts[4].max()
    for coarse, fine in itertools.pairwise(cuts):
        assert len(set(zip(coarse, fine, strict=True))) == fine.max() + 1


def test_small_clusters_merge_into_the_one_that_the_table_names():
    X = np.vstack([blobs(2000, 2), blobs(60, 1) / 5 + 30, blobs(60, 1, seed=1) / 5 - 20])
    result = cluster(X)
    assert sorted(result.clusters["size"])[:2] == [60, 60]
    merged = result.recut(min_cluster_size=61)
    labels = merged.labels.compute()
    assert merged.n_clusters == 2
    assert set(labels[2000:2060]) == set(labels[:2000][X[:2000, 0] > 6])
    assert set(labels[2060:]) == set(labels[:2000][X[:2000, 0] < 6])
    assert result.recut(min_cluster_size=10**6).n_clusters == 1


def test_noise_is_the_thin_background():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((3000, 2)), rng.random((3000, 2)) + 3, rng.uniform(-2, 6, (600, 2))])
    assert labels_of(X).min() == 0
    noise = labels_of(X, noise=True) < 0
    assert noise[:6000].mean() < 0.03
    assert noise[6000:].mean() > 0.9


@pytest.mark.usefixtures("shared")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_mean_ari_on_the_suite():
    scores = []
    for name in datasets.suite():
        X, references = datasets.labelled(name)
        scores.append(
            datasets.best_ari(
                labels_of(X, scale="minmax" if name.startswith("uci") else "none"), references
            )
        )
    assert len(scores) == 73
    assert np.mean(scores) >= 0.74


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("name", list(datasets.PAPER_SETS)[:8])
def test_the_count_is_right_on_the_papers_synthetic_sets(name):
    X, (truth, *_) = datasets.labelled(datasets.PAPER_SETS[name][0])
    assert cluster(X).n_clusters == truth.max()


@pytest.mark.usefixtures("shared")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "counts", "least"),
    [("birch1", range(95, 106), 0.9), ("birch2", [100], 0.99), ("worms_2", range(1, 999), 0.35)],
)
def test_large_sets_of_touching_clusters(name, counts, least):
    X, (truth, *_) = datasets.labelled(f"sipu/{name}")
    labels = labels_of(X)
    assert labels.max() + 1 in counts
    assert adjusted_rand_score(truth, labels) >= least


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "Flame": 1,
        "Spiral": 1,
        "Aggregation": 0.997,
        "R15": 0.997,
        "Iris": 0.96,
        "Wine": 0.893,
        "Seeds": 0.914,
    }.items(),
)
def test_the_papers_accuracy_is_reached_given_the_true_count(name, expected):
    path, k = datasets.PAPER_SETS[name]
    X, (truth, *_) = datasets.labelled(path)
    labels = labels_of(X, scale="minmax", n_neighbors=k, n_clusters=len(set(truth)))
    assert round(datasets.accuracy(truth, labels), 3) == expected
