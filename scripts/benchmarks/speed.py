"""Time, peak memory and ARI for us and our peers, each in its own capped process.

python -m scripts.benchmarks.speed --methods ours baseline --sets 1Mx2 10Mx2
"""

import argparse
import json
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

from scripts import datasets
from scripts.benchmarks.measure import capped, write_zarr

SETS = {
    "1kx2": lambda: datasets.blobs(10**3),
    "10kx2": lambda: datasets.blobs(10**4),
    "100kx2": lambda: datasets.blobs(10**5),
    "1Mx2": lambda: datasets.blobs(10**6),
    "10Mx2": lambda: datasets.blobs(10**7),
    "1Mx3": lambda: datasets.blobs(10**6, 3),
    "100kx8": lambda: datasets.blobs(10**5, 8),
    "skewed": lambda: datasets.skewed(10**6),
    "places": lambda: (datasets.places()[["latitude", "longitude"]].to_numpy(), None),
    "pixels": lambda: (datasets.pixels().astype(float), None),
}
WIDE = {
    "100kx128": lambda: (np.random.default_rng(0).standard_normal((10**5, 128), np.float32), None),
    "cells": lambda: datasets.trials().cells(500_000),
}
METHODS = [
    "ours",
    "ours_pykdtree",
    "dbscan",
    "baseline",
    "fast_hdbscan",
    "sklearn_hdbscan",
    "sklearn_dbscan",
    "dadapy",
    "pydpc",
]
_BY_SIZE = {"10kx2": 1e4, "100kx2": 1e5, "1Mx2": 1e6, "10Mx2": 1e7}
_LONG_SECONDS = 30  # A run that takes longer is not repeated.


def once(method: str, folder: Path, truth: Any, options: argparse.Namespace) -> dict[str, Any]:
    (labels := folder / "labels.npy").unlink(missing_ok=True)
    record = capped(
        "scripts.benchmarks.methods",
        method,
        folder,
        seconds=options.seconds,
        memory=options.gigabytes * 1e9,
        cores=options.cores,
        python=options.python,
    )
    if truth is not None and labels.exists():
        record["ari"] = adjusted_rand_score(truth[truth >= 0], np.load(labels)[truth >= 0])
    return record


def measure(folder: Path, truth: Any, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The median run of each method. They take turns, so that a busy spell slows them alike."""
    runs = {method: [once(method, folder, truth, options)] for method in options.methods}
    for _ in range(options.repeats - 1):
        for method, done in runs.items():
            if done[-1].get("seconds", math.inf) <= _LONG_SECONDS:
                done.append(done[0] | once(method, folder, None, options))
    return {
        method: sorted(done, key=lambda run: run.get("seconds", 0))[(len(done) - 1) // 2]
        for method, done in runs.items()
    }


def cell(record: dict[str, Any] | None) -> str:
    if record is None or "failed" in record:
        failure = record["failed"] if record else "not run"
        return "out of memory" if "MemoryError" in failure else failure
    return f"{record['seconds']:.2f} s, {record['peak'] / 1e9:.2f} GB" + (
        f", {record['ari']:.2f}" if "ari" in record else ""
    )


def show(results: dict[str, dict[str, Any]]) -> None:
    methods = list(dict.fromkeys(method for row in results.values() for method in row))
    rows = [[method, *(cell(row.get(method)) for row in results.values())] for method in methods]
    times = {
        name: {m: r["seconds"] for m, r in row.items() if "seconds" in r}
        for name, row in results.items()
    }
    for peer in ("dbscan", "baseline", "pynndescent"):
        ratios = [
            f"{t['ours'] / t[peer]:.2f}" if {"ours", peer} <= t.keys() else ""
            for t in times.values()
        ]
        rows += [[f"ours / {peer}", *ratios]] * any(ratios)
    print(datasets.markdown(["time, memory, ARI", *results], rows))
    stages = {name: row["ours"]["stages"] for name, row in results.items() if "ours" in times[name]}
    if stages:
        heads = list(max(stages.values(), key=len))
        shares = [
            [name, *(f"{each.get(head, 0) / sum(each.values()):.0%}" for head in heads)]
            for name, each in stages.items()
        ]
        print(datasets.markdown(["share of time", *heads], shares))


def plot(results: dict[str, dict[str, Any]], path: str) -> None:
    import matplotlib.pyplot as plt

    from sktdpc_scale.report.picture import COLORS

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for method, color, marker in zip(
        METHODS, ["black", "grey", *COLORS[:7]], "oo*xs^vDP", strict=True
    ):
        runs = {n: results.get(name, {}).get(method, {}) for name, n in _BY_SIZE.items()}
        runs = {n: run for n, run in runs.items() if "seconds" in run}
        for ax, key, unit in zip(axes, ("seconds", "peak"), (1, 1e9), strict=True):
            ax.loglog(
                list(runs),
                [run[key] / unit for run in runs.values()],
                marker=marker,
                color=color,
                label=method,
            )
    axes[0].set(xlabel="rows (2 columns)", ylabel="seconds")
    axes[1].set(xlabel="rows (2 columns)", ylabel="peak memory, GB")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="*", default=list(SETS), choices=[*SETS, *WIDE])
    parser.add_argument(
        "--methods", nargs="+", default=METHODS, choices=[*METHODS, "brute_knn", "pynndescent"]
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=120, help="cap for each process")
    parser.add_argument("--gigabytes", type=float, default=12, help="cap for each process")
    parser.add_argument("--cores", type=int)
    parser.add_argument(
        "--python", default=sys.executable, help="for a peer in its own environment"
    )
    parser.add_argument("--record", type=Path, help="a JSON file that gathers results over calls")
    parser.add_argument("--plot", help="a PNG file for time and memory against n")
    options = parser.parse_args()
    results = (
        json.loads(options.record.read_text()) if options.record and options.record.exists() else {}
    )
    for name in options.sets:
        with tempfile.TemporaryDirectory() as folder:
            X, truth = (SETS | WIDE)[name]()
            np.save(Path(folder, "points.npy"), np.ascontiguousarray(X))
            write_zarr(Path(folder, "points.zarr"), [X])
            for method, record in measure(Path(folder), truth, options).items():
                results.setdefault(name, {})[method] = record
                print(f"{name} {method}: {cell(record)}", flush=True)
        if options.record:
            options.record.write_text(json.dumps(results))
    show(results)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
