"""Worker processes and S3 give the bits that threads give."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array
import distributed
import numpy as np
import pandas
import pytest
import zarr

import sktdpc_scale
from sktdpc_scale import (
    SKTDPC,
    DamagedStoreError,
    InputError,
    StoreInUseError,
    cluster,
    open_result,
)
from sktdpc_scale.engine import cuts, executor
from sktdpc_scale.store import lock
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.store.writer import writing
from tests.helpers import ROOT, arrays, assert_identical, blobs, sktdpc

X = blobs(6000, 4)


@pytest.fixture(scope="module")
def expected():
    return cluster(X)


def test_worker_processes_do_the_work_and_points_bypass_the_driver(client, expected, monkeypatch):
    zarr.create_array("x.zarr", data=X, chunks=(1000, 2))
    read, names = Folder.read, set()
    monkeypatch.setattr(
        Folder, "read", lambda self, name, *more: names.add(name) or read(self, name, *more)
    )
    result = cluster("x.zarr", store="s", tile_size=1500)
    assert not names & {"values", "points", "neighbors"}
    monkeypatch.setattr(Folder, "read", read)
    assert_identical(result, expected)
    assert_identical(result.recut(n_clusters=3, name="three"), expected.recut(n_clusters=3))
    np.testing.assert_array_equal(result.predict(X).compute(), expected.labels.compute())
    assert_identical(cluster(dask.array.from_array(X, chunks=700), tile_size=3000), expected)


def test_bad_input_comes_back_from_a_worker_as_it_is(client):
    with pytest.raises(InputError, match="row 5000, column 0"):
        cluster(np.insert(X, 5000, np.nan, axis=0), tile_size=500)


def test_a_killed_worker_does_not_change_the_result(client, expected):
    def die_once(marker):
        write = LocalBackend.write

        def dying(self, key, *arguments, **options):
            if "/rho/" in key and not os.path.exists(marker):
                Path(marker).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            write(self, key, *arguments, **options)

        LocalBackend.write, LocalBackend.plain_write = dying, write

    def restore():
        LocalBackend.write = getattr(LocalBackend, "plain_write", LocalBackend.write)

    client.run(die_once, os.path.abspath("died"))
    assert_identical(cluster(X, store="s", tile_size=1500), expected)
    assert os.path.exists("died")
    client.wait_for_workers(2)
    client.run(restore)


def test_workers_of_another_version_or_without_the_store_are_refused(client, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sktdpc_scale, "__version__", "0.0.0")
        with pytest.raises(InputError, match="same version"):
            cluster(X, store="s")
    # This path is another folder in each process.
    with pytest.raises(InputError, match="cannot see the store"):
        cluster(X, store="/proc/self/cwd/s")


@pytest.mark.slow
def test_the_cluster_config_runs(client, expected):
    np.save("x.npy", X)
    client.write_scheduler_file("scheduler.json")
    sktdpc("run", "x.npy", "--config", ROOT / "configs" / "cluster.toml")
    assert_identical(open_result("run.zarr"), expected)


def test_s3_holds_input_store_and_output_and_no_secret(s3, client, expected):
    remote = open_backend("s3://bucket/whole", s3)
    zarr.create_array("s3://bucket/x.zarr", data=X, storage_options=s3)
    Path("s3.toml").write_text(
        "[storage_options]\n" + "".join(f'{k} = "{v}"\n' for k, v in s3.items())
    )
    flags = [
        "--store",
        "s3://bucket/whole",
        "--config",
        "s3.toml",
        "--scheduler",
        client.scheduler.address,
    ]
    done = sktdpc(
        "run",
        "s3://bucket/x.zarr",
        *flags,
        "--tile-size",
        4000,
        "-o",
        "s3://bucket/out.zarr",
        "--json",
    )
    assert_identical(open_result("s3://bucket/whole", storage_options=s3), expected)
    np.testing.assert_array_equal(
        zarr.open("s3://bucket/out.zarr", mode="r", storage_options=s3), expected.labels
    )
    written = b"".join(remote.fs.cat(remote.fs.find(remote.root)).values())
    assert s3["secret"].encode() not in written + (done.stdout + done.stderr).encode()
    assert b"scratch" not in str(remote.fs.find(remote.root)).encode()


def test_tables_on_s3_are_read_and_damage_there_is_repaired(s3, expected):
    frame = pandas.DataFrame(X, columns=["a", "b"])
    frame.to_parquet("s3://bucket/x.parquet", storage_options=s3)
    frame.to_csv("s3://bucket/x.csv", index=False, storage_options=s3)
    result = cluster("s3://bucket/x.parquet", store="s3://bucket/tables", storage_options=s3)
    fs = open_backend("s3://bucket", s3).fs
    fs.rm(fs.glob("bucket/tables/*/labels-*/labels/c/0"))
    with pytest.raises(DamagedStoreError, match="labels/c/0"):
        result.labels.compute()
    assert_identical(
        cluster("s3://bucket/x.csv", store="s3://bucket/tables", storage_options=s3), expected
    )
    with pytest.raises(InputError, match="Cannot read") as refusal:
        open_result("s3://bucket/tables", storage_options=s3 | {"secret": "wrong-secret"})
    assert "wrong-secret" not in str(refusal.value)


def test_a_live_lease_on_s3_blocks_and_a_dead_one_does_not(s3, monkeypatch):
    backend = open_backend("s3://bucket/locked", s3)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    with writing(backend), pytest.raises(StoreInUseError), writing(backend):
        pass
    die = (
        "import os; from sktdpc_scale.store import remote, writer\n"
        f"with writer.writing(remote.open_backend('s3://bucket/locked', {s3})): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", die], check=True)
    with writing(backend):
        pass
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1)
    backend.write(lock.KEY, [b'{"token": "old", "machine": ["elsewhere"], "pid": 1}'])
    with writing(backend) as writer:
        backend.write(lock.KEY, [b'{"token": "thief"}'])
        monkeypatch.setattr(lock._Lease, "_content", lambda _: b'{"token": "thief"}')
        with pytest.raises(StoreInUseError):
            writer.save()


def slow_block(gate, values):
    """A block of a Dask array that arrives only once the test lets it."""
    Path(gate + ".waiting").touch()
    while not os.path.exists(gate):
        time.sleep(0.05)
    return values


@pytest.mark.parametrize("place", ["folder", "s3"])
def test_no_task_of_an_interrupted_run_can_write(client, expected, request, monkeypatch, place):
    gate, options = os.path.abspath("gate"), {"store": "s"}
    if place == "s3":
        options = {"store": "s3://bucket/fenced", "storage_options": request.getfixturevalue("s3")}

    class Slow:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, rows):
            return slow_block(gate, -X[rows])

    def interrupt(*_, **__):
        while not os.path.exists(gate + ".waiting"):
            time.sleep(0.05)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(distributed, "as_completed", interrupt)
        with pytest.raises(KeyboardInterrupt):
            cluster(Slow(), **options)
    try:
        with monkeypatch.context() as patch:  # On threads, since one worker is still busy.
            patch.setattr(executor, "active_client", lambda: None)
            result = cluster(X, **options)
        backend = result._job["ingest"].backend
        before = backend.size(""), backend.children()
    finally:
        Path(gate).touch()
    while any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values()):
        time.sleep(0.05)
    assert (backend.size(""), backend.children()) == before
    assert_identical(result, expected)


def test_workers_that_do_not_share_our_temporary_folder(client, expected, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/proc/self/cwd")  # Another folder in each process.
    monkeypatch.setattr(cuts, "_IN_MEMORY_BYTES", 0)
    labels, two = arrays(expected)["labels"], arrays(cluster(X, n_clusters=2))["labels"]
    np.testing.assert_array_equal(SKTDPC().fit(X).labels_, labels)
    held = client.persist(dask.array.from_array(X, chunks=2500))
    for result in (cluster(X, store="s"), cluster(held)):
        cut = result.recut(n_clusters=2)
        np.testing.assert_array_equal(cut.labels.compute(), two)
        np.testing.assert_array_equal(cut.to_dataframe().compute()["label"], two)
        for rows in (X, held):
            np.testing.assert_array_equal(cut.predict(rows).compute(), two)
        again = cut.recut(scheduler=client.scheduler.address)
        np.testing.assert_array_equal(again.labels.compute(), labels)


def test_a_warning_from_a_worker_reaches_the_user(client):
    Path("in.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in X) + "Total,5\n")
    with pytest.warns(UserWarning, match="holds totals"):
        cluster("in.csv", store="s")


@pytest.mark.slow
def test_a_name_with_brackets_on_s3_touches_no_other(s3):
    fs = open_backend("s3://bucket", s3).fs
    for shift, name in enumerate(("1", "[1]", "[1]")):
        paths = {"store": f"s3://bucket/run{name}", "output": f"s3://bucket/labels{name}.zarr"}
        cluster(X[:500] + shift, **paths, overwrite=True, storage_options=s3)
        if name == "1":
            others = fs.find("bucket/run1") + fs.find("bucket/labels1.zarr")
    assert set(others) == set(fs.find("bucket/run1") + fs.find("bucket/labels1.zarr"))
    assert len(fs.find("bucket/run[1]")) == len(fs.find("bucket/run1"))
