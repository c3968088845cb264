import os

import pytest

from sktdpc_scale.kernels.jit import compile_missing

# No client in these tests, or in the processes that they start, may look for real credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"


def pytest_sessionstart(session):
    compile_missing(lambda: None)  # Once, before the test processes start.


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
