"""The guide's code runs."""

import gzip
import importlib.util
import os
import re
import subprocess
import sys

import numpy as np
import pandas
import pytest

from scripts import datasets
from sktdpc_scale import cluster
from tests.helpers import ROOT, invoke, labels_of, require, same_partition


@pytest.mark.parametrize(
    ("page", "made"),
    [
        pytest.param(
            "docs/guide.md",
            {"map.png", "report.html", "hotspots.gpkg", "predicted.csv"},
            marks=pytest.mark.slow,
        ),
        ("README.md", {"run.zarr"}),
    ],
)
def test_the_code_in_the_docs_runs(page, made):
    run(page)
    assert made <= set(os.listdir())


@pytest.mark.filterwarnings("ignore:n_clusters is 1")
def test_the_recipes_run():
    assert "twins" in run("docs/guide.md", "## Recipes")


def test_the_table_of_the_guide_is_described_as_the_docs_show():
    birds = run("docs/guide.md", "## A table:", "## Handwritten digits")["birds"]
    assert repr(birds) in (ROOT / "docs/guide.md").read_text()
    printed = invoke("run", "penguins.csv", "--keep", "species", "--missing", "skip", "--quiet")
    assert printed.split("Prepared")[0] in (ROOT / "README.md").read_text()


@pytest.mark.slow
def test_the_way_from_vectors_to_topics(shared):
    require(importlib.util.find_spec("bertopic"), "BERTopic is not installed")
    folder = datasets.SHARED / "embeddings"
    texts = gzip.decompress((folder / "banking77.txt.gz").read_bytes()).decode().splitlines()
    X = np.load(folder / "banking77.npz")["X"].astype(np.float32)
    pandas.DataFrame({"text": texts[:3000], "vector": list(X[:3000])}).to_parquet("texts.parquet")
    names = run("docs/embeddings.md")
    assert any("exchange" in name for name in names["topics"]["name"])
    assert same_partition(names["numbers"], names["result"].labels.compute())
    np.testing.assert_array_equal(names["probabilities"], names["result"].strength)
    assert names["model"].transform(texts[:9], X[:9])[0] == names["numbers"][:9]


def test_the_estimator_and_each_user_s_places(shared):
    names = run(
        "docs/guide.md", "## Handwritten digits", "## A nightly job", pandas=pandas, cluster=cluster
    )
    spec = importlib.util.spec_from_file_location("trials", datasets.SHARED / "trials.py")
    spec.loader.exec_module(trials := importlib.util.module_from_spec(spec))
    table, places = trials.tracks()
    settings = names["homes"].summary["settings"]
    chosen = {name: settings[name] for name in ("max_distance", "max_gap", "min_cluster_size")}
    labels = pandas.Series(labels_of(table, by="user", metric="haversine", **chosen))
    assert (labels[places == 0] < 0).mean() >= 0.9
    own = labels.groupby(places).transform(lambda some: some.mode()[0])
    assert ((labels == own) & (labels >= 0))[places > 0].mean() >= 0.9


def run(page, heading="", end=None, **names):
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    text = (ROOT / page).read_text()
    text = text[text.index(heading) : end and text.index(end)]
    for language, code in re.findall(r"(?s)```(python|sh)\n(.*?)```", text):
        if language == "python":
            exec(code, names)
        elif code.startswith("sktdpc") and page != "README.md" and not end:
            subprocess.run(["bash", "-ec", code], check=True, env=os.environ | {"PATH": path})
    return names
