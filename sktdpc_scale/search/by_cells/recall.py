"""How many of the true neighbours a graph has, on a sample of the points."""

from collections.abc import Iterator

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, Longs2D
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.by_cells import probing
from sktdpc_scale.search.by_cells.candidates import Offered, asking, offer
from sktdpc_scale.search.neighbors import no_id_lists
from sktdpc_scale.settings import PROBES
from sktdpc_scale.store.folder import Record
from sktdpc_scale.tiling.blocks import lots
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pooling import Shares, left_by

WANTED = 0.9
_SAMPLE, _DOUBLINGS = 300, 3


def prepare(stage: Stage, width: int) -> None:
    """Draw the sample, and find how far each of its points' true lists reach."""
    candidates = np.concatenate(stage.each_tile("lots", _lowest_of_tile))
    stage.map("draw", _draw, [(candidates[_lowest(candidates[:, 0])],)])
    stage.each_tile("true", _true_lengths, width)
    stage.map("reach", _reach, [(left_by(stage, "true", pool=_nearest),)])


def _lowest(rows: Longs) -> Longs:
    return np.lexsort((rows, lots(rows, draw=2)))[:_SAMPLE]


def _lowest_of_tile(job: Job, tile: int) -> list[list[int]]:
    rows = job["tile"].read("rows", tile)
    # Only a few times the tile's share can be among the lowest of all.
    at = _lowest(rows)[: 32 + 4 * _SAMPLE * len(rows) // job.tiling.sizes.sum()]
    return np.column_stack([rows[at], job.tiling.first_id(tile) + at]).tolist()


def _draw(job: Job, sample: Longs2D) -> None:
    rows, ids = sample.T
    job["graph"].scratch.put("sample", {"points": job.points_at(ids), "rows": rows, "ids": ids})


def _true_lengths(job: Job, tile: int, width: int) -> None:
    sample, points = job["graph"].scratch.get("sample"), job.points(tile)
    ids, rows, size = (
        job.tiling.ids(tile),
        job["tile"].read("rows", tile),
        probing.size_of(job.transform, points),
    )
    own = Offered(points, ids, rows, rows, np.zeros(len(ids)), size)
    best, every = no_id_lists(len(sample["ids"]), width), np.arange(len(sample["ids"]))
    with one_blas_thread():
        offer(job.metric, asking(sample["points"], sample["rows"]), every, own, best)
    job["graph"].scratch.put(f"true/{tile}", {"lengths": best.distances})


def _nearest(shares: Iterator[Record]) -> Record:
    lengths = [share["lengths"] for share in shares]
    return {"lengths": np.sort(np.hstack(lengths))[:, : lengths[0].shape[1]].copy()}


def _reach(job: Job, shares: Shares) -> None:
    scratch, reach = job["graph"].scratch, shares.pooled()["lengths"][:, -1].copy()
    scratch.put("reach", {"ids": scratch.get("sample")["ids"], "reach": reach})


def _members(job: Job, tile: int) -> tuple[Longs, Longs, Floats]:
    """A tile's places in the sample, their positions in the tile, and their reach."""
    sample = job["graph"].scratch.get("reach")
    at = np.flatnonzero(sample["ids"] // job.tiling.layout.slot == tile)
    return at, sample["ids"][at] - job.tiling.first_id(tile), sample["reach"][at]


def count(job: Job, tile: int, lengths: Floats2D) -> list[int]:
    """Of the links of a tile's sampled points: how many are within reach, and how many in all."""
    _, positions, reach = _members(job, tile)
    return _within(lengths[positions], reach)


def _within(lengths: Floats2D, reach: Floats) -> list[int]:
    return [int((lengths <= reach[:, None]).sum()), lengths.size]


def share(counts: list[list[int]]) -> float:
    found, wanted = map(sum, zip(*counts, strict=True))
    return found / wanted


def enough_probes(stage: Stage, width: int) -> int:
    """The usual number, doubled until the sample has the recall that is wanted."""
    for probes in (PROBES << doubled for doubled in range(_DOUBLINGS)):
        if share(stage.each_tile(f"try{probes}", _try, width, probes)) >= WANTED:
            return probes
    return PROBES << _DOUBLINGS


def _try(job: Job, tile: int, width: int, probes: int) -> list[int]:
    (at, _, reach), sample = _members(job, tile), job["graph"].scratch.get("sample")
    queries = asking(sample["points"][at], sample["rows"][at])
    return _within(probing.approximately(job, queries, width, probes).distances, reach)
