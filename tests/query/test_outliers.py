"""Outlier scores: their definition, and what they must find."""

import numpy as np
import pandas
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

from scripts import datasets
from sktdpc_scale import SKTDPC, cluster, open_result
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.search import strangeness
from tests.helpers import blobs, invoke, seeds, shop

X = blobs(3000)


@pytest.mark.parametrize("seed", seeds(range(8), 4))
def test_they_are_the_two_distances_for_any_tiling(seed):
    rows = blobs(1500, columns=[2, 5, 20, 2][seed % 4], seed=seed).round(1 + seed % 3)
    rows[7] = np.nan
    options = {"missing": "skip", "mass": np.arange(1500.0) if seed % 4 == 3 else None}
    result = cluster(rows, tile_size=150, outlier_scores=True, **options)
    found = result.outlier_scores.compute()
    assert (
        found.tobytes() == cluster(rows, n_clusters=2, **options).outlier_scores.compute().tobytes()
    )
    rows, sample = np.delete(rows, 7, axis=0), result._job["outliers"].get("sample/0")["points"]
    near, far = np.sort(cdist(rows, rows))[:, 1:17], np.sort(cdist(rows, sample))[:, :16]
    np.testing.assert_allclose(np.delete(found, 7), np.sqrt(near.mean(1) * far.mean(1)))
    assert np.isnan(found[7])
    assert 200 < len(sample) < 312


@pytest.mark.parametrize(("period", "radius"), [(np.inf, 0.0), (2.0, 0.0), (np.inf, 7.0)])
def test_the_far_distance_under_each_metric_and_in_groups_of_any_size(period, radius):
    points = np.random.default_rng(0).normal(size=(1000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    sample, sizes = points[:300], [1, 33, 300, 666]
    spans = np.repeat([[0, 1], [1, 6], [6, 23], [23, 300]], sizes, axis=0)
    gaps = abs(points[:, None] - sample)
    lengths = np.linalg.norm(np.minimum(gaps, period - gaps), axis=2)
    lengths = 2 * radius * np.arcsin(lengths / 2) if radius else lengths
    far = [np.sort(own[a:b])[:16].mean() for own, (a, b) in zip(lengths, spans, strict=True)]
    metric = Metric(np.full(3, period), radius, period < np.inf)
    np.testing.assert_allclose(strangeness.scores(metric, points, 1, sample, spans) ** 2, far)


def test_a_lone_row_and_a_tight_group_far_out_stand_out():
    group = np.random.default_rng(0).normal([30, -20], 0.3, (40, 2))
    rows, is_odd = np.vstack([X, group, [[6, 6]]]), np.arange(3041) >= 3000
    model = SKTDPC().fit(rows)
    assert roc_auc_score(is_odd, model.outlier_scores_) > 0.98
    assert roc_auc_score(is_odd, -model.result_.rho.compute()) < 0.8


@pytest.mark.parametrize("column", ["pay", "age", "stars"])
def test_a_wild_value_stands_out_in_a_prepared_table(column):
    table, wild = shop(2000)[0], shop(2000)[0]
    wild.loc[5, column] = table[column].max() * (10_000 if column == "pay" else 20)
    assert cluster(wild).outlier_scores.compute().argmax() == 5
    cluster(table, outlier_scores=True).predict(wild, output="new.csv")
    assert pandas.read_csv("new.csv")["outlier_score"].argmax() == 5


@pytest.mark.filterwarnings("ignore:.*n_neighbors is lowered")
def test_under_by_each_group_has_the_scores_that_it_has_alone():
    keys = np.minimum(np.random.default_rng(0).geometric(0.5, len(X)), 9)
    frame = pandas.DataFrame(X * keys[:, None], columns=["x", "y"]).assign(key=keys)
    result = cluster(frame, by="key", tile_size=500, outlier_scores=True)
    found = result.outlier_scores.compute()
    for key in (1, 3, 8):
        alone = cluster(frame.loc[keys == key, ["x", "y"]]).outlier_scores
        np.testing.assert_allclose(found[keys == key], alone)
    result.predict(pandas.concat([frame, frame[:1].assign(key=99)]), output="new.parquet")
    np.testing.assert_allclose(
        pandas.read_parquet("new.parquet")["outlier_score"], [*found, np.nan]
    )


def test_they_reach_every_table_and_are_stored_once(writes):
    np.save("x.npy", X)
    np.save("new.npy", np.vstack([X, [[50, 0]]]))
    invoke("run", "x.npy", "--store", "s", "--outlier-scores", "-o", "a.csv")
    writes.clear()
    invoke("recut", "s", "--n-clusters", 2, "--outlier-scores", "--name", "two", "-o", "b.parquet")
    invoke("predict", "s", "new.npy", "-o", "c.parquet")
    assert not [key for key in writes if "/outliers-" in key]
    scores, new = open_result("s").outlier_scores, pandas.read_parquet("c.parquet")["outlier_score"]
    for table in (
        pandas.read_csv("a.csv"),
        pandas.read_parquet("b.parquet"),
        open_result("s").to_dataframe(),
    ):
        np.testing.assert_allclose(table["outlier_score"], scores)
    np.testing.assert_array_equal(new[:-1], scores)
    assert new.argmax() == len(X)
    assert np.isfinite(cluster(np.ones((5, 2)), n_neighbors=2).outlier_scores).all()


@pytest.mark.slow
def test_the_mean_auc_on_public_sets(shared):
    sets = map(np.load, sorted((datasets.SHARED / "outliers").glob("*.npz")))
    found = [roc_auc_score(s["y"], cluster(s["X"], scale="standard").outlier_scores) for s in sets]
    assert np.mean(found) >= 0.81
