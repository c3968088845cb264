"""New rows are judged as fitted rows are (row 79 of the hard inputs)."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from sktdpc_scale import cluster
from tests.helpers import blobs

pytestmark = pytest.mark.reads_back


def predicted(result, X, **options):
    return result.predict(X, **options).compute(scheduler="synchronous")


def discs(seed):
    """Three even discs of radius 1, a hundred times as dense as their background."""
    rng = np.random.default_rng(seed)
    centers = np.repeat([[10.0, 10], [30, 10], [20, 30]], 600, axis=0)
    turns = np.sqrt(rng.random(1800)) * np.exp(2j * np.pi * rng.random(1800))
    return np.vstack(
        [centers + np.column_stack([turns.real, turns.imag]), rng.random((3000, 2)) * 40]
    )


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (2, {"noise": True}),
        (2, {"max_gap": 1.0}),
        (2, {"noise": True, "max_gap": 1e6}),
        (2, {"noise": True, "n_clusters": 3}),
        (2, {"noise": True, "weights": np.arange(1500) % 3 + 1}),
        (2, {"noise": True, "mass": np.arange(1500) % 3 + 1.0}),
        (24, {"noise": True, "graph": "approximate", "probes": 2}),
    ],
)
def test_a_far_row_is_noise_and_a_fitted_row_keeps_its_label(columns, options):
    X = blobs(1500, 3, columns)
    result = cluster(X, **options)
    labels, centers = result.labels.compute(), result.center_indices
    far = X.mean(axis=0) + 1000 * np.vstack([np.eye(columns), -np.eye(columns)])
    assert (predicted(result, far) == -1).all()
    np.testing.assert_array_equal(predicted(result, X), labels)
    np.testing.assert_array_equal(predicted(result, X[centers] + 1e-6), labels[centers])


def test_a_cut_with_no_noise_labels_every_row():
    for result in cluster(blobs(600)), cluster(blobs(600), noise=True).recut(noise=False):
        assert predicted(result, [[1e4, 1e4]])[0] >= 0


def test_max_gap_is_the_reach_of_a_cluster_whatever_max_distance_says():
    X, new = discs(0), discs(1)
    result = cluster(X, max_gap=0.3, min_cluster_size=50)
    distances, nearest = KDTree(X).query(new)
    expected = np.where(distances > 0.3, -1, result.labels.compute()[nearest])
    np.testing.assert_array_equal(predicted(result, new), expected)
    np.testing.assert_array_equal(predicted(result, new, max_distance=100), expected)


def test_new_rows_are_held_to_the_floor_for_any_tiling():
    X, new = discs(0), discs(1)
    result = cluster(X, noise=True)
    labels = predicted(result, new)
    assert (labels[:1800] >= 0).mean() > 0.95
    assert (labels[1800:] < 0).mean() > 0.98
    # Just outside a disc, the nearest point is often one of the disc's.
    turns = 1.4 * np.exp(2j * np.pi * np.arange(200) / 200)
    ring = 10 + np.column_stack([turns.real, turns.imag])
    assert (result.labels.compute()[KDTree(X).query(ring)[1]] >= 0).mean() > 0.1
    assert (predicted(result, ring) == -1).all()
    np.testing.assert_array_equal(predicted(cluster(X, noise=True, tile_size=300), new), labels)


@pytest.mark.parametrize("size", [6, 16])
def test_a_small_far_group_takes_new_rows_among_its_own_only(size):
    rng = np.random.default_rng(0)
    result = cluster(
        np.vstack([rng.normal(size=(800, 2)), rng.normal(500, 1, (size, 2))]), noise=True
    )
    own = result.labels.compute()[-1]
    assert own >= 0
    assert predicted(result, [[500.5, 500], [1500, 500], [500, 5000]]).tolist() == [own, -1, -1]
