"""Whether any task grows with the tiles, and what a thousand threads would make of a run.

python -m scripts.benchmarks.replay plain table groups gaps projection
"""

import functools
import heapq
import io
import sys
import time
from typing import Any
from unittest import mock

import numpy as np
import pandas

from scripts import datasets
from scripts.benchmarks import recording
from scripts.benchmarks.recording import Cost, Wave
from sktdpc_scale import cluster
from sktdpc_scale.engine.cluster import Cluster, _in_batches
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.stages.tile import FILL
from sktdpc_scale.tiling.job import Task

SMALL_TILE, FULL_TILE = 2048, 5 << 17
# What a request takes: the wait, our own CPU time, and the bytes in a second for one thread.
LATENCY, REQUEST_CPU, BANDWIDTH = 0.02, 0.0015, 50e6
_FILE_TILES = 2


def frame_of(case: str, n: int) -> tuple[pandas.DataFrame, dict[str, Any]]:
    rng, (X, truth) = np.random.default_rng(0), datasets.blobs(n)
    frame = pandas.DataFrame(X, columns=["x", "y"])
    if case == "table":
        return frame.assign(y=np.exp(X[:, 1] / 20), kind=pandas.Categorical(truth % 3)), {}
    if case == "groups":  # Ten large ones hold half of the rows, and small ones the others.
        keys = np.where(
            rng.random(n) < 0.5, rng.integers(10, size=n), rng.integers(n // 100, size=n)
        )
        return frame.assign(key=keys), {"by": "key"}
    gaps = {"noise": True, "max_gap": 100 / n**0.5, "min_cluster_size": n // 1000}
    return frame, gaps | {"summarize": "x:mean", "strength": True} if case == "gaps" else {}


@functools.cache
def record(case: str, tiles: int, tile_size: int = SMALL_TILE) -> list[Wave]:
    """From Parquet to Parquet. Whatever follows from a tile's size shrinks with it."""
    frame, options = frame_of(case, int(tiles * FILL * tile_size))
    for start in range(0, len(frame), step := _FILE_TILES * tile_size):
        frame[start : start + step].to_parquet(file := io.BytesIO(), row_group_size=step // 4)
        recording.FILES[f"in/{start}.parquet"] = file.getvalue()
    del frame
    block = 1 << (tile_size // 2).bit_length() - 1
    with (
        mock.patch("sktdpc_scale.engine.plan.block_rows_of", return_value=block),
        mock.patch("sktdpc_scale.autorule.merging.FEWEST_TABLE_ROWS", 0),
        mock.patch("sktdpc_scale.query.parquet_folder._FILE_ROWS", 4 * block),
        recording.recording(threads=max(2, tiles // 20)) as waves,
    ):
        paths = {"store": "counted://store", "output": "counted://out/"}
        cluster("counted://in", **paths, **options, tile_size=tile_size, quiet=True)
    recording.FILES.clear()
    return waves


def growth(case: str, counts: tuple[int, ...]) -> None:
    """The most requests, and the most CPU time, that a task of each kind of wave takes."""
    record(case, 2)
    runs, rows = [record(case, count) for count in counts], []
    for kind in dict.fromkeys(wave.kind for wave in runs[-1] if wave.tasks):
        tasks = [[t for wave in run if wave.kind == kind for t in wave.tasks] for run in runs]
        requests = [max((task.requests for task in some), default="") for some in tasks]
        times = [max((round(task.cpu * 1000) for task in some), default="") for some in tasks]
        rows.append([kind, *requests, *times])
    rows.append(["the driver, in all", *(sum(w.driver.requests for w in run) for run in runs)])
    rows[-1] += [round(1000 * sum(wave.driver.cpu for wave in run)) for run in runs]
    rows.append(["waves", *map(len, runs), *[""] * len(runs)])
    names = [f"{what} at {count:,}" for what in ("requests", "ms") for count in counts]
    print(datasets.markdown([case, *names], rows), flush=True)


def seconds(cost: Cost) -> float:
    return cost.cpu + cost.requests * REQUEST_CPU + cost.waits * LATENCY + cost.size / BANDWIDTH


@functools.cache
def scheduling_seconds() -> float:
    """The CPU time that a real scheduler and the driver, in one process, spend on a batch."""
    import distributed

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", **loopback
        ) as local,
        distributed.Client(local) as client,
    ):
        workers, tasks = (
            Cluster(client, Progress(True)),
            [Task(functools.partial(len, bytes(3000)))],
        )
        workers(tasks)
        started = time.process_time()
        workers(tasks * 16_000)
        return (time.process_time() - started) / len(list(_in_batches(16_000, 1)))


def _last_end(batches: list[float], threads: int, pace: float) -> float:
    """The scheduler hands out one batch after the other, each to the first free thread."""
    free = [0.0] * threads
    for number, each in enumerate(batches, 1):
        heapq.heapreplace(free, max(free[0], number * pace) + each)
    return max(free)


def replay(waves: list[tuple[float, list[float]]], threads: int) -> dict[str, float]:
    """From each wave's seconds on the driver, and those of its tasks. No wave overlaps another."""
    spent = dict.fromkeys(["work", "waiting for the last task", "the scheduler", "the driver"], 0.0)
    for driver, tasks in waves:
        batches = [sum(tasks[at.start : at.stop]) for at in _in_batches(len(tasks), threads)]
        at_once, paced = (_last_end(batches, threads, pace) for pace in (0, scheduling_seconds()))
        spent["work"] += sum(tasks) / threads
        spent["waiting for the last task"] += at_once - sum(tasks) / threads
        spent["the scheduler"] += paced - at_once
        spent["the driver"] += driver
    return spent


def projection(n_rows: int = 10**10, tiles: int = 4096, full_tiles: int = 70) -> None:
    """The waves of a run with many small tiles, repeated in proportion.

    Each task also gets all the time of a task of its kind in a run with tiles of full size.
    """
    small, full = record("plain", tiles), record("plain", full_tiles, FULL_TILE)
    factor, rng = n_rows / (FILL * FULL_TILE * tiles), np.random.default_rng(0)
    large: dict[str, list[float]] = {}
    for wave in full:
        large.setdefault(wave.kind, []).extend(map(seconds, wave.tasks))
    tier = [wave for wave in small if wave.name.endswith(("draw1", "splits1", "route1", "back1"))]
    waves = []
    for wave in small + tier:  # So many tiles take a third tier of the shuffle.
        count = round(len(wave.tasks) * factor) if len(wave.tasks) > 1 else len(wave.tasks)
        more = large.get(wave.kind) or [0.0]
        own = rng.choice(list(map(seconds, wave.tasks)) or [0], count)
        driver = wave.driver.cpu * factor + seconds(wave.driver) - wave.driver.cpu
        waves.append((driver, (own + rng.choice(more, count)).tolist()))
    rows = full_tiles * FILL * FULL_TILE / 1e6
    requests = sum(task.requests for wave in full for task in wave.tasks) / rows
    size = sum(task.size for wave in full for task in wave.tasks) / rows / 1e6
    print(f"With nothing shared, a million rows take {requests:.0f} requests and {size:.0f} MB.")
    print(f"A batch takes the scheduler and the driver {scheduling_seconds() * 1000:.2f} ms.")
    print(f"{sum(len(tasks) for _, tasks in waves):,} tasks in {len(waves)} waves.")
    lines = []
    for threads in (10, 100, 1000, 10_000):
        spent = replay(waves, threads)
        total = sum(spent.values())
        minutes = (f"{each / 60:.1f}" for each in (total, *spent.values()))
        lines.append([f"{threads:,}", *minutes, f"{spent['work'] / total:.2f}"])
    print(datasets.markdown(["threads", "minutes", *spent, "efficiency"], lines))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["plain", "table", "groups", "gaps", "projection"]:
        if name == "projection":
            projection()
        else:
            growth(name, (64, 512, 4096) if name == "plain" else (64, 256, 1024))
