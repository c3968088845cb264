import collections
import shutil
from pathlib import Path

import numpy as np
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.engine.budget import Resources
from sktdpc_scale.engine.costs import Size
from sktdpc_scale.engine.plan import block_rows_for, make_plan
from sktdpc_scale.settings import load
from tests.helpers import blobs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbours": 3}, "Did you mean n_neighbors"),
        ({"n_neighbors": 1025}, "from 1 to 1,024, not 1025"),
        ({"n_neighbors": 2.5}, "whole number"),
        ({"sensitivity": float("nan")}, "finite number above 0"),
        ({"noise": "no"}, "true or false"),
        ({"memory_limit": "lots"}, "such as 2GB"),
        ({"metric": "manhattan"}, "one of auto, euclidean, haversine, cosine"),
        ({"n_clusters": 2, "rho_min": 1}, "Choose one"),
        ({"n_clusters": 2, "sensitivity": 2}, "belong to the auto rule"),
        ({"metric": "haversine", "scale": "minmax"}, "degrees as they are"),
        ({"period": [1, 2, 3]}, "3 lengths, and there are 2 columns"),
        ({"pca": 3}, "only 2 columns"),
        ({"weights": np.full(100, 0.5)}, "row 0.*whole number"),
        ({"weights": -np.ones(100)}, "whole number"),
        ({"weights": np.ones(99)}, "one for each row"),
        ({"output": "labels.txt"}, r"\.csv, \.parquet, \.npy, \.zarr"),
        ({"output": "no/labels.csv"}, "folder does not exist"),
    ],
)
def test_a_bad_setting_is_named_with_its_range(options, message):
    with pytest.raises(InputError, match=message):
        cluster(blobs(100), **options)


def test_given_settings_win_over_the_file_and_unknown_keys_are_refused():
    Path("c.toml").write_text(
        'n-neighbors = 5\nn_clusters = 3\nnoise = true\nmemory_limit = "1.5GiB"'
    )
    settings = load({"config": "c.toml", "noise": False, "center_rule": "paper"})
    assert (settings.n_neighbors, settings.noise, settings.rule) == (5, False, "paper")
    assert settings.memory_limit == 3 << 29
    Path("c.toml").write_text("clusterz = 3")
    with pytest.raises(InputError, match=r'"clusterz" in c.toml'):
        load({"config": "c.toml"})


@pytest.mark.parametrize("columns", [1, 2, 32, 768, 16_384])
@pytest.mark.parametrize("k", [1, 16, 1024])
@pytest.mark.parametrize("workers", [1, 64])
def test_a_plan_stays_within_its_budget(columns, k, workers):
    rows = Size(10**6, columns, block_rows_for(columns, None))
    plan = make_plan(rows, load({"n_neighbors": k, "memory_limit": "1GB"}), Resources(workers))
    assert plan.memory <= 10**9
    assert 1 <= plan.n_jobs <= workers


def test_the_figure_in_a_refusal_is_enough():
    with pytest.raises(InputError, match="needs at least") as refusal:
        cluster(blobs(9000), memory_limit="100MB")
    figure = str(refusal.value).split("at least ")[1].split(". ")[0]
    assert cluster(blobs(9000), memory_limit=figure).n_clusters == 3


def test_a_disk_that_is_too_small_is_refused_before_anything_is_written(monkeypatch):
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: collections.namedtuple("usage", "free")(10**6)
    )
    with pytest.raises(InputError, match=r"needs about \d+ MB of disk"):
        cluster(blobs(50_000), store="s")
    assert not Path("s").exists()


def test_a_run_of_hours_is_announced():
    wide = np.broadcast_to(np.float32(0), (5_000_000, 768))
    with pytest.warns(UserWarning, match=r"about [\d,.]+ hours.*graph=.approximate"):
        assert cluster(wide, dry_run=True)["n_rows"] == 5_000_000


def test_too_many_columns_are_refused():
    with pytest.raises(InputError, match="limit is 16,384"):
        cluster(np.zeros((3, 16_385)))


def test_doubtful_units_get_a_warning():
    with pytest.warns(UserWarning, match="Column 1 varies .* swamps"):
        cluster(blobs(100) * [1, 1000])


def test_a_given_rule_replaces_the_files_and_leaves_what_goes_with_any_rule():
    Path("c.toml").write_text('center_rule = "tree"\nn_clusters = 3\nmin_cluster_size = 9')
    for given, rule in (
        ({"n_clusters": 5}, "tree"),
        ({"rho_min": 1}, "thresholds"),
        ({"sensitivity": 2}, "auto"),
    ):
        settings = load({"config": "c.toml", **given})
        assert (settings.rule, settings.min_cluster_size) == (rule, 9)
