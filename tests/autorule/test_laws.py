"""The laws that docs/automatic-centers.md leads with. That of new rows is in test_new_noise.py."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from sktdpc_scale import cluster
from tests.helpers import blobs, labels_of, same_partition

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def trials(shared):
    return datasets.trials()


@pytest.fixture(scope="module")
def places():
    return datasets.places()[["latitude", "longitude"]].to_numpy()


def some(places, n, seed=0):
    return places[np.random.default_rng(seed).choice(len(places), n, replace=False)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# A plain peak is found.


@pytest.mark.parametrize("case", [0, 1, 2, slow(3), slow(4), slow(5), slow(6), slow(7)])
def test_faint_clumps_are_found_and_their_background_is_noise(trials, case):
    X, truth = trials.faint(*trials.FAINT[case])
    labels = labels_of(X, noise=True)
    assert (datasets.best_f1(truth, labels) > 0.5).sum() >= 18
    assert labels.max() < 22
    assert (labels[truth == 0] < 0).mean() > 0.9


@pytest.mark.slow
def test_hotspots_are_neither_joined_nor_cut(trials):
    faults = [
        datasets.joined_and_cut(truth, labels_of(X))
        for X, truth in (trials.hotspots(s, seed) for s in (0.2, 0.5, 0.85) for seed in range(6))
    ]
    assert (np.concatenate(faults).mean(axis=0) < 0.01).all()


@pytest.mark.usefixtures("shared")
def test_the_field_around_the_pleiades_is_noise():
    X, truth = datasets.fields()["gaia_pleiades"]
    labels = labels_of(X, noise=True)
    assert datasets.best_f1(truth, labels).item() >= 0.9
    assert (labels[truth == 0] < 0).mean() >= 0.95


@pytest.mark.parametrize(("freedom", "sigma"), [(1000, 0.1), (3, 1)])
def test_a_large_cluster_beside_a_small_one_is_no_field(freedom, sigma):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2)) / np.sqrt(rng.chisquare(freedom, (20_000, 1)) / freedom)
    X[:200] = 12 + sigma * X[:200]
    labels = labels_of(X, noise=True)
    assert labels.max() == 1
    assert (labels < 0).mean() < 0.05


@pytest.mark.parametrize("seed", range(8))
def test_a_far_triple_is_a_cluster_in_a_tiny_input(seed):
    rng = np.random.default_rng(seed)
    triples = rng.random((6, 2)) + np.repeat([[0, 0], [20, 0]], 3, axis=0)
    assert same_partition(labels_of(triples), [0] * 3 + [1] * 3)
    fixes = np.repeat([[48.9, 2.4], [59.3, 18.1]], [8, 3], axis=0) + rng.normal(0, 0.01, (11, 2))
    for noise in (False, True):
        labels = labels_of(fixes, metric="haversine", noise=noise, tile_size=4)
        assert labels.min() == 0
        assert same_partition(labels, [0] * 8 + [1] * 3)


@pytest.mark.slow
def test_each_users_places_are_found_among_the_rows_on_the_way(trials):
    user, X, truth = trials.users(300, seed=2)
    each = (user == i for i in range(300))
    assert (
        np.mean([adjusted_rand_score(truth[at], labels_of(X[at], noise=True)) for at in each])
        >= 0.88
    )


# More rows never hurt.


@pytest.mark.parametrize("n", [3000, 50_000, slow(2_000_000)])
@pytest.mark.parametrize("kind", ["even", "Gaussian", "heavy-tailed"])
def test_data_with_no_structure_is_one_cluster(kind, n):
    for columns in (2, 3) if n > 3000 else (2, 3, 5, 8):
        assert cluster(datasets.featureless(kind, n, columns)).n_clusters == 1


@pytest.mark.parametrize("n", [6, 11, 20, 50])
def test_the_tail_of_a_tiny_cluster_stays_with_it(n):
    draws = np.vstack([datasets.featureless("heavy-tailed", n, 2, seed) for seed in range(100)])
    assert cluster(np.c_[draws, np.arange(100).repeat(n)], by=[2]).n_clusters == 100


@pytest.mark.parametrize("kind", ["gaussian", "heavy"])
def test_a_slab_is_one_cluster(trials, kind):
    assert [cluster(trials.featureless(kind, seed)[0]).n_clusters for seed in range(4)] == [1] * 4


# Only the points matter.


def test_the_order_of_the_rows_does_not_matter(trials, places):
    for X in (trials.town()[0], np.random.default_rng(0).normal(some(places, 6000), 1e-3)):
        result, backward = cluster(X), cluster(X[::-1])
        for cut in ({}, {"noise": True}, {"sensitivity": 5}):
            mine, theirs = (each.recut(**cut).labels.compute() for each in (result, backward))
            np.testing.assert_array_equal(mine, theirs[::-1])


def test_where_distances_tie_the_order_matters_little():
    X = datasets.blobs(30_000, apart=4, side=30)[0].round(1)
    assert adjusted_rand_score(labels_of(X), labels_of(X[::-1])[::-1]) >= 0.98


def test_constant_columns_do_not_matter(places):
    X = some(places, 6000)
    for more in (14, 15):
        np.testing.assert_array_equal(labels_of(np.pad(X, [(0, 0), (0, more)])), labels_of(X))


# No jumps.


@pytest.mark.parametrize("n", [1000, 4000, 4500, 4900, 5000, 5100, 19_999, slow(200_000)])
def test_one_more_place_changes_little(places, n):
    X = some(places, n + 1, seed=n)
    fewer, more = (labels_of(each, metric="haversine") for each in (X[:-1], X))
    assert adjusted_rand_score(fewer, more[:-1]) >= 0.95


@pytest.mark.parametrize("country", ["GB", slow("FR")])
def test_a_tenth_fewer_rows_change_little_around_a_metropolis(country):
    X = datasets.accidents(country)
    assert datasets.steadiness(lambda rows: labels_of(rows, metric="haversine"), X, 3) >= 0.85


# Rounding and copies hide no density.


def test_a_rounded_town_has_its_noise(trials):
    X, truth = trials.town()
    assert adjusted_rand_score(truth, labels_of(X.round(-2), noise=True)) >= 0.95


def test_a_peak_on_a_full_lattice_is_found():
    rng = np.random.default_rng(0)
    peaks = np.repeat([[10, 10], [30, 12], [20, 30]], 1000, axis=0) + rng.normal(0, 0.6, (3000, 2))
    labels = labels_of(np.vstack([peaks.round(), rng.integers(0, 40, (16_000, 2))]))
    assert labels.max() == 2
    assert adjusted_rand_score(np.arange(3000) // 1000, labels[:3000]) > 0.99


def test_uneven_numbers_of_copies_make_neither_clusters_nor_noise():
    X, rng = blobs(3000, 3), np.random.default_rng(0)
    skewed, piled = np.ceil(rng.lognormal(3, 1, 3000)).astype(int), np.ones(3000, int)
    piled[cluster(X).center_indices[0]] = 15_000
    for weights in (rng.integers(1, 100, 3000), skewed, piled, np.full(3000, 10**6)):
        labels = labels_of(X, weights=weights, noise=True)
        assert labels.max() == 2
        assert (labels < 0).mean() < 0.01


def test_copies_at_the_center_hardly_move_the_strength():
    X = np.random.default_rng(0).normal(size=(2000, 2))
    plain, piled = (cluster(each).strength.compute() for each in (X, np.pad(X, [(0, 17), (0, 0)])))
    assert np.median(piled[:2000]) == pytest.approx(np.median(plain), abs=0.02)


# Rounding makes no clusters. Each of these holds for nine seeds in ten.


def mostly(holds):
    return sum(bool(holds(np.random.default_rng(seed))) for seed in range(10)) >= 9


def partly_rounded(rng, X, share, step):
    return np.where(rng.random((len(X), 1)) < share, np.round(X / step) * step, X)


def test_a_rounded_column_makes_no_stripes():
    def holds(rng):
        X = rng.normal(0, 10, (20_000, 2))
        return cluster(np.c_[X[:, 0].round(), X[:, 1]]).n_clusters == 1

    assert mostly(holds)


@pytest.mark.parametrize(
    ("n", "scale"),
    [(5000, "minmax"), (5000, {0: 0.001}), (5000, None), slow(200_000, "standard")],
    ids=str,
)
def test_nor_does_it_under_any_scale(n, scale):
    def holds(rng):
        X = rng.normal([50_000, 40], [15_000, 12], (n, 2)).round()
        X = X if scale else np.float32((X - X.mean(axis=0)) / X.std(axis=0))  # The user's own.
        return cluster(X, scale=scale).n_clusters == 1

    assert mostly(holds)


@pytest.mark.parametrize(
    ("share", "step"), [(0.05, 0.01), slow(0.2, 0.01), slow(0.6, 0.01), (0.2, 1 / 60)]
)
def test_some_rounded_places_make_no_clusters(share, step):
    def holds(rng):
        X = partly_rounded(rng, rng.normal([50, 8], 0.03, (20_000, 2)), share, step)
        return cluster(X.round(5), metric="haversine").n_clusters == 1

    assert mostly(holds)


@pytest.mark.parametrize(("share", "step"), [(0.2, 5), slow(0.6, 0.25), (1, 7.3)])
def test_rounded_blobs_are_found_whatever_the_step(share, step):
    truth = np.arange(6000) % 3

    def holds(rng):
        X = 3 * step * rng.normal(np.array([[0, 0], [7, 0], [0, 8]])[truth])
        return adjusted_rand_score(truth, labels_of(partly_rounded(rng, X, share, step))) > 0.98

    assert mostly(holds)


def test_clusters_of_a_few_rounded_values_are_found():
    truth = np.arange(4000) % 2
    assert mostly(lambda rng: cluster(rng.normal(9 * truth, 2).round()[:, None]).n_clusters == 2)
    assert mostly(
        lambda rng: cluster(rng.normal(np.c_[4 * truth, truth * 0]).round()).n_clusters == 2
    )


@pytest.mark.parametrize(
    ("values", "step", "count"), [(8, 1.4, 1), (8, 1.6, 8), (8, 30, 8), (2, 1, 2)]
)
def test_a_large_step_and_a_flag_still_part_the_rows(values, step, count):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(16_000, 2)), step * rng.integers(0, values, 16_000)]
    assert cluster(X).n_clusters == count


def test_minutes_with_four_decimals_and_heaps_among_whole_numbers_make_no_clusters():
    def minutes(rng):
        X = partly_rounded(rng, rng.normal([50, 8], 0.03, (8000, 2)), 0.5, 1 / 60)
        return cluster(X.round(4), metric="haversine").n_clusters == 1

    def heaps(rng):
        X = rng.normal(200, 5, (8000, 2))
        X[:, :1] = partly_rounded(rng, X[:, :1], 0.3, 10).round()
        return cluster(X).n_clusters == 1

    assert mostly(minutes)
    assert mostly(heaps)


def test_a_falling_count_shows_no_coarser_step_and_a_wild_value_hides_none():
    def holds(rng):
        X = np.c_[rng.negative_binomial(1, 0.3, 10_000), rng.normal(0, 3, 10_000)]
        X[0, 0] = 1e12
        return cluster(X).n_clusters == 1

    assert mostly(holds)


def test_one_common_value_shows_no_step():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(300, 50, (5000, 2)), np.zeros((2000, 2))]
    assert "view" not in cluster(X)._job.summary("basins")
    assert same_partition(labels_of(X.round()), np.arange(7000) >= 5000)


def test_tight_clusters_at_round_values_show_no_step():
    rng = np.random.default_rng(0)
    cells = rng.integers(0, 4, (4000, 2)).repeat(2, axis=0)
    X = rng.normal(0, 0.002, (4000, 2)).repeat(2, axis=0) + 10 * cells
    for each in X, X.round(3):
        assert adjusted_rand_score(cells @ [4, 1], cluster(each).labels) > 0.95


def test_a_coarse_step_shows_beside_a_very_fine_one():
    rng = np.random.default_rng(0)
    X = partly_rounded(rng, rng.normal([50, 8], 0.02, (60_000, 2)), 0.2, 0.01)
    X[:10_000] = rng.normal([50.5, 8.5], 0.0005, (10_000, 2))
    assert cluster(X.round(5), metric="haversine").n_clusters == 2


def test_a_busy_address_stays_a_peak_among_rounded_ones():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(0, 10, (20_000, 2)).round(), np.full((2000, 2), 15)]
    labels = labels_of(X)
    assert labels.max() == 1
    assert labels[-1] != np.median(labels)


# One row of large mass is no cluster.


def test_a_long_tail_of_masses_makes_few_clusters():
    def holds(rng):
        return cluster(rng.normal(size=(20_000, 2)), mass=rng.pareto(1, 20_000)).n_clusters <= 3

    assert mostly(holds)


def test_many_rows_of_large_mass_are_one():
    X = np.random.default_rng(0).random((5000, 2))
    near = np.minimum(*(np.hypot(*(X - center).T) for center in ([0.2, 0.2], [0.7, 0.8])))
    assert cluster(X, mass=1 + 100 * np.exp(-((near / 0.1) ** 2))).n_clusters == 2


# Clusters smaller than k are found.


def test_crumbs_are_found(trials):
    def holds(rng):
        X, truth = trials.crumbs(seed=rng.integers(1000))
        return adjusted_rand_score(truth, labels_of(X)) >= 0.85

    assert mostly(holds)


# More rows show more.


@pytest.mark.parametrize(("size", "apart"), [(5000, 3), slow(50_000, 2.7), slow(250_000, 3)])
def test_a_broad_shallow_valley_parts_two_clusters(trials, size, apart):
    def holds(rng):
        return cluster(trials.overlapping(2, size, apart, rng.integers(1000))[0]).n_clusters == 4

    assert mostly(holds)


def test_rounding_too_fine_for_a_view_hides_no_broad_valley():
    X = np.random.default_rng(0).normal(size=(30_000, 3)) + np.arange(30_000)[:, None] % 2 * [
        3,
        0,
        0,
    ]
    assert cluster(X.round(1)).n_clusters == 2


@pytest.mark.parametrize(
    ("n", "width"), [(3000, 0.01), (10_000, 0.001), slow(100_000, 0.01), slow(100_000, 0.001)]
)
def test_a_long_even_strip_is_one_cluster(n, width):
    assert mostly(lambda rng: cluster(rng.random((n, 2)) * [1, width]).n_clusters == 1)


@pytest.mark.parametrize("n", [15_000, slow(150_000)])
def test_so_is_a_long_ridge(n):
    assert mostly(
        lambda rng: cluster(np.c_[30 * rng.random(n), rng.normal(size=n)]).n_clusters == 1
    )


@pytest.mark.parametrize("n", [5000, slow(50_000)])
def test_an_even_cube_of_seven_columns_is_one_cluster(n):
    assert mostly(lambda rng: cluster(rng.random((n, 7))).n_clusters == 1)


@pytest.mark.slow
def test_a_long_line_has_no_chance_gaps():
    assert cluster(np.random.default_rng(0).normal(size=(3_000_000, 1))).n_clusters == 1


def test_a_city_is_no_field_for_a_village_outside_it():
    def holds(rng):
        city, village = rng.standard_t(3, (20_000, 2)), rng.normal(60, 0.1, (200, 2))
        alone, both = (labels_of(X, noise=True)[:20_000] < 0 for X in (city, np.r_[city, village]))
        return abs(alone.mean() - both.mean()) < 0.02

    assert mostly(holds)
