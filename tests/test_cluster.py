"""Worker processes and S3 give the bits that threads give."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import dask.array
import distributed
import numpy as np
import pandas
import pytest
import zarr

import sktdpc_scale
from scripts import s3_server
from sktdpc_scale import DamagedStoreError, InputError, StoreInUseError, cluster, open_result
from sktdpc_scale.storage import lock, store
from sktdpc_scale.storage.backends import LocalBackend, RemoteBackend
from sktdpc_scale.storage.folder import Folder
from tests.helpers import ROOT, assert_identical, blobs, require, sktdpc

X = blobs(6000, 4)


@pytest.fixture(scope="module")
def expected():
    return cluster(X)


@pytest.fixture(scope="module")
def workers():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
    ) as local:
        yield local


@pytest.fixture
def client(workers):
    with distributed.Client(workers) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="module")
def s3():
    require(shutil.which("weed"), "SeaweedFS (weed) is not installed")
    with s3_server.serving() as options:
        yield options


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

        LocalBackend.write = dying

    client.run(die_once, os.path.abspath("died"))
    assert_identical(cluster(X, store="s", tile_size=1500), expected)
    assert os.path.exists("died")
    client.restart()


def test_workers_of_another_version_or_without_the_store_are_refused(client, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sktdpc_scale, "__version__", "0.0.0")
        with pytest.raises(InputError, match="same version"):
            cluster(X, store="s")
    # This path is another folder in each process.
    with pytest.raises(InputError, match="cannot see the store"):
        cluster(X, store="/proc/self/cwd/s")


def test_the_cluster_config_runs(client, expected):
    np.save("x.npy", X)
    client.write_scheduler_file("scheduler.json")
    sktdpc("run", "x.npy", "--config", ROOT / "configs" / "cluster.toml")
    assert_identical(open_result("run.zarr"), expected)


def test_s3_holds_input_store_and_output_and_no_secret(s3, client, expected):
    remote = RemoteBackend("s3://bucket/whole", s3)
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
    fs = RemoteBackend("s3://bucket", s3).fs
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
    backend = RemoteBackend("s3://bucket/locked", s3)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    with store.writing(backend), pytest.raises(StoreInUseError), store.writing(backend):
        pass
    die = (
        "import os; from sktdpc_scale.storage import store, backends\n"
        f"with store.writing(backends.RemoteBackend('s3://bucket/locked', {s3})): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", die], check=True)
    with store.writing(backend):
        pass
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1)
    backend.write(lock.KEY, [b'{"token": "old", "machine": ["elsewhere"], "pid": 1}'])
    with store.writing(backend) as writer:
        backend.write(lock.KEY, [b'{"token": "thief"}'])
        monkeypatch.setattr(lock._Lease, "_content", lambda _: b'{"token": "thief"}')
        with pytest.raises(StoreInUseError):
            writer.save()
