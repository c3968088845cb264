import functools
import hashlib
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from sktdpc_scale import cluster
from sktdpc_scale.autorule.network import WEIGHTS
from sktdpc_scale.engine.stage_table import STAGES
from tests.autorule.reference import Rule
from tests.helpers import ROOT, arrays, blobs, labels_of, same_partition, seeds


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
    result = cluster(datasets.blobs(30_000, apart=3, side=25)[0], tile_size=3000)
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


@pytest.mark.parametrize("seed", seeds(range(12), quick=6))
def test_the_rule_equals_its_reference_for_every_tiling(seed):
    rng = np.random.default_rng(seed)
    columns, k = int(rng.choice([1, 2, 2, 3, 8])), int(rng.choice([6, 10, 16, 40]))
    X = rng.uniform(0, 12, (4, columns))[rng.integers(0, 4, 350)] + rng.normal(size=(350, columns))
    if seed % 3 == 1:
        X = X.round(1).repeat(rng.integers(1, 4, 350), axis=0)
    if seed % 3 == 2:
        X = np.vstack([X, rng.normal(size=(5, columns)) / 10 + 99, np.full((9, columns), -99.0)])
    expected = Rule(X, k)
    result = cluster(X, n_neighbors=k, tile_size=int(rng.choice([40, 130, 1000])))
    for sensitivity in (0.2, 1, 3, 30):
        cut = result.recut(sensitivity=sensitivity)
        assert same_partition(cut.labels.compute(), expected.labels(sensitivity))
        prominences = sorted(p for *_, p in expected.merges if p >= 1 / sensitivity)
        found = np.sort(cut.clusters["prominence"])
        np.testing.assert_allclose(found[np.isfinite(found)], prominences, rtol=1e-6)


def test_new_weights_come_with_new_versions():
    weights = np.load(str(WEIGHTS))
    digest = hashlib.sha256(b"".join(weights[name].tobytes() for name in sorted(weights)))
    versions = STAGES["basins"].version, STAGES["background"].version
    assert (digest.hexdigest()[:12], *versions) == ("b33a0e1dd0de", 5, 4)


@pytest.mark.parametrize("n", [300, 1000, 3000, 10_000])
@pytest.mark.parametrize("name", ["moons", "circles"])
@pytest.mark.slow
def test_moons_and_circles_are_right_in_19_draws_of_20(name, n):
    make = make_moons if name == "moons" else functools.partial(make_circles, factor=0.5)
    draws = (make(n, noise=0.05, random_state=seed) for seed in range(20))
    assert sum(adjusted_rand_score(truth, labels_of(X)) >= 0.95 for X, truth in draws) >= 19


def missed(name, reason):
    """docs/automatic-centers.md lists these."""
    return pytest.param(name, marks=pytest.mark.xfail(reason=reason))


@pytest.mark.parametrize(
    "name",
    [missed("varied", "dense blobs take rows of the wide one"), "sheared", "blobs", "no structure"],
)
@pytest.mark.slow
def test_the_blobs_of_the_gallery_are_right_in_19_draws_of_20(name):
    draws = (datasets.gallery(1500, seed)[name] for seed in range(20))
    assert (
        sum(adjusted_rand_score(truth, labels_of(X)) >= 0.95 * best for X, truth, best in draws)
        >= 19
    )


def test_two_half_circles_in_uniform_noise_stay_two():
    rng, radii = np.random.default_rng(0), np.repeat([10, 14], 6000)[:, None]
    angles = rng.uniform(0, np.pi, 12_000)
    X = np.column_stack([np.cos(angles), np.sin(angles)]) * radii + rng.normal(0, 0.4, (12_000, 2))
    labels = labels_of(np.vstack([X, rng.uniform([-16, -2], [16, 16], (1500, 2))]))
    assert labels.max() == 1
    assert adjusted_rand_score(radii.ravel(), labels[:12_000]) > 0.99


def test_an_even_disc_between_two_bells_is_a_third_cluster():
    rng = np.random.default_rng(0)
    disc = 2.3 * np.sqrt(rng.random(290)) * np.exp(2j * np.pi * rng.random(290))
    bells = [rng.normal([x, 2.5], 0.5, (100, 2)) for x in (-2.5, 2.5)]
    assert cluster(np.vstack([np.column_stack([disc.real, disc.imag]), *bells])).n_clusters == 3


@pytest.mark.usefixtures("shared")
@pytest.mark.slow
def test_the_mean_ari_on_the_scenes():
    scenes = np.load(datasets.SHARED / "scenes.npz")
    scores = [datasets.best_ari(labels_of(scenes[f"X{i}"]), [scenes[f"y{i}"]]) for i in range(100)]
    assert np.mean(scores) >= 0.785


@pytest.mark.usefixtures("shared")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_the_mean_ari_on_the_fields():
    sets = [(X, y) for X, y in datasets.fields().values() if y.max() > 1]
    assert np.mean([datasets.best_ari(labels_of(X), [y]) for X, y in sets]) >= 0.64


@pytest.mark.parametrize("times", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_networks_can_be_fitted_again_to_the_same_bits(times):
    pytest.importorskip("sklearn", "1.7", "the fit weighs its examples")
    command = [sys.executable, "-m", "scripts.fit", "--scenes", "16", "--epochs", "4", "--out"]
    paths = [Path(f"{number}.npz").absolute() for number in range(times)]
    for path in paths:
        subprocess.run([*command, path], cwd=ROOT, check=True, capture_output=True)
    assert len({path.read_bytes() for path in paths}) == 1
    shapes = [{n: a.shape for n, a in np.load(str(each)).items()} for each in (path, WEIGHTS)]
    assert shapes[0] == shapes[1]
    assert all(np.isfinite(array).all() for array in np.load(path).values())


@pytest.mark.usefixtures("shared")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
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
    assert np.mean(scores) >= 0.79


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize(
    "name",
    [
        "Flame",
        "A1",
        "Spiral",
        missed("Aggregation", "two are joined across their neck"),
        "R15",
        "S1",
        "S3",
        "A3",
    ],
)
def test_the_count_on_the_papers_synthetic_sets(name):
    X, (truth, *_) = datasets.labelled(datasets.PAPER_SETS[name][0])
    assert cluster(X).n_clusters == truth.max()


@pytest.mark.usefixtures("shared")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "counts", "least"),
    [("birch1", range(95, 106), 0.9), ("birch2", [100], 0.99), ("worms_2", range(1, 999), 0.388)],
)
@pytest.mark.slow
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
    labels = labels_of(
        X, scale="minmax", n_neighbors=k, center_rule="gamma", n_clusters=len(set(truth))
    )
    assert round(datasets.accuracy(truth, labels), 3) == expected


@pytest.mark.slow
def test_lumpy_data_is_cut_by_the_depth_of_its_valleys():
    X = datasets.places()[["latitude", "longitude"]].to_numpy()[::100]
    rule, result = Rule(X, 12), cluster(X, n_neighbors=12, tile_size=400)
    assert rule.lumpiness() > 0.2
    for sensitivity in (0.5, 1, 2):
        labels = result.recut(sensitivity=sensitivity).labels.compute()
        assert same_partition(labels, rule.labels(sensitivity))


def test_a_crowd_of_small_gaussians_is_not_taken_for_lumps():
    rng = np.random.default_rng(0)
    X = 6.0 * rng.integers(0, 15, (22_500, 2)) + rng.normal(size=(22_500, 2))
    assert abs(cluster(X).n_clusters - 225) <= 2


@pytest.mark.filterwarnings("ignore:.*n_neighbors")
def test_a_few_rows_join_a_pile_of_fewer_points():
    """Neither would join the other if only the count of points decided which one moves."""
    X = np.repeat([[0, 0], [0, 2], [24, -65], [80, -220], [83, -235]], [1, 1, 1, 1, 4], axis=0)
    assert cluster(X).n_clusters == 1
