"""Runs that are killed, starved, damaged, repeated or given other input."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from sktdpc_scale import DamagedStoreError, InputError, StoreInUseError, cluster, open_result
from sktdpc_scale.store import ledger
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.writer import writing
from tests.helpers import arrays, assert_identical, blobs, signalled_run, sktdpc, stages_of

pytestmark = pytest.mark.reads_back
X = blobs(4000, 4)
OPTIONS = {"store": "s", "tile_size": 700, "scale": "standard"}
FLAGS = ["x.npy", "--store", "s", "--tile-size", "700", "--scale", "standard", "--n-jobs", "1"]
STAGES = [
    "ingest",
    "transform",
    "tile",
    "graph",
    "parents",
    "export",
    "basins",
    "centers",
    "labels",
]


@pytest.fixture(scope="module")
def expected():
    return cluster(X, scale="standard")


@pytest.fixture(autouse=True)
def input_file(in_own_folder):
    np.save("x.npy", X)


def signalled(path, count, number, *flags):
    return signalled_run(path, count, number, *FLAGS, *flags)


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_killed_in_any_stage_resumes_and_redoes_no_finished_task(stage, expected, writes):
    assert signalled(f"/{stage}-", 4, signal.SIGKILL, "-o", "out.npy").returncode == -signal.SIGKILL
    assert not os.path.exists("out.npy")
    with pytest.raises(InputError, match="unfinished"):
        open_result("s")
    store, markers = LocalBackend("s"), {}
    for path in Path("s").glob("*/*"):
        markers |= (
            ledger.Markers(Folder(store, str(path.relative_to("s")))).of_earlier_runs()
            if path.is_dir()
            else {}
        )
    finished = {key for marker in markers.values() for key in marker["files"]}
    assert_identical(cluster("x.npy", **OPTIONS), expected)
    assert stages_of(writes) == set(STAGES[STAGES.index(stage) :])
    assert not finished & set(writes)
    assert not list(Path("s").rglob("scratch"))


@pytest.mark.parametrize("place", ["/counts/", "/parent/", "/export-", "/apart/", "/labels/"])
def test_a_run_that_held_its_scratch_data_in_memory_resumes_too(place, expected):
    done = signalled_run(place, 2, signal.SIGKILL, *FLAGS, holds=True)
    assert done.returncode == -signal.SIGKILL
    assert_identical(cluster("x.npy", **OPTIONS), expected)


def test_a_run_killed_after_it_freed_scratch_data_resumes():
    np.save("many.npy", many := blobs(9000))
    signalled_run("/delta/", 2, signal.SIGKILL, "many.npy", "--store", "s", "--tile-size", 150)
    left = {path.name.partition("-")[0] for path in Path("s").glob("*/export-*/**/back/*")}
    assert left == {"run1"}
    assert_identical(cluster("many.npy", "s"), cluster(many))


def test_a_kill_late_in_a_stage_keeps_its_finished_tiles(expected, writes):
    signalled("/codes/", 5, signal.SIGKILL)
    result = cluster("x.npy", **OPTIONS)
    assert_identical(result, expected)
    assert sum("/codes/c/" in key for key in writes) == result.summary["n_tiles"] - 4


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_a_run_whose_task_is_stuck(number, expected):
    done = signalled("/graph-", 9, number)
    assert done.returncode == 1
    assert "Stopped" in done.stderr
    assert "Traceback" not in done.stderr
    assert_identical(cluster("x.npy", **OPTIONS), expected)


def test_a_full_disk_is_reported_and_the_run_resumes(expected):
    assert "Free some disk space" in sktdpc("run", *FLAGS, code=1, file_size=60_000).stderr
    assert not os.listdir("s/private/partial")
    assert_identical(cluster("x.npy", **OPTIONS), expected)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) * 2 // 3] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "deleted": Path.unlink,
    "flipped": flip,
    "cut short": lambda path: os.truncate(path, path.stat().st_size - 9),
    "emptied": lambda path: os.truncate(path, 0),
    "swapped": lambda path: path.write_bytes(path.with_name("0").read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_of_labels_is_an_error_that_names_it(damage, expected):
    result = cluster("x.npy", **OPTIONS)
    DAMAGE[damage](next(Path("s").glob("*/labels-*/labels/c/1")))
    with pytest.raises(DamagedStoreError, match="labels/c/1"):
        result.labels.compute()
    cluster("x.npy", **OPTIONS)
    assert_identical(result, expected)


def test_verify_finds_and_a_rerun_repairs_a_file_of_every_kind(expected, writes):
    cluster("x.npy", **OPTIONS)
    kinds = {}
    for path in sorted(Path("s").glob("run-*/*/**/*")):
        if path.is_file():
            kinds.setdefault(str(path).rstrip("0123456789/"), path)
    before = {path: path.read_bytes() for path in kinds.values()}
    for number, path in enumerate(kinds.values()):
        if path.name != "seal":
            [flip, Path.unlink][number % 2](path)
    complaints = sktdpc("info", "s", "--verify", code=1).stderr
    assert all(str(path.relative_to("s")) in complaints for path in before if path.name != "seal")
    assert_identical(cluster("x.npy", **OPTIONS), expected)
    assert all(path.read_bytes() == content for path, content in before.items())
    for seal in Path("s").glob("*/*/private/seal"):
        flip(seal)
    assert_identical(cluster("x.npy", **OPTIONS), expected)
    assert "passes its checksum" in sktdpc("info", "s", "--verify").stdout


def test_a_repair_redoes_only_the_task_whose_output_is_damaged(writes):
    cluster("x.npy", **OPTIONS)
    flip(next(Path("s").glob("*/graph-*/rho/c/2")))
    writes.clear()
    cluster("x.npy", **OPTIONS)
    assert stages_of(writes) == {"graph"}
    assert {key.split("/c/")[1].split("/")[0] for key in writes if "/c/" in key} == {"2"}


@pytest.mark.parametrize(
    ("change", "first"),
    [
        ({}, None),
        ({"n_jobs": 1, "tile_size": None}, None),
        ({"noise": True}, "labels"),
        ({"n_clusters": 2}, "centers"),
        ({"n_neighbors": 9}, "graph"),
        ({"scale": "minmax"}, "transform"),
        ({"scale": "none"}, "ingest"),  # Then the values are kept in the tiles alone.
        ({"columns": [1]}, "ingest"),
    ],
)
def test_changed_settings_redo_only_the_stages_that_they_affect(change, first, writes, expected):
    held = cluster("x.npy", **OPTIONS)
    writes.clear()
    result = cluster("x.npy", **OPTIONS | change)
    also = {"background"} if "noise" in change else set()
    assert stages_of(writes) == also | set(STAGES[STAGES.index(first) :] if first else [])
    assert_identical(result, cluster(X, **OPTIONS | change | {"store": None}))
    assert_identical(held, expected)


def test_other_content_is_refused_and_overwrite_swaps_only_on_success(expected):
    cluster("x.npy", **OPTIONS).recut(n_clusters=2, name="two")
    assert cluster("x.npy", **OPTIONS, overwrite=True).n_clusters == 4
    other = X.copy()
    other[3999, 1] += 1e-9
    np.save("x.npy", other)
    for change in ({}, {"columns": [0]}):
        with pytest.raises(InputError, match="overwrite=True"):
            cluster("x.npy", **OPTIONS | change)
    with pytest.raises(InputError, match="distinct points"):
        cluster("x.npy", **OPTIONS, overwrite=True, n_clusters=5000)
    signalled("/labels-", 3, signal.SIGKILL, "--overwrite")
    assert_identical(open_result("s"), expected)
    assert open_result("s", "two").n_clusters == 2
    assert_identical(cluster("x.npy", **OPTIONS, overwrite=True), cluster(other, scale="standard"))
    assert len(list(Path("s").glob("run-*"))) == 1
    assert_identical(open_result("s", "two"), cluster(other, scale="standard", n_clusters=2))


def test_input_that_was_refused_can_be_fixed_without_overwrite(expected):
    for bad, message in ((np.nan, "row 3500"), (1e200, "overflow")):
        broken = X.copy()
        broken[[5, 3500]] = [[0, 0], [bad, 0]]
        with pytest.raises(InputError, match=message):
            cluster(broken, store="s", tile_size=700)
    assert_identical(cluster(X, **OPTIONS), expected)


def test_a_second_writer_is_refused_and_readers_are_not(expected):
    cluster("x.npy", **OPTIONS)
    with writing(LocalBackend("s")):
        assert "in use" in sktdpc("run", *FLAGS, code=75).stderr
        with pytest.raises(StoreInUseError):
            cluster(X, **OPTIONS)
        assert open_result("s").recut(n_clusters=2).n_clusters == 2


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "private/notes.txt"])
def test_a_folder_that_is_not_our_store_is_left_alone(name):
    path = Path("s", name)
    path.parent.mkdir(parents=True)
    path.write_text('{"attributes": {}}')
    with pytest.raises(InputError, match="not a sktdpc store"):
        cluster(X, store="s", overwrite=True)
    assert [each for each in Path("s").rglob("*") if each.is_file()] == [path]
    with pytest.raises(InputError, match="not a sktdpc store"):
        cluster(X, store="x.npy", overwrite=True)


def test_a_store_of_a_newer_format_says_so():
    cluster("x.npy", **OPTIONS)
    root = json.loads(Path("s/zarr.json").read_text())
    root["attributes"]["sktdpc"]["format"] = 6
    Path("s/zarr.json").write_text(json.dumps(root))
    for attempt in (lambda: open_result("s"), lambda: cluster(X, store="s", overwrite=True)):
        with pytest.raises(InputError, match=r"format 6.*newer"):
            attempt()


@pytest.mark.slow
def test_tasks_and_files_grow_linearly_with_the_tiles(writes):
    counts = []
    for n in (1000, 10_000):
        writes.clear()
        result = cluster(blobs(n, columns=12), store=f"s{n}", tile_size=250, n_neighbors=3)
        counts.append(len(writes) / result.summary["n_tiles"])
    assert counts[1] < 1.2 * counts[0]
    assert arrays(result)["labels"].min() == 0


@pytest.mark.parametrize(
    "choice", [{"columns": [2]}, {"columns": [0], "keep": [2]}, {"columns": [0], "weights": 2}]
)
def test_a_change_in_columns_that_only_a_later_run_chose_is_noticed(choice):
    wide = np.column_stack([X, np.arange(4000) % 7])
    cluster(wide, store="s", columns=[0])
    cluster(wide, store="s", **choice)
    wide[0, 2] = 5
    with pytest.raises(InputError, match="overwrite=True"):
        cluster(wide, store="s", **choice)
    result = cluster(wide, store="s", overwrite=True, **choice)
    assert result.to_dataframe().compute().equals(cluster(wide, **choice).to_dataframe().compute())


@pytest.mark.parametrize("overwrite", [False, True])
def test_columns_that_trade_names_take_their_factors_along(overwrite):
    options = {"scale": {"t": 0.001}, "overwrite": overwrite}
    for names in ("x,t", "t,x", "x,t"):
        np.savetxt("in.csv", X[:900] * [1, 1000], delimiter=",", header=names, comments="")
        assert_identical(cluster("in.csv", "s", **options), cluster("in.csv", **options))


def test_other_weights_are_other_input():
    cluster(X, store="s")
    cluster(X, store="s", weights=np.full(4000, 2))
    with pytest.raises(InputError, match="overwrite=True"):
        cluster(X, store="s", weights=np.full(4000, 3))


def test_a_rerun_repairs_named_cuts_and_leaves_a_users_files():
    cut = cluster("x.npy", **OPTIONS).recut(n_clusters=2, name="two")
    Path("s/run-20261225.log").touch()
    for path in Path("s").glob("*/labels-*/labels/c/0"):
        path.unlink()
    cluster("x.npy", **OPTIONS)
    assert arrays(cut)["labels"].max() == 1
    assert Path("s/run-20261225.log").exists()


def test_save_does_not_replace_an_unfinished_run(expected):
    signalled("/graph-", 4, signal.SIGKILL)
    with pytest.raises(InputError, match="already holds"):
        expected.save("s")


def test_kept_columns_that_another_arrow_wrote_are_the_same_input(monkeypatch):
    table = pa.table({"x": X[:, 0], "y": X[:, 1], "name": ["a"] * len(X)})
    paths, stream = cluster(table, "s", keep="name")._job.paths, pa.ipc.new_stream
    monkeypatch.setattr(pa.ipc, "new_stream", lambda sink, schema, **_: stream(sink, schema))
    assert cluster(table, "s", keep="name")._job.paths == paths
    with pytest.raises(InputError, match="differs"):
        cluster(table.set_column(2, "name", [["b"] * len(X)]), "s", keep="name")
