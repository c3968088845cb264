"""Which tables are prepared, and which of their columns are categories."""

import itertools
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas
import polars
import pytest

from scripts import datasets
from sktdpc_scale import SKTDPC, InputError, cluster
from tests.helpers import assert_identical, blobs, invoke, labels_of, shop

TABLE = shop(1500)[0]
X, RNG = blobs(1500, columns=3), np.random.default_rng(0)


def named(values, names="abc"):
    return pandas.DataFrame(values, columns=list(names))


def scale_of(data, **options):
    return cluster(data, **options).summary["settings"]["scale"]


def components():
    centered = X * [300, 1, 1] - (X * [300, 1, 1]).mean(axis=0)
    return centered @ np.linalg.svd(centered, full_matrices=False)[2].T


@pytest.mark.parametrize(
    ("data", "scale"),
    [
        (named(X * [1, 9, 3]), "none"),
        (named(X * [1, 11, 3]), "prepare"),
        (named(X + np.array([0, 1e6, 0])), "none"),
        (named(X * [1, 3, 1] + [0, 1e6, 0]), "prepare"),
        (named(components()), "none"),
        (named(np.r_[X * [1, 500, 500], [[2e5, 0, 0]]]), "prepare"),
        (named(np.r_[X, [[1e9, 0, 0]]]), "none"),
        (named(X).assign(flag=RNG.integers(2, size=1500)), "prepare"),
        (named(X).assign(kind=RNG.choice(["p", "q"], 1500)), "prepare"),
        (named(X).assign(kind="p", who=[f"n{i}" for i in range(1500)]), "none"),
        (named(X * [1, 1, 99], "xyz").assign(kind=RNG.choice(["p", "q"], 1500)), "none"),
        (named(X * [1, 1, 99], ["easting", "northing", "z"]), "none"),
        (named(X[:, :2], ["lat", "lon"]).assign(kind=RNG.choice(["p", "q"], 1500)), "none"),
    ],
)
def test_measurements_on_one_scale_are_taken_as_they_are(data, scale):
    assert scale_of(data) == scale


@pytest.mark.parametrize(
    "options",
    [{"metric": "euclidean"}, {"pca": 2}, {"period": 1e6}, {"max_gap": 5}, {"delta_min": 50}],
)
@pytest.mark.filterwarnings("ignore:.*swamps")
def test_so_is_a_table_whose_units_a_setting_speaks_of(options):
    assert_identical(cluster(TABLE, **options), cluster(TABLE, scale="none", **options))


def test_an_array_is_prepared_on_request():
    numbers = TABLE[["pay", "age", "stars"]]
    assert_identical(cluster(numbers.to_numpy(), scale="prepare"), cluster(numbers))
    model = SKTDPC(scale="prepare").fit(numbers)
    np.testing.assert_array_equal(model.predict(numbers), labels_of(numbers))
    with pytest.raises(InputError, match="points of its own"):
        cluster(numbers, scale="prepare", pca=2)
    with pytest.raises(InputError, match="1,001 columns, and up to 1,000 can be prepared"):
        cluster(np.zeros((5, 1001)), scale="prepare")
    names = ["".join(each) for each in itertools.product("bcfghjkmpqvw", repeat=3)][:1001]
    assert scale_of(named(RNG.random((20, 1001)) * np.arange(1001), names)) == "none"


def test_names_ids_dates_labels_keys_and_kept_columns_are_no_categories():
    few = RNG.choice(["p", "q"], 1500)
    more = dict.fromkeys(["name", "user_id", "class", "Comments", "shop", "tag"], few)
    more["day"] = RNG.choice(["2026-01-05", "2026-01-06"], 1500)
    more["story"] = RNG.choice(["Once upon a time " * 5, "They lived on and on " * 4], 1500)
    more["late"] = ["p"] * 1200 + [f"w{i}" for i in range(300)]  # Only the last rows show it.
    result = cluster(TABLE.assign(**more), by="shop", keep="tag")
    assert result.summary["columns"] == list(TABLE)
    assert_identical(result, cluster(TABLE.assign(shop=few), by="shop"))


def test_bands_mostly_numbers_and_a_late_start_are_categories():
    table = TABLE.assign(
        band=RNG.choice(["0 to 10", "10 to 20", "1.2.0"], 1500),
        beds=RNG.choice(["1", "2", "3", "4+"], 1500),
        late=[None] * 1200 + ["yes"] * 300,
    )
    table.to_csv("t.csv", index=False)
    assert cluster(table).summary["columns"] == cluster("t.csv").summary["columns"] == list(table)
    counted = TABLE[["town", "tier"]].assign(again=TABLE.tier).value_counts().reset_index()
    assert cluster(counted, weights="count").n_clusters == 3


def test_the_columns_that_are_named_are_prepared():
    notes = cluster(TABLE.assign(name=TABLE.tier), columns="name,pay").summary["preparation"]
    assert notes == {"name": "as a category", "pay": "on a log scale"}


@pytest.mark.parametrize("columns", [list(TABLE), ["town", "tier", "again"]], ids=len)
def test_every_format_gives_the_same_labels(columns):
    table = TABLE.assign(again=TABLE.tier.where(RNG.random(1500) < 0.9))[columns]
    result = cluster(table)
    table.to_parquet("t.parquet")
    table.to_csv("t.csv", index=False)
    table.to_json("t.jsonl", orient="records", lines=True)
    odd = table.assign(tier=[f" {t.upper()}" if i % 2 else t for i, t in enumerate(table.tier)])
    Path("odd.csv").write_text(
        "Sales\n" + odd.to_csv(sep=";", decimal=",", index=False, na_rep="NA")
    )
    frames = polars.from_pandas(table), dask.dataframe.from_pandas(table, npartitions=3)
    typed = table.astype(dict.fromkeys({"town", "tier", "stars"} & set(table), "category"))
    for data in "t.parquet", "t.csv", "t.jsonl", "odd.csv", *frames, typed:
        assert_identical(cluster(data), result)
        np.testing.assert_array_equal(result.predict(data), result.labels)


def test_a_blank_is_a_category_and_a_missing_number_is_an_error():
    table = TABLE.assign(
        tier=TABLE.tier.where(TABLE.tier != "gold"), card=TABLE.card.astype("boolean")
    )
    table.loc[:99, "card"] = None
    result = cluster(table)
    np.testing.assert_array_equal(result.labels, labels_of(TABLE))
    assert "tier blank (" in repr(result)
    table.loc[7, "age"] = np.nan
    with pytest.raises(InputError, match='row 7, column "age"'):
        cluster(table)
    assert np.flatnonzero(labels_of(table, missing="skip") < 0).tolist() == [7]


def test_a_run_says_which_way_it_went_and_names_the_other(caplog):
    caplog.set_level("INFO")
    cluster(TABLE)
    assert 'prepared, since "card" is a category; scale="none"' in caplog.text
    cluster(named(X))
    assert 'numbers on one scale; scale="prepare"' in caplog.text
    TABLE.to_csv("t.csv", index=False)
    assert '"tier" as a category' in invoke("run", "t.csv", "--quiet")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_fields_lose_nothing_under_unrelated_names(shared):
    words = [a + b for a in "bcdfghjk" for b in ("ark", "end", "ill", "ock", "ush", "am", "eet")]
    for X, y in (each for each in datasets.fields().values() if each[0].shape[1] >= 4):
        plain, framed = (labels_of(data) for data in (X, named(X, words[: X.shape[1]])))
        assert datasets.best_ari(framed, [y]) >= datasets.best_ari(plain, [y])
