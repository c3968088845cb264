"""How good the levels are, how true the stability is, and what both cost.

python -m scripts.benchmarks.trust [levels stability cost]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from scripts import datasets
from sktdpc_scale import cluster

_MARGINS = np.array([-4, -3, -2, -1.5, -1, 0, 1, 2, 3, 4, 5, 7, 9, 12, 16])


def _scores(X: np.ndarray, references: list[np.ndarray]) -> list[float]:
    result = cluster(X, levels=True)
    table = result.to_dataframe().compute()
    offered = [table[f"label_{level}"].to_numpy() for level in result.levels["level"]]
    every = [result.recut(sensitivity=s).labels.compute() for s in np.exp(-_MARGINS / 2)]
    cuts = [table["label"].to_numpy()], offered, every
    return [*(max(datasets.best_ari(c, references) for c in some) for some in cuts), len(offered)]


def levels() -> None:
    suite = [(name.startswith("uci"), *datasets.labelled(name)) for name in datasets.suite()]
    with np.load(datasets.SHARED / "scenes.npz") as file:
        sets = {
            "the suite": [(datasets.unit_scaled(X) if uci else X, ys) for uci, X, ys in suite],
            "the fields": [(X, [y]) for X, y in datasets.fields().values() if y.max() > 1],
            "the scenes": [(file[f"X{i}"], [file[f"y{i}"]]) for i in range(100)],
        }
    means = {name: np.mean([_scores(*each) for each in some], 0) for name, some in sets.items()}
    heads = ["mean ARI", "the default", "the best level", "the best of 15 cuts", "levels offered"]
    print(datasets.markdown(heads, [[n, *(f"{v:.3f}" for v in m)] for n, m in means.items()]))


def _against_runs(name: str, X: Any, **options: Any) -> list[str]:
    result, rng, found = cluster(X, stability=5, **options), np.random.default_rng(1), []
    labels, ours = result.labels.compute(), result.clusters["stability"]
    for _ in range(10):
        left = np.sort(rng.permutation(len(X))[len(X) // 10 :])
        again = cluster(X[left], **options).labels.compute()
        found.append(datasets.best_jaccard(labels[left], again, result.n_clusters))
    theirs = np.nanmean(found, axis=0)
    means = result.summary["stability"], np.average(theirs, weights=result.clusters["size"])
    return [name, str(len(ours)), *(f"{v:.2f}" for v in (*means, spearmanr(ours, theirs)[0]))]


def stability() -> None:
    places = datasets.places()[["latitude", "longitude"]].to_numpy()
    even, apart = np.random.default_rng(0).random((20_000, 2)), datasets.blobs(10**5, apart=8)[0]
    rows = [
        _against_runs("the places", places, metric="haversine"),
        _against_runs("separate Gaussians", apart),
        _against_runs("even data, `n_clusters=10`", even, n_clusters=10),
    ]
    for name in "banking77", "stackoverflow":
        X = np.load(datasets.SHARED / "embeddings" / f"{name}.npz")["X"].astype(np.float32)
        rows.append(_against_runs(name, X, metric="cosine"))
    heads = ["", "clusters", "`stability=5`", "ten independent runs", "rank correlation"]
    print(datasets.markdown(heads, rows))


def cost() -> None:
    X, times = datasets.blobs(10**7)[0], dict[str, list[float]]()
    cluster(X[:3000], stability=1)
    for _ in range(3):
        for name, options in ("plain", {}), ("levels", {"levels": True}), ("two", {"stability": 2}):
            with tempfile.TemporaryDirectory() as folder:
                started = time.perf_counter()
                result = cluster(X, Path(folder, "s"), output=f"{folder}/out.parquet", **options)
                times.setdefault(name, []).append(time.perf_counter() - started)
                print(name, len(result.levels), result.summary["seconds"], file=sys.stderr)
    plain, with_levels, two = map(np.median, times.values())
    print(
        f"10M x 2 to Parquet: {plain:.1f} s. levels=True adds {with_levels / plain - 1:.2f} of "
        f"that, and a repeat {(two / plain - 1) / 2:.2f}."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {each.__name__: each for each in (levels, stability, cost)}
    for part in sys.argv[1:] or parts:
        parts[part]()
