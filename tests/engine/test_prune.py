"""Freeing disk, and results whose files have gone."""

import collections
import json
import os
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest

from sktdpc_scale import InputError, cluster, open_result
from sktdpc_scale.engine import cuts
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.writer import writing
from tests import process
from tests.helpers import assert_identical, blobs, files, invoke, sktdpc

X = blobs(3000)
# A run with no store that dies while it writes its labels.
KILLED = """
import os, signal, numpy
from sktdpc_scale import cluster
from sktdpc_scale.engine import cuts
cuts._IN_MEMORY_BYTES = 0
os.fsync = lambda handle: ".partial" in os.readlink(f"/proc/self/fd/{handle}") and os.kill(
    os.getpid(), signal.SIGKILL
)
cluster(numpy.load("x.npy"), output="labels.csv")
"""


def size(path):
    return sum(map(len, files(path).values()))


def test_prune_frees_what_no_result_or_cut_uses_and_says_how_much():
    for k in (5, 6, 7, 8, 16):
        result = cluster(X, "s", n_neighbors=k)
        if k == 6:
            result.recut(n_clusters=2, name="six")
    for count in range(1, 21):
        result.recut(n_clusters=count, name="again")
    with pytest.raises(InputError, match="distinct points"):
        cluster(X + 1, "s", overwrite=True, n_clusters=5000)
    Path("s/notes.txt").write_text("mine")
    before = files("s")
    assert invoke("prune", "s", "--dry-run").startswith("Would free ")
    assert files("s") == before
    freed = json.loads(invoke("prune", "s", "--json"))["bytes"]
    assert freed == pytest.approx(sum(map(len, before.values())) - size("s"), abs=2000)
    assert [len(list(Path("s").glob(f"run-*/{s}-*"))) for s in ("graph", "labels")] == [2, 3]
    assert_identical(open_result("s", "six"), cluster(X, n_neighbors=6, n_clusters=2))
    assert invoke("prune", "s") == "Nothing to free.\n"

    assert "Dropped the cut 'six'.\nFreed " in invoke("prune", "s", "--cut", "six")
    assert "no cut named 'six'" in sktdpc("prune", "s", "--cut", "six", code=2).stderr
    invoke("prune", "s", "--cut", "again")
    cluster(X, "fresh").save("copy")
    assert size("s") == pytest.approx(size("copy"), rel=0.01)
    assert Path("s/notes.txt").read_text() == "mine"
    assert "passes its checksum" in invoke("info", "s", "--verify")


def test_prune_takes_the_lock():
    cluster(X, "s")
    with writing(LocalBackend("s")):
        assert "in use" in sktdpc("prune", "s", code=75).stderr


def test_a_rerun_clears_what_a_killed_run_left_and_spares_a_live_one(monkeypatch, tmp_path):
    np.save("x.npy", X)
    Path("tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(cuts, "_IN_MEMORY_BYTES", 0)
    live = cluster(X)
    assert process.run(KILLED).returncode == -signal.SIGKILL
    assert (len(list(Path().glob(".labels.csv.*.partial"))), len(os.listdir("tmp"))) == (1, 2)
    sktdpc("run", "x.npy", "-o", "labels.csv")
    assert (sorted(os.listdir()), len(os.listdir("tmp"))) == (["labels.csv", "tmp", "x.npy"], 1)
    assert live.labels.max().compute() == 2


def test_the_disk_check_counts_only_what_the_run_can_reuse(monkeypatch):
    for k in range(12, 24):
        cluster(X, "s", n_neighbors=k)
    needed = cluster(X, "s", n_neighbors=23, dry_run=True)["disk"]
    assert size("s") > needed
    job = open_result("s")._job
    reusable = sum(size(Path("s", job[stage].path)) for stage in ("ingest", "transform", "tile"))
    usage = collections.namedtuple("usage", "free")(needed - reusable - 50_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert cluster(X, "s", n_neighbors=23).n_clusters == 3
    with pytest.raises(InputError, match=r"of disk.*prune"):
        cluster(X, "s", n_neighbors=24)


@pytest.mark.parametrize("how", ["overwrite", "prune"])
def test_a_result_whose_files_have_gone_says_that_it_was_replaced(how):
    old = cluster(X, "s", n_neighbors=7)
    labels = old.labels
    cluster(X + (how == "overwrite"), "s", overwrite=True)
    if how == "prune":
        invoke("prune", "s")
    for use in (
        labels.compute,
        lambda: old.clusters,
        lambda: old.predict(X).compute(),
        lambda: old.recut(n_clusters=2),
        lambda: old.recut(n_clusters=2, name="two"),
        lambda: old.save(f"copy-{how}"),
    ):
        with pytest.raises(InputError, match="was replaced"):
            use()


def test_prune_needs_no_free_disk():
    for k in (7, 8):
        cluster(X, "s", n_neighbors=k)
    assert "1 graph" in sktdpc("prune", "s", file_size=0).stdout


def test_a_recut_does_not_lean_on_a_tree_that_prune_may_take():
    cluster(X, "s")
    cut = cluster(X, "s", n_clusters=2).recut()
    invoke("prune", "s")
    assert cut.save("copy").n_clusters == cut.recut().n_clusters == 3
