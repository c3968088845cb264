"""How the time follows the cores, the workers and the rows, and what a run asks of S3.

python -m scripts.benchmarks.scaling cores workers requests huge
"""

import collections
import contextlib
import json
import shutil
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import pandas
import psutil

from scripts import datasets, s3_server
from scripts.benchmarks.measure import capped
from scripts.benchmarks.scale import blobs_in, fresh, timed
from scripts.benchmarks.spot_check import spot_check
from sktdpc_scale import cluster
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.search.exact.index import Index

_TURNS = 3
_CHUNK_ROWS = 1 << 18


def warm_up() -> None:
    cluster(datasets.blobs(100_000)[0], tile_size=10_000)


def _search_alone(threads: int) -> float:
    """The seconds for a fixed amount of pure kernel, which shows what the machine's cores give."""
    X = datasets.blobs(100_000)[0]
    index = Index(Metric(np.full(2, np.inf), 0.0, False), X[kd_order(X)], np.arange(len(X)), "auto")

    def search() -> None:
        for _ in range(120 // threads):
            index.nearest(index.tree, np.full(len(X), np.inf), 16, 0)

    started = [threading.Thread(target=search) for _ in range(threads)]
    return timed(
        lambda: [*map(threading.Thread.start, started), *map(threading.Thread.join, started)]
    )


def cores(folder: Path) -> None:
    source, seconds = blobs_in(folder, 10**7), collections.defaultdict(list)
    np.save(folder / "points.npy", datasets.blobs(3000)[0])
    for _ in range(_TURNS):
        for count in (1, 2):
            run = capped("scripts.benchmarks.methods", "ours", source.parent, cores=count)
            seconds["the run", count].append(run["seconds"])
            seconds["the search alone", count].append(_search_alone(count))
    for what in ("the run", "the search alone"):
        one, two = (statistics.median(seconds[what, count]) for count in (1, 2))
        print(f"{what}: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times as fast")


def _cpu_seconds() -> float:
    """Of this process, which holds the driver and the scheduler, and of the workers."""
    processes = [own := psutil.Process(), *own.children(recursive=True)]
    return sum(sum(process.cpu_times()[:2]) for process in processes)


@contextlib.contextmanager
def _workers(count: int, **options: Any) -> Iterator[None]:
    """Of one thread each, as Dask starts them."""
    from distributed import Client, LocalCluster

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", **loopback, **options
        ) as local,
        Client(local),
    ):
        warm_up()
        yield


def workers(folder: Path) -> None:
    """Under 1 GB, a run on one machine reads its data back from the store, as workers do."""
    source, spent = blobs_in(folder, 10**7), collections.defaultdict(list)

    def run(what: str, **options: Any) -> None:
        store, before = fresh(folder), _cpu_seconds()
        spent[what].append((timed(cluster, source, store, **options), _cpu_seconds() - before))

    warm_up()
    for _ in range(_TURNS):
        run("two threads", n_jobs=2, memory_limit="1GB")
        with _workers(2, memory_limit="1GB"):
            run("two workers")
    medians = {what: np.median(each, axis=0) for what, each in spent.items()}
    for what, (wall, cpu) in medians.items():
        print(f"{what}: {wall:.1f} s, {cpu:.1f} CPU s, {cpu / medians['two threads'][1]:.2f}")


def requests(_: Path) -> None:
    """All that the driver and the workers ask of S3, from Parquet to Parquet."""
    frame = pandas.DataFrame(datasets.blobs(2 * 10**6)[0], columns=["x", "y"])
    with s3_server.serving() as direct, s3_server.proxied(direct) as (options, asked):
        frame.to_parquet("s3://bucket/in.parquet", storage_options=direct, row_group_size=250_000)
        for number, limit in enumerate(["auto", "2GB", "1GB"]):
            with _workers(2, memory_limit=limit):
                asked.clear()
                paths = {"store": f"s3://bucket/{number}", "output": f"s3://bucket/out{number}/"}
                cluster("s3://bucket/in.parquet", **paths, storage_options=options)
            read, written = np.sum([(each.read, each.written) for each in asked], axis=0) / 2e6
            print(
                f"Two workers, memory {limit}: for a million rows {len(asked) / 2:.0f} requests, "
                f"{read:.0f} MB read and {written:.0f} MB written",
                flush=True,
            )


def _chunk(centers: np.ndarray, block_info: Any) -> np.ndarray:
    (start, stop), _ = block_info[None]["array-location"]
    rng = np.random.default_rng(start)
    return centers[rng.integers(0, len(centers), stop - start)] + rng.normal(size=(stop - start, 2))


def generated(n: int) -> dask.array.Array:
    """30 unit Gaussians, drawn a chunk at a time."""
    X, truth = datasets.blobs(30_000, apart=7)
    centers = np.array([X[truth == label].mean(axis=0) for label in range(30)])
    chunks = dask.array.core.normalize_chunks((_CHUNK_ROWS, 2), (n, 2))
    return dask.array.map_blocks(_chunk, centers, chunks=chunks, meta=np.empty((0, 0)))


def _fit_generated(n: int, store: str) -> None:
    warm_up()
    X, started, used = (
        generated(n),
        time.process_time(),
        [shutil.disk_usage(Path(store).parent).used],
    )
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(cluster, X, store, memory_limit="1GB")
        while not wait([running], 0.1).done:
            used.append(shutil.disk_usage(Path(store).parent).used)
    spent = {"cpu": time.process_time() - started, "disk": max(used) - used[0]}
    print(json.dumps(running.result().summary | spent))


def huge(folder: Path, most: int = 5 * 10**8) -> None:
    for n in (10**7, most, 10**7):
        run = capped(
            "scripts.benchmarks.scaling", "generated", n, fresh(folder), memory=1e9, seconds=7200
        )
        if "failed" in run:
            raise RuntimeError(run["failed"])
        files = [file.stat().st_size for file in (folder / "store").rglob("*") if file.is_file()]
        print(
            f"{n:,} x 2: {sum(run['seconds'].values()):.0f} s, {run['cpu'] / n * 1e6:.2f} CPU s "
            f"per million rows, peak {run['peak'] / 1e6:.0f} MB, {sum(files) / n:.1f} bytes a row "
            f"in {len(files):,} files and {run['disk'] / n:.1f} at the peak, "
            f"{run['n_tiles']} tiles, {run['n_clusters']} clusters\n"
            f"  {run['seconds']}",
            flush=True,
        )
        if n == most:
            print(f"{spot_check(generated(n), folder / 'store')} rows equal a streamed brute force")


if __name__ == "__main__":
    if sys.argv[1:2] == ["generated"]:
        _fit_generated(int(sys.argv[2]), sys.argv[3])
        sys.exit()
    parts = {part.__name__: part for part in (cores, workers, requests, huge)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
