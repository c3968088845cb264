import contextlib
import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import zarr

from sktdpc_scale import cluster, open_result
from tests.helpers import COMMAND, ROOT, blobs, sktdpc

X = blobs(900)


@pytest.fixture(autouse=True)
def table(in_own_folder):
    frame = pandas.DataFrame(X, columns=["x", "y"]).assign(name=[f"p{i}" for i in range(900)])
    frame.to_csv("in.csv", index=False)
    return frame


def test_run_recut_predict_and_info(table):
    done = sktdpc(
        "run",
        "in.csv",
        "--store",
        "s",
        "--keep",
        "name",
        "-o",
        "a.csv",
        "--clusters",
        "c.csv",
        "--json",
    )
    summary, labels = json.loads(done.stdout), cluster(X).labels.compute()
    assert {"n_fallback", "n_noise", "n_skipped"} < summary.keys()
    assert (summary["n_rows"], summary["n_clusters"], summary["seconds"]["graph"] > 0) == (
        900,
        3,
        True,
    )
    assert all(
        re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\S* \w", line) for line in done.stderr.splitlines()
    )
    line = next(line for line in done.stderr.splitlines() if "Using" in line)
    assert '"x", "y" of in.csv with the euclidean metric, since' in line
    assert line.endswith('Left out: "name" (kept).')
    assert pandas.read_csv("a.csv").to_dict("list") == {
        "row": [*range(900)],
        "name": [*table["name"]],
        "label": [*labels],
    }
    assert pandas.read_csv("c.csv")["size"].tolist() == np.bincount(labels).tolist()

    done = sktdpc("recut", "s", "--n-clusters", 2, "--name", "two", "-o", "b.parquet", "--quiet")
    assert (done.stdout.split(" in ")[0], done.stderr) == ("2 clusters", "")
    recut = pandas.read_parquet("b.parquet")
    assert recut["name"].tolist() == table["name"].tolist()

    sktdpc("predict", "s", "in.csv", "--cut", "two", "--keep", "name", "-o", "p.csv")
    predicted = pandas.read_csv("p.csv")
    assert list(predicted.columns) == ["row", "name", "label", "distance"]
    assert predicted["label"].equals(recut["label"])

    facts = json.loads(sktdpc("info", "s", "--json").stdout)
    assert (facts["n_clusters"], facts["cuts"], facts["format"]) == (3, ["two"], 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nothing.csv --store s", "nothing.csv does not exist"),
        ("run in.csv --store s -k 0", "n_neighbors must be a whole number from 1 to 1,024"),
        ("run in.csv --store s --columns x,z", 'no column "z"'),
        ("run in.csv --store s --columns x,name", 'column "name" is text, such as "p0"'),
        ("run in.csv --store s -o in.csv", "would change in.csv"),
        ("run in.csv --store s --memory-limit 50MB", "needs at least"),
        ("run in.csv --store s --scheduler nowhere.json", "neither a file nor an address"),
        ("run in.csv --store .", "not a sktdpc store"),
        ("run in.csv --unknown", "No such option"),
        ("info s", "no store at s"),
    ],
)
def test_bad_input_gets_one_error_and_exit_code_2(arguments, message):
    done = sktdpc(*arguments.split(), code=2)
    assert message in done.stderr
    assert (done.stderr.count("Error"), done.stdout) == (1, "")


def test_a_dry_run_prints_the_plan_and_writes_nothing():
    assert "900 rows x 2 columns" in sktdpc("run", "in.csv", "--store", "s", "--dry-run").stdout
    assert os.listdir() == ["in.csv"]


@pytest.mark.parametrize(("name", "store"), [("laptop", "run.zarr"), ("batch", "nightly.zarr")])
def test_the_example_configs_run_and_flags_win(name, store):
    sktdpc("run", "in.csv", "--config", ROOT / "configs" / f"{name}.toml", "-o", "mine.zarr")
    np.testing.assert_array_equal(zarr.open("mine.zarr"), open_result(store).labels)
    assert not os.path.exists("labels.parquet")


def test_a_terminal_gets_progress_bars():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    process = subprocess.Popen(
        [*COMMAND, "run", "in.csv", "--store", "s"],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        env=environment,
    )
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while data := os.read(ours, 4096):
            shown += data
    os.close(ours)
    assert process.wait() == 0
    assert re.search(rb"graph +: 100%", shown)


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--n-neighbors" in done.stdout
    assert not re.search(r"\b(dask|zarr|numba|numpy|pandas)\b", done.stderr)


def test_a_later_run_compiles_nothing_whatever_it_does():
    flags = [
        "--pca",
        1,
        "--metric",
        "cosine",
        "--index",
        "products",
        "--noise",
        "--min-cluster-size",
        9,
    ]
    command = [*COMMAND, "run", "in.csv", "-o", "a.npy", *map(str, flags)]
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "data loaded" in done.stdout
    assert "data saved" not in done.stdout
    assert "Compiling" not in done.stderr
    assert Path("a.npy").exists()
