"""The guide's code runs."""

import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT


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
