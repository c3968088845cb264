"""Stability: how well each cluster comes back when a tenth of the rows is left out.

Reads the tiles and the labels. Each repeat is a thinned job in memory or the scratch folder. It
goes through the stages from `graph` to `labels`, and is deleted. Writes a record `stability` for
each part of the table of clusters.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.jit.compile import Longs, Longs2D
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import ledger
from sktdpc_scale.store.backends import HeldBackend
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.schema import Stable
from sktdpc_scale.tiling import groups, thinning
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pooling import Shares, fewer

DOUBTFUL = 0.6  # Under this, Hennig advises not to trust a cluster.
_PARTS = 1 << 20  # Of a stability, so that the sum over the parts of the table is a whole number.


class Clusterer(Protocol):
    def has_room(self, whole: Job) -> bool:
        """Whether a repeat can stay in this process's memory."""

    def __call__(self, whole: Job, thin: Job, home: Folder, sources: list[int]) -> Job:
        """A job from `thinning.thinned`, with its labels."""


def run(stage: Stage, settings: Settings, cluster: Clusterer) -> Stable:
    job, scratch = stage.job, stage.folder.scratch
    repeats, spans = range(settings.stability or 0), list(enumerate(groups.spans(job)))
    for repeat in repeats:
        names = (f"best/{repeat}-{part}" for part, _ in spans)
        if ledger.faults(scratch.backend, map(scratch.record_key, names)):
            _repeat(stage, repeat, cluster)
    sums = stage.map("mean", _mean, [(part, repeats) for part, _ in spans])
    total, rows, n_doubtful, doubtful_rows = map(sum, zip(*sums, strict=True))
    mean = total / rows / _PARTS if rows else None
    return {"mean": mean, "n_doubtful": n_doubtful, "doubtful_share": doubtful_rows / max(1, rows)}


def _repeat(stage: Stage, repeat: int, cluster: Clusterer) -> None:
    job = stage.job
    backend = HeldBackend() if cluster.has_room(job) else stage.folder.backend
    home = Folder(backend, f"{stage.folder.scratch.path}/{repeat}")
    sources: list[int] = []
    if found := thinning.thinned(stage, home, repeat):
        thin, sources = cluster(job, found[0], home, found[1]), found[1]
        stage.map(f"meet{repeat}", _meet, [(thin, repeat, *each) for each in enumerate(sources)])
    left = set(sources)
    met = [[(f"pairs/{repeat}-{t}", 0) for t in tiles if t in left] for tiles in groups.spans(job)]
    shares = enumerate(fewer(stage, f"pairs{repeat}", met, _pooled_pairs))
    stage.map(f"best{repeat}", _best, [(repeat, *each) for each in shares])
    home.backend.remove(home.path)


def _pooled(old: Longs, new: Longs, rows: Longs) -> Longs2D:
    """Lines of a label, a label in the repeat, and rows; with each pair of labels once."""
    keys, codes = distinct((old + 1).astype(np.int64) << 32 | new + 1)
    rows = np.bincount(codes, rows).astype(np.int64)
    return np.column_stack([(keys >> 32) - 1, (keys & 0xFFFFFFFF) - 1, rows])


def _pooled_pairs(shares: Iterator[Record]) -> Record:
    pairs = np.concatenate([np.empty((0, 3), np.int64), *(each["pairs"] for each in shares)])
    return {"pairs": _pooled(*pairs.T)}


def _meet(job: Job, thin: Job, repeat: int, number: int, tile: int) -> None:
    before = job["labels"].read("point_labels", tile)[thinning.source(thin, number)]
    pairs = _pooled(before, thin["labels"].read("point_labels", number), thin.counts(number))
    job["stability"].scratch.put(f"pairs/{repeat}-{tile}", {"pairs": pairs})


def _best(job: Job, repeat: int, part: int, shares: Shares) -> None:
    """Each cluster's best Jaccard index; NaN if none of its rows is left."""
    scratch, (first, end) = job["stability"].scratch, table.firsts(job)[part : part + 2]
    old, new, rows = shares.pooled()["pairs"].T.copy()
    had, has = (np.bincount(codes, rows)[codes] for codes in (distinct(old)[1], distinct(new)[1]))
    best, index = np.full(end - first, np.nan), np.where(new < 0, 0, rows / (had + has - rows))
    np.fmax.at(best, old[old >= 0] - first, index[old >= 0])
    scratch.put(f"best/{repeat}-{part}", {"best": best})


def _mean(job: Job, part: int, repeats: range) -> list[int]:
    folder, sizes = job["stability"], table.part(job.only(["labels"]), part)["size"]
    total, count = np.zeros(len(sizes)), np.zeros(len(sizes))
    for repeat in repeats:
        best = folder.scratch.get(f"best/{repeat}-{part}")["best"]
        total, count = total + np.nan_to_num(best), count + ~np.isnan(best)
    mean = total / count.clip(1)  # A cluster that was left out every time has 0.
    folder.put(table.part_name("stability", part), {"stability": mean})
    weighed = sum(map(int, np.rint(mean * _PARTS) * sizes))
    return [
        weighed,
        int(sizes.sum()),
        int((mean < DOUBTFUL).sum()),
        int(sizes[mean < DOUBTFUL].sum()),
    ]
