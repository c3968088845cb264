"""Summaries of kept columns, and exemplars."""

import math

import numpy as np
import pandas
import pytest

from sktdpc_scale import InputError, cluster, open_result
from tests.helpers import blobs, invoke, stages_of, vectors

rng = np.random.default_rng(0)
FRAME = pandas.DataFrame(blobs(3000), columns=["x", "y"]).assign(
    fare=np.where(
        rng.random(3000) < 0.1, np.nan, rng.lognormal(0, 9, 3000) * rng.choice([-1, 1], 3000)
    ),
    riders=pandas.array(
        np.where(rng.random(3000) < 0.1, None, rng.integers(-9, 2**50, 3000)), "Int64"
    ),
    paid=rng.random(3000) < 0.3,
    when=pandas.Timestamp("2024-01-13") + pandas.to_timedelta(rng.integers(0, 10**7, 3000), "s"),
    name=[f"n{i * 7919 % 3000}" for i in range(3000)],
)
KEPT = list(FRAME)[2:]
WANTED = "fare,riders,paid:sum,paid:mean,when:min,when:max,name:min"


def test_summaries_equal_those_of_pandas_for_every_tile_size():
    tables = []
    for tile_size in (50, 300, 3000):
        result = cluster(FRAME, keep=KEPT, summarize=WANTED, tile_size=tile_size, max_distance=0.5)
        tables.append(result.clusters)
        pandas.testing.assert_frame_equal(tables[-1], tables[0], check_exact=True)
    table, labels = tables[0], result.labels.compute()
    groups, added = FRAME[labels >= 0].groupby(labels[labels >= 0]), list(table)[9:-5]
    assert added[:5] == ["fare_sum", "fare_mean", "fare_min", "fare_max", "riders_sum"]
    for name in added:
        column, statistic = name.split("_")
        expected = groups[column].agg(statistic).tolist()
        assert table[name].tolist() == (
            pytest.approx(expected)
            if name in ("fare_sum", "fare_mean", "riders_mean")
            else expected
        )
    assert table["fare_sum"].tolist() == [math.fsum(each.dropna()) for _, each in groups["fare"]]
    centers = FRAME.loc[table["center_row"], KEPT].reset_index(drop=True)
    pandas.testing.assert_frame_equal(table[KEPT], centers, check_dtype=False)


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}]
)
def test_numbers_and_times_in_a_text_file(style):
    frame = FRAME.assign(fare=np.round(FRAME["x"] ** 2, 1).where(FRAME["paid"]))
    frame.to_csv("in.csv", index=False, float_format="%.2f", na_rep="NA", **style)
    table = (
        result := cluster("in.csv", keep=KEPT, summarize="FARE:sum,fare:max,when:min")
    ).clusters
    groups = frame.groupby(result.labels.compute())
    np.testing.assert_allclose(table[["fare_sum", "fare_max"]], groups["fare"].agg(["sum", "max"]))
    assert table["when_min"].tolist() == groups["when"].min().tolist()


def test_times_that_start_blank_and_with_days_that_could_be_months():
    when = pandas.Timestamp("2024-01-01") + pandas.to_timedelta(np.arange(3000) * 10, "min")
    frame = FRAME[["x", "y"]].assign(when=when.where(np.arange(3000) > 400))
    frame.to_csv("in.csv", index=False, date_format="%d/%m/%Y %H:%M")
    table = cluster("in.csv", keep="when", summarize="when:max", tile_size=64).clusters
    assert table["when_max"].max() == when.max()


def test_no_values_infinite_ones_and_sums_past_int64():
    frame = FRAME[["x", "y"]].assign(a=np.where(FRAME["x"] > 6, np.inf, np.nan), b=2**62)
    table = cluster(frame, keep="a,b", summarize="a,b:sum").clusters.sort_values("x")
    np.testing.assert_array_equal(table.filter(like="a_")[:2], [[0, *[np.nan] * 3], [np.inf] * 4])
    assert table["b_sum"].tolist() == [size * 2**62 for size in table["size"]]


def test_a_recut_summarizes_and_other_kept_values_are_summarized_anew(writes):
    result = cluster(FRAME, "s", keep="fare,riders", columns="x,y")
    invoke("recut", "s", "--n-clusters", "2", "--summarize", "fare:max", "--name", "a")
    cut = open_result("s", "a")
    assert (
        cut.clusters["fare_max"].tolist()
        == FRAME.groupby(cut.labels.compute())["fare"].max().tolist()
    )
    assert "fare_max" not in result.clusters
    cluster(FRAME, "s", keep="fare", summarize="fare:max", columns="x,y")
    writes.clear()
    assert (
        "name"
        in cluster(FRAME, "s", keep="fare,name", summarize="fare:max", columns="x,y").clusters
    )
    assert stages_of(writes) == {"ingest", "summaries"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summarize": "fare:sum"}, 'Run with keep="fare"'),
        ({"summarize": "fair:sum", "keep": "fare"}, 'kept or clustered, which are "fare"'),
        ({"summarize": "fare:median", "keep": "fare"}, "sum, mean, min or max"),
        ({"summarize": "name:sum", "keep": "name"}, '"name" holds text, which has no sum'),
        (
            {"summarize": "typed:sum", "keep": "typed"},
            'Row 2999, kept column "typed": "ten" is no number',
        ),
    ],
)
def test_what_cannot_be_summarized_says_so(options, message):
    with pytest.raises(InputError, match=message):
        cluster(FRAME.assign(typed=["1.50"] * 2999 + ["ten"]), columns="x,y", **options)


@pytest.mark.parametrize("X", [blobs(3000), vectors(3000)], ids=["narrow", "wide"])
def test_exemplars_are_typical_and_no_near_copies(X):
    near = X[cluster(X).center_indices].repeat(40, axis=0)
    X = np.vstack([X, near + rng.normal(size=near.shape) * 1e-3])
    frame = pandas.DataFrame(X).assign(name=[f"row {i}" for i in range(len(X))])
    result, tiled = (
        cluster(frame, keep="name", min_cluster_size=100, tile_size=n) for n in (4000, 400)
    )
    found, rho, labels = result.exemplars(4), result.rho.compute(), result.labels.compute()
    pandas.testing.assert_frame_equal(tiled.exemplars(4), found)
    assert list(found) == ["label", "row", "name"]
    assert found["name"].tolist() == [f"row {row}" for row in found["row"]]
    for label, rows in found.groupby("label")["row"]:
        assert (len(rows), rows.iloc[0]) == (4, result.center_indices[label])
        assert (labels[rows] == label).all()
        assert rho[rows].min() >= np.median(rho[labels == label])
        assert np.sort(np.linalg.norm(X[rows, None] - X[rows], axis=2))[:, 1].min() > 0.1


def test_a_cluster_has_no_more_exemplars_than_points():
    result = cluster(np.repeat([[0.0], [100.0]], 20, axis=0))
    assert sorted(result.exemplars()["row"]) == [0, 20]
    with pytest.raises(InputError, match="at least 1"):
        result.exemplars(0)
