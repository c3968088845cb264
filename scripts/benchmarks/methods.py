"""One clustering method on one data set, timed once warm. `scripts.benchmarks.speed` runs it."""

import gc
import json
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

K = 16
_OURS = {
    "ours": {},
    "ours_pykdtree": {"index": "pykdtree"},
    "ours_approximate": {"metric": "cosine", "graph": "approximate"},
}


def _radius(X: np.ndarray) -> float:
    """A radius for the methods that need one: 90% of points have 16 neighbours within it."""
    from scipy.spatial import KDTree

    distinct = np.unique(X, axis=0)
    sample = distinct[:: 1 + len(distinct) // 2000]
    return float(np.quantile(KDTree(distinct).query(sample, K + 1)[0][:, -1], 0.9))


def baseline(X: np.ndarray) -> None:
    from pykdtree.kdtree import KDTree

    KDTree(X).query(X, k=K + 1)


def brute_knn(X: np.ndarray) -> None:
    from sklearn.neighbors import NearestNeighbors

    NearestNeighbors(n_neighbors=K + 1, algorithm="brute").fit(X).kneighbors(X)


def pynndescent(X: np.ndarray) -> None:
    from pynndescent import NNDescent

    NNDescent(X, n_neighbors=K + 1, n_jobs=-1)


def fast_hdbscan(X: np.ndarray) -> np.ndarray:
    from fast_hdbscan import HDBSCAN

    return HDBSCAN(min_samples=K, min_cluster_size=max(K, len(X) // 1000)).fit_predict(X)


def sklearn_hdbscan(X: np.ndarray) -> np.ndarray:
    from sklearn.cluster import HDBSCAN

    return HDBSCAN(max(K, len(X) // 1000), K, n_jobs=-1, copy=True).fit_predict(X)


def sklearn_dbscan(X: np.ndarray, radius: float) -> np.ndarray:
    from sklearn.cluster import DBSCAN

    return DBSCAN(radius, min_samples=K, n_jobs=-1).fit_predict(X)


def dbscan(X: np.ndarray, radius: float) -> np.ndarray:
    from dbscan import DBSCAN

    return DBSCAN(X, eps=radius, min_samples=K)[0]


def dadapy(X: np.ndarray) -> np.ndarray:
    from dadapy import Data

    data = Data(X, maxk=2 * K, verbose=False)
    data.compute_id_2NN()
    data.compute_density_kNN(K)
    return np.asarray(data.compute_clustering_ADP(Z=3))


def pydpc(X: np.ndarray) -> np.ndarray:
    from pydpc import Cluster

    model = Cluster(X, autoplot=False)
    model.assign(0, np.sort(model.delta)[-31])
    return np.asarray(model.membership)


def evoc(X: np.ndarray) -> np.ndarray:
    from evoc import EVoC

    return EVoC().fit_predict(X)


def _ours(folder: Path, source: Any, options: dict[str, Any]) -> Callable[[], Any]:
    from sktdpc_scale import cluster

    shutil.rmtree(folder / "store", ignore_errors=True)
    return lambda: cluster(source, folder / "store", output=folder / "labels.npy", **options)


def main(method: str, folder: Path) -> None:
    """`folder` holds points.npy and points.zarr. Labels are left there as labels.npy."""
    small = np.load(folder / "points.npy", mmap_mode="r")
    small = np.unique(small[:: 1 + len(small) // 3000], axis=0)
    if method.startswith("ours"):
        import zarr

        from sktdpc_scale.jit.compile import _load_all

        _load_all(1)  # A small run does not call every kernel.
        _ours(folder, zarr.array(small), _OURS[method] | {"tile_size": 1000})()
        run = _ours(folder, folder / "points.zarr", _OURS[method])
    else:
        X, function = np.load(folder / "points.npy"), globals()[method]
        needs_radius = function in (dbscan, sklearn_dbscan)
        function(small, *[_radius(small)] * needs_radius)  # Imports and compiles.
        arguments = [X, _radius(X)] if needs_radius else [X]
        run = lambda: function(*arguments)  # noqa: E731
    gc.collect()  # Of what the imports left.
    started = time.perf_counter()
    answer = run()
    seconds = time.perf_counter() - started
    if isinstance(answer, np.ndarray):
        np.save(folder / "labels.npy", answer)
    summary = getattr(answer, "summary", {})
    print(
        json.dumps(
            {"seconds": seconds, "stages": summary.get("seconds"), "recall": summary.get("recall")}
        )
    )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
