"""How many of the true neighbours a graph has, on a sample of the points."""

import numpy as np

from sktdpc_scale.jit.compile import Floats2D, Longs, Longs2D
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.approximate.candidates import Offered, asking, offer
from sktdpc_scale.search.neighbors import no_merged
from sktdpc_scale.tiling.blocks import lots
from sktdpc_scale.tiling.job import Job, Stage

_SAMPLE = 300


def draw(stage: Stage) -> None:
    candidates = np.concatenate(stage.each_tile("lots", _lowest_of_tile))
    stage.map("draw", _draw, [(candidates[_lowest(candidates[:, 0])],)])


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


def note(job: Job, tile: int, own: Offered, lengths: Floats2D) -> None:
    """After `draw`: a tile's nearest points to the sample, and its members' own `lengths`."""
    sample = job["graph"].scratch.get("sample")
    best, every = no_merged(len(sample["ids"]), lengths.shape[1]), np.arange(len(sample["ids"]))
    with one_blas_thread():
        offer(job.metric, asking(sample["points"], sample["rows"]), every, own, best)
    members = np.flatnonzero(sample["ids"] // job.tiling.layout.slot == tile)
    found = lengths[sample["ids"][members] - job.tiling.first_id(tile)]
    record = {"nearest": best.distances, "members": members, "found": found}
    job["graph"].scratch.put(f"recall/{tile}", record)


def measured(job: Job) -> float:
    """After `note` for every tile: the share of neighbours that are no farther than the k-th."""
    nearest = job["graph"].scratch.get("recall/0")["nearest"] + np.inf
    found = np.empty(nearest.shape)
    for tile in job.tiling.tiles:
        record = job["graph"].scratch.get(f"recall/{tile}")
        nearest = np.sort(np.hstack([nearest, record["nearest"]]))[:, : found.shape[1]]
        found[record["members"]] = record["found"]
    return float((found <= nearest[:, -1:]).mean())
