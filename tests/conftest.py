import contextlib
import gc
import json
import os
import shutil

import dask
import distributed
import pytest

from scripts import datasets, s3_server
from sktdpc_scale.engine import plan
from sktdpc_scale.jit.compile import compile_missing
from sktdpc_scale.store.backends import LocalBackend
from tests.helpers import require

# No client in these tests, or in the processes that they start, may look for real credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"
S3 = "SKTDPC_TEST_S3"
# Idle workers watch themselves many times a second, which would take the other tests' time.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--read-back", action="store_true", help="let no run hold its data in memory")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    gc.freeze()  # Or else each full collection walks through every library that the tests import.


def pytest_sessionstart(session):
    compile_missing(lambda: None, lambda: True)  # Once, before the test processes start.


def pytest_configure(config):
    """The S3 server takes no write for 15 seconds, so a whole run starts one early, for all."""
    if (
        config.args_source == config.ArgsSource.TESTPATHS
        and shutil.which("weed")
        and S3 not in os.environ
    ):
        config.add_cleanup((stack := contextlib.ExitStack()).close)
        os.environ[S3] = json.dumps(stack.enter_context(s3_server.serving()))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def storage(request, monkeypatch):
    """A small run holds what it writes in memory, and a large one reads it back from the store."""
    seed = getattr(request.node, "callspec", None) and request.node.callspec.params.get("seed")
    is_odd = isinstance(seed, int) and seed % 2
    if is_odd or request.node.get_closest_marker("reads_back") or request.config.option.read_back:
        monkeypatch.setattr(plan, "_MOST_HELD_BYTES", 0)


@pytest.fixture
def writes(monkeypatch):
    """The keys written in this process, without the manifest."""
    keys, write = [], LocalBackend.write

    def noting(self, key, *arguments, **options):
        if key.startswith("run-"):
            keys.append(key)
        write(self, key, *arguments, **options)

    monkeypatch.setattr(LocalBackend, "write", noting)
    return keys


@pytest.fixture(scope="session")
def workers():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(QUIET):
        local = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        )
    with local:
        yield local


@pytest.fixture
def client(workers):
    with distributed.Client(workers) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="session")
def s3():
    require(shutil.which("weed"), "SeaweedFS (weed) is not installed")
    with contextlib.ExitStack() as stack:
        yield json.loads(os.environ.get(S3, "{}")) or stack.enter_context(s3_server.serving())


@pytest.fixture
def shared():
    require(datasets.SHARED.is_dir(), "the public data in ../shared/data is not there")
