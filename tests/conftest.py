import os
import shutil

import distributed
import pytest

from scripts import datasets, s3_server
from sktdpc_scale.kernels.jit import compile_missing
from sktdpc_scale.store.backends import LocalBackend
from tests.helpers import require

# No client in these tests, or in the processes that they start, may look for real credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"


def pytest_sessionstart(session):
    compile_missing(lambda: None, lambda: True)  # Once, before the test processes start.


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


@pytest.fixture(scope="session")
def s3():
    require(shutil.which("weed"), "SeaweedFS (weed) is not installed")
    with s3_server.serving() as options:
        yield options


@pytest.fixture
def shared():
    require(datasets.SHARED.is_dir(), "the public data in ../shared/data is not there")
