"""What decides the clusters of a prepared table, and what does not."""

import numpy as np
import pandas
import pytest
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from sktdpc_scale import cluster
from tests.helpers import assert_identical, labels_of, same_partition, seeds, shop

pytestmark = pytest.mark.filterwarnings("error")


def answers(n, classes, questions, truthful, seed=0):
    """Categories alone. Each class has its own answers, and gives them that often."""
    rng = np.random.default_rng(seed)
    y = rng.integers(classes, size=n)
    usual = rng.permuted(np.tile(np.arange(classes), (questions, 1)), axis=1).T[y]
    given = np.where(rng.random(usual.shape) < truthful, usual, rng.integers(3, size=usual.shape))
    return pandas.DataFrame(
        np.array(list("xyzw"))[given], columns=list("abcdefghij")[:questions]
    ), y


@pytest.mark.parametrize("n", [2000, 20_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
def test_the_customers_have_their_segments(shared, n):
    assert cluster(datasets.trials().customers(n, 1)[0]).n_clusters == 1
    table, truth = datasets.trials().customers(n)
    result = cluster(table)
    assert adjusted_rand_score(truth, result.labels) >= 0.95
    assert result.n_clusters == 5
    leading = result.profiles().groupby("label")["column"].first()
    assert set(leading) <= {"spend", "age", "visits", "plan"}


@pytest.mark.parametrize("seed", seeds(range(5), quick=1))
def test_units_and_the_order_of_the_columns_do_not_matter(seed):
    table, truth = shop(4000, seed=seed)
    labels = labels_of(table)
    assert adjusted_rand_score(truth, labels) > 0.98
    others = table.assign(pay=table.pay / 1e7), table.assign(age=2026 - 12 * table.age)
    for other in *others, table.iloc[:, ::-1]:
        assert adjusted_rand_score(labels, labels_of(other)) > 0.99


@pytest.mark.parametrize(("n", "wild"), [(300, 3), (5000, 4), (5000, 100)])
def test_wild_values_do_not_decide(n, wild):
    table, truth = shop(n)
    table.loc[: wild - 1, "age"] = 1e9 * np.arange(1, wild + 1)
    assert adjusted_rand_score(truth[wild:], labels_of(table)[wild:]) > 0.95


@pytest.mark.parametrize("seed", seeds(range(6), quick=2))
def test_flags_ratings_counts_and_categories_that_say_nothing_make_no_clusters(seed):
    rng, table = np.random.default_rng(seed), shop(10_000, 1, seed)[0]
    table = table.assign(rare=rng.random(10_000) < 0.03, bit=rng.integers(2, size=10_000))
    result = cluster(table.assign(calls=rng.negative_binomial(1, 0.3, 10_000)))
    assert result.n_clusters == 1
    notes = result.summary["preparation"]
    assert all(
        notes[name].startswith("unused") for name in ("stars", "card", "town", "rare", "bit")
    )


def test_nor_do_codes_a_flag_with_a_typo_or_a_category_in_several_columns():
    rng, table = np.random.default_rng(0), shop(3000, 1)[0]
    table = table.assign(code=rng.choice([101, 205, 990], 3000), bit=rng.integers(2, size=3000))
    table.loc[5, "bit"] = 9
    for first in False, True:
        assert cluster(pandas.get_dummies(table, drop_first=first)).n_clusters == 1


def test_an_approximate_graph_gives_the_same_clusters():
    table, truth = shop(3000)
    table["vip"] = (truth == 1) ^ (np.random.default_rng(1).random(3000) < 0.1)
    assert adjusted_rand_score(labels_of(table), labels_of(table, graph="approximate")) > 0.99


@pytest.mark.parametrize("n", [300, 50_000])
def test_independent_categories_alone_are_one_cluster(n):
    assert cluster(answers(n, 1, 6, 0)[0]).n_clusters == 1


SPLITS = pytest.mark.xfail(
    np.lib.NumpyVersion(np.__version__) >= "2.5.0", reason="a class is split", strict=False
)


@pytest.mark.parametrize(
    ("n", "classes", "questions"),
    [pytest.param(600, 3, 8, marks=SPLITS), (20_000, 4, 6), (3000, 2, 2), (1500, 3, 2)],
)
def test_categories_alone_give_their_classes(n, classes, questions):
    table, truth = answers(n, classes, questions, 0.85 if questions > 2 else 1)
    result = cluster(table)
    assert result.n_clusters == classes
    assert adjusted_rand_score(truth, result.labels) > 0.9


def test_a_small_table_of_categories_alone_gives_its_classes_in_most_draws():
    """About one in five splits a class. Which those are depends on the last bits of the fit."""
    draws = [answers(600, 3, 8, 0.85, seed) for seed in range(20)]
    found = [(labels_of(table), truth) for table, truth in draws]
    right = [labels.max() == 2 and adjusted_rand_score(y, labels) > 0.9 for labels, y in found]
    assert sum(right) > len(draws) / 2


def test_categories_part_rows_whose_numbers_do_not():
    table, truth = answers(3000, 3, 5, 0.9)
    table["pay"] = np.random.default_rng(0).lognormal(5, 1, 3000)
    assert adjusted_rand_score(truth, labels_of(table)) > 0.9


def test_a_number_with_a_valley_of_its_own_parts_the_rows():
    rng, table = np.random.default_rng(0), shop(5000, 1)[0]
    truth = rng.random(5000) < 0.3
    labels = labels_of(table.assign(depth=rng.normal(700 * truth, 100)))
    assert adjusted_rand_score(truth, labels) > 0.98
    assert same_partition(labels_of(table.assign(depth=50 * truth + table.stars % 3)), truth)


@pytest.mark.parametrize(
    "table", [shop(40_000)[0], answers(3000, 3, 6, 0.8)[0]], ids=["many", "few"]
)
def test_the_preparation_depends_on_no_tiling_and_no_order(table):
    result, order = cluster(table), np.random.default_rng(0).permutation(len(table))
    assert_identical(cluster(table, tile_size=len(table) // 12), result)
    shuffled = cluster(table.iloc[order])
    np.testing.assert_array_equal(shuffled.rho, result.rho.compute()[order])
    assert same_partition(shuffled.labels.compute(), result.labels.compute()[order])


def test_weights_count_as_copies():
    table, weights = shop(900)[0], np.random.default_rng(0).integers(0, 3, 900)
    at = np.arange(900).repeat(weights)
    np.testing.assert_array_equal(labels_of(table, weights=weights)[at], labels_of(table.iloc[at]))


@pytest.mark.slow
def test_the_mean_ari_on_real_tables(shared):
    scores = [adjusted_rand_score(y, labels_of(X)) for X, y in datasets.tables("mixed").values()]
    assert len(scores) == 24
    assert np.mean(scores) >= 0.45
