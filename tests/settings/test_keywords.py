import dataclasses
import inspect
import pydoc
import subprocess
import sys
from pathlib import Path

import pytest

from scripts import keywords
from sktdpc_scale import Result, cluster
from sktdpc_scale.settings import PREDICT_SETTINGS, RECUT_SETTINGS, Settings
from tests.helpers import ROOT

PROGRAM = """
from sktdpc_scale import cluster
result = cluster([[0.0]], "s", n_neighbors=5, memory_limit="2GB", columns=["a", 1])
result.recut(n_clusters=3).predict([[0.0]], missing="skip")
cluster([[0.0]], dry_run=True)["n_rows"]
cluster([[0.0]], n_neighbours=5)
result.recut(n_neighbors=5)
result.predict([[0.0]], missing=True)
"""


def test_the_typed_keywords_are_those_of_the_settings_class():
    assert keywords.TARGET.read_text() == keywords.source(), "run python -m scripts.keywords"


def test_help_shows_every_keyword_with_its_type_and_default():
    every = [field.name for field in dataclasses.fields(Settings)]
    for function, names in (
        (cluster, every),
        (Result.recut, RECUT_SETTINGS),
        (Result.predict, PREDICT_SETTINGS),
    ):
        assert {*names, "config"} <= inspect.signature(function).parameters.keys()
    text = pydoc.render_doc(cluster, renderer=pydoc.plaintext)
    assert "n_neighbors: int | None = 16" in text
    assert "Neighbours that a density is measured on." in text


@pytest.mark.slow
def test_a_type_checker_finds_wrong_keywords(monkeypatch):
    Path("program.py").write_text(PROGRAM)
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    flags = ["--follow-imports=silent", "--ignore-missing-imports", "--no-site-packages"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "program.py"], capture_output=True, text=True
    )
    lines = {line.split(":")[1] for line in done.stdout.splitlines() if ": error:" in line}
    assert lines == {"6", "7", "8"}, done.stdout
    assert (ROOT / "sktdpc_scale" / "py.typed").exists()
