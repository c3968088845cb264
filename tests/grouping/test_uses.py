"""All that a result can do, under `by`."""

import pickle

import geopandas
import numpy as np
import pandas
import pytest

from sktdpc_scale import cluster
from sktdpc_scale.cutting import table as stored_table
from sktdpc_scale.errors import InputError
from tests.helpers import assert_identical, blobs

pytestmark = pytest.mark.filterwarnings("ignore:.*n_neighbors is lowered")
SIZES = {"ann": 900, "bo": 150, "cy": 120, "di": 9, "ed": 1, "flo": 200}
OPTIONS = {"columns": "x,y", "keep": "speed,time", "quiet": True}


def visits(seed=0, sizes=SIZES):
    """Every user has the same three places."""
    rng, users = np.random.default_rng(seed), np.repeat(list(sizes), list(sizes.values()))
    frame = pandas.DataFrame(blobs(len(users), seed=seed), columns=["x", "y"])
    frame.loc[::12] = rng.uniform(-15, 40, (len(frame[::12]), 2))
    time = pandas.Timestamp("2024-03-01") + pandas.to_timedelta(
        rng.integers(0, 9999, len(users)), "m"
    )
    return frame.assign(user=rng.permutation(users), speed=rng.random(len(users)), time=time)


def run(frame, **options):
    return cluster(frame, **OPTIONS | {"by": "user", "tile_size": 400} | options)


@pytest.fixture(scope="module")
def fitted():
    """The rows, their result, and that of each user alone."""
    frame, options = visits(), {"noise": True, "summarize": "speed:mean,speed:sum,time:min"}
    alone = {user: cluster(rows, **OPTIONS, **options) for user, rows in frame.groupby("user")}
    return frame, run(frame, **options), alone


def joined(alone, frame, table_of):
    """The tables of the users alone, with labels and rows as they count in the whole."""
    tables, first = [], 0
    for user, own in alone.items():
        table, rows = table_of(own), frame.index[frame["user"] == user]
        table["label"] += first
        for name in {"row", "center_row"}.intersection(table):
            table[name] = rows[table[name]]
        tables.append(table.drop(columns="merges_into", errors="ignore"))
        first += own.n_clusters
    return pandas.concat(tables, ignore_index=True)


@pytest.mark.parametrize("table_of", ["clusters", "exemplars", "outlines"])
def test_tables_are_those_of_each_group_alone(fitted, table_of):
    def read(result):
        found = getattr(result, table_of)
        return pandas.DataFrame(found() if callable(found) else found)

    frame, result, alone = fitted
    expected = joined(alone, frame, read)
    pandas.testing.assert_frame_equal(read(result)[expected.columns], expected, check_exact=True)


def test_every_output_is_written(fitted):
    frame, result, _ = fitted
    names = {"clusters": "c.parquet", "outlines": "o.gpkg", "changes": "ch.csv", "output": "out/"}
    result.recut(noise=True, summarize="speed:mean,speed:sum,time:min", strength=True, **names)
    pandas.testing.assert_frame_equal(pandas.read_parquet("c.parquet"), result.clusters)
    assert list(geopandas.read_file("o.gpkg")["user"]) == list(result.clusters["user"])
    assert len(pandas.read_csv("ch.csv")) == result.n_clusters
    rows = pandas.read_parquet("out")
    assert list(rows) == ["row", "speed", "time", "label", "strength"]
    assert (rows["strength"] == result.strength.compute()).all()
    result.recut(noise=True, output="points.gpkg", clusters="c.csv")
    points = geopandas.read_file("points.gpkg")
    assert (points.geometry.x == frame["x"]).all()
    assert (points["label"] == result.ids.compute()).all()
    assert list(pandas.read_csv("c.csv")["label"]) == list(range(result.n_clusters))


def test_a_time_and_places_work_with_it():
    frame = visits().rename(columns={"x": "lat", "y": "lon"})
    result = run(frame, columns=None, keep=None, scale={"time": 0.5})
    own = cluster(frame[frame["user"] == "bo"], scale={"time": 0.5}, quiet=True)
    assert result.summary["settings"]["metric"] == "haversine"
    assert_identical(result.group("bo"), own)
    lines = result.clusters.query("user == 'bo'")
    assert list(lines["time"]) == list(own.clusters["time"])


def test_predict_looks_within_the_group(fitted):
    _, result, alone = fitted
    new = visits(1, dict.fromkeys([*SIZES, "al", "zed"], 400))
    labels, distances = (a.compute() for a in result.predict(new, return_distance=True))
    first = 0
    for user, own in alone.items():
        at = (new["user"] == user).to_numpy()
        theirs, lengths = (a.compute() for a in own.predict(new[at], return_distance=True))
        assert (labels[at] == np.where(theirs < 0, -1, theirs + first)).all()
        assert (distances[at] == lengths).all()
        first += own.n_clusters
    assert (labels[new["user"].isin(["al", "zed"])] == -1).all()
    new.rename(columns={"user": "who"}).to_csv("new.csv", index=False)
    with pytest.raises(InputError, match='no column "user"'):
        result.predict("new.csv")
    result.predict("new.csv", by="who", output="out.csv")
    assert (pandas.read_csv("out.csv")["label"] == labels).all()
    with pytest.raises(InputError, match="fitted by, which are none"):
        alone["bo"].predict(new, by="user")


def test_ids_stay_within_the_group_and_absent_groups_are_no_turnover():
    cut = {"max_gap": 2.0, "min_cluster_size": 10, "store": "store", "overwrite": True}
    many = {f"user {i:02}": 150 for i in range(12)} | {"big": 900}
    before = run(visits(0, many), follow="store", **cut).clusters
    after = run(visits(1, {"a new one": 150, "big": 700, "user 07": 120}), **cut)

    def by_place(table):
        return table.set_index(["user", (table["x"] / 12).round()])["cluster_id"].sort_index()

    old, new = by_place(before), by_place(after.clusters)
    assert new.drop("a new one").equals(old[["big", "user 07"]])
    assert (new["a new one"] > old.max()).all()
    assert after.changes["event"].value_counts().to_dict() == {
        "absent": 33,
        "continued": 6,
        "born": 3,
    }
    assert set(after.group("user 07").clusters["cluster_id"]) == set(old["user 07"])
    moved = visits(2, {"big": 700, "user 07": 120})
    with pytest.raises(InputError, match="would end 6 of the 6 ids"):
        run(moved.assign(x=moved["x"] + 500), **cut)
    with pytest.raises(InputError, match='grouped by "user", and this one by nothing'):
        run(moved, **cut, by=None)


def ids_by_place(result):
    table = result.clusters
    return table.set_index(["user", (table["x"] / 12).round()])["cluster_id"].sort_index()


@pytest.mark.parametrize("trial", [{}, {"min_cluster_size": 1000}])
def test_the_ids_of_absent_users_come_back_with_them(trial):
    cut = {"max_gap": 2.0, "min_cluster_size": 10, "store": "store", "overwrite": True}
    users = dict.fromkeys(["7", "8", "9", *"abcdefghijklmnopq"], 150)
    before = ids_by_place(run(visits(0, users), follow="store", **cut))
    few = visits(1, {"7": 150, "8": 150, "9": 150, "a": 1})
    few.loc[few["user"] == "a", "x"] = np.nan
    few.to_csv("few.csv", index=False)
    for night in "few.csv", visits(2, {"7": 150, "8": 150, "9": 150}).astype({"user": int}):
        changes = run(night, missing="skip", **cut).changes
        assert changes["event"].value_counts().to_dict() == {"absent": 51, "continued": 9}
    assert run(visits(3, users), **cut | trial, max_turnover=1).n_clusters == (0 if trial else 60)
    after = run(visits(4, users), **cut)
    assert ids_by_place(after).equals(before)
    assert set(after.changes["event"]) == {"born" if trial else "continued"}


def test_absent_ids_end_after_their_time_or_when_the_user_says_so(monkeypatch):
    monkeypatch.setattr("sktdpc_scale.tracking.waiting._MOST_RUNS", 2)
    cut = {"max_gap": 2.0, "min_cluster_size": 10, "store": "store", "overwrite": True}

    def events(seed, users, **more):
        changes = run(visits(seed, dict.fromkeys(users, 150)), **cut, **more).changes
        return changes["event"].value_counts().to_dict()

    events(0, "abc", follow="store")
    assert events(1, "a") == events(2, "a") == {"continued": 3, "absent": 6}
    assert events(3, "ab") == {"continued": 6, "ended": 3}
    assert events(4, "ac") == {"continued": 3, "absent": 3, "born": 3}
    assert events(5, "ac", follow="none") == {"ended": 9, "born": 6}


def test_a_group_is_a_result_of_its_own(fitted):
    frame, result, alone = fitted
    for user in "ann", "di", "ed":
        group = result.group(user)
        assert_identical(group, alone[user])
        pandas.testing.assert_frame_equal(group.clusters, alone[user].clusters)
    group = pickle.loads(pickle.dumps(result)).group("bo")
    assert group.to_dataframe().compute().index.equals(frame.index[frame["user"] == "bo"])
    assert_identical(
        group.recut(n_clusters=2, name="two").save("bo"), alone["bo"].recut(n_clusters=2)
    )
    assert len(group.plot.map().collections[0].get_offsets()) == 150
    assert (group.graph() != alone["bo"].graph()).nnz == 0
    assert "6 groups" in repr(result)
    assert "<td>ann</td>" in result._repr_html_()


def test_a_group_keeps_its_weights_masses_and_skipped_rows():
    frame = visits().assign(w=lambda f: f.index % 3).set_index("time")
    frame.iloc[5::40, 0] = np.nan
    options = {"weights": "w", "mass": "speed", "missing": "skip", "keep": None}
    rows = frame[frame["user"] == "flo"]
    group = run(frame, **options).group("flo")
    assert_identical(group, cluster(rows, **OPTIONS | options))
    assert group.to_dataframe().compute().index.equals(rows.index)
    light = run(frame.assign(speed=frame["speed"] * (frame["user"] != "flo")), **options)
    rho = light.rho.compute()[frame["user"] == "flo"]
    np.testing.assert_array_equal(light.group("flo").rho, rho)


def test_what_needs_one_group_says_so(fitted, monkeypatch):
    _, result, alone = fitted
    for call, message in [
        (lambda: result.plot, r"result.group\(key\)"),
        (result.graph, r"result.group\(key\)"),
        (lambda: result.group("al"), "No usable row has the key 'al'. The first group is user=ann"),
        (lambda: result.group(("bo", 1)), 'a value for each of "user"'),
        (lambda: alone["bo"].group("bo"), "made without by"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr(stored_table.check_count, "__defaults__", (5,))
    with pytest.raises(InputError, match="takes up to 5 under by"):
        result.clusters  # noqa: B018
    result.recut(clusters="all.csv", summarize="speed:max", strength=True, output="out.csv")
    assert len(pandas.read_csv("all.csv")) > 5
