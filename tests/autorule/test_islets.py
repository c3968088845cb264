"""Five rows or more that lie far from all else are a cluster, however few their distinct points."""

import numpy as np
import pytest

from sktdpc_scale import cluster
from tests.helpers import assert_identical, blobs, labels_of, same_partition

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("places", "counts"),
    [
        ([[1, 1], [2, 2]], [500, 500]),
        ([[1, 1], [2, 2]], [5, 5000]),
        ([[0, 0], [5, 5], [10, 10]], [300, 300, 300]),
        ([[0, 0], [0, 9], [9, 0], [9, 9]], [100, 200, 300, 400]),
    ],
)
@pytest.mark.parametrize("noise", [False, True])
def test_piles_of_equal_rows_are_clusters(places, counts, noise):
    labels = labels_of(np.repeat(places, counts, axis=0), noise=noise)
    assert labels.min() == 0
    assert same_partition(labels, np.repeat(range(len(counts)), counts))


@pytest.mark.parametrize("size", [5, 8, 16, 17])
def test_small_towns_on_three_continents(rng, size):
    towns = np.repeat(
        [[48.9, 2.4], [52.5, 13.4], [40.7, -74], [41.9, -87.6], [35.7, 139.7]], size, axis=0
    )
    X = towns + rng.normal(0, 0.02, towns.shape)
    result = cluster(X, metric="haversine", noise=True)
    assert same_partition(result.labels.compute(), towns[:, 0])
    assert_identical(cluster(X, metric="haversine", noise=True, tile_size=7), result)


@pytest.mark.parametrize("sites", [3, 10])
def test_heavy_sites_in_four_groups(rng, sites):
    groups = np.repeat([[0, 0], [0, 100], [100, 0], [100, 100]], sites, axis=0)
    labels = labels_of(groups + rng.normal(size=groups.shape), weights=np.full(len(groups), 200))
    assert same_partition(labels, groups @ [1, 2])


@pytest.mark.parametrize("size", [8, 40])
def test_fixes_at_zero_zero_join_no_town(rng, size):
    towns = np.repeat([[50, 8], [50.5, 8.6], [49.6, 8.8]], size, axis=0)
    X = np.vstack([towns + rng.normal(0, 0.01, towns.shape), np.zeros((60, 2))])
    assert same_partition(labels_of(X, metric="haversine"), [*towns[:, 0], *[0] * 60])


@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize("step", [0.25, 0.5, 1, 2])
def test_blobs_rounded_to_a_lattice_stay_whole(step, columns):
    for centers in (1, 3) if columns > 1 or step < 1 else (1,):  # Else k spans all three.
        assert cluster(np.round(blobs(20_000, centers, columns) / step)).n_clusters == centers


@pytest.mark.parametrize("columns", [2, 50])
@pytest.mark.parametrize("distinct", [1, 2, 5])
def test_five_far_rows_are_a_cluster_and_four_are_not(rng, distinct, columns):
    far = (rng.normal(0, 0.1, (distinct, columns)) - 40)[np.arange(5) % distinct]
    X = np.vstack([blobs(2000, 2, columns), far])
    for options in ({}, {"noise": True}, {"tile_size": 300}):
        labels = labels_of(X, **options)
        assert labels.max() == 2
        assert np.flatnonzero(labels == labels[-1]).tolist() == list(range(2000, 2005))
    assert set(labels_of(X[:-1])) == {0, 1}
    assert (labels_of(X[:-1], noise=True)[2000:] == -1).all()


def test_a_far_row_beside_equal_rows_is_noise():
    X = np.vstack([np.ones((30, 2)), [[9, 9]]])
    assert labels_of(X).tolist() == [0] * 31
    assert labels_of(X, noise=True).tolist() == [0] * 30 + [-1]


@pytest.mark.parametrize("k", [1, 2, 3])
def test_no_cluster_has_under_five_rows_when_the_graph_falls_apart(k):
    result = cluster(blobs(1500), n_neighbors=k, tile_size=400)
    for cut in (
        result,
        result.recut(sensitivity=50),
        result.recut(center_rule="tree", n_clusters=4),
    ):
        assert cut.clusters["size"].min() >= 5
