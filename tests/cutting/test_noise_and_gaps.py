"""Noise, strength, `max_gap`, `min_cluster_size` and the tree cut at a count."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from scripts import datasets
from sktdpc_scale import SKTDPC, InputError, cluster
from tests.helpers import arrays, assert_identical, blobs, labels_of, same_partition, seeds
from tests.reference import euclidean

pytestmark = pytest.mark.reads_back
RULES = [
    {},
    {"center_rule": "gamma", "n_clusters": 6},
    {"center_rule": "tree", "n_clusters": 4},
    {"center_rule": "paper"},
    {"delta_min": 1.0},
]


@pytest.mark.slow
def test_the_town():
    X, truth = datasets.town()
    result = cluster(X)
    clean = result.recut(noise=True)
    assert adjusted_rand_score(truth, clean.labels.compute()) >= 0.85
    for cut in (result, clean):
        assert roc_auc_score(truth > 0, cut.strength.compute()) >= 0.95
    assert (
        adjusted_rand_score(truth, result.recut(max_gap=40, min_cluster_size=100).labels.compute())
        >= 0.9
    )


@pytest.mark.parametrize(
    ("n", "centers", "columns"),
    [(500, 1, 2), (3000, 3, 2), (100_000, 5, 2), (5000, 4, 3), (3000, 3, 10)],
)
def test_the_tails_of_clean_gaussians_are_not_noise(n, centers, columns):
    assert (labels_of(blobs(n, centers, columns), noise=True) < 0).mean() <= 0.03


@pytest.mark.parametrize("rule", RULES[:3])
def test_noise_is_the_thin_background_under_any_rule(rule):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((3000, 2)), rng.random((3000, 2)) + 3, rng.uniform(-2, 6, (600, 2))])
    assert labels_of(X, **rule).min() == 0
    noise = labels_of(X, noise=True, **rule) < 0
    assert noise[:6000].mean() < 0.03
    assert noise[6000:].mean() > 0.9


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize(
    ("name", "least"), {"t4_8k": 0.93, "t5_8k": 0.92, "t7_10k": 0.93, "t8_8k": 0.92}.items()
)
@pytest.mark.slow
def test_the_chameleon_sets_with_noise_as_a_class(name, least):
    X, (truth, *_) = datasets.labelled(f"other/chameleon_{name}")
    assert adjusted_rand_score(truth, labels_of(X, noise=True)) >= least


@pytest.mark.parametrize("rule", RULES)
def test_strength_is_rho_over_that_of_the_core_and_zero_without_a_label(rule):
    X = np.vstack([blobs(1500).round(1), [[np.nan, 0]]])
    result = cluster(X, missing="skip", max_distance=0.8, tile_size=200, **rule)
    found, strength = arrays(result), result.strength.compute()
    labelled = found["labels"] >= 0
    assert 1 < (~labelled).sum() == (strength == 0).sum()
    for label in range(result.n_clusters):
        rho, is_member = found["rho"], found["labels"] == label
        core = np.sort(rho[is_member & (found["delta"] > 0)])[-32:]
        expected = (rho / np.quantile(core, 0.5, method="lower")).clip(max=1)
        np.testing.assert_array_equal(strength[is_member], expected[is_member])
    assert strength.max() == strength[result.center_indices].min() == 1


def test_the_estimator_has_probabilities_and_the_new_settings():
    options = {"noise": True, "max_gap": 0.5, "min_cluster_size": 9}
    model = SKTDPC(**options).fit(blobs(600))
    np.testing.assert_array_equal(model.probabilities_, cluster(blobs(600), **options).strength)
    np.testing.assert_array_equal(model.probabilities_ == 0, model.labels_ < 0)


def pieces(X, result, max_gap, least):
    """By the definition, from the labels without `max_gap`."""
    found, graph = arrays(result), result.graph().tocoo()
    labels, rows = found["labels"], np.flatnonzero(found["parent"] >= 0)
    a, b = np.r_[graph.row, rows], np.r_[graph.col, found["parent"][rows]]
    near = np.array([euclidean(X[[i]], X[j])[0] <= max_gap for i, j in zip(a, b, strict=True)])
    linked = near & (labels[a] == labels[b])
    links = scipy.sparse.coo_matrix((np.ones(linked.sum()), (a[linked], b[linked])), graph.shape)
    piece = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.where((labels < 0) | (np.bincount(piece)[piece] < least), -1, piece)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", seeds(range(15), quick=7))
def test_max_gap_gives_the_connected_pieces_for_every_tiling(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([blobs(400, seed=seed) / [2, 1], rng.uniform(-4, 28, (100, 2))]).round(
        [1, 9][seed % 2]
    )
    first = (
        RULES[seed % 5]
        | [{}, {"noise": True}, {"max_distance": 1.5}][seed % 3]
        | {"n_neighbors": int(rng.choice([3, 8, 16]))}
    )
    max_gap, least = rng.choice([0, 0.2, 0.5, 3]), int(rng.choice([1, 4, 30]))
    options = first | {"max_gap": max_gap, "min_cluster_size": least}
    result = cluster(X, tile_size=60, **options)
    expected = pieces(X, cluster(X, **first), max_gap, least)
    found = arrays(result)
    np.testing.assert_array_equal(found["labels"] < 0, expected < 0)
    assert same_partition(found["labels"], expected)
    for label, center in enumerate(result.center_indices):
        assert found["rho"][center] == found["rho"][found["labels"] == label].max()
    whole = cluster(X, **options)
    assert_identical(result, whole)
    assert result.clusters.equals(whole.clusters)


def test_a_small_cluster_joins_its_centers_parent_and_the_changed_count_is_said():
    X = blobs(2000, 4)
    result = cluster(X, center_rule="gamma", n_clusters=30)
    found, table = arrays(result), result.clusters
    expected, sizes = found["labels"].copy(), dict(enumerate(table["size"]))
    for label in table.sort_values("rho")["label"][:-1]:
        if sizes[label] < 40:
            into = expected[found["parent"][table["center_row"][label]]]
            expected[expected == label], sizes[into] = into, sizes[into] + sizes[label]
    assert sizes[table["rho"].idxmax()] >= 40
    with pytest.warns(
        UserWarning, match=r"n_clusters is 30, but min_cluster_size changed the count to \d+"
    ):
        merged = result.recut(center_rule="gamma", n_clusters=30, min_cluster_size=40)
    assert same_partition(merged.labels.compute(), expected)
    assert result.recut(delta_min=0.1, min_cluster_size=600).clusters["size"].min() >= 600


@pytest.mark.parametrize("X", [blobs(3000, 5), datasets.blobs(8000, apart=3, side=25)[0]])
def test_the_tree_is_cut_at_any_count_and_the_cuts_are_nested(X):
    result = cluster(X, tile_size=1000)
    counts = sorted({1, 2, 3, 7, result.n_clusters, 50, 400, 2000, len(X)})
    cuts = {count: result.recut(n_clusters=count) for count in counts}
    assert [cut.n_clusters for cut in cuts.values()] == counts
    assert_identical(cuts[result.n_clusters], result)
    assert_identical(cuts[7], cluster(X, center_rule="tree", n_clusters=7))
    for coarse, fine in itertools.pairwise(cut.labels.compute() for cut in cuts.values()):
        assert len(set(zip(coarse, fine, strict=True))) == fine.max() + 1
    assert_identical(cuts[2000], cluster(X, n_clusters=2000))
    with pytest.raises(InputError, match=r"n_clusters is 9000, but there are only \d+ distinct"):
        result.recut(n_clusters=9000)
    with pytest.raises(InputError, match="tree needs n_clusters"):
        result.recut(center_rule="tree")


@pytest.mark.parametrize("columns", [2, 12])
def test_beyond_the_leaves_of_the_tree_the_highest_gammas_split_them(columns):
    result = cluster(blobs(900, 5, columns), tile_size=300)
    leaves, (rho, delta, parent) = (
        result.recut(sensitivity=1e30),
        (each.compute() for each in (result.rho, result.delta, result.parent)),
    )
    order, expected = np.argsort(-rho * delta), leaves.labels.compute()
    leaf, further = expected.copy(), order[~np.isin(order, leaves.center_indices)][:40]
    expected[further] = leaves.n_clusters + np.arange(40)
    for row in np.argsort(-rho):
        if row not in further and parent[row] >= 0 and leaf[parent[row]] == leaf[row]:
            expected[row] = expected[parent[row]]
    count = leaves.n_clusters + 40
    assert same_partition(result.recut(n_clusters=count).labels.compute(), expected)
    thinned = result.recut(n_clusters=count, max_distance=np.median(1 / rho) / 8).labels.compute()
    assert same_partition(thinned[thinned >= 0], expected[thinned >= 0])


@pytest.mark.filterwarnings("error")
def test_one_cluster_that_is_split_at_gaps_is_no_surprise():
    X = np.array([[0.0], [0.1], [5.0], [5.1], [9.0], [9.1]])
    assert cluster(X, n_neighbors=2, n_clusters=1, max_gap=1).n_clusters == 3
