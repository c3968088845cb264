"""A large raster, a large sparse matrix, and outlier scores.

python -m scripts.benchmarks.jobs raster sparse outliers
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

from scripts import datasets
from scripts.benchmarks.measure import sktdpc
from scripts.benchmarks.scale import blobs_in, fresh, timed
from scripts.benchmarks.scaling import warm_up
from sktdpc_scale import cluster

_STRIP, _PATCH, _KINDS = 512, 250, 6
_TOPICS, _TIMED_QUERIES = 20, 4000


def raster(folder: Path, side: int = 8000) -> None:
    """Patches of six kinds of land in four bands of 16 bits, and a corner with no data."""
    import rasterio

    rng = np.random.default_rng(0)
    means, kinds = rng.uniform(1000, 6000, (4, _KINDS)), rng.integers(_KINDS, size=(99, 99))
    profile = {"dtype": "uint16", "nodata": 0, "tiled": True, "compress": "deflate", "zlevel": 1}
    profile |= {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
    with rasterio.open(path := folder / "in.tif", "w", "GTiff", side, side, 4, **profile) as image:
        for top in range(0, side, _STRIP):
            y, x = np.mgrid[top : min(side, top + _STRIP), :side]
            values = rng.normal(means[:, kinds[y // _PATCH, x // _PATCH]], 150)
            image.write(
                np.uint16(values * (x + y > side / 4)), window=((top, y.max() + 1), (0, side))
            )
    flags = "--store", fresh(folder), "-o", folder / "out.tif", "--memory-limit", "1GB", "--json"
    run = sktdpc("run", path, *flags, memory=1e9)
    with rasterio.open(path) as given, rasterio.open(folder / "out.tif") as found:
        assert (given.crs, given.transform, given.shape) == (
            found.crs,
            found.transform,
            found.shape,
        )
        labels, (y, x) = found.read(1)[::20, ::20], np.mgrid[:side:20, :side:20]
    truth = np.where(x + y > side / 4, kinds[y // _PATCH, x // _PATCH], -1)
    ari = datasets.best_ari(labels.ravel(), [truth.ravel() + 2])
    print(
        f"{side:,} x {side:,} x 4: {run['wall']:.0f} s, peak {run['peak'] / 1e6:.0f} MB, "
        f"{run['n_clusters']} clusters, ARI {ari:.3f}"
    )


def words(n: int, columns: int, each: int = 30) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Half of a row's words are from its topic's, by Zipf's law, and half from all."""
    rng = np.random.default_rng(0)
    topics, own = rng.integers(_TOPICS, size=n), columns // _TOPICS
    ranks = (own ** rng.random((n, each // 2))).astype(int) - 1
    chosen = np.hstack([topics[:, None] * own + ranks, rng.integers(columns, size=(n, each // 2))])
    places = np.arange(n).repeat(each), chosen.ravel()
    return scipy.sparse.csr_array((rng.uniform(0.5, 2, n * each), places), (n, columns)), topics


def sparse(folder: Path) -> None:
    from sklearn.neighbors import NearestNeighbors

    matrix, topics = words(200_000, 100_000)
    scipy.sparse.save_npz(path := folder / "words.npz", matrix)
    flags = "-o", folder / "labels.npy", "--memory-limit", "2GB", "--json"
    run = sktdpc("run", path, *flags, memory=2e9)
    index = NearestNeighbors(n_neighbors=17, metric="cosine", algorithm="brute", n_jobs=-1)
    theirs = timed(index.fit(matrix).kneighbors, matrix[:_TIMED_QUERIES]) / _TIMED_QUERIES
    ari = datasets.best_ari(np.load(folder / "labels.npy"), [topics + 1])
    print(
        f"200,000 x 100,000: {run['wall']:.0f} s, peak {run['peak'] / 1e6:.0f} MB, ARI {ari:.2f}. "
        f"scikit-learn's neighbours, from {_TIMED_QUERIES:,} queries: {theirs * len(topics):.0f} s"
    )


def outliers(folder: Path) -> None:
    from sklearn.ensemble import IsolationForest
    from sklearn.metrics import roc_auc_score

    found = []
    for path in sorted((datasets.SHARED / "outliers").glob("*.npz")):
        X, y = (np.load(path)[name] for name in "Xy")
        ours = cluster(X, scale="standard", quiet=True).outlier_scores.compute()
        theirs = -IsolationForest(random_state=0).fit(X).score_samples(X)
        found.append([roc_auc_score(y, scores) for scores in (ours, theirs)])
    print("Mean AUC: ours {:.3f}, IsolationForest {:.3f}".format(*np.mean(found, axis=0)))
    warm_up()
    source, ratios = blobs_in(folder, 10**7), []
    for _ in range(3):
        plain, scored = (
            timed(cluster, source, fresh(folder), outlier_scores=s) for s in (False, True)
        )
        ratios.append(scored / plain)
    print(f"10M x 2 takes {statistics.median(ratios):.2f} times as long with scores")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (raster, sparse, outliers)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
