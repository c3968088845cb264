"""Measurements at scale. Each part makes its own data in a temporary folder, and deletes it.

python -m scripts.benchmarks.scale large lattice cells budget tables formats explore nightly
"""

import functools
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import zarr

from scripts import datasets
from scripts.benchmarks.measure import sktdpc, write_zarr
from scripts.benchmarks.spot_check import spot_check
from sktdpc_scale import cluster, open_result
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request, in_blocks
from sktdpc_scale.settings import load
from sktdpc_scale.tiling.job import Task

BUDGET = ("--memory-limit", "1GB")


def blobs_in(folder: Path, n: int, columns: int = 2) -> Path:
    return write_zarr(
        folder / "points.zarr", (X for X, _ in datasets.blob_batches(n, columns, apart=7))
    )


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder / "store", ignore_errors=True)
    return folder / "store"


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    started = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - started


def run(title: str, source: Path, folder: Path, *flags: object) -> dict[str, Any]:
    answer = sktdpc("run", source, "--store", fresh(folder), "--json", *BUDGET, *flags)
    size = sum(file.stat().st_size for file in (folder / "store").rglob("*") if file.is_file())
    n, seconds = answer["n_rows"], sum(answer["seconds"].values())
    print(
        f"{title}: {seconds:.1f} s in stages, {seconds / n * 1e6:.2f} s per million rows, peak "
        f"{answer['peak'] / 1e6:.0f} MB, {size / n:.0f} bytes per row, {answer['n_tiles']} tiles, "
        f"{answer['n_clusters']} clusters\n  {answer['seconds']}",
        flush=True,
    )
    return answer


def large(folder: Path) -> None:
    for n in (10**7, 10**8):
        run(f"{n:,} x 2", blobs_in(folder, n), folder, "-o", folder / "labels.npy")
    checked = spot_check(zarr.open(folder / "points.zarr", mode="r"), folder / "store")
    print(f"{checked} rows equal a streamed brute force")


def lattice(folder: Path) -> None:
    """30 Gaussians must be 30 clusters at any size."""
    for n in (10**8, 3 * 10**8):
        result = cluster(datasets.trials().lattice(n), fresh(folder), memory_limit="1GB")
        print(
            f"{n:,} rows: {result.n_clusters} clusters\n  {result.summary['seconds']}", flush=True
        )


def cells(folder: Path) -> None:
    source = write_zarr(folder / "points.zarr", [datasets.trials().cells(2_000_000)[0]])
    run("2M x 32, like single cells", source, folder)
    checked = spot_check(zarr.open(source, mode="r"), folder / "store")
    print(f"{checked} rows equal a streamed brute force")


def budget(folder: Path) -> None:
    source = folder / "points.zarr"
    run("skewed 10M x 2", write_zarr(source, [datasets.skewed(10**7)[0]]), folder)
    X = datasets.blobs(10**7)[0]
    run("sorted 10M x 2", write_zarr(source, [X[X[:, 0].argsort()]]), folder)
    run("2M x 32", blobs_in(folder, 2 * 10**6, 32), folder)
    rng = np.random.default_rng(0)
    for values in (1, 20, 10**6):
        X = rng.normal(size=(values, 2))[np.arange(10**6) % values]
        run(f"1M rows of {values:,} values", write_zarr(source, [X]), folder)


def tables(folder: Path) -> None:
    table = pa.table(dict(zip("xy", datasets.blobs(10**7)[0].T, strict=True)))
    pyarrow.csv.write_csv(table, folder / "in.csv")
    pyarrow.parquet.write_table(table, folder / "in.parquet")
    for name, read in ("in.csv", pyarrow.csv.read_csv), ("in.parquet", pyarrow.parquet.read_table):
        alone = float(np.median([timed(read, folder / name) for _ in range(3)]))
        ours = float(np.median([timed(_read_only, folder / name) for _ in range(3)]))
        ingest = run(name, folder / name, folder)["seconds"]["ingest"]
        print(
            f"  pyarrow alone {alone:.2f} s; reading {ours:.2f} s ({ours / alone:.2f} times); with "
            f"checks, fingerprint and storing {ingest:.2f} s ({ingest / alone:.2f} times)"
        )


def _read_only(path: Path) -> None:
    def drain(part: Any) -> None:
        for _ in in_blocks(part.read(), 1 << 18):
            pass

    with executing(load({}), Progress(True)) as executor:

        def each(calls: list[Any]) -> list[Any]:
            return executor([Task(call) for call in calls])

        source = open_source(path, Request())
        parts = source.divide(each, 1 << 18) if source.divide else source.parts(1 << 18)
        each([functools.partial(drain, part) for part in parts])


def formats(folder: Path) -> None:
    import geopandas
    import h5py
    import laspy

    X = datasets.blobs(10**7)[0]
    with h5py.File(folder / "in.h5", "w") as file:
        file["points"] = X
    cloud = laspy.create()
    cloud.header.scales = [1e-6] * 3
    cloud.x, cloud.y, cloud.z = *X.T, np.zeros(len(X))
    cloud.write(folder / "in.las")
    geopandas.GeoSeries.from_xy(*X.T, crs=32632).to_frame("geometry").to_parquet(
        folder / "in.parquet"
    )
    for name, column in zip("xy", X.T, strict=True):
        zarr.open_group(folder / "in.zarr").create_array(name, data=column)
    for name in ("in.h5", "in.las", "in.parquet", "in.zarr"):
        run(name, folder / name, folder)


def explore(folder: Path) -> None:
    source, store = blobs_in(folder, 10**7), folder / "store"
    fit = run("10M x 2", source, folder, "-o", folder / "labels.npy")
    whole = sum(fit["seconds"].values())
    result = open_result(store)
    result.recut()
    for cut in ({"sensitivity": 2}, {"noise": True}, {"n_clusters": 30}, {"center_rule": "paper"}):
        print(f"recut {cut}: {timed(result.recut, **cut) / whole:.2f} of the run")
    report = sktdpc("report", store, "-o", folder / "report.html", *BUDGET)
    print(
        f"report: {(folder / 'report.html').stat().st_size / 1e6:.1f} MB, peak "
        f"{report['peak'] / 1e6:.0f} MB"
    )
    predict = sktdpc("predict", store, source, "-o", folder / "labels.npy", *BUDGET)
    same = np.array_equal(np.load(folder / "labels.npy"), result.labels.compute())
    print(
        f"predict: {predict['wall']:.1f} s against the fit's {fit['wall']:.1f} s, both cold; peak "
        f"{predict['peak'] / 1e6:.0f} MB, equal to the labels: {same}"
    )
    new = write_zarr(folder / "new.zarr", [datasets.blobs(10**7, apart=7)[0] + 0.01])
    seconds = timed(cluster, source, fresh(folder))
    lazily = timed(lambda: open_result(store).predict(new).compute())
    to_file = timed(open_result(store).predict, new, output=folder / "labels.npy")
    print(
        f"warm, on new rows: lazily {lazily:.1f} s, to a file {to_file:.1f} s, fit {seconds:.1f} s"
    )


def nightly(folder: Path) -> None:
    """How many rows keep their id in a moving window, and what the nightly extras cost."""
    places = datasets.places()[["latitude", "longitude"]].to_numpy()
    places = places[np.random.default_rng(0).permutation(len(places))]
    size, store, kept, before = int(len(places) / 1.3), fresh(folder), [], None
    step = int(0.03 * size)
    for night in range(11):
        window = places[night * step :][:size]
        ids = cluster(window, store, metric="haversine", overwrite=True, follow=store).ids.compute()
        if before is not None:
            kept.append(f"{(ids[:-step] == before[step:]).mean():.3f}")
        before = ids
    print("Rows that keep their id:", *kept, flush=True)
    X, source = datasets.blobs(10**7 + 300_000)[0], folder / "in.parquet"
    fare, extras = np.random.default_rng(0).lognormal(size=len(X)), {}
    for night in range(2):
        table = pa.table({"x": X[:, 0], "y": X[:, 1], "fare": fare})
        pyarrow.parquet.write_table(table[night * 300_000 :][: 10**7], source)
        flags = "--keep", "fare", "--json", *BUDGET
        if night:
            extras = (
                "--follow",
                folder / "0",
                "--summarize",
                "fare",
                "--outlines",
                folder / "o.gpkg",
            )
        answer = sktdpc("run", source, "--store", folder / str(night), *flags, *extras)
        print(
            f"{'With' if night else 'Without'} the extras: {answer['wall']:.1f} s, peak "
            f"{answer['peak'] / 1e6:.0f} MB\n  {answer['seconds']}"
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (large, lattice, cells, budget, tables, formats, explore, nightly)
    }
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
