"""The time of one commit as a share of another's. Both come from git, and they take turns.

python -m scripts.benchmarks.commits 3fc23e2 HEAD --sets 1Mx2 skewed
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from scripts import datasets
from scripts.benchmarks import embeddings, speed
from scripts.benchmarks.measure import ROOT, capped, processor, write_zarr

SETS = ["100kx2", "1Mx2", "10Mx2", "1Mx3", "skewed", "places", "pixels", "cells", "vectors"]
_FEWEST_TURNS = 2


def checked_out(commit: str, folder: Path) -> Path:
    """That commit's package, with today's scripts."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "sktdpc_scale"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    return folder


def saved(name: str, folder: Path) -> str:
    """Returns the method for the set."""
    if name == "vectors":
        X = np.load(embeddings.grown(folder, 300_000)[0])
    else:
        np.save(folder / "points.npy", X := (speed.SETS | speed.WIDE)[name]()[0])
    write_zarr(folder / "points.zarr", [X])
    return "ours_approximate" if name == "vectors" else "ours"


def compare(name: str, checkouts: list[Path], seconds: float) -> list[Any]:
    turns: list[list[dict[str, Any]]] = []
    with tempfile.TemporaryDirectory() as folder:
        method = saved(name, Path(folder))
        while len(turns) < _FEWEST_TURNS or sum(r["wall"] for t in turns for r in t) < seconds:
            step = -1 if len(turns) % 2 else 1  # The second may find memory that the first freed.
            job = "scripts.benchmarks.methods", method, folder
            runs = [capped(*job, cwd=each) for each in checkouts[::step]][::step]
            if failures := [run["failed"] for run in runs if "failed" in run]:
                raise RuntimeError(failures[0])
            turns.append(runs)
    cells = [
        f"{statistics.median(run['seconds'] for run in runs):.3f} s"
        + (f", recall {runs[0]['recall']:.3f}" if name == "vectors" else "")
        for runs in zip(*turns, strict=True)
    ]
    share = statistics.median(new["seconds"] / old["seconds"] for old, new in turns)
    return [name, *cells, f"{share:.2f}", len(turns)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs=2)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--seconds", type=float, default=40, help="to spend on a set, at least")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as home:
        checkouts = [checked_out(c, Path(home, str(i))) for i, c in enumerate(options.commits)]
        for each in checkouts:  # It compiles the kernels.
            np.save(each / "few.npy", datasets.blobs(100)[0])
            capped("sktdpc_scale", "run", "few.npy", cwd=each)
        for name in options.sets:
            rows.append(compare(name, checkouts, options.seconds))
            print(*rows[-1], sep="; ", flush=True)
    print(datasets.markdown([processor(), *options.commits, "share", "turns"], rows))


if __name__ == "__main__":
    main()
