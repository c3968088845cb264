"""Embeddings: quality on real sets, time against EVoC, and a run beyond the memory limit.

python -m scripts.benchmarks.embeddings quality speed scale
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score as ami

from scripts import datasets
from scripts.benchmarks.measure import capped, sktdpc, write_zarr
from scripts.benchmarks.scale import fresh
from sktdpc_scale import cluster

SETS = datasets.SHARED / "embeddings"


def grown(folder: Path, n: int) -> tuple[Path, np.ndarray]:
    """Vectors that are shaped like the two sets of texts, and their classes."""
    path = folder / "points.npy"
    subprocess.run([sys.executable, SETS / "grow.py", str(n), path], check=True)
    return path, np.load(path.with_suffix(".classes.npy"))


def quality(_: Path) -> None:
    rows, scores = [], []
    for path in sorted(SETS.glob("*.npz")):
        X, y = (np.load(path)[name] for name in "Xy")
        exact, near = (cluster(X, metric="cosine", graph=g) for g in ("exact", "approximate"))
        found = [exact.labels.compute(), near.labels.compute()]
        scores.append([ami(y, labels) for labels in found])
        cells = [
            f"{s:.3f} ({labels.max() + 1})" for s, labels in zip(scores[-1], found, strict=True)
        ]
        rows.append(
            [f"{path.stem}, {len(set(y))} classes", *cells, f"{near.summary['recall']:.3f}"]
        )
    rows.append(["mean", *(f"{s:.3f}" for s in np.mean(scores, axis=0)), ""])
    print(datasets.markdown(["AMI (clusters)", "exact", "approximate", "its recall"], rows))


def speed(folder: Path) -> None:
    (path, classes), seconds = grown(folder, 500_000), []
    write_zarr(folder / "points.zarr", [np.load(path)])
    for method in ("ours_approximate", "evoc", "ours_approximate"):
        run = capped("scripts.benchmarks.methods", method, folder)
        seconds.append(run["seconds"])
        print(
            f"{method}: {run['seconds']:.1f} s, peak {run['peak'] / 1e9:.2f} GB, recall "
            f"{run['recall']}, AMI {ami(classes, np.load(folder / 'labels.npy')):.3f}",
            flush=True,
        )
    print(f"ours / EVoC: {np.mean(seconds[::2]) / seconds[1]:.2f}")


def scale(folder: Path) -> None:
    budget, seconds = ("--memory-limit", "2GB", "-o", folder / "labels.npy"), []
    for n in (300_000, 3_000_000):
        (path, classes), store = grown(folder, n), fresh(folder)
        flags = "--metric", "cosine", "--graph", "approximate", "--json", *budget
        run = sktdpc("run", path, "--store", store, *flags)
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        seconds.append(sum(run["seconds"].values()))
        print(
            f"{n:,}: {seconds[-1]:.1f} s, peak {run['peak'] / 1e9:.2f} GB, recall "
            f"{run['recall']:.3f}, AMI {ami(classes, np.load(folder / 'labels.npy')):.3f}, store "
            f"{size / path.stat().st_size:.2f} times the input\n  {run['seconds']}",
            flush=True,
        )
        np.save(folder / "new.npy", np.load(path, mmap_mode="r")[-300_000:])
        predict = sktdpc("predict", store, folder / "new.npy", *budget)
        print(
            f"  predict of 300,000: {predict['wall']:.1f} s, peak {predict['peak'] / 1e9:.2f} GB",
            flush=True,
        )
    print(f"Ten times the rows take {seconds[1] / seconds[0]:.1f} times as long.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, speed, scale)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
