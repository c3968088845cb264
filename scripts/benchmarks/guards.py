"""What the automatic rule loses when each of its guards is taken away in turn.

python -m scripts.benchmarks.guards               # All of them.
python -m scripts.benchmarks.guards slivers votes
"""

import concurrent.futures
import functools
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from scripts import datasets
from sktdpc_scale import cluster
from sktdpc_scale.autorule import guards, modularity, noise_floor, slopes
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.viewing import choice

trials = datasets.trials()


def _labels(X: np.ndarray, **options: Any) -> np.ndarray:
    return cluster(X, n_jobs=1, quiet=True, **options).labels.compute(scheduler="synchronous")


def _count(make: Callable[[Any], np.ndarray], draws: int = 5) -> Callable[[], float]:
    return lambda: np.mean(
        [_labels(make(np.random.default_rng(seed))).max() + 1 for seed in range(draws)]
    )


def _ari(make: Callable[[int], datasets.Labelled], draws: int = 3, **options: Any) -> Any:
    return lambda: np.mean(
        [adjusted_rand_score(y, _labels(X, **options)) for X, y in map(make, range(draws))]
    )


def _steadiness() -> float:
    sets = datasets.places()[["latitude", "longitude"]].to_numpy(), datasets.accidents("GB")
    labels_of = functools.partial(_labels, metric="haversine")
    return np.mean([datasets.steadiness(labels_of, X, 3) for X in sets])


def _faint() -> float:
    drawn = (trials.faint(*case) for case in trials.FAINT[:4])
    return np.mean([(datasets.best_f1(y, _labels(X, noise=True)) > 0.5).sum() for X, y in drawn])


def _large() -> float:
    sets = map(datasets.labelled, datasets.LARGE)
    return np.mean([datasets.best_ari(_labels(X), references) for X, references in sets])


def _embeddings() -> float:
    files = map(np.load, datasets.SHARED.glob("embeddings/*.npz"))
    return np.mean(
        [
            adjusted_mutual_info_score(each["y"], _labels(each["X"], metric="cosine"))
            for each in files
        ]
    )


def _pleiades() -> float:
    X, truth = datasets.fields()["gaia_pleiades"]
    return (_labels(X, noise=True)[truth == 0] < 0).mean()


def _chameleons(number: int) -> datasets.Labelled:
    X, (truth, *_) = datasets.labelled([n for n in datasets.suite() if "chameleon" in n][number])
    return X, truth


def _addresses(seed: int) -> datasets.Labelled:
    """Twenty busy addresses in an even town, whose other rows are noise."""
    rng = np.random.default_rng(seed)
    counts = np.r_[np.full(20, 30), np.ones(20_000, int)]
    truth = np.r_[1:21, np.zeros(20_000, int)]
    return rng.random((len(counts), 2)).repeat(counts, axis=0), truth.repeat(counts)


class Guard(NamedTuple):
    owner: Any
    name: str
    off: Any
    measure: str
    witness: Callable[[], float]
    changes_clusters: bool = True  # Of the labelled sets. Or else they need not be scored.


_STRIP = _count(lambda rng: rng.random((10_000, 2)) * [1, 0.001])
_HEAVY = _count(lambda rng: datasets.featureless("heavy-tailed", 3000, 3, rng.integers(99)), 40)
_EVEN = _count(lambda rng: rng.random((300_000, 2)))
_LINE = _count(lambda rng: rng.normal(size=(15_000, 1)), 20)
_SHALLOW = _count(lambda rng: trials.overlapping(2, 50_000, 2.7, rng.integers(99))[0])
_MOONS = _count(lambda rng: make_moons(40_000, noise=0.07, random_state=rng.integers(99))[0])
_STRIPES = _count(lambda rng: np.c_[rng.normal(0, 10, 20_000).round(), rng.normal(0, 10, 20_000)])
GUARDS = {
    "slivers": Guard(p, "SLIVER_PRICE", 0, "clusters in a heavy tail", _HEAVY),
    "trials": Guard(p, "TRIALS_PRICE", 0, "clusters in an even square", _EVEN),
    "length": Guard(p, "LENGTH_PRICE", 0, "clusters in an even strip", _STRIP),
    "lumps": Guard(p, "LUMPY_POINTS", (1e18, 2e18), "steadiness", _steadiness),
    "width": Guard(p, "WIDTH_PRICE", 0, "steadiness", _steadiness),
    "plain": Guard(p, "CHANCE_DEPTH", 1e9, "faint clumps found, of 20", _faint),
    "thin": Guard(p, "THIN_FACTOR", 1, "clusters on a line", _LINE),
    "passes": Guard(guards, "_passes_first", lambda *_: -np.inf, "ARI of the large sets", _large),
    "links": Guard(modularity, "margins", lambda *given: given[-1], "AMI", _embeddings),
    "votes": Guard(modularity, "vote", lambda graph, *_: np.arange(len(graph)), "AMI", _embeddings),
    "broad": Guard(p, "BROAD_POINTS", 10**18, "clusters in four Gaussians", _SHALLOW),
    "ridges": Guard(p, "RIDGE_FACTOR", (1, 1), "clusters in two moons", _MOONS),
    "views": Guard(choice, "choose", lambda _: None, "clusters in a rounded Gaussian", _STRIPES),
    "copies": Guard(
        slopes, "sharpened", lambda mean, *_: mean, "ARI", _ari(_addresses, noise=True)
    ),
    "even": Guard(p, "EVEN_BINS", -1, "ARI", _ari(_chameleons, 4, noise=True), False),
    "field": Guard(
        noise_floor, "_of_a_field", lambda *_: noise_floor.NO_FLOOR, "noise", _pleiades, False
    ),
}


def _scores() -> list[str]:
    suite = [
        (datasets.unit_scaled(X) if name.startswith("uci") else X, references)
        for name in datasets.suite()
        for X, references in [datasets.labelled(name)]
    ]
    with np.load(datasets.SHARED / "scenes.npz") as file:
        scenes = [(file[f"X{i}"], [file[f"y{i}"]]) for i in range(100)]
    fields = [(X, [y]) for X, y in datasets.fields().values() if y.max() > 1]
    return [
        f"{np.mean([datasets.best_ari(_labels(X), references) for X, references in sets]):.3f}"
        for sets in (suite, scenes, fields)
    ]


def _line(name: str | None) -> list[str]:
    warnings.simplefilter("ignore")
    if name is None:
        return ["nothing", "", *_scores()]
    guard = GUARDS[name]
    before = guard.witness()
    with mock.patch.object(guard.owner, guard.name, guard.off):
        scores = _scores() if guard.changes_clusters else [""] * 3
        return [name, f"{guard.measure}: {guard.witness():.3g} for {before:.3g}", *scores]


if __name__ == "__main__":
    with concurrent.futures.ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool:
        lines = list(pool.map(_line, [None, *(sys.argv[1:] or GUARDS)]))
    print(datasets.markdown(["without", "what is lost", "suite", "scenes", "fields"], lines))
