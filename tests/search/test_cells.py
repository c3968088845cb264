"""The exact search by cells, and how many probes an approximate one takes."""

from unittest.mock import Mock

import numpy as np
import pytest

from scripts import datasets
from sktdpc_scale import cluster
from sktdpc_scale.engine import search_choice
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.geometry.transform import Transform, apply
from sktdpc_scale.search.by_cells import (
    bounds,
    cells,
    in_float32,
    in_int16,
    prefilter,
    probing,
    recall,
)
from sktdpc_scale.search.by_cells.in_float32 import UNDERFLOW
from tests.helpers import assert_exact, assert_identical, seeds, stages_of
from tests.reference import brute_force
from tests.search.test_approximate import HARD

X = datasets.populations(3000)


@pytest.fixture(autouse=True)
def many_cells(monkeypatch):
    """On two levels, and with few pivots, as a large input has."""
    monkeypatch.setattr(cells, "_SMALLEST", 1)
    monkeypatch.setattr(cells, "_ONE_GROUP", 4)
    monkeypatch.setattr(cells, "_FEWEST_GROUPS", 1)
    monkeypatch.setattr(bounds, "MOST_MARGINS", 2000)
    monkeypatch.setattr(probing, "_OPEN_BITS", 5000)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("kind", HARD)
def test_it_equals_brute_force(kind):
    data = HARD[kind](X[:700])
    assert_exact(cluster(data, n_neighbors=7, tile_size=250, index="cells"), brute_force(data, 7))


@pytest.mark.parametrize("seed", seeds(range(40), quick=1))
def test_every_cut_and_new_row_gets_what_another_index_gives(seed):
    rng = np.random.default_rng(seed)
    data = datasets.populations(2500, rng.choice([2, 5, 13, 33, 150]), seed).astype(float)
    data = data.round(rng.choice([0, 1, 9])) * 10.0 ** rng.integers(-20, 20) + rng.choice([0, 1e-3])
    options = {"n_neighbors": rng.choice([1, 16, 90]), "noise": True, "stability": 1}
    options |= {"metric": "cosine"} if seed % 4 == 3 and data.any(axis=1).all() else {}
    ours = cluster(data[:2000], index="cells", tile_size=rng.choice([300, 5000]), **options)
    theirs = cluster(data[:2000], index="leaves", **options)
    assert_identical(ours, theirs)
    assert ours.clusters.equals(theirs.clusters)
    new = np.r_[data[2000:], data[2000:2009] * 1e45]
    for a, b in zip(*(r.predict(new, return_distance=True) for r in (ours, theirs)), strict=True):
        np.testing.assert_array_equal(a, b)


def test_most_pairs_are_passed_over(monkeypatch):
    pairs, offer = [], probing.offer

    def counted(metric, queries, asked, offered, *rest, **options):
        pairs.append(len(asked) * len(offered.ids))
        offer(metric, queries, asked, offered, *rest, **options)

    monkeypatch.setattr(probing, "offer", counted)
    assert cluster(X, index="cells").summary["graph"] == "exact"
    assert sum(pairs) < 0.4 * len(X) ** 2


@pytest.mark.slow
def test_auto_takes_cells_only_where_they_pay(monkeypatch):
    monkeypatch.setattr(search_choice, "_FEWEST_ROWS", 0)
    rng = np.random.default_rng(0)
    flat = rng.random((8000, 2)) @ rng.normal(size=(2, 32))
    for data, pays in (
        (datasets.populations(16_000, 64), True),
        (rng.normal(size=(4000, 64)), False),
        (flat, False),
    ):
        assert ("cells" in cluster(data, n_clusters=1).summary["seconds"]) == pays


@pytest.mark.parametrize(("first", "second"), [("cells", "leaves"), ("leaves", "cells")])
def test_a_rerun_with_another_index_keeps_the_search(first, second, writes):
    cluster(X, "s", index=first)
    writes.clear()
    cluster(X, "s", index=second, sensitivity=2)
    assert stages_of(writes) == {"centers", "labels"}


@pytest.mark.parametrize(("apart", "probes"), [(True, 16), (False, 64)])
def test_probes_double_until_the_recall_is_enough(apart, probes, monkeypatch):
    monkeypatch.setattr(cells, "_ONE_GROUP", 200)
    data = datasets.populations(5000) if apart else np.random.default_rng(0).normal(size=(5000, 60))
    result = cluster(data, graph="approximate", tile_size=2000)
    assert (result.summary["probes"], result.summary["recall"] >= 0.9) == (probes, True)
    assert_identical(result, cluster(data, graph="approximate", probes=probes))
    if probes > 16:
        assert cluster(data, graph="approximate", probes=probes // 2).summary["recall"] < 0.9


def test_a_run_says_so_when_three_doublings_are_too_few(monkeypatch):
    monkeypatch.setattr(recall, "PROBES", 1)
    data = np.random.default_rng(0).normal(size=(3000, 60))
    with pytest.warns(UserWarning, match=r"With 8 probes, the recall is only 0\.\d"):
        cluster(data, graph="approximate")


@pytest.mark.parametrize("columns", [13, 14, 15, 16])
def test_tight_clusters_far_from_each_other_are_exact(columns):
    """About one origin for all, float32 could not tell the points of a cell apart."""
    rng = np.random.default_rng(columns)
    data = 1e7 * rng.normal(size=(5, columns))[rng.integers(0, 5, 500)]
    data += rng.normal(size=data.shape)
    assert_exact(cluster(data, n_neighbors=7, index="cells"), brute_force(data, 7))


def test_float32_values_give_the_same_unit_vectors_as_float64_ones():
    rng, none = np.random.default_rng(0), np.empty(0)
    values = rng.normal(size=(203, 37)) * 10.0 ** rng.integers(-44, 37, (203, 1))
    values[:, :20] *= 10.0 ** -rng.integers(0, 60, (203, 20))
    narrow, free = values.astype(np.float32), np.full(37, np.inf)
    cosine = Transform(np.zeros(37), free, none, none, "cosine", none, none)
    assert apply(cosine, narrow).tobytes() == apply(cosine, narrow.astype(float)).tobytes()


@pytest.mark.parametrize("columns", [1, 2, 13, 96, 131, 1000])
def test_products_in_whole_numbers_keep_within_their_bound(columns, monkeypatch):
    monkeypatch.setattr(in_int16, "_ARE_FAST", True)
    rng = np.random.default_rng(columns)
    data = rng.normal(size=(77, columns)) * 10.0 ** rng.integers(-25, 1, (77, 1))
    data[0], data[1], data[2], data[3:5] = 0, 1, -1, np.eye(columns)[[0, -1]]
    # Every column but the first is rounded by nearly half a step, in the same direction.
    data[5], data[5, 0], data[6] = 0.499 / 32_000, 1, np.arange(columns) > 0
    points, at = in_float32.of_all(data)[0], rng.permutation(77)[:50]
    at[:7], found = np.arange(7), np.empty((50, 96), np.float32)
    in_int16.multiply(in_int16.rounded(points), at, in_int16.in_blocks(points), found)
    error = 2 * abs(found[:, :77] - points.values[at].astype(float) @ points.values.T)
    bound = in_int16.error_rate(columns) * (points.norms[at, None] + points.norms) + UNDERFLOW
    assert (error <= bound).all()


@pytest.mark.parametrize("is_rounded", [False, True])
@pytest.mark.parametrize(("columns", "n"), [(1, 1), (13, 17), (32, 64), (127, 95)])
def test_the_sieve_keeps_each_query_that_just_reaches_a_point(columns, n, is_rounded, monkeypatch):
    monkeypatch.setattr(in_int16, "_ARE_FAST", True)
    rng = np.random.default_rng(columns)
    data, targets = rng.normal(size=(500, columns)), rng.normal(size=(n, columns))
    queries, at = in_float32.of_all(data)[0], rng.permutation(500)[:401]
    offered = in_float32.moved(targets, np.arange(n), *queries[:2])
    nearest = np.linalg.norm(data[:, None] - targets, axis=2).min(axis=1)
    metric, rounded = Metric(np.full(columns, np.inf), 0.0), in_int16.rounded(queries)
    kept, too_far = (
        prefilter.may_reach(metric, queries, at, reach, offered, rounded if is_rounded else None)
        for reach in (nearest, 0.9 * nearest)
    )
    assert kept.all()
    assert not too_far[nearest[at] > 0.5].any()


@pytest.mark.parametrize(
    ("metric", "k", "are_fast"),
    [("euclidean", 5, True), ("cosine", 40, True), ("cosine", 5, False)],
)
def test_wide_rows_are_exact_with_either_kind_of_products(metric, k, are_fast, monkeypatch):
    monkeypatch.setattr(in_int16, "_ARE_FAST", are_fast)
    monkeypatch.setattr(in_int16, "multiply", counted := Mock(wraps=in_int16.multiply))
    rng = np.random.default_rng(k)
    data = rng.integers(-1, 2, (600, 101)) + rng.integers(0, 2, (4, 101))[rng.integers(0, 4, 600)]
    data = data + 1e-6 * rng.normal(size=data.shape) * (rng.random((600, 1)) < 0.5)  # Near ties.
    options = {"n_neighbors": k, "metric": metric, "tile_size": 250}
    assert_identical(
        cluster(data, index="cells", **options), cluster(data, index="products", **options)
    )
    assert counted.called == are_fast
