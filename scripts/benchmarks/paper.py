"""The paper's tables (Shan et al. 2022), reproduced on the 14 of its sets that we have.

python -m scripts.benchmarks.paper > docs/paper.md

The paper's figures and parameters are read from its text, ../shared/paper.txt.
"""

import re
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn import metrics
from sklearn.cluster import DBSCAN, KMeans

from scripts import datasets
from sktdpc_scale import cluster

QUOTED = ["SKTDPC", "FSDPC", "DPC", "DGDPC", "DPC-KNN", "DBSCAN", "K-means"]
MEASURES = ["Acc", "AMI", "ARI", "NMI", "FMI", "seconds"]
INTRODUCTION = """\
# The paper's tables, reproduced

`python -m scripts.benchmarks.paper` writes this page, on the machine named in
[benchmarks](benchmarks.md).
The paper is Shan et al., IEEE Access 2022, doi 10.1109/ACCESS.2022.3190958. We have 14 of its 15
sets; Parking Birmingham is missing.

Columns are scaled to [0, 1], and every method has the paper's parameters. Acc is the accuracy
under the best one-to-one matching. Each cell is **measured here (the paper's figure)**. A figure
in brackets alone is quoted and was not run. The paper's times are from its authors' machine.

When told the true count of clusters, our labels score as the paper's do on most sets. Its center
rule, implemented as printed, finds the true count on few of them. Classic DPC is the Gaussian
kernel with the paper's cutoff percentage, told the true count.
"""


def quoted_figures() -> dict[str, dict[str, dict[str, str]]]:
    """For each set, each method's figures. The paper has four tables for each group of sets."""
    text, figures = (datasets.SHARED.parent / "paper.txt").read_text(), {}
    for name in datasets.PAPER_SETS:
        lines = re.findall(rf"(?m)^{name}[ a-z]*\s*&(.*)\\\\", text)
        rows = [[re.sub(r"\\bf|\s", "", cell) for cell in line.split("&")] for line in lines]
        pairs = [row for row in rows if len(row) == 14]
        times = [row for row in rows if len(row) == 7]
        if pairs:
            keys = ["Acc", "parameters", *MEASURES[1:]]
            figures[name] = {
                method: dict(
                    zip(
                        keys,
                        [*(c for row in pairs for c in row[2 * i : 2 * i + 2]), times[0][i]],
                        strict=True,
                    )
                )
                for i, method in enumerate(QUOTED)
            }
    for name, start in ("Pendigits", "SKTDPC"), ("Pendigits, PCA to 4", r"PCA\+SKTDPC"):
        cells = re.findall(rf"(?m)^{start}\s*&(.*)\\\\", text)[-1].split("&")
        figures[name] = {"SKTDPC": dict(zip(MEASURES, map(str.strip, cells), strict=False))}
    return figures


def by_gamma(count: int) -> dict[str, Any]:
    return {"center_rule": "gamma", "n_clusters": count}


def classic_dpc(X: np.ndarray, percent: float, count: int) -> np.ndarray:
    pairs = pdist(X)
    distances = squareform(pairs)
    rho = np.exp(-((distances / np.percentile(pairs, percent)) ** 2)).sum(axis=1)
    order = np.argsort(-rho, kind="stable")
    parent, delta = np.zeros(len(X), int), np.full(len(X), distances.max())
    for rank, i in enumerate(order[1:], 1):
        parent[i] = order[distances[i, order[:rank]].argmin()]
        delta[i] = distances[i, parent[i]]
    labels = np.full(len(X), -1)
    labels[np.argsort(-rho * delta)[:count]] = np.arange(count)
    for i in order:
        labels[i] = labels[parent[i]] if labels[i] < 0 else labels[i]
    return labels


def ours(X: np.ndarray, k: int, **options: Any) -> np.ndarray:
    return cluster(X, n_neighbors=k, **options).labels.compute()


def row(
    title: str, run: Callable[[], np.ndarray] | None, truth: np.ndarray, quoted: dict[str, str]
) -> list[Any]:
    if run is None:
        return [title, "", *(f"({quoted[name]})" for name in MEASURES)]
    started = time.perf_counter()
    labels = run()
    seconds = time.perf_counter() - started
    scorers = [
        datasets.accuracy,
        metrics.adjusted_mutual_info_score,
        metrics.adjusted_rand_score,
        metrics.normalized_mutual_info_score,
        metrics.fowlkes_mallows_score,
    ]
    values = [*(score(truth, labels) for score in scorers), seconds]
    return [
        title,
        labels.max() + 1,
        *(f"{v:.3f} ({quoted[n]})" for n, v in zip(MEASURES, values, strict=True)),
    ]


def table(name: str, quoted: dict[str, dict[str, str]]) -> list[Any]:
    """Print one set's table, and return its line of the sweep of k."""
    path, k = datasets.PAPER_SETS[name.partition(",")[0]]
    X, (truth, *_) = datasets.labelled(path)
    X, count, pca = datasets.unit_scaled(X), len(set(truth)), 4 if "PCA" in name else None
    runs = [
        ("ours, the paper's rule", "SKTDPC", lambda: ours(X, k, pca=pca, center_rule="paper")),
        ("ours, true count", "SKTDPC", lambda: ours(X, k, pca=pca, **by_gamma(count))),
    ]
    if "DPC" in quoted:
        eps, least = quoted["DBSCAN"]["parameters"].split("/")
        runs += [
            (
                "classic DPC",
                "DPC",
                lambda: classic_dpc(X, float(quoted["DPC"]["parameters"]), count),
            ),
            ("DBSCAN", "DBSCAN", lambda: DBSCAN(float(eps), min_samples=int(least)).fit_predict(X)),
            ("K-means", "K-means", lambda: KMeans(count, n_init=10, random_state=0).fit_predict(X)),
            *((f"{method}, quoted", method, None) for method in ("FSDPC", "DGDPC", "DPC-KNN")),
        ]
    print(f"## {name}\n\nRows: {len(X):,}. Classes: {count}. k = {k}.\n")
    rows = [row(title, run, truth, quoted[key]) for title, key, run in runs]
    print(datasets.markdown(["method", "clusters", *MEASURES], rows))
    rules = {"center_rule": "paper"}, by_gamma(count)
    sweep = (
        [datasets.accuracy(truth, ours(X, k, pca=pca, **rule)) for rule in rules]
        for k in range(2, 11)
    )
    return [name, *("{:.2f} / {:.2f}".format(*pair) for pair in sweep)]


def main() -> None:
    warnings.simplefilter("ignore")
    ours(np.arange(9.0), 2)  # Loads the kernels.
    print(INTRODUCTION)
    sweep = [table(*item) for item in quoted_figures().items()]
    print("## k from 2 to 10\n\nAcc with the paper's rule / with the true count.\n")
    print(datasets.markdown(["set", *map(str, range(2, 11))], sweep), end="")


if __name__ == "__main__":
    main()
