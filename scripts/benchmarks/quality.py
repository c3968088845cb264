"""How well the clusters are found with default settings, by us and by our peers.

python -m scripts.benchmarks.quality suite gallery other fields noise counts laws recorded
"""

import collections
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import fast_hdbscan
import numpy as np
import sklearn.cluster
import sklearn.datasets
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from scripts import datasets
from sktdpc_scale import cluster

METHODS: dict[str, Callable[[np.ndarray], Any]] = {
    "auto": lambda X: cluster(X).labels.compute(),
    "paper's rule": lambda X: cluster(X, center_rule="paper").labels.compute(),
    "scikit-learn HDBSCAN": lambda X: sklearn.cluster.HDBSCAN(copy=True).fit_predict(X),
    "fast_hdbscan HDBSCAN": lambda X: fast_hdbscan.HDBSCAN().fit_predict(X),
    "fast_hdbscan PLSCAN": lambda X: fast_hdbscan.PLSCAN().fit_predict(X),
}


def _labels(X: np.ndarray, **options: Any) -> np.ndarray:
    return cluster(X, **options).labels.compute()


def scores(X: np.ndarray, references: list[np.ndarray]) -> list[float]:
    """The ARI of each method; NaN where it fails."""
    found = []
    for method in METHODS.values():
        try:
            found.append(datasets.best_ari(method(np.ascontiguousarray(X)), references))
        except Exception:
            found.append(np.nan)
    return found


def line(name: str, values: Any) -> list[str]:
    return [name, *("failed" if np.isnan(value) else f"{value:.3f}" for value in values)]


def suite() -> None:
    names, table = datasets.suite(), []
    for name in names:
        X, references = datasets.labelled(name)
        table.append(scores(datasets.unit_scaled(X) if name.startswith("uci") else X, references))
    counted = np.nan_to_num(table)
    with np.load(datasets.SHARED / "scenes.npz") as file:
        scenes = np.nan_to_num([scores(file[f"X{i}"], [file[f"y{i}"]]) for i in range(100)])
    parts = {"the suite": counted, "the scenes": scenes}
    print(
        datasets.markdown(
            ["mean ARI", *METHODS], [line(name, part.mean(axis=0)) for name, part in parts.items()]
        )
    )
    lead = counted[:, 0] - counted[:, 2:].max(axis=1)
    print(
        f"Against the best peer on each set: {(lead > 0.05).sum()} wins and {(lead < -0.05).sum()} "
        "losses by over 0.05.\n"
    )
    print(
        datasets.markdown(
            ["loss", *METHODS],
            [line(names[i], table[i]) for i in np.argsort(lead) if lead[i] < -0.05],
        )
    )
    rows = []
    for name in datasets.LARGE:
        X, references = datasets.labelled(name)
        labels = METHODS["auto"](X)
        rows.append(
            [
                name,
                references[0].max(),
                labels.max() + 1,
                f"{datasets.best_ari(labels, references):.3f}",
            ]
        )
    print(datasets.markdown(["set", "true count", "auto's count", "ARI"], rows))


def other() -> None:
    """Public sets outside the suite."""
    digits = sklearn.datasets.load_digits()
    sets = {
        name: datasets.labelled(name) for name in ("seeds.csv", "banknote.csv", "pendigits.csv")
    }
    sets = {name: (datasets.unit_scaled(X), truth) for name, (X, truth) in sets.items()}
    sets["scikit-learn's digits"] = digits.data, [digits.target + 1]
    table = {name: scores(*each) for name, each in sets.items()}
    table["mean"] = np.nan_to_num(list(table.values())).mean(axis=0)
    print(datasets.markdown(["ARI", *METHODS], [line(*row) for row in table.items()]))


def fields() -> None:
    sets = {name: each for name, each in datasets.fields().items() if each[1].max() > 1}
    table = {name: datasets.best_ari(METHODS["auto"](X), [y]) for name, (X, y) in sets.items()}
    table["mean"] = np.mean(list(table.values()))
    print(datasets.markdown(["the fields", "ARI"], [line(k, [v]) for k, v in table.items()]))


def laws() -> None:
    trials, rows = datasets.trials(), []
    for case in trials.FAINT:
        X, truth = trials.faint(*case)
        labels = _labels(X, noise=True)
        found, noise = (
            (datasets.best_f1(truth, labels) > 0.5).sum(),
            (labels[truth == 0] < 0).mean(),
        )
        rows.append([*(f"{each:,}" for each in case), found, labels.max() + 1, f"{noise:.1%}"])
    names = ["background", "columns", "rows of a clump", "contrast", "found", "clusters", "noise"]
    print(datasets.markdown(names, rows))

    drawn = (trials.hotspots(share, seed) for share in (0.2, 0.5, 0.85) for seed in range(6))
    faults = np.concatenate([datasets.joined_and_cut(y, _labels(X)) for X, y in drawn])
    print(f"Of {len(faults)} hotspots, joined and cut: {faults.sum(axis=0)}")
    X, truth = datasets.fields()["gaia_pleiades"]
    labels = _labels(X, noise=True)
    print("Pleiades:", datasets.best_f1(truth, labels), (labels[truth == 0] < 0).mean())
    X, truth = trials.town()
    print("The rounded town:", adjusted_rand_score(truth, _labels(X.round(-2), noise=True)))
    user, X, truth = trials.users(1000)
    scores = [
        adjusted_rand_score(truth[user == i], _labels(X[user == i], noise=True))
        for i in range(1000)
    ]
    print("Each user alone:", np.mean(scores))

    X, rng = datasets.places()[["latitude", "longitude"]].to_numpy(), np.random.default_rng(100)
    whole, rounded = (_labels(each, metric="haversine") for each in (X, X.round(1)))
    jittered = _labels(X.round(1) + rng.uniform(-0.05, 0.05, X.shape), metric="haversine")
    print(
        "Places rounded, and jittered:",
        *(adjusted_rand_score(whole, each) for each in (rounded, jittered)),
    )
    kept = rng.random((10, len(X))) > 0.1
    scores = [adjusted_rand_score(whole[at], _labels(X[at], metric="haversine")) for at in kept]
    print("Without a tenth of the places:", np.mean(scores), np.round(scores, 2))
    for name, each in ("places", X), ("rounded places", X.round(1)):
        both = (_labels(each[::way], metric="haversine")[::way] for way in (1, -1))
        print(f"The {name} reversed:", adjusted_rand_score(*both))
    both = (_labels(datasets.pixels()[::way])[::way] for way in (1, -1))
    print("The pixels reversed:", adjusted_rand_score(*both))


def noise() -> None:
    rows = []
    for name in (name for name in datasets.suite() if "chameleon" in name):
        X, (truth, *_) = datasets.labelled(name)
        found = (
            cluster(X, noise=True).labels.compute(),
            fast_hdbscan.HDBSCAN(min_cluster_size=15).fit_predict(X),
        )
        rows.append(line(name, [adjusted_rand_score(truth, labels) for labels in found]))
    print(
        datasets.markdown(
            ["ARI, noise as a class", "noise=True", "fast_hdbscan, min_cluster_size=15"], rows
        )
    )

    rows = []
    for seed in range(3):
        X, truth = datasets.town(seed)
        result = cluster(X)
        cuts = result.recut(noise=True), result.recut(max_gap=40, min_cluster_size=100)
        found = [adjusted_rand_score(truth, cut.labels.compute()) for cut in cuts]
        rows.append(
            line(f"draw {seed}", [*found, roc_auc_score(truth > 0, result.strength.compute())])
        )
    print(
        datasets.markdown(["the town", "ARI, noise=True", "ARI, max_gap", "AUC of strength"], rows)
    )
    rows = []
    for columns in (2, 3, 8):
        cuts = (cluster(datasets.blobs(10**p, columns, 12)[0], noise=True) for p in (3, 4, 5))
        shares = (cut.summary["n_noise"] / cut.summary["n_rows"] for cut in cuts)
        rows.append([f"{columns} columns", *(f"{share:.2%}" for share in shares)])
    print(datasets.markdown(["noise in 30 clean Gaussians", "1k", "10k", "100k"], rows))


def gallery() -> None:
    """How many of 60 draws reach 0.95 of the best possible ARI."""
    sizes, passed = (300, 500, 1000, 1500, 3000, 10_000), collections.Counter()
    for n, seed in itertools.product(sizes, range(1000, 1060)):
        for name, (X, truth, best) in datasets.gallery(n, seed).items():
            passed[name, n] += adjusted_rand_score(truth, METHODS["auto"](X)) >= 0.95 * best
    rows = [[name, *(passed[name, n] for n in sizes)] for name in datasets.gallery(30, 0)]
    print(datasets.markdown(["right in 60 draws", *(f"{n:,}" for n in sizes)], rows))


def recorded() -> None:
    """The laws about how data was written down, and about its scale."""
    trials, rows = datasets.trials(), []

    def places(rng: Any, share: float) -> dict[str, Any]:
        X = rng.normal([50, 8], 0.03, (20_000, 2))
        return {
            "X": np.where(rng.random((len(X), 1)) < share, X.round(2), X),
            "metric": "haversine",
        }

    inputs: dict[tuple[str, int], Callable[[Any], dict[str, Any]]] = {
        ("200,000 rounded incomes and ages, standardised", 1): lambda rng: {
            "X": rng.normal([50_000, 40], [15_000, 12], (200_000, 2)).round(),
            "scale": "standard",
        },
        **{
            (f"20,000 places, {share:.0%} rounded to 0.01", 1): functools.partial(
                places, share=share
            )
            for share in (0.05, 0.2, 0.6)
        },
        ("20,000 rows with Pareto masses", 1): lambda rng: {
            "X": rng.normal(size=(20_000, 2)),
            "mass": rng.pareto(1, 20_000),
        },
        **{
            (
                f"four Gaussians of {size:,} rows, {apart} apart",
                4,
            ): lambda rng, given=(size, apart): {
                "X": trials.overlapping(2, *given, rng.integers(1000))[0]
            }
            for size, apart in ((5000, 3), (250_000, 3), (50_000, 2.7))
        },
        **{
            (f"{n:,} even rows, {width} as wide as long", 1): lambda rng, n=n, width=width: {
                "X": rng.random((n, 2)) * [1, width]
            }
            for n, width in ((1000, 0.01), (10_000, 0.001), (100_000, 0.001), (100_000, 0.0001))
        },
    }
    for (name, count), make in inputs.items():
        found = [cluster(**make(np.random.default_rng(seed))).n_clusters for seed in range(10)]
        rows.append([name, count, found.count(count)])
    print(datasets.markdown(["data", "clusters", "right in ten draws"], rows))
    crumbs = (trials.crumbs(seed=seed) for seed in range(10))
    print("Crumbs:", np.round([adjusted_rand_score(y, _labels(X)) for X, y in crumbs], 2))
    print("One column:", cluster(np.random.default_rng(0).normal(size=(10**7, 1))).n_clusters)


def counts() -> None:
    shapes = {
        "30 Gaussians, 7 apart": lambda n: datasets.blobs(n, apart=7, seed=7)[0],
        "30 Gaussians, 4 apart": lambda n: datasets.blobs(n, apart=4, side=30, seed=7)[0],
        "two moons": lambda n: sklearn.datasets.make_moons(n, noise=0.07, random_state=7)[0],
    }
    for kind, columns in itertools.product(("even", "Gaussian", "heavy-tailed"), (2, 3)):
        shapes[f"{kind}, {columns} columns"] = functools.partial(
            datasets.featureless, kind, columns=columns
        )
    rows = [
        [name, *(cluster(make(10**p)).n_clusters for p in range(4, 8))]
        for name, make in shapes.items()
    ]
    print(datasets.markdown(["clusters found", "10k", "100k", "1M", "10M"], rows))
    rows = []
    for name in list(shapes)[:2]:
        X = shapes[name](10**6)
        rows.append(
            [
                name,
                *(
                    cluster(each).n_clusters
                    for each in (X.round(1), X.repeat(20, axis=0), X * 1000)
                ),
            ]
        )
    print(
        datasets.markdown(
            ["1M points", "rounded to 0.1", "each row 20 times", "coordinates times 1000"], rows
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        part.__name__: part
        for part in (suite, gallery, other, fields, noise, counts, laws, recorded)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
