"""How the time follows the cores, the workers, the tiles, the rows and a store's delay.

python -m scripts.benchmarks.scaling cores workers tiles s3 requests huge
"""

import collections
import json
import os
import shutil
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array
import numpy as np

from scripts import datasets, s3_server
from scripts.benchmarks.measure import capped
from scripts.benchmarks.scale import blobs_in, fresh, timed
from scripts.benchmarks.spot_check import spot_check
from sktdpc_scale import cluster, open_result
from sktdpc_scale.engine.executor import Executor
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


def workers(folder: Path) -> None:
    from distributed import Client, LocalCluster

    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(64 << 20), MALLOC_MMAP_THRESHOLD_=str(32 << 20))
    source, seconds = blobs_in(folder, 10**7), collections.defaultdict(list)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    warm_up()
    for count in (1, 2) * _TURNS:
        seconds[f"{count} threads"].append(timed(cluster, source, fresh(folder), n_jobs=count))
        with (
            LocalCluster(n_workers=count, threads_per_worker=1, **loopback) as local,
            Client(local),
        ):
            warm_up()
            seconds[f"{count} processes"].append(timed(cluster, source, fresh(folder)))
    print(", ".join(f"{what} {statistics.median(s):.1f} s" for what, s in seconds.items()))


def tiles(folder: Path) -> None:
    execute, waves = Executor.__call__, []

    def counted(executor: Executor, tasks: Any) -> Any:
        waves.append(len(tasks))
        return execute(executor, tasks)

    warm_up()
    for columns, size, count in (2, 10_000, 100), (2, 10_000, 1000), (32, 500, 5), (32, 500, 50):
        X = np.random.default_rng(0).random((int(count * size * 0.85), columns))
        waves.clear()
        with mock.patch.object(Executor, "__call__", counted):
            seconds = timed(cluster, X, fresh(folder), tile_size=size)
        files = sum(file.is_file() for file in (folder / "store").rglob("*"))
        print(
            f"{columns} columns, {open_result(folder / 'store').summary['n_tiles']} tiles: "
            f"{sum(waves):,} tasks in {sum(map(bool, waves))} waves, {files:,} files, "
            f"{seconds:.1f} s",
            flush=True,
        )


def s3(_: Path) -> None:
    warm_up()
    with s3_server.serving() as direct:
        for count, delay, jobs in (20, 0, 2), (20, 0.02, 2), (20, 0.02, 16), (100, 0.02, 16):
            X = np.random.default_rng(0).random((count * 8500, 2))
            with s3_server.delayed(direct, delay) as (options, verbs):
                store, started = f"s3://bucket/{count}-{delay}-{jobs}", time.perf_counter()
                result = cluster(X, store, storage_options=options, tile_size=10_000, n_jobs=jobs)
                print(
                    f"{result.summary['n_tiles']} tiles, {delay * 1000:g} ms, {jobs} tasks: "
                    f"{time.perf_counter() - started:.1f} s, {dict(collections.Counter(verbs))}",
                    flush=True,
                )


def requests(_: Path) -> None:
    """The requests to S3 for each tile, with the memory to hold what is written and without."""
    with s3_server.serving() as direct, s3_server.delayed(direct, 0) as (options, verbs):
        for n, limit in (10**7, None), (10**7, "1GB"), (2 * 10**7, "1GB"):
            X, store = np.random.default_rng(0).random((n, 2)), f"s3://bucket/{n}-{limit}"
            verbs.clear()
            result = cluster(X, store, storage_options=options, memory_limit=limit)
            n_tiles, counts = result.summary["n_tiles"], collections.Counter(verbs)
            each = {verb: round(count / n_tiles) for verb, count in counts.items()}
            print(f"{n:,} rows, limit {limit}: {n_tiles} tiles, and for each {each}", flush=True)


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
    parts = {part.__name__: part for part in (cores, workers, tiles, s3, requests, huge)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
