"""The guide's code runs, and a store of each released format opens."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from sktdpc_scale import cluster, open_result
from tests.helpers import ROOT, assert_exact, sktdpc
from tests.reference import brute_force


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("docs/guide.md", {"map.png", "report.html", "labels.parquet", "predicted.csv"}),
        ("README.md", {"run.zarr"}),
    ],
)
def test_the_code_in_the_docs_runs(page, made):
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    names = {}
    for language, code in re.findall(r"(?s)```(python|sh)\n(.*?)```", (ROOT / page).read_text()):
        if language == "python":
            exec(code, names)
        elif code.startswith("sktdpc") and page != "README.md":
            subprocess.run(["bash", "-ec", code], check=True, env=os.environ | {"PATH": path})
    assert made <= set(os.listdir())


def test_a_store_of_format_1_opens_whole():
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.zip")
    X = np.loadtxt("points.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    expected, result = brute_force(X, 5), open_result("store")
    sktdpc("info", "store", "--verify")
    assert_exact(result, expected, expected.top(2))
    assert_exact(open_result("store", cut="three"), expected, expected.top(3))
    assert_exact(result.recut(n_clusters=4), expected, expected.top(4))
    assert result.recut(noise=True).clusters["size"].sum() <= len(X)
    assert result.graph().nnz == 5 * result.summary["n_points"]
    assert result.to_dataframe().compute()["name"].tolist() == [f"p{i}" for i in range(len(X))]
    assert result.plot.map().has_data()
    np.testing.assert_array_equal(result.predict(X), result.labels)
    again = cluster("points.csv", store="store", keep="name", n_neighbors=5, n_clusters=2)
    assert_exact(again, expected, expected.top(2))
