"""Seeded properties: the result is brute force's, however the work is divided."""

import functools

import numpy as np
import pytest

from sktdpc_scale import cluster
from sktdpc_scale.autorule import merging
from sktdpc_scale.stages import tile
from sktdpc_scale.tiling import pooling
from tests import reference
from tests.helpers import arrays, assert_exact, assert_identical, blobs, seeds
from tests.reference import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def draw(seed):
    rng = np.random.default_rng(seed)
    n, columns = int(rng.integers(2, 400)), int(rng.choice([1, 2, 2, 3, 5, 12]))
    X = [
        lambda: rng.normal(size=(n, columns)),
        lambda: rng.integers(0, 6, (n, columns)).astype(float),
        lambda: rng.normal(size=(n // 8 + 1, columns))[rng.integers(0, n // 8 + 1, n)],
        lambda: rng.standard_cauchy((n, columns)) ** 3,
        lambda: np.round(blobs(n, 4, columns, seed), 1),
    ][seed % 5]()
    smallest = 3 if n < 80 else 9
    options = {
        "n_neighbors": int(rng.choice([1, 2, 5, 16, 40])),
        "tile_size": int(rng.choice([smallest, 33, 100, 1000])),
        "n_jobs": int(rng.integers(1, 4)),
    }
    return rng, X, options


@pytest.mark.parametrize("seed", seeds(range(60), quick=25))
def test_every_rule_equals_brute_force(seed):
    rng, X, options = draw(seed)
    expected = brute_force(X, options["n_neighbors"])
    count = int(rng.integers(1, min(8, len(np.unique(X, axis=0))) + 1))
    index = ["auto", "pykdtree", "products", "leaves"][seed % 4]
    result = cluster(X, center_rule="gamma", n_clusters=count, index=index, **options)
    assert_exact(result, expected, expected.top(count))
    assert_exact(result.recut(center_rule="paper"), expected, expected.paper())
    rho_min, delta_min = rng.choice(expected.rho), rng.choice(expected.delta)
    picked = result.recut(rho_min=rho_min, delta_min=delta_min)
    assert_exact(picked, expected, expected.above(rho_min, delta_min))


@pytest.mark.parametrize("seed", seeds(range(100, 120), quick=10))
def test_automatic_labels_do_not_depend_on_tiles_or_workers(seed):
    _, X, options = draw(seed)
    cut = {
        "noise": seed % 2,
        "sensitivity": [1, 3][seed % 3 == 0],
        "min_cluster_size": seed % 4 * 5 + 1,
    }
    tiled = cluster(X, **options, **cut)
    whole = cluster(X, n_neighbors=options["n_neighbors"], **cut)
    assert_identical(tiled, whole)
    assert tiled.clusters.equals(whole.clusters)


@pytest.mark.parametrize(("columns", "rounded"), [(2, False), (2, True), (8, False)])
def test_tables_that_stay_in_the_store_give_the_same_result(monkeypatch, columns, rounded):
    X = blobs(6000, 5, columns)
    X = np.round(X, 1) if rounded else X
    whole = cluster(X, n_neighbors=5)
    monkeypatch.setattr(merging, "table_rows", lambda job: 75)
    monkeypatch.setattr(pooling, "FAN_IN", 3)
    monkeypatch.setattr(tile, "_MOST_CHILDREN", 3)
    tiled = cluster(X, n_neighbors=5, tile_size=500)
    assert_identical(tiled, whole)
    assert tiled.clusters.equals(whole.clusters)
    assert_identical(tiled.recut(sensitivity=4), whole.recut(sensitivity=4))
    for cut in (
        {"center_rule": "gamma", "n_clusters": 5},
        {"noise": True},
        {"center_rule": "tree", "n_clusters": 9},
    ):
        assert_identical(tiled.recut(**cut), whole.recut(**cut))


@pytest.mark.parametrize("seed", range(200, 215))
def test_periodic_columns_equal_brute_force(seed):
    rng, X, options = draw(seed)
    period = rng.choice([0, 4, 8], X.shape[1]).astype(float)
    period[0] = 8
    # Eighths wrap without rounding, so values outside the box can be compared bit for bit.
    X = np.round(X.clip(-99, 99) * 8) / 8 if seed % 2 else np.where(period, X % 3.9 - 2, X)
    expected = brute_force(
        X, options["n_neighbors"], functools.partial(reference.euclidean, period=period)
    )
    assert_exact(
        cluster(X, period=period, center_rule="paper", **options), expected, expected.paper()
    )


@pytest.mark.parametrize("seed", range(300, 312))
def test_cosine_equals_brute_force(seed):
    _, X, options = draw(seed)
    X = np.column_stack([X, np.ones(len(X))])
    expected = brute_force(reference.unit_vectors(X), options["n_neighbors"])
    assert_exact(
        cluster(X, metric="cosine", center_rule="paper", **options), expected, expected.paper()
    )


@pytest.mark.parametrize("seed", range(9))
def test_haversine_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    lat, lon = [((-90, 90), (-180, 180)), ((88, 90), (0, 360)), ((-1, 1), (179, 181))][seed % 3]
    X = np.column_stack([rng.uniform(*lat, 250), rng.uniform(*lon, 250)])[rng.integers(0, 250, 300)]
    expected = brute_force(X, 6, reference.haversine)
    index = ["leaves", "pykdtree", "products"][seed // 3]
    result = cluster(
        X,
        metric="haversine",
        n_neighbors=6,
        center_rule="gamma",
        n_clusters=4,
        tile_size=40,
        index=index,
    )
    assert_exact(result, expected, expected.top(4), rtol=1e-10)


@pytest.mark.parametrize("seed", range(400, 410))
def test_a_weight_acts_as_copies(seed):
    rng, X, options = draw(seed)
    weights = rng.integers(0, 7, len(X))
    weights[0] = 2
    weighted = cluster(X, weights=weights, **options)
    repeated = cluster(X.repeat(weights, axis=0), **options)
    used, origin = weights > 0, np.arange(len(X)).repeat(weights)
    firsts, mine, theirs = (np.cumsum(weights) - weights)[used], arrays(weighted), arrays(repeated)
    theirs["parent"] = np.where(theirs["parent"] < 0, -1, origin[theirs["parent"]])
    for name, values in mine.items():
        np.testing.assert_array_equal(values[used], theirs[name][firsts])
    assert (mine["labels"][~used] == -1).all()
    assert weighted.clusters["size"].tolist() == repeated.clusters["size"].tolist()


@pytest.mark.parametrize("scale", ["minmax", "standard"])
def test_scaling_equals_brute_force_on_scaled_values(scale):
    X = blobs(500, columns=3) * [1, 1e3, 1e-3] + 7
    shift, divisor = (X.min(0), np.ptp(X, axis=0)) if scale == "minmax" else (X.mean(0), X.std(0))
    expected = brute_force((X - shift) / divisor, 16)
    assert_exact(
        cluster(X, scale=scale, center_rule="gamma", n_clusters=3, tile_size=60),
        expected,
        expected.top(3),
        rtol=1e-12,
    )


def test_pca_equals_brute_force_on_the_principal_components():
    X = blobs(500, columns=9) * np.arange(1, 10)
    centered = X - X.mean(0)
    expected = brute_force(centered @ np.linalg.svd(centered, full_matrices=False)[2][:3].T, 16)
    assert_exact(
        cluster(X, pca=3, center_rule="gamma", n_clusters=3, tile_size=60),
        expected,
        expected.top(3),
        rtol=1e-9,
    )


def test_fitted_transforms_do_not_depend_on_blocks_and_keep_copies_equal():
    X = np.tile(blobs(1500, columns=200), (2, 1))
    options = {"scale": "standard", "metric": "cosine", "pca": 3}
    tiled = cluster(X, tile_size=200, **options)
    assert_identical(tiled, cluster(X, **options))
    assert tiled.summary["n_points"] == 1500


@pytest.mark.parametrize("tile_size", [None, 300])
@pytest.mark.slow
def test_wide_float32_blobs_far_from_the_origin_are_exact(tile_size):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(1200, 128)) + rng.choice([-1000, 1000], (1200, 1))).astype(np.float32)
    expected = brute_force(X, 16)
    assert_exact(
        cluster(X, center_rule="gamma", n_clusters=2, tile_size=tile_size),
        expected,
        expected.top(2),
    )


@pytest.mark.parametrize("magnitude", [1e-100, 1, 1e100])
def test_indexes_agree_where_float32_products_do_the_sifting(magnitude):
    X = np.random.default_rng(1).integers(0, 3, (5000, 24)) * magnitude
    by_leaves = cluster(X, index="leaves")
    for index in ("products", "pykdtree"):
        result = cluster(X, index=index, tile_size=3000)
        assert_identical(result, by_leaves)
        assert (result.graph() != by_leaves.graph()).nnz == 0
