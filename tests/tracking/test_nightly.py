"""An unattended job loses no result, no id and no change."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest

from sktdpc_scale import InputError, SktdpcError, cluster, open_result
from sktdpc_scale.io.outputs import tabular
from sktdpc_scale.store.backends import LocalBackend
from tests.helpers import ROOT, assert_identical, fixes, invoke, signalled_run, sktdpc

CONFIG = ROOT / "configs" / "nightly.toml"
STORE, OUTPUTS = "nightly.zarr", ("labels.parquet", "hotspots.gpkg", "changes.csv")
PLAIN = {"store": STORE, "metric": "haversine"}
QUICK = PLAIN | {"overwrite": True, "follow": STORE, "changes": "changes.csv"}


def night(frame, **options):
    frame.to_csv("fixes.csv", index=False)
    return cluster("fixes.csv", config=CONFIG, json=False, **options)


def places_of(result, frame):
    """The places of which each id has the most rows."""
    counts = pandas.crosstab(frame["name"].to_numpy(), result.ids.compute())
    owners = counts.idxmax(axis=1)
    return {id_: frozenset(owners.index[owners == id_]) for id_ in set(owners) - {-1}}


def published():
    return [Path(name).read_bytes() for name in OUTPUTS], open_result(STORE)._job.paths


THIN = {
    "40 rows": lambda frame: frame[:40],
    "zeros": lambda frame: frame.assign(lat=0.0, lon=0.0),
    "swapped": lambda frame: frame.assign(lat=frame["lon"], lon=frame["lat"]),
    "blank": lambda frame: frame.assign(lat=frame["lat"].where(frame.index % 50 == 0)),
}


def test_a_thin_night_is_refused_and_the_next_keeps_every_id():
    before = places_of(night(fixes(0)), fixes(0))
    stored = published()
    for thin in THIN.values():
        with pytest.raises(InputError, match=r"under a tenth|30 of the 30 ids") as refusal:
            night(thin(fixes(1)))
        assert "max_turnover=1" in str(refusal.value)
        assert published() == stored
    sktdpc("run", "fixes.csv", "--config", CONFIG, code=2)
    assert places_of(night(fixes(2)), fixes(2)) == before
    assert len(before) == 30


def test_max_turnover_sets_the_share_that_may_end():
    cluster(fixes(0, range(10), 2000), **QUICK)
    with pytest.raises(InputError, match=r"end 6 of the 10 ids, and max_turnover is 0\.5"):
        cluster(fixes(1, range(4), 2000), **QUICK)
    assert cluster(fixes(1, range(4), 2000), **QUICK, max_turnover=0.6).n_clusters == 4
    far = fixes(2, [20], 2000).assign(lat=-60.0, lon=100.0)
    for night in far, fixes(2, [3], 2000):
        with pytest.raises(InputError, match=r"end [34] of the 4 ids"):
            cluster(night, **QUICK)
    assert cluster(fixes(2, range(3), 2000), **QUICK).n_clusters == 3
    assert cluster(fixes(2, [0], 2000), **QUICK).n_clusters == 1  # Two may end by chance.
    with pytest.raises(InputError, match="end 1 of the 1 ids"):
        cluster(far, **QUICK)
    assert cluster(fixes(3, [20], 40), **QUICK, max_turnover=1).summary["n_rows"] == 40
    with pytest.raises(InputError, match="a share from 0 to 1"):
        cluster(fixes(0), max_turnover=50)


@pytest.mark.parametrize("as_dates", [True, False])
def test_with_a_time_among_the_columns_only_the_rows_count(as_dates):
    def day(number, rows):
        seconds = number * 86_400 + np.arange(rows) % 600
        time = pandas.to_datetime(seconds, unit="s") if as_dates else seconds
        return fixes(number, range(6), rows).assign(time=time)

    options = QUICK | {"scale": {"time": 5}}
    cluster(day(0, 2000), **options)
    assert cluster(day(1, 2000), **options).changes["event"].tolist().count("ended") == 6
    with pytest.raises(InputError, match="under a tenth"):
        cluster(day(2, 100), **options)


def test_a_store_with_no_ids_takes_any_input():
    cluster(fixes(0, rows=2000), **PLAIN)
    assert "cluster_id" not in cluster(fixes(1, [3], 40), **PLAIN, overwrite=True).clusters


def test_an_export_changes_no_id():
    night(fixes(0))
    before = places_of(night(fixes(1)), fixes(1))
    export = cluster("fixes.csv", **PLAIN, output="export.csv")
    assert places_of(export, fixes(1)) == before
    np.testing.assert_array_equal(pandas.read_csv("export.csv")["cluster_id"], export.ids)
    with pytest.raises(InputError, match=r"must be alike.*follow=.none"):
        cluster("fixes.csv", STORE, columns="lat,lon", metric="euclidean")
    assert places_of(night(fixes(2)), fixes(2)) == before


TRIALS = [
    [{"n_clusters": 3}, {"n_clusters": 9}],
    [{"n_clusters": 90}, {"n_clusters": 29}],
    [{"min_cluster_size": 400, "max_gap": 5000}, {"n_neighbors": 300}],
]


@pytest.mark.parametrize("seed", range(3))
def test_trials_with_other_settings_cost_no_id(seed):
    frame = fixes(seed, rows=5000)
    before = places_of(cluster(frame, **QUICK), frame)
    for trial in TRIALS[seed]:
        cluster(frame, **PLAIN, **trial)
    cluster(fixes(5, rows=5000), **PLAIN, overwrite=True, n_clusters=5, max_turnover=1)
    frame = fixes(seed + 10, rows=5000)
    assert places_of(cluster(frame, **QUICK), frame) == before
    changes = pandas.read_csv("changes.csv")  # The trials wrote none, so theirs are here.
    assert set(changes.query("event == 'continued'")["cluster_id"]) == before.keys()
    assert set(changes.query("size_before > 0 or size > 0")["cluster_id"]) == before.keys()
    assert open_result(STORE)._job.summary("ids")["turnover"][0] == 0


def test_an_id_that_a_trial_reported_as_merged_comes_back_as_split():
    frame = fixes(0, range(8), 2000)
    ids = cluster(frame, **QUICK).ids.compute()
    for options, event in ({"n_clusters": 3}, "merged"), ({}, "split"):
        result = cluster(frame, **QUICK, **options)
        assert result.changes["event"].value_counts().to_dict() == {event: 5, "continued": 3}
    np.testing.assert_array_equal(result.ids, ids)
    for options in {"n_clusters": 3}, {"sensitivity": 1.1}, {}:  # The last two cut alike.
        result = cluster(frame, **QUICK, **options)
    np.testing.assert_array_equal(result.ids, ids)


def test_a_trial_of_few_clusters_does_not_let_a_broken_night_through():
    cluster(frame := fixes(0, range(8), 2000), **QUICK)
    cluster(frame, **PLAIN, n_clusters=3)
    with pytest.raises(InputError, match="end 3 of the 3 ids"):
        cluster(THIN["swapped"](frame), **QUICK)


def test_stores_can_follow_each_other_in_turn_but_two_forks_cannot_join():
    def run(store, follow, extra):
        frame = fixes(extra, [*range(5), extra], 1200)
        return cluster(frame, store, metric="haversine", overwrite=True, follow=follow)

    for night, (store, follow) in enumerate(["aa", "ba", "cb", "ac", "ba"]):
        assert run(store, follow, 10 + night).ids.max().compute() == 5 + night
    run("a", None, 20)  # It gives out the id that b has for another place.
    with pytest.raises(InputError, match="ids of its own"):
        run("b", "a", 20)


def test_follow_none_ends_every_id_and_uses_none_again():
    frame = fixes(0, range(6), 1500)
    cluster(frame, **QUICK).recut(name="fine", n_clusters=9)
    invoke("prune", STORE, "--cut", "fine")
    for _ in range(2):
        changes = cluster(frame, **QUICK | {"follow": "none"}).changes
        assert changes["event"].tolist() == ["ended"] * 6 + ["born"] * 6
        assert changes["cluster_id"].tolist() == [*range(6), *range(15, 21)]
    assert cluster(fixes(1, range(6), 1500), **PLAIN, overwrite=True).ids.min().compute() == 15
    assert "cluster_id" not in cluster(frame, "other", follow="none").clusters
    open_result(STORE).recut(name="two", n_clusters=2)
    open_result(STORE).save("copy")
    assert cluster(frame, "copy", overwrite=True, follow="none").ids.min() == 23


def test_a_follow_that_cannot_be_meant_is_refused():
    frame = fixes(0, range(6), 1500)
    cluster(frame[::-1], "other", metric="haversine")
    paths = cluster(frame, **QUICK)._job.paths
    for follow, message in ("nigthly.zarr", "no result at nigthly"), ("other", "ids of its own"):
        with pytest.raises(InputError, match=message):
            cluster(fixes(1, range(6), 1500), **QUICK | {"follow": follow})
    assert open_result(STORE)._job.paths == paths
    with pytest.raises(InputError, match="no result at nigthly"):
        cluster(frame, "new", follow="nigthly.zarr", dry_run=True)
    assert not os.path.exists("nigthly.zarr")


@pytest.mark.parametrize("file", ["ids-*/private/ids", "ids-*/private/seal", "tile-*/rows/c/0"])
def test_ids_that_are_damaged_are_not_started_again_unasked(file):
    paths = cluster(fixes(0, range(6), 1500), **QUICK)._job.paths
    next(Path(STORE).glob(f"*/{file}")).unlink()
    frame = fixes(1, range(6), 1500)
    with pytest.raises(InputError, match=r"damaged.*follow=.none"):
        cluster(frame, **QUICK)
    assert open_result(STORE)._job.paths == paths
    assert cluster(frame, **QUICK | {"follow": "none"}).ids.min().compute() == 6


def test_the_same_input_repairs_what_ids_rest_on():
    frame = fixes(0, range(6), 1500)
    ids = cluster(frame, **QUICK).ids.compute()
    for stage in ("ingest", "graph", "labels"):
        next(Path(STORE).glob(f"*/{stage}-*/private/seal")).unlink()
    np.testing.assert_array_equal(cluster(frame, **PLAIN).ids, ids)


def test_named_cuts_are_made_again_on_new_input_and_follow_their_own_ids():
    cuts = {
        "clean": {"max_distance": 3000, "summarize": "population:sum"},
        "rows": {"center_rule": "tree", "n_clusters": 30},
    }
    result = night(fixes(0), n_neighbors=12)
    before = {"other k": places_of(result.recut(name="other k"), fixes(0))}
    result = night(fixes(0))
    before |= {n: places_of(result.recut(name=n, **cut), fixes(0)) for n, cut in cuts.items()}
    assert len(set().union(*before.values(), places_of(result, fixes(0)))) == 120
    night(frame := fixes(1, range(1, 30)).assign(population=7))
    for name, options in (cuts | {"other k": {"n_neighbors": 12}}).items():
        cut = open_result(STORE, name)
        assert_identical(cut, cluster(frame, metric="haversine", keep="population", **options))
        assert places_of(cut, frame).items() <= before[name].items()
    table = open_result(STORE, "clean").clusters
    assert (table["population_sum"] == 7 * table["size"]).all()
    assert len(list(Path(STORE).glob("run-*"))) == 1


def test_a_cut_that_cannot_be_made_again_stops_the_switch():
    paths = cluster(fixes(0, rows=2000), **PLAIN).recut(name="many", n_clusters=500)._job.paths
    with pytest.raises(InputError, match=r"'many' cannot be made again.*prune --cut"):
        cluster(fixes(1, rows=400), **PLAIN, overwrite=True)
    assert open_result(STORE, "many")._job.paths == paths


def fail(*_, **__):
    raise OSError("No space left on device")


def test_an_output_that_fails_or_does_not_fit_leaves_everything_as_it_was(monkeypatch):
    night(fixes(0))
    stored, frame = published(), fixes(1, range(2, 30))
    with monkeypatch.context() as patch:
        patch.setattr(tabular, "_write_csv", fail)
        with pytest.raises(OSError, match=r"Cannot write changes\.csv: No space"):
            night(frame)
    with monkeypatch.context() as patch:
        patch.setattr("sktdpc_scale.query.delivery._SHAPE_BYTES", 10**9)
        with pytest.raises(InputError, match="memory limit is too low"):
            night(frame)
    assert published() == stored
    assert sorted(os.listdir()) == sorted([STORE, "fixes.csv", *OUTPUTS])
    assert night(fixes(2, range(2, 30))).changes["event"].tolist().count("ended") == 2


# The real command, killed just before it puts its n-th output in place.
KILLED_AT_OUTPUT = """
import os, sys
from sktdpc_scale import cli
left, replace = int(sys.argv.pop(1)), os.replace
def counted(written, target):
    global left
    left -= ".partial" in written
    left or os.kill(os.getpid(), 9)
    replace(written, target)
os.replace = counted
cli.main()
"""


def test_changes_that_a_killed_run_owed_are_delivered_by_the_next():
    before = places_of(night(fixes(0)), fixes(0))
    fixes(1, range(2, 32)).to_csv("fixes.csv", index=False)
    flags = "run", "fixes.csv", "--config", CONFIG
    sktdpc(3, *flags, code=-signal.SIGKILL, program=KILLED_AT_OUTPUT)
    shutil.copytree(STORE, "copy")
    cluster("fixes.csv", **PLAIN, output="export.csv")
    after = places_of(night(fixes(2, range(3, 31))), fixes(2, range(3, 31)))
    changes = pandas.read_csv("changes.csv").set_index("cluster_id")
    events = {min((before | after).get(i, [31])): event for i, event in changes["event"].items()}
    expected = dict.fromkeys(range(30), "continued") | {30: "born"}
    assert events == expected | dict.fromkeys([0, 1, 2, 31], "ended")
    assert (changes["size_before"] > 0).sum() == 30
    assert set(night(fixes(3, range(3, 31))).changes["event"]) == {"continued"}
    night(fixes(1, range(2, 32)), store="copy", follow="copy")  # The same input once more.
    assert pandas.read_csv("changes.csv")["event"].tolist().count("ended") == 2


class Killed(BaseException):
    """Nothing is written or tidied after it."""


class Consumer:
    """Someone who sees only the store and the files, and holds them to their promises."""

    def __init__(self):
        self.first, self.gone, self.present = {}, set(), {}
        self.known, self.delivered = set(), None

    def look(self):
        invoke("info", STORE, "--verify")
        for name in (None, *self.present.keys() - {None}):
            result = open_result(STORE, name)
            rows = result.to_dataframe().compute(scheduler="synchronous")
            ids = set(result.clusters["cluster_id"])
            self.gone |= self.present.get(name, set()) - ids
            self.present[name] = ids
            for id_, places in rows.query("label >= 0").groupby("cluster_id")["name"]:
                assert self.first.setdefault(id_, set(places)) & set(places), id_
        assert sum(map(len, self.present.values())) == len(set().union(*self.present.values()))
        if (written := os.stat("changes.csv").st_mtime_ns) != self.delivered:
            self.delivered = written
            changes = pandas.read_csv("changes.csv").set_index("event")["cluster_id"]
            assert set(changes.filter(like="continued")) <= self.known
            self.known |= set(changes.filter(regex="born|split"))
            self.known -= set(changes.filter(regex="merged|ended"))
            assert self.known == self.present[None]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 7))])
def test_a_nightly_store_keeps_its_promises_through_any_mishap(seed, monkeypatch):
    rng, consumer, places = np.random.default_rng(seed), Consumer(), list(range(12))
    job = QUICK | {"keep": "name", "missing": "skip", "output": "labels.parquet"}
    flags = [f"--{n}" if v is True else f"--{n}={v}" for n, v in job.items()]

    def tonight():
        places[rng.integers(12)] = rng.choice(sorted(set(range(30)) - set(places)))
        return fixes(rng.integers(1 << 30), places, 1800)

    def stored():
        return frames[open_result(STORE).summary["source"]["name"]]

    def run(frame, **options):
        frames[name := f"{len(frames)}.csv"] = frame
        frame.to_csv(name, index=False)
        return cluster(name, **job | options)

    def refused(frame):
        with pytest.raises(InputError):
            run(frame)

    def thin():
        refused(THIN[rng.choice(list(THIN))](tonight()))

    def failing():
        with monkeypatch.context() as patch, pytest.raises(SktdpcError):  # noqa: PT012
            patch.setattr(tabular, rng.choice(["_write_csv", "write_parquet"]), fail)
            run(tonight())

    def killed(counts):
        """Before one of the last steps of publishing, or among the stages."""
        left, replace = [int(rng.integers(1, 4 if counts == ".partial" else 30))], os.replace

        def dying(written, target):
            left[0] -= counts in written
            if left[0] <= 0:
                raise Killed
            replace(written, target)
            if target.endswith("changes.csv"):
                left[0] = 0

        with monkeypatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
            patch.setattr(os, "replace", dying)
            patch.setattr(LocalBackend, "_withdraw", lambda *_: None)
            run(tonight())

    def really_killed():
        frames[name := f"{len(frames)}.csv"] = tonight()
        frames[name].to_csv(name, index=False)
        assert signalled_run("/ids-", 3, signal.SIGKILL, name, *flags).returncode < 0

    def named():
        name = str(rng.choice(["a", "b"]))
        open_result(STORE).recut(name=name, center_rule="tree", n_clusters=int(rng.integers(2, 12)))
        consumer.present.setdefault(name, set())

    unfollowed = {"follow": None, "changes": None}
    steps = [
        *[lambda: run(tonight())] * 3,
        thin,
        lambda: refused(tonight().drop(columns="lon")),
        lambda: run(stored(), **unfollowed, output="export.csv"),
        lambda: run(stored(), **unfollowed, n_clusters=int(rng.integers(2, 20))),
        lambda: run(tonight(), **unfollowed, n_neighbors=10),
        lambda: run(stored(), n_clusters=3),
        named,
        failing,
        lambda: killed(".partial"),
        lambda: killed("private/partial"),
    ]
    frames = {}
    for step in [steps[0], *rng.permutation([*steps * 3, really_killed]), steps[0]]:
        step()
        consumer.look()
    assert consumer.known == consumer.present[None]
    assert len(consumer.gone) > 12
