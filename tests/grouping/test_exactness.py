"""Under `by`, each group gets what a run on its rows alone gets."""

import functools
import signal

import numpy as np
import pandas
import pytest

from sktdpc_scale import cluster, open_result
from sktdpc_scale.errors import InputError
from tests.helpers import arrays, assert_identical, blobs, files, signalled_run, sktdpc
from tests.reference import brute_force

pytestmark = pytest.mark.filterwarnings("ignore:.*n_neighbors is lowered")
K = 6
CUTS = [
    {},
    {"sensitivity": 4, "min_cluster_size": 12},
    {"noise": True},
    {"max_gap": 0.7, "min_cluster_size": 3, "noise": True},
    {"center_rule": "gamma", "n_clusters": 3, "max_distance": 1.2, "min_cluster_size": 5},
    {"n_clusters": 2},
    {"n_clusters": 25, "noise": True, "max_gap": 2.0, "min_cluster_size": 2},
    {"center_rule": "paper"},
    {"rho_min": 0.1, "delta_min": 2.0, "max_gap": 1.0},
]


@functools.cache
def table(seed=0):
    """Groups that lie on top of each other, in any order of rows."""
    rng = np.random.default_rng(seed)
    groups = [blobs(n, seed=seed + n) for n in (1, 2, K, K + 1, 30, 31, 90, 700)]
    groups += [groups[6], np.ones((40, 2)), blobs(150, seed=seed).round(), blobs(4).repeat(9, 0)]
    groups.append(np.r_[blobs(120, 2, seed=seed), rng.uniform(-20, 40, (40, 2)), blobs(5, 1) + 99])
    key = np.repeat(rng.permutation(len(groups)) * 7 - 20, list(map(len, groups)))
    frame = pandas.DataFrame(np.concatenate(groups), columns=["a", "b"]).assign(key=key)
    frame["w"], frame["m"] = rng.integers(1, 4, len(key)), rng.lognormal(size=len(key))
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def run(frame, **options):
    return cluster(frame, **{"columns": ["a", "b"], "n_neighbors": K, "quiet": True} | options)


def alone(frame, **options):
    return [(rows.index.to_numpy(), run(rows, **options)) for _, rows in frame.groupby("key")]


def recut_within_reach(result, cut):
    """A group gets at most as many clusters as it has."""
    try:
        return result.recut(**cut)
    except InputError:
        return result.recut(**cut | {"n_clusters": result.summary["n_points"]})


def assert_as_alone(result, groups):
    found, first, table = arrays(result), 0, result.clusters
    strength = result.strength.compute()
    for rows, own in groups:
        expected = arrays(own)
        for name in ("rho", "delta"):
            assert found[name][rows].tobytes() == expected[name].tobytes(), name
        assert (found["parent"][rows] == np.append(rows, -1)[expected["parent"]]).all()
        labels = np.append(first + np.arange(own.n_clusters), -1)
        assert (found["labels"][rows] == labels[expected["labels"]]).all()
        assert (strength[rows] == own.strength.compute(scheduler="synchronous")).all()
        lines, own_lines = table[first : first + own.n_clusters], own.clusters
        own_lines["center_row"] = rows[own_lines["center_row"]]
        own_lines[["label", "merges_into"]] = labels[own_lines[["label", "merges_into"]]]
        np.testing.assert_array_equal(lines[own_lines.columns], own_lines)
        first += own.n_clusters
    assert result.n_clusters == first


@functools.cache
def cut_alone(number):
    if number:
        return [(rows, recut_within_reach(own, CUTS[number])) for rows, own in cut_alone(0)]
    return alone(table())


@pytest.mark.filterwarnings("ignore:n_clusters is", "ignore:No row meets")
@pytest.mark.parametrize("tile_size", [None, 200, pytest.param(16, marks=pytest.mark.slow)])
def test_every_cut_of_every_group_is_that_of_a_run_on_it_alone(tile_size):
    result = run(table(), by="key", tile_size=tile_size)
    assert result.summary["n_groups"] == 13
    assert_as_alone(result, cut_alone(0))
    for number, cut in list(enumerate(CUTS))[1:]:
        assert_as_alone(result.recut(**cut), cut_alone(number))


@pytest.mark.parametrize("tile_size", [3, 50])
def test_small_groups_equal_brute_force(tile_size):
    frame = table(1).groupby("key").filter(lambda rows: 1 < len(rows) < 40).reset_index(drop=True)
    found = arrays(run(frame, by="key", tile_size=tile_size, n_clusters=1))
    for _, rows in frame.groupby("key"):
        expected, at = brute_force(rows[["a", "b"]].to_numpy(), min(K, len(rows) - 1)), rows.index
        assert (found["rho"][at] == expected.rho).all()
        assert (found["delta"][at] == expected.delta).all()
        assert (found["parent"][at] == np.append(at, -1)[expected.parent]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "mass": "m", "noise": True},
        {"metric": "haversine", "missing": "skip", "n_neighbors": 20},
        {"metric": "cosine", "columns": ["a", "b", "m"]},
        {"period": [10, 0], "scale": {"a": 2.5}},
    ],
    ids=lambda options: next(iter(options.items()))[0],
)
def test_other_settings_hold_within_each_group(options):
    frame = table(2).copy()
    if "missing" in options:
        frame.loc[frame.duplicated("key") & (frame.index % 9 == 0), "b"] = np.nan
        frame["a"] *= 0.5
    if "period" in options:
        frame["a"] %= 10
    assert_as_alone(run(frame, by="key", tile_size=300, **options), alone(frame, **options))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_groups_in_any_number_of_columns(seed):
    rng = np.random.default_rng(seed)
    columns, sizes = rng.choice([1, 2, 3, 8, 24]), rng.lognormal(4, 2, 25).clip(1, 4000).astype(int)
    groups = [blobs(n, rng.integers(1, 6), columns, seed + n) / 3 for n in sizes]
    groups = [each.round(rng.choice([0, 1, 9])) for each in groups]
    frame = pandas.DataFrame(np.concatenate(groups)).add_prefix("c")
    options = {"columns": list(frame), "n_neighbors": rng.choice([1, 5, 16, 40]), "noise": seed > 5}
    frame = frame.assign(key=np.arange(25).repeat(sizes)).sample(frac=1, random_state=seed)
    frame = frame.reset_index(drop=True)
    result = run(frame, by="key", tile_size=rng.choice([100, 1000, 50_000]), **options)
    assert_as_alone(result, alone(frame, **options))


def test_worker_processes_give_the_same(client):
    result = run(table(), store="store", by="key", tile_size=400, summarize="m:sum", keep="m")
    assert_as_alone(result, cut_alone(0))


def test_scale_and_pca_are_fitted_on_all_rows():
    frame = table()
    scaled = frame.assign(**{c: (frame[c] - frame[c].min()) / np.ptp(frame[c]) for c in "ab"})
    assert_identical(run(frame, by="key", scale="minmax"), run(scaled, by="key"))
    result = run(frame, by="key", scale="standard", pca=1)
    key, rows = next((key, rows) for key, rows in frame.groupby("key") if len(rows) == 90)
    assert (result.group(key).rho.compute() == result.rho.compute()[rows.index]).all()


@pytest.mark.parametrize("place", ["/keys-", "rowmap/tile", "/basins-", "clusters-"])
def test_a_killed_run_resumes_to_the_same_labels(place):
    table().to_parquet("in.parquet")
    flags = ["in.parquet", "--store", "store", "--by", "key", "--columns", "a,b", "-k", K]
    flags += ["--tile-size", 300]
    assert signalled_run(place, 2, signal.SIGKILL, *flags).returncode == -signal.SIGKILL
    sktdpc("run", *flags)
    assert_identical(open_result("store"), run(table(), by="key"))


def test_a_rerun_repairs_a_large_group_and_a_copy_is_whole(tmp_path):
    options = {"store": "store", "by": "key", "tile_size": 300}
    run(table(), **options)
    inner = [path for path in files("store") if "/private/group" in str(path)]
    for path in (path for path in inner if path.name == "seal" or "/c/1" in str(path)):
        path.unlink()
    copy = run(table(), **options).save("copy")
    sktdpc("info", "copy", "--verify")
    assert_as_alone(copy.recut(noise=True), cut_alone(2))
