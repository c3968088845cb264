"""Levels: the few cuts of the tree that are offered beside the default one."""

import itertools

import numpy as np
import pandas
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from scripts import datasets
from sktdpc_scale import InputError, cluster, open_result
from tests.helpers import blobs, invoke

PLACES = datasets.places()[["latitude", "longitude"]][::25].reset_index(drop=True)


@pytest.mark.parametrize("spacing", [5.5, 14])
@pytest.mark.parametrize("columns", [2, 8])
def test_gaussians_in_groups_of_groups_give_both_levels(spacing, columns):
    X, fine, coarse = datasets.nested(spacing, columns)
    result = cluster(X, levels=True)
    table = result.to_dataframe().compute().filter(regex=r"label_\d")
    for truth in fine, coarse:
        assert max(adjusted_rand_score(truth, table[name]) for name in table) > 0.95


@pytest.mark.parametrize(
    "cut",
    [
        {},
        {"sensitivity": 8, "noise": True, "min_cluster_size": 30},
        {"center_rule": "tree", "n_clusters": 9, "max_distance": 300_000},
        {"max_gap": 400_000, "min_cluster_size": 20},
    ],
    ids=["default", "noise", "count", "gap"],
)
@pytest.mark.filterwarnings("ignore:n_clusters is")
def test_each_level_is_an_ordinary_recut_for_any_tiles(cut):
    result = cluster(PLACES, metric="haversine", levels=True, output="out.csv", **cut)
    levels, table = result.levels, pandas.read_csv("out.csv")
    assert list(levels) == ["level", "sensitivity", "n_clusters"]
    assert 2 <= len(levels) <= 5
    assert levels["sensitivity"].is_monotonic_increasing
    assert 1 in list(levels["sensitivity"])
    assert list(table) == ["row", "label", *(f"label_{i}" for i in levels["level"])]
    rest = {n: each for n, each in cut.items() if n not in ("center_rule", "n_clusters")}
    for level, sensitivity, count in levels.itertuples(index=False):
        again = result.recut(level=level)
        assert again._job.paths == result.recut(**rest | {"sensitivity": sensitivity})._job.paths
        assert again.n_clusters == count
        assert (again.labels.compute() == table[f"label_{level}"]).all()
    for coarse, fine in itertools.pairwise(table.columns[2:]):
        assert (table[table[fine] >= 0].groupby(fine)[coarse].nunique() == 1).all()
    tiled = cluster(PLACES, metric="haversine", tile_size=700, **cut)
    pandas.testing.assert_frame_equal(tiled.levels, levels)
    result.predict(PLACES, output="new.csv")
    pandas.testing.assert_frame_equal(pandas.read_csv("new.csv")[table.columns], table)


def test_the_command_and_a_printed_result_list_them():
    PLACES.to_csv("in.csv", index=False)
    printed, result = invoke("run", "in.csv", "--store", "s"), open_result("s")
    assert list(result.to_dataframe()) == ["row", "label", "rho", "delta", "parent"]
    for level, _, count in result.levels[1:].itertuples(index=False):
        for text in printed, repr(result), result._repr_html_():
            assert f"{count:,} at {level}" in text
    assert "with --level 0 in" in printed
    assert "with level=0 in" in repr(result)
    count = result.levels["n_clusters"][0]
    assert invoke("recut", "s", "--level", "0").startswith(f"{count} clusters")


def test_a_level_takes_the_settings_that_are_given_and_refuses_another_rule():
    result = cluster(PLACES, noise=True, min_cluster_size=9)
    taken = result.recut(level=np.int64(1), noise=False).summary["settings"]
    assert (taken["noise"], taken["min_cluster_size"]) == (False, 9)
    for level in -1, 9, "0", True, 0.5:
        with pytest.raises(InputError, match="level must be from 0 to"):
            result.recut(level=level)
    with pytest.raises(InputError, match="Leave out n_clusters"):
        result.recut(level=0, n_clusters=3)


def test_data_with_no_structure_has_only_the_default():
    result = cluster(np.random.default_rng(0).random((5000, 2)))
    assert result.levels.to_numpy().tolist() == [[0, 1, 1]]
    assert "No other cut stands out" in repr(result)


@pytest.mark.filterwarnings("ignore:.*n_neighbors is lowered")
def test_groups_share_their_levels_for_any_tiles():
    frame = PLACES.assign(band=(PLACES["longitude"] // 60).astype(int))
    options = {"by": "band", "metric": "haversine", "max_gap": 500_000, "levels": True}
    result, tiled = (cluster(frame, **options, tile_size=size) for size in (None, 1000))
    table = result.to_dataframe().compute()
    pandas.testing.assert_frame_equal(tiled.to_dataframe().compute(), table)
    assert len(result.levels) > 1
    for level, sensitivity, _ in result.levels.itertuples(index=False):
        again = result.recut(sensitivity=sensitivity, max_gap=500_000)
        assert (again.labels.compute() == table[f"label_{level}"]).all()


def test_a_graph_alone_has_levels():
    X, fine, coarse = datasets.nested(5.5, 2)
    distances, indices = NearestNeighbors(n_neighbors=16).fit(X).kneighbors()
    levels = cluster(None, graph=(indices, distances)).levels
    assert {fine.max() + 1, coarse.max() + 1} <= set(levels["n_clusters"])


def test_a_cut_with_no_tree_builds_one_when_it_is_asked():
    result = cluster(PLACES, center_rule="gamma", n_clusters=3)
    assert "Levels" not in repr(result)
    pandas.testing.assert_frame_equal(result.levels, cluster(PLACES).levels)
    with pytest.raises(InputError, match="this center rule has none"):
        cluster(blobs(100), center_rule="gamma", n_clusters=3, levels=True)
