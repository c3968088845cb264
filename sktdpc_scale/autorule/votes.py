"""Votes: a point that has more neighbours in another cluster moves to a basin of that cluster.

They are taken in the default cut, and change basins and not labels, so all cuts stay nested.
"""

import numpy as np

from sktdpc_scale.autorule import modularity
from sktdpc_scale.autorule.levels import link_share
from sktdpc_scale.autorule.parameters import FEWEST_ROWS, VOTING_ROUNDS
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search.stored_lists import read_neighbors
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct


def enter(job: Job, tile: int, basins: Longs, is_far: Longs) -> None:
    """The points of a far group take no part."""
    job["basins"].scratch.write(
        "voted0", tile, np.where(is_far, ~basins, basins), job.tiling.layout
    )


def hold(stage: Stage, cut: Forest) -> None:
    """After `enter` for every tile, write each point's `basin`."""
    for number in range(VOTING_ROUNDS):
        stage.each_tile(f"vote{number}", _vote, cut, number)
    stage.each_tile("count", _count, cut)
    stage.map("guard", _guard, [()])
    stage.each_tile("move", _move)


def _clusters(cut: Forest, basins: Longs) -> Longs:
    some, codes = distinct(basins)
    return np.where(some < 0, -1, cut.ends_at(some.clip(0)))[codes]


def _vote(job: Job, tile: int, cut: Forest, number: int) -> None:
    (neighbors, halo), scratch = read_neighbors(job, tile), job["basins"].scratch
    name, layout = f"voted{number}", job.tiling.layout
    basins = np.concatenate([scratch.read(name, tile), scratch.take(name, halo, layout)])
    codes = np.where(basins < 0, np.int32(-1), distinct(_clusters(cut, basins))[1])
    chosen = modularity.vote(neighbors, codes, link_share(job.summary("graph")["dimension"]))
    scratch.write(f"voted{number + 1}", tile, basins[chosen], layout)


def _count(job: Job, tile: int, cut: Forest) -> None:
    scratch = job["basins"].scratch
    first, last = (scratch.read(f"voted{n}", tile) for n in (0, VOTING_ROUNDS))
    leaves = _clusters(cut, first) != _clusters(cut, last)
    basins, codes = np.unique(np.maximum(first, ~first), return_inverse=True)
    staying = np.bincount(codes, job.counts(tile) * ~leaves)
    scratch.put(
        f"staying/{tile}",
        {"basins": basins, "rows": staying.clip(max=FEWEST_ROWS).astype(np.uint8)},
        {"codes": codes, "wanted": np.where(leaves, last, basins[codes])},
    )


def _guard(job: Job) -> None:
    """Nobody leaves a basin that would be left too small for a cluster."""
    scratch = job["basins"].scratch
    rows = np.zeros(0, np.uint8)
    for share in job.left_by_tiles(scratch, "staying"):
        rows = np.pad(rows, (0, max(0, share["basins"][-1] + 1 - len(rows))))
        rows[share["basins"]] = (rows[share["basins"]] + share["rows"]).clip(max=FEWEST_ROWS)
    seen = (share["basins"] for share in job.left_by_tiles(scratch, "staying"))
    scratch.put("guarded", *({"guarded": rows[basins] < FEWEST_ROWS} for basins in seen))


def _move(job: Job, tile: int) -> None:
    scratch = job["basins"].scratch
    basins, points = scratch.get(f"staying/{tile}")["basins"], scratch.get(f"staying/{tile}", 1)
    guarded = scratch.get("guarded", tile)["guarded"][points["codes"]]
    moved = np.where(guarded, basins[points["codes"]], points["wanted"])
    job["basins"].write("basin", tile, moved, job.tiling.layout.coarse)
