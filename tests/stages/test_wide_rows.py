"""Rows of many columns: one copy in the store, a readable table, and the rule that uses links."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score

from scripts import datasets
from sktdpc_scale import cluster, open_result
from tests.autorule.reference import Rule
from tests.helpers import (
    assert_exact,
    assert_identical,
    files,
    invoke,
    labels_of,
    same_partition,
    seeds,
    stages_of,
    vectors,
)
from tests.reference import brute_force, unit_vectors

pytestmark = pytest.mark.reads_back
X = vectors(1500)


@pytest.mark.parametrize("graph", ["exact", "approximate"])
@pytest.mark.parametrize("dtype", ["uint8", "float16", "float32", "float64"])
def test_the_store_has_one_copy_in_the_precision_of_the_input(dtype, graph):
    data = (np.random.default_rng(0).random((2048, 384)) * 255).astype(dtype)
    result = cluster(data, "s", metric="cosine", graph=graph)
    centroids = 60 * 384 * 8 * (graph != "exact")
    assert sum(map(len, files("s").values())) < data.nbytes + 400 * len(data) + centroids
    np.testing.assert_array_equal(result.clusters.iloc[:, 2:-5], data[result.center_indices])


def test_blocks_of_other_precision_and_rows_of_one_direction_stay_exact():
    data = np.vstack([np.round(X[:300] * 9), X[300:600], X[600:700] / np.float64(3)])
    data = np.vstack([data, 4 * data[::-1]])
    result = cluster(data, metric="cosine", tile_size=64, n_clusters=40)
    assert_exact(result, brute_force(unit_vectors(data), 16))
    np.testing.assert_array_equal(result.clusters.iloc[:, 2:-5], data[result.center_indices])


def test_other_tiles_read_the_values_again_and_a_rerun_does_not(writes):
    cluster(X, "s").recut(name="first")
    writes.clear()
    cluster(X, "s")
    assert writes == []
    assert_identical(cluster(X, "s", pca=3), cluster(X, pca=3))
    for path in Path("s", open_result("s", "first")._job["tile"].path).glob("values/c/*/0"):
        path.unlink()
    writes.clear()
    cluster(X, "s", pca=3)
    assert stages_of(writes) == {"ingest", "tile"}
    invoke("info", "s", "--verify")
    assert_identical(open_result("s", "first"), cluster(X))
    assert not list(Path("s").rglob("passing"))


def test_the_printed_table_shows_what_matters_and_holds_everything():
    result = cluster(vectors(400, columns=384))
    table = result.clusters
    assert list(table)[2:4] == ["x0", "x1"]
    for text in (str(table), repr(table.nlargest(3, "size")), table._repr_html_()):
        assert all(name in text for name in ("size", "prominence", "x0 to x383, are not shown"))
        assert "x1" not in text
    assert "size" in result._repr_html_()
    assert "x7" in str(table[["label", "x7"]])
    table.to_pickle("table.pickle")
    assert b"sktdpc" not in Path("table.pickle").read_bytes()


@pytest.mark.parametrize("seed", seeds(range(3), quick=1))
def test_the_rule_equals_its_reference(seed):
    data = vectors(700, 12, 18, seed).astype(float)
    rule, result = Rule(data, 10), cluster(data, n_neighbors=10, tile_size=150)
    assert (rule.voted() != rule.basin).any()
    for sensitivity in (0.3, 1, 4):
        found = result.recut(sensitivity=sensitivity).labels.compute()
        assert same_partition(found, rule.labels(sensitivity))


@pytest.mark.parametrize(("centers", "columns"), [(1, 32), (3, 20), (10, 64)])
def test_links_cut_no_plain_gaussian(centers, columns):
    rng = np.random.default_rng(0)
    classes = rng.integers(0, centers, 3000)
    data = 3 * rng.normal(size=(centers, columns))[classes] + rng.normal(size=(3000, columns))
    assert same_partition(labels_of(data), classes)


@pytest.mark.slow
def test_real_embeddings(shared):
    scores = []
    for path in (datasets.SHARED / "embeddings").glob("*.npz"):
        data = np.load(path)
        labels = labels_of(data["X"], metric="cosine", graph="approximate")
        scores.append(adjusted_mutual_info_score(data["y"], labels))
    assert len(scores) == 3
    assert np.mean(scores) >= 0.70
