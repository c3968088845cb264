"""`by` against a loop of DBSCAN over the groups, and as the groups grow in number.

python -m scripts.benchmarks.groups [users counts uneven]
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from sklearn.cluster import DBSCAN
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from scripts.benchmarks.measure import capped, sktdpc

_SCORED = 5000  # Users.


def _saved(folder: Path, key: np.ndarray, X: np.ndarray) -> Path:
    frame = pandas.DataFrame({"key": key, "x": X[:, 0], "y": X[:, 1]})
    frame.to_parquet(path := folder / "rows.parquet")
    return path


def _ours(path: Path, *flags: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as store:
        limit, labels = ("--memory-limit", "1GB"), ("-o", path.with_name("ours.npy"))
        return sktdpc(
            "run", path, "--by", "key", "--store", store, "--json", *limit, *labels, *flags
        )


def _line(name: str, run: dict[str, Any]) -> str:
    return f"{name}: {run['wall']:.1f} s, {run['peak'] / 1e6:.0f} MB"


def loop(path: Path) -> None:
    """Its time is that of the loop alone."""
    frame = pandas.read_parquet(path)
    X, labels, started = (
        frame[["x", "y"]].to_numpy(),
        np.empty(len(frame), int),
        time.perf_counter(),
    )
    for at in frame.groupby("key").indices.values():
        labels[at] = DBSCAN(eps=50, min_samples=4).fit_predict(X[at])
    print(json.dumps({"seconds": time.perf_counter() - started}))
    np.save(path.with_name("loop.npy"), labels)


def users(folder: Path) -> None:
    user, X, y = datasets.trials().users(100_000)
    path = _saved(folder, user, X)
    scored = [at for key, at in pandas.Series(y).groupby(user).indices.items() if key < _SCORED]

    def score(name: str) -> str:
        labels = np.load(folder / f"{name}.npy")
        return f"mean ARI {np.mean([adjusted_rand_score(y[at], labels[at]) for at in scored]):.3f}"

    peer = capped("scripts.benchmarks.groups", "loop", path)
    print(_line(f"DBSCAN on {len(X):,} rows", peer | {"wall": peer["seconds"]}), score("loop"))
    for flags in (), ("--noise",), ("--max-gap", 50, "--min-cluster-size", 4):
        run = _ours(path, *flags)
        ratio = f"{run['wall'] / peer['seconds']:.2f} of DBSCAN's time,"
        print(_line(f"ours {flags}", run), ratio, score("ours"), run["seconds"], flush=True)


def counts(folder: Path) -> None:
    for count in 10**5, 10**6:
        rng = np.random.default_rng(0)
        key = rng.permutation(np.arange(count).repeat(20))
        X = rng.normal(size=(len(key), 2)) + 10 * rng.integers(0, 2, (len(key), 1))
        run = _ours(_saved(folder, key, X), "--clusters", folder / "clusters.parquet")
        print(_line(f"{count:,} groups of 20", run), run["seconds"], flush=True)


def uneven(folder: Path) -> None:
    """One group has half of the rows, and the others from one row to a million."""
    rng, X = np.random.default_rng(0), datasets.blobs(2 * 10**7)[0]
    key = np.where(rng.random(len(X)) < 0.5, 0, rng.zipf(1.1, len(X)))
    run = _ours(_saved(folder, key, X))
    print(_line(f"{run['n_groups']:,} uneven groups", run), run["seconds"], flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["loop"]:
        loop(Path(sys.argv[2]))
        sys.exit()
    parts = {each.__name__: each for each in (users, counts, uneven)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
