"""Ids that last from one result to the next."""

import json
import os
import pickle
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest

from scripts import datasets
from sktdpc_scale import InputError, cluster, open_result
from tests.helpers import ROOT, invoke, signalled_run, vectors

pytestmark = pytest.mark.reads_back
NIGHTLY = {"store": "s", "overwrite": True, "follow": "s"}
FIVE = {"center_rule": "tree", "n_clusters": 5}


def crowd(x, y, n, width=1.0):
    return np.random.default_rng([n, int(x), int(y)]).normal(size=(n, 2)) * width + [x, y]


def bar(x, y, n, start=0, stop=30):
    return np.random.default_rng(n).uniform([x + start, y], [x + stop, y + 3], (n, 2))


# No row is in both. A bar breaks, a gap closes, a crowd leaves and another comes.
BEFORE = [crowd(0, 0, 900), bar(50, 0, 3000), bar(0, 50, 1600, 0, 16), bar(0, 50, 900, 21, 30)]
BEFORE.append(crowd(90, 90, 500))
AFTER = [crowd(50, 90, 1500), bar(0, 50, 3001), bar(50, 0, 901, 0, 9), bar(50, 0, 1601, 14, 30)]
AFTER.append(crowd(0, 0, 901))
PLACES = {"stays": (0, 0), "large": (75, 1), "small": (54, 1), "host": (8, 51), "guest": (26, 51)}
PLACES |= {"leaves": (90, 90), "comes": (50, 90)}


def ids_at(result):
    ids = result.clusters["cluster_id"].to_numpy()
    return dict(zip(PLACES, ids[result.predict(list(PLACES.values())).compute()], strict=True))


@pytest.mark.parametrize("options", [FIVE, FIVE | {"tile_size": 700, "scale": "standard"}])
def test_a_birth_a_split_a_merge_and_an_end_are_each_reported(options):
    first = cluster(np.vstack(BEFORE), **NIGHTLY, **options)
    assert first.changes["event"].tolist() == ["born"] * 5
    old = ids_at(first)
    second = cluster(np.vstack(AFTER), **NIGHTLY, **options, changes="changes.csv")
    new = ids_at(second)
    assert (new["stays"], new["large"], new["host"]) == (old["stays"], old["large"], old["host"])
    assert {new["small"], new["comes"]} == {5, 6}
    expected = [
        (old["stays"], "continued", -1, 900, 901),
        (old["large"], "continued", -1, 3000, 1601),
        (old["host"], "continued", -1, 1600, 3001),
        (old["guest"], "merged", old["host"], 900, 0),
        (old["leaves"], "ended", -1, 500, 0),
        (new["small"], "split", old["large"], 0, 901),
        (new["comes"], "born", -1, 0, 1500),
    ]
    written = pandas.read_csv("changes.csv")
    assert list(written) == ["cluster_id", "event", "other_id", "size_before", "size"]
    assert list(written.itertuples(index=False, name=None)) == sorted(expected)
    # What comes back is a new cluster.
    assert ids_at(cluster(np.vstack(BEFORE), **NIGHTLY, **options))["leaves"] > 6


def test_a_crowd_in_a_thin_background_is_born_and_ends():
    thin = crowd(0, 0, 3000, 20)
    cluster(thin, **NIGHTLY)
    risen = cluster(np.vstack([thin + 0.1, crowd(45, 0, 1500, 0.4)]), **NIGHTLY)
    assert sorted(risen.changes["event"]) == ["born", "continued"]
    assert sorted(cluster(thin - 0.1, **NIGHTLY).changes["event"]) == ["continued", "ended"]


def test_the_same_command_again_changes_nothing(writes):
    cluster(np.vstack(BEFORE), **NIGHTLY)
    changes = cluster(np.vstack(AFTER), **NIGHTLY).changes
    writes.clear()
    pandas.testing.assert_frame_equal(cluster(np.vstack(AFTER), **NIGHTLY).changes, changes)
    assert writes == []


@pytest.mark.parametrize(("path", "count"), [("/graph-", 3), ("/ids-", 3)])
def test_a_killed_run_loses_no_id(path, count):
    expected = cluster(
        np.vstack(AFTER), follow=cluster(np.vstack(BEFORE), **NIGHTLY), **FIVE
    ).changes
    np.save("x.npy", np.vstack(AFTER))
    flags = "x.npy", "--store", "s", "--overwrite", "--follow", "s"
    flags += "--center-rule", "tree", "--n-clusters", "5"
    assert signalled_run(path, count, signal.SIGKILL, *flags).returncode < 0
    assert "3 continued, 1 born, 1 split, 1 merged, 1 ended" in invoke("run", *flags)
    pandas.testing.assert_frame_equal(open_result("s").changes, expected)


def test_no_tiling_or_worker_changes_it(workers):
    before = cluster(np.vstack(BEFORE), n_clusters=30)
    whole = cluster(np.vstack(AFTER), n_clusters=30, follow=before)
    options = {"tile_size": 2500, "n_clusters": 30}
    cluster(np.vstack(BEFORE), "old", **options)
    tiled = cluster(
        np.vstack(AFTER), "new", follow="old", scheduler=workers.scheduler_address, **options
    )
    pandas.testing.assert_frame_equal(tiled.changes, whole.changes)
    np.testing.assert_array_equal(before.ids, before.labels)


def test_the_tables_gain_the_id_and_the_labels_stay():
    X = np.vstack([*AFTER, [np.nan, 0]])
    old, plain = cluster(np.vstack(BEFORE), "old"), cluster(X, missing="skip")
    result = cluster(X, missing="skip", follow="old", output="rows.csv", clusters="c.parquet")
    np.testing.assert_array_equal(result.labels, plain.labels)
    assert list(pandas.read_parquet("c.parquet")) == [*plain.clusters, "cluster_id"]
    ids = np.append(result.clusters["cluster_id"], -1)[plain.labels.compute()]
    result.predict(X, missing="skip", output="new.csv")
    for table in (
        pandas.read_csv("rows.csv"),
        pandas.read_csv("new.csv"),
        result.to_dataframe().compute(),
    ):
        np.testing.assert_array_equal(table["cluster_id"], ids)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).ids, ids)
    np.testing.assert_array_equal(plain.recut(follow=old).ids, ids)
    assert "cluster_id" not in result.recut().clusters


def test_a_named_cut_follows_the_cut_of_its_name():
    result = cluster(np.vstack(BEFORE), "old")
    result.recut(n_clusters=9, name="fine")
    cut = cluster(np.vstack(BEFORE)[::-1], "new").recut(n_clusters=9, name="fine", follow="old")
    assert cut.changes["event"].tolist() == ["continued"] * 9
    cluster(np.vstack(BEFORE)[::-1], "new")
    np.testing.assert_array_equal(open_result("new", "fine").ids, cut.ids)


def test_the_ids_of_a_named_cut_are_not_used_again():
    with pytest.warns(UserWarning, match="no cut named 'fine'"):
        cut = cluster(np.vstack(BEFORE), **NIGHTLY).recut(n_clusters=20, name="fine", follow="s")
    used = set(cut.changes["cluster_id"])
    changes = cluster(np.vstack(AFTER), **NIGHTLY).changes
    assert used.isdisjoint(changes.query("size_before == 0")["cluster_id"])


def test_wide_rows_under_an_approximate_graph():
    X, options = vectors(4000), {"graph": "approximate", "metric": "cosine", **NIGHTLY}
    count = cluster(X[:2500], **options).n_clusters
    assert cluster(X[2500:], **options).changes["event"].tolist() == ["continued"] * count


def test_what_cannot_be_followed_says_so():
    frame = pandas.DataFrame(np.vstack(BEFORE), columns=["a", "b"])
    ids = cluster(frame, "s", follow="s").ids.compute()
    np.testing.assert_array_equal(cluster(frame[["b", "a"]], **NIGHTLY).ids, ids)
    for other in {"X": frame[["a"]]}, {"X": frame, "columns": ["b", "a"]}:
        with pytest.raises(InputError, match="must be alike"):
            cluster(**other, **NIGHTLY)
    with pytest.raises(InputError, match="euclidean with scale=standard"):
        cluster(frame, scale="standard", **NIGHTLY)


@pytest.mark.slow
def test_the_nightly_job_runs_for_three_nights():
    places = datasets.places()[["name", "population", "latitude", "longitude"]]
    places = places[places["latitude"].between(35, 44) & places["longitude"].between(-10, 4)]
    days = np.array_split(np.random.default_rng(0).permutation(len(places)), 12)
    os.mkdir("fixes")
    seen = []
    for night in range(3):
        Path(f"fixes/day.{night - 1}.csv").unlink(missing_ok=True)
        for day in range(night, night + 10):
            places.iloc[days[day]].to_csv(f"fixes/day.{day}.csv", index=False)
        printed = invoke("run", "fixes/*.csv", "--config", ROOT / "configs" / "nightly.toml")
        rows, changes = pandas.read_parquet("labels.parquet"), pandas.read_csv("changes.csv")
        assert json.loads(printed)["n_rows"] == len(rows)
        assert set(changes.query("size > 0")["cluster_id"]) == set(rows["cluster_id"]) - {-1}
        seen.append(set(rows["cluster_id"]))
    import geopandas

    hotspots = geopandas.read_file("hotspots.gpkg").set_index("cluster_id")
    sums = rows.groupby("cluster_id")["population"].sum()
    assert hotspots["population_sum"].to_dict() == sums.drop(-1, errors="ignore").to_dict()
    assert len(seen[0] & seen[1] & seen[2]) > len(seen[0]) / 2


@pytest.mark.slow
def test_most_places_keep_their_id_in_a_moving_window():
    places = np.random.default_rng(1).permutation(datasets.places()[["latitude", "longitude"]])
    before = cluster(places[:60_000], metric="haversine")
    after = cluster(places[1800:61_800], metric="haversine", follow=before)
    assert (after.ids[:-1800] == before.ids[1800:]).mean().compute() >= 0.88
