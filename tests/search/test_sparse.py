"""A sparse matrix has the neighbours of its dense copy under cosine."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from sktdpc_scale import SKTDPC, InputError, cluster, open_result
from sktdpc_scale.search import sparse_rows
from tests.helpers import assert_identical, invoke, seeds


def matrix(seed=0, n=400):
    """With copies, a pile, empty rows, rows that share no column, and negative values."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(-9 * (seed % 2), 99, (n, 60)) * (
        rng.random((n, 60)) < [0.02, 0.2][seed // 2 % 2]
    )
    rows[10:40], rows[50], rows[51] = rows[9], 3 * rows[7], 0
    return scipy.sparse.csr_array(rows)


@pytest.mark.parametrize("seed", seeds(range(8), 4))
def test_the_distances_and_densities_are_those_of_the_dense_copy(seed, monkeypatch):
    monkeypatch.setattr(sparse_rows, "PRODUCT_VALUES", 3000)
    given, weights = (
        matrix(seed),
        np.random.default_rng(seed).integers(0, 3, 400) if seed == 3 else None,
    )
    options = {"missing": "skip", "weights": weights}
    result = cluster(given, tile_size=90, **options)
    dense = given.toarray() / abs(given.toarray()).max(axis=1, keepdims=True).clip(1)
    expected = cluster(dense, metric="cosine", **options)
    ours, theirs = (np.sort(each.graph().toarray()) for each in (result, expected))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    np.testing.assert_array_equal(result.labels == -1, np.isnan(expected.rho))
    if seed in (2, 3):  # Elsewhere rows tie at a right angle, and may have other copies.
        np.testing.assert_allclose(result.rho, expected.rho, rtol=1e-6)
    assert_identical(result, cluster(given.tocoo(), n_jobs=1, **options))


def test_a_file_and_the_estimator_give_the_same(monkeypatch):
    scipy.sparse.save_npz("counts.npz", scipy.sparse.csc_matrix(given := matrix(2)))
    with pytest.raises(InputError, match="row 51 is empty"):
        cluster("counts.npz")
    invoke("run", "counts.npz", "--store", "s", "--missing", "skip")
    for labels in (model := SKTDPC().fit(given)).labels_, model.predict(given):
        np.testing.assert_array_equal(labels, open_result("s").labels)
    assert open_result("s").summary["settings"]["metric"] == "cosine"
    monkeypatch.setattr(sparse_rows, "neighbors", None)  # These need no search.
    cluster(given, "s", missing="skip").recut(sensitivity=2)
    cluster(given * 2 + given**2, dry_run=True, missing="skip")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "euclidean"}, "under the cosine metric"),
        ({"graph": "approximate"}, "searched exactly"),
        ({"pca": 2}, "pca needs the vectors"),
        ({"center_rule": "paper"}, "no delta"),
        ({"outlier_scores": True}, "Outlier scores need the vectors"),
        ({"memory_limit": "400MB"}, r"held in memory, and the sparse matrix needs \d+ MB"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_reason(options, message):
    with pytest.raises(InputError, match=message):
        cluster(matrix(), missing="skip", **options)


def test_abstracts_are_told_apart_by_their_words(shared):
    path = datasets.SHARED / "counts" / "classic3.npz"
    result = cluster(TfidfTransformer().fit_transform(scipy.sparse.load_npz(path)))
    assert adjusted_rand_score(np.load(path)["label"], result.labels.compute()) >= 0.9
    with pytest.raises(InputError, match="sparse matrix have none"):
        result.predict(np.eye(3))


def test_rows_of_one_direction_are_one_cluster():
    for rows in np.ones((5, 3)), np.arange(1, 41.0)[:, None]:
        assert cluster(scipy.sparse.csr_array(rows)).labels.compute().tolist() == [0] * len(rows)


def test_the_estimator_keeps_to_its_metric_and_its_noise():
    given = scipy.sparse.hstack([matrix(2), scipy.sparse.csr_array((400, 1))]).tocsr()
    with pytest.raises(InputError, match="under the cosine metric"):
        SKTDPC(metric="euclidean").fit(given)
    far = np.append(given[[9]].toarray()[0, :-1], 1e5)[None]
    assert SKTDPC().fit(given).predict(far) >= 0
    model = SKTDPC(noise=True).fit(given)
    assert model.predict(far) == -1
    np.testing.assert_array_equal(model.predict(given), model.labels_)
