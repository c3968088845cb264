"""Stages are built on demand, and a new version rebuilds just what follows from it."""

from pathlib import Path

import pytest

from sktdpc_scale import cluster, open_result
from sktdpc_scale.cli.describe import store_facts
from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.settings import load
from tests.helpers import assert_identical, blobs, files, invoke, stages_of

X = blobs(2000)
CUT = {"centers", "labels"}


def raise_version(monkeypatch, stage):
    monkeypatch.setitem(STAGES, stage, STAGES[stage]._replace(version=STAGES[stage].version + 1))


@pytest.mark.filterwarnings("ignore:.*earlier version")
@pytest.mark.parametrize(
    ("stage", "after"),
    {
        "ingest": {"transform", "tile", "graph", "parents", "export", "basins", *CUT},
        "transform": {"tile", "graph", "parents", "export", "basins", *CUT},
        "tile": {"graph", "parents", "export", "basins", *CUT},
        "graph": {"parents", "export", "basins", *CUT},
        "parents": {"export", "basins", *CUT},
        "export": set(),
        "basins": CUT,
        "centers": {"labels"},
        "labels": set(),
    }.items(),
)
def test_a_new_version_rebuilds_its_stage_and_those_after_it(monkeypatch, writes, stage, after):
    result = cluster(X, "s", tile_size=700)
    cuts = {
        "two": result.recut(center_rule="gamma", n_clusters=2, name="two"),
        "all": result.recut(noise=True, name="all"),
    }
    before = files(next(Path("s").glob("run-*")))
    raise_version(monkeypatch, stage)
    writes.clear()
    assert_identical(cluster(X, "s"), result)
    assert stages_of(key for key in writes if "/passing/" not in key) == {stage, *after}
    assert before.items() <= files("s").items()
    for name, cut in cuts.items():
        assert open_result("s", name)._job.paths == cut._job.paths
        assert_identical(open_result("s", name), cut)


@pytest.mark.parametrize(("stage", "built"), [("graph", CUT), ("basins", {"basins", *CUT})])
def test_a_recut_keeps_an_outdated_graph_and_renews_an_outdated_tree(
    monkeypatch, writes, stage, built
):
    cluster(X, "s")
    raise_version(monkeypatch, stage)
    writes.clear()
    assert open_result("s").recut(sensitivity=0.9, name="new").n_clusters == 3
    assert stages_of(writes) == built


def test_a_damaged_outdated_stage_is_built_anew_and_that_is_said(monkeypatch):
    result = cluster(X, "s", center_rule="gamma", n_clusters=2)
    old = result.recut(name="automatic")._job.paths
    Path("s", old["centers"], "root/c/0").unlink()
    before = files(Path("s", old["centers"]))
    raise_version(monkeypatch, "centers")
    with pytest.warns(
        UserWarning, match="cut 'automatic' came from an earlier version.*may differ"
    ):
        cluster(X, "s", center_rule="gamma", n_clusters=2)
    assert files(Path("s", old["centers"])) == before
    assert_identical(open_result("s", "automatic"), cluster(X))
    invoke("info", "s", "--verify")


def test_a_stage_cannot_read_a_setting_that_it_does_not_declare(monkeypatch):
    monkeypatch.setitem(STAGES, "centers", STAGES["centers"]._replace(settings=["sensitivity"]))
    with pytest.raises(AttributeError, match="reads rho_min, which its line"):
        cluster(X)


def test_the_merge_tree_is_built_only_by_a_cut_that_needs_it(writes):
    result = cluster(X, "s", center_rule="gamma", n_clusters=3)
    assert "basins" not in stages_of(writes) | result.summary["seconds"].keys()
    before, automatic = files("s"), result.recut()
    assert_identical(automatic, cluster(X))
    assert files("s") == before
    assert automatic.recut(sensitivity=2)._job["basins"] is automatic._job["basins"]
    assert_identical(automatic.recut(name="kept"), automatic)
    assert "basins" in stages_of(writes)
    assert "basins" not in open_result("s").recut(sensitivity=2).summary["seconds"]


@pytest.mark.parametrize(
    ("first", "pattern"),
    [
        ({"n_neighbors": 9}, "labels-*/labels/c/0"),
        ({"n_neighbors": 9}, "graph-*/rho/c/0"),
        ({"n_neighbors": 9}, "basins-*/private/seal"),
        ({"tile_size": 500}, "tile-*/points/c/1/0"),
        ({"columns": [1]}, "tile-*/points/c/0/0"),
        ({"columns": [1], "scale": "minmax"}, "ingest-*/values/c/0/0"),
        ({"scale": "minmax"}, "transform-*/private/seal"),
    ],
)
def test_a_rerun_repairs_a_named_cut_of_other_settings(first, pattern):
    cluster(X, "s", **first).recut(sensitivity=2, name="old")
    damaged = list(Path("s").glob(f"*/{pattern}"))
    cluster(X, "s", tile_size=900)
    for path in damaged:
        path.unlink()
    assert "Run the clustering again" in store_facts("s", load({}), verify=True)["faults"][0]
    cluster(X, "s")
    invoke("info", "s", "--verify")
    assert_identical(open_result("s", "old"), cluster(X, **first, sensitivity=2))


def test_a_cut_that_this_input_cannot_repair_says_what_to_do():
    cluster(X, "s")
    cluster(X, "s", weights=X[:, 0] > 0).recut(name="weighted")
    Path("s", open_result("s")._job["ingest"].path, "values/c/0/0").unlink()
    with pytest.warns(UserWarning, match="'weighted' is damaged.*own settings.*prune --cut"):
        cluster(X, "s")
    cluster(X, "s", weights=X[:, 0] > 0)
    invoke("info", "s", "--verify")
