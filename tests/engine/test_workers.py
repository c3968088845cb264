"""What workers are held to, and what they are spared. `test_hosts` has them on hosts apart."""

import errno
import gc
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask.dataframe
import distributed
import numpy as np
import pandas
import pytest

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.engine import lockstep, on_worker
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.needs import Memory, Store
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.lock import this_process
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.tiling.job import Task, here_and_now
from tests.helpers import assert_identical, blobs, invoke

X = blobs(3000)
OWN = "/proc/self/cwd"  # Another folder in each process.


@pytest.fixture
def theirs(client, tmp_path):
    """The workers' working folder."""
    (folder := tmp_path / "theirs").mkdir()
    client.run(os.chdir, folder)
    yield folder
    client.run(os.chdir, tmp_path.parent)


def test_the_workers_must_have_the_drivers_input_or_a_true_copy(theirs):
    np.save("x.npy", X)
    with pytest.raises(InputError, match=r"^The worker .* on .* cannot read .*x.npy \(No such"):
        cluster(f"{OWN}/x.npy", "s")
    np.save(theirs / "x.npy", X[::-1])
    shutil.copystat("x.npy", theirs / "x.npy")
    with pytest.raises(InputError, match="has other data at"):
        cluster(f"{OWN}/x.npy", "s")
    result = cluster(X, "s")
    np.testing.assert_array_equal(result.predict(f"{OWN}/x.npy").compute(), result.labels)
    shutil.copy("x.npy", theirs)
    assert_identical(cluster(f"{OWN}/x.npy", "t"), result)


def test_a_store_that_only_the_driver_has_is_read_under_a_client(theirs):
    frame = pandas.DataFrame(X, columns=["x", "y"]).assign(key=np.arange(len(X)) % 2)
    labels = cluster(frame, "s", by="key").labels.compute()
    result = open_result(f"{OWN}/s")
    for found in result.labels, result.to_dataframe()["label"], result.predict(frame):
        np.testing.assert_array_equal(found.compute(), labels)


def test_a_worker_that_was_not_there_at_the_start_is_checked_too(theirs):
    os.mkdir("seen")
    for need, text in (Store(LocalBackend(OWN), "seen"), "cannot see"), (Memory(10**15), "needs"):
        with executing(Settings(), Progress(True)) as executor:
            executor.cluster._needs.append(need)
            with pytest.raises(InputError, match=f"^The worker on .* {text}"):
                executor([Task(int)])


def test_the_workers_read_a_dask_frame_and_label_new_rows(workers, monkeypatch):
    def part(number):
        Path(folder, str(os.getpid())).touch()
        return pandas.DataFrame(X[number::2], columns=["x", "y"])

    os.mkdir(folder := os.path.abspath("readers"))
    frame = dask.dataframe.from_map(part, range(2), meta={"x": float, "y": float})
    cluster(frame, "s", dry_run=True, scheduler=(address := workers.scheduler_address))
    result = cluster(frame, "s", scheduler=address)
    monkeypatch.setattr(LocalBackend, "read_into", None)  # The driver reads no points.
    labels = result.predict(frame, output="out/", scheduler=address)
    monkeypatch.undo()
    assert str(os.getpid()) not in os.listdir(folder)
    np.testing.assert_array_equal(pandas.read_parquet(f"{folder}/../out")["label"], result.labels)
    np.testing.assert_array_equal(labels, result.labels)
    del labels
    gc.collect()
    assert not os.listdir(f"{folder}/../s/private/predict")


def test_new_labels_outlast_a_prune_and_their_lazy_array(client):
    frame = pandas.DataFrame(X, columns=["x", "y"]).assign(key=np.arange(len(X)) % 2)
    result = cluster(frame, "s", by="key")
    labels = result.predict(frame, scheduler=client.scheduler.address)
    dead = json.dumps(this_process() | {"pid": 2**22 + 1, "time": time.time()})
    LocalBackend("s").write("private/predict/left/mark", [dead.encode()])
    invoke("prune", "s")
    labels = labels.persist()
    gc.collect()
    assert len(os.listdir("s/private/predict")) == 1
    np.testing.assert_array_equal(labels, result.labels)


def test_a_task_does_not_wait_for_its_own_worker(client):
    def inside():
        with (
            distributed.get_client().as_current(),
            executing(Settings(), Progress(True)) as executor,
        ):
            return executor.cluster

    assert client.submit(inside).result() is None


def test_an_error_of_a_worker_keeps_its_number(client):
    def fail():
        raise OSError(errno.ENOSPC, "No space")

    with (
        executing(Settings(), Progress(True)) as executor,
        pytest.raises(OSError, match="No space") as caught,
    ):
        executor([Task(fail)])
    assert caught.value.errno == errno.ENOSPC


def test_a_store_may_mind_deleting_what_has_gone():
    (backend := open_backend("memory://minding", None)).write("b", [b"1"])
    backend.remove_files(["a", "b"])
    assert not backend.has("b")


def test_workers_are_left_as_they_were_found(client):
    cluster(X, "s")
    client.submit(int, pure=False).result()
    while any(client.run(lambda: on_worker._idle_since).values()):
        pass
    program = """
import ctypes, numpy, resource
from sktdpc_scale.engine import allocator
def faults():
    numpy.ones(200_000)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    numpy.ones(200_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before > 100
print(faults(), allocator.borrow() or faults(), allocator.give_back() or faults())
"""
    as_dask_starts = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    found = subprocess.check_output([sys.executable, "-c", program], env=as_dask_starts)
    assert found.split() == [b"True", b"False", b"True"]


def test_stages_in_step_share_their_waves_and_their_end(monkeypatch):
    waves = []

    def execute(tasks):
        waves.append(len(tasks))
        return here_and_now(tasks)

    def counting(*texts):
        return lambda ask: [ask([Task(lambda text=text: int(text))] * 2) for text in texts]

    found = lockstep.in_step(execute, [counting("1"), counting("2", "3"), counting()])
    assert (found, [n for n in waves if n]) == ([[[1, 1]], [[2, 2], [3, 3]], []], [4, 2])
    with pytest.raises(ValueError, match="'x'"):
        lockstep.in_step(execute, [counting("x", "1"), counting("2", "3", "4")])
    starts = [threading.Thread.start] * 2  # The third thread cannot start.
    monkeypatch.setattr(threading.Thread, "start", lambda thread: starts.pop()(thread))
    with pytest.raises(IndexError):
        lockstep.in_step(execute, [counting("1")] * 3)
