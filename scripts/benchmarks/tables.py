"""Tables in mixed units with no settings: their scores, and the time and memory for large ones.

python -m scripts.benchmarks.tables [scores large peers kdd99]
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from scripts.benchmarks.measure import capped
from sktdpc_scale import cluster

_ALL = ["ours", "k-means", "fast_hdbscan"]
_PREPARING = "survey", "transform"


def _encoded(table: pandas.DataFrame) -> np.ndarray:
    """For the peers: standardised numbers, and a column of 0 and 1 for each category."""
    numbers = table.select_dtypes("number").astype(float)
    parts = [((numbers - numbers.mean()) / numbers.std()).fillna(0)]
    parts += [pandas.get_dummies(table[name].astype(str)) for name in table if name not in numbers]
    return np.ascontiguousarray(np.hstack([part.to_numpy(float) for part in parts]))


def scores(_: Path) -> None:
    names = ["table", "rows", "classes", "clusters", "prepared", "ARI", "k-means, told the count"]
    for folder in "mixed", "large":
        rows = []
        for name, (table, y) in datasets.tables(folder).items():
            result, count = cluster(table), len(set(y))
            peer = KMeans(count, n_init=3, random_state=0).fit_predict(_encoded(table))
            found = (round(adjusted_rand_score(y, each), 2) for each in (result.labels, peer))
            prepared = "yes" if result.summary["preparation"] else "no"
            rows.append([name, f"{len(y):,}", count, result.n_clusters, prepared, *found])
        means = np.mean([row[-2:] for row in rows], axis=0).round(3)
        print(datasets.markdown(names, [*rows, ["mean", *[""] * 4, *means]]), flush=True)


def job(method: str, path: Path) -> None:
    """From the file to labels. Ours goes on to the profiles, and the peers' rows are encoded."""
    truth = np.load(path.with_suffix(".npy"))
    started, facts = time.perf_counter(), dict[str, Any]()
    if method == "ours":
        result = cluster(path, path.with_suffix(".zarr"), memory_limit="1GB", quiet=True)
        facts["preparing"] = sum(result.summary["seconds"].get(name, 0) for name in _PREPARING)
        fitted = time.perf_counter()
        result.profiles()
        facts["profiles"], labels = time.perf_counter() - fitted, result.labels
    elif method == "k-means":
        labels = KMeans(len(np.unique(truth)), random_state=0).fit_predict(
            _encoded(pandas.read_parquet(path))
        )
    else:
        import fast_hdbscan

        X = _encoded(pandas.read_parquet(path))
        labels = fast_hdbscan.HDBSCAN(min_cluster_size=1000, min_samples=16).fit_predict(X)
    facts["seconds"], labels = time.perf_counter() - started, np.asarray(labels[:1_000_000])
    print(
        json.dumps(
            facts | {"count": int(labels.max() + 1), "ARI": adjusted_rand_score(truth, labels)}
        )
    )


def _timed(folder: Path, table: pandas.DataFrame, truth: Any, methods: list[str]) -> None:
    table.to_parquet(path := folder / "table.parquet")
    np.save(path.with_suffix(".npy"), pandas.factorize(np.asarray(truth))[0][:1_000_000])
    for method in methods:
        print(
            f"{len(table):,} rows, {method}:",
            capped("scripts.benchmarks.tables", "job", method, path, seconds=120),
        )


def large(folder: Path) -> None:
    _timed(folder, *datasets.trials().customers(10**7), ["ours"])


def peers(folder: Path) -> None:
    _timed(folder, *datasets.trials().customers(10**6), _ALL)


def kdd99(folder: Path) -> None:
    _timed(folder, *datasets.tables("large")["kdd99"], _ALL)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["job"]:
        job(sys.argv[2], Path(sys.argv[3]))
        sys.exit()
    parts = {each.__name__: each for each in (scores, large, peers, kdd99)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
