import re

import numpy as np
import pandas
import pytest
from scipy.stats import ks_2samp

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.query import profiles
from tests.helpers import blobs, invoke, shop, unpack


def test_the_profiles_of_small_clusters_are_those_of_all_their_rows():
    table, truth = shop(2000)
    table["since"] = pandas.Timestamp("2020") + pandas.to_timedelta(truth * 9 + table.stars, "D")
    table["debt"] = np.where(table.card, np.nan, truth + table.stars / 7)
    table["card"] = table.card.astype(int)
    result = cluster(table, keep="since,debt", noise=True, tile_size=100)
    found, labels = result.profiles(), result.labels.compute()
    assert list(found) == ["label", "column", "value", "share", "overall", "contrast"]
    assert len(found) == result.n_clusters * table.shape[1]
    assert found.groupby("label")["contrast"].is_monotonic_decreasing.all()
    for label, name, value, share, overall, contrast in found.itertuples(index=False):
        column = table[name].dropna()
        own, rest = (column[(labels[column.index] == label) == side] for side in (True, False))
        if name in ("card", "town", "tier"):
            gaps = own.value_counts(normalize=True) - rest.value_counts(normalize=True)
            expected = (own == value).mean(), (column == value).mean(), gaps.max()
            assert (value, share, overall, contrast) == (
                gaps.idxmax(),
                *map(pytest.approx, expected),
            )
        else:
            medians = (each.quantile(0.5, interpolation="lower") for each in (own, column))
            assert (value, overall, np.isnan(share)) == (*medians, True)
            gap = ks_2samp(*map(pandas.to_numeric, (own, rest)), method="asymp").statistic
            assert contrast == pytest.approx(gap)


def test_large_clusters_are_sampled_alike_for_any_tiles_and_by_their_weights():
    X = blobs(30_000)
    weights = np.where(X[:, 0] > 24, 50, 1)
    found, again = (
        cluster(X, weights=weights, n_clusters=3, tile_size=n).profiles() for n in (None, 3000)
    )
    pandas.testing.assert_frame_equal(found, again)
    first = found[found["column"] == "0"]
    np.testing.assert_allclose(sorted(first["value"]), [0, 12, 24.66], atol=0.1)
    np.testing.assert_allclose(first["overall"], 24.57, atol=0.1)


def test_one_cluster_has_no_contrast_and_too_many_lines_are_refused(monkeypatch):
    result = cluster(shop(500, 1)[0])
    assert not result.profiles()["contrast"].any()
    assert "0: 500 rows; much like all rows" in repr(result)
    monkeypatch.setattr(profiles, "MOST_LINES", 5)
    with pytest.raises(InputError, match="6 lines, and the limit is 5"):
        result.profiles()


def test_each_large_cluster_of_a_prepared_table_is_told_in_a_line():
    table = shop(3000)[0].replace({"tier": {"gold": "<b>\x1b[2J"}})
    result = cluster(table, "s")
    for text in repr(result), invoke("info", "s"), result._repr_html_():
        assert re.search(
            r"pay high \(\d{3} against \d\d\.\d\); tier plus \(\d\d% against 3\d%\)", text
        )
        assert "\x1b" not in text
    assert "tier &lt;b&gt;" in text
    assert "against" not in repr(cluster(table, scale="standard"))


def test_a_store_of_format_1_has_profiles():
    unpack("format-1")
    result = open_result("store")
    assert result.profiles().groupby("label")["column"].first().tolist() == ["x", "x"]
