"""All that a result can do, for a prepared table."""

import pickle

import numpy as np
import pandas
import pytest
from sklearn.metrics import adjusted_rand_score

from sktdpc_scale import InputError, cluster, open_result
from tests.helpers import assert_identical, invoke, labels_of, shop, unpack

TABLE, TRUTH = shop(3000)


@pytest.fixture(scope="module")
def result():
    return cluster(TABLE)


def test_centers_and_exemplars_show_the_users_own_values(result):
    for found, rows in (result.clusters, "center_row"), (result.exemplars(), "row"):
        expected = TABLE.iloc[found[rows]].reset_index(drop=True)
        pandas.testing.assert_frame_equal(found[list(TABLE)], expected, check_dtype=False)
    assert set(result.recut(summarize="tier:min").clusters["tier_min"]) == {"free"}
    with pytest.raises(InputError, match="tier"):
        result.recut(summarize="tier:mean")


def test_new_rows_are_prepared_alike_and_an_unseen_value_says_nothing():
    table, (new, truth) = TABLE.assign(again=TABLE.tier), shop(500, seed=1)
    cluster(table, "s")
    for stored in open_result("s"), pickle.loads(pickle.dumps(open_result("s"))):
        assert not stored.predict(table.iloc[:, ::-1], return_distance=True)[1].compute().any()
        unseen = [stored.predict(new.assign(again=each), return_distance=True) for each in ("p", 7)]
        np.testing.assert_array_equal(unseen[0][1], unseen[1][1])
        assert adjusted_rand_score(truth, unseen[0][0]) > 0.8
    with pytest.raises(InputError, match='no column "again"'):
        stored.predict(new)


def test_a_distance_in_the_users_units_is_refused_unless_preparing_was_asked_for(result):
    for ask in result.recut, lambda **options: result.predict(TABLE, **options):
        with pytest.raises(InputError, match=r'prepared, so max_distance.*scale="none"'):
            ask(max_distance=20)
    assert cluster(TABLE, scale="prepare").recut(max_distance=0.1).summary["n_noise"] > 0
    with pytest.raises(InputError, match="or be prepared"):
        cluster(TABLE[["pay", "age"]]).outlines()


def test_recuts_stability_and_plots(result):
    assert_identical(
        result.recut(n_clusters=2, noise=True), cluster(TABLE, n_clusters=2, noise=True)
    )
    assert result.recut(stability=2).summary["stability"] > 0.9
    assert result.plot.map(xy="pay,age").get_xlabel() == "pay"
    with pytest.raises(InputError, match='"tier" is a category'):
        result.plot.map(xy="pay,tier")


@pytest.mark.parametrize("tile_size", [None, 400])
def test_groups_share_one_preparation(tile_size):
    table = TABLE.assign(again=TABLE.tier, store=np.arange(3000) % 2)
    result = cluster(table, by="store", tile_size=tile_size)
    one, labels = result.group(1), result.labels.compute()
    np.testing.assert_array_equal(one.labels, labels[1::2] - labels[1::2].min())
    np.testing.assert_array_equal(result.predict(table), labels)
    assert one.summary["preparation"] == result.summary["preparation"]
    assert set(one.clusters["tier"]) == {"free", "plus", "gold"}
    assert len(result.profiles()) == 7 * result.n_clusters


def test_on_workers(client, result):
    there = cluster(TABLE, "s", tile_size=500)
    assert_identical(there, result)
    pandas.testing.assert_frame_equal(there.profiles(), result.profiles())


def test_a_nightly_run_keeps_its_ids_and_cannot_change_its_mind():
    first = cluster(TABLE, "s", follow="s")
    ids, (later, truth) = first.ids.compute(), shop(2000, seed=5)
    later = later.assign(card=True, town="Kiel", more=np.arange(2000) % 7)
    second = cluster(later, "s", overwrite=True)
    assert second.summary["columns"] == list(TABLE)
    usual = pandas.Series(ids).groupby(TRUTH).median().to_numpy()
    assert (second.ids.compute() == usual[truth]).mean() > 0.98
    with pytest.raises(InputError, match=r"scale=prepare.*must be alike"):
        cluster(later, "s", overwrite=True, scale="none", columns="pay,age")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_nightly_store_of_format_4_goes_on_unprepared():
    unpack("format-4-table")
    before = open_result("shop.zarr")
    ids, (later, _) = before.ids.compute(), shop(600, seed=1)
    later[["pay", "age", "tier"]].to_csv("shop.csv", index=False)
    assert cluster("shop.csv").summary["preparation"]
    invoke("run", "shop.csv", "--store", "shop.zarr", "--follow", "shop.zarr", "--overwrite")
    after = open_result("shop.zarr")
    np.testing.assert_array_equal(after.labels, labels_of("shop.csv", scale="none"))
    assert np.isin(after.ids.compute(), ids).mean() > 0.8
    assert set(after.profiles()["column"]) == {"pay", "age"}
