"""Votes: a point that has more neighbours in another cluster moves to a basin of that cluster.

They are taken in the default cut, and change basins and not labels, so all cuts stay nested.
"""

import collections

import numpy as np

from sktdpc_scale.autorule import modularity
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.parameters import FEWEST_ROWS, VOTING_ROUNDS
from sktdpc_scale.autorule.slopes import link_share
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search.stored_lists import read_neighbors
from sktdpc_scale.store.folder import Layout, positions_of
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pooling import Address, Shares, fewer


def enter(job: Job, tile: int, basins: Longs, is_far: Longs) -> None:
    """The points of an islet take no part."""
    job["basins"].scratch.write(
        "voted0", tile, np.where(is_far, ~basins, basins), job.tiling.layout
    )


def hold(stage: Stage, cut: Forest) -> None:
    """After `enter` for every tile, write each point's `basin`."""
    for number in range(VOTING_ROUNDS):
        stage.each_tile(f"vote{number}", _vote, cut, number)
    inboxes: dict[int, list[Address]] = collections.defaultdict(list)  # By the part of the basins.
    for tile, parts in enumerate(stage.each_tile("count", _count, cut)):
        for index, part in enumerate(parts):
            inboxes[part].append((f"staying/{tile}", 1 + index))
    shares = zip(inboxes, fewer(stage, "staying", list(inboxes.values())), strict=True)
    stage.map("guard", _guard, [(part, cut.layout, inbox) for part, inbox in shares])
    stage.each_tile("move", _move, cut.layout)


def _clusters(cut: Forest, basins: Longs) -> Longs:
    some, codes = distinct(basins)
    return np.where(some < 0, -1, cut.ends_at(some.clip(0)))[codes]


def _vote(job: Job, tile: int, cut: Forest, number: int) -> None:
    (neighbors, halo), scratch = read_neighbors(job, tile), job["basins"].scratch
    name, layout = f"voted{number}", job.tiling.layout
    basins = np.concatenate([scratch.read(name, tile), scratch.take(name, halo, layout)])
    codes = np.where(basins < 0, np.int32(-1), distinct(_clusters(cut, basins))[1])
    cases = Cases.of(job)
    chosen = modularity.vote(neighbors, codes, cases.each_point(link_share(cases.dimension)))
    scratch.write(f"voted{number + 1}", tile, basins[chosen], layout)


def _count(job: Job, tile: int, cut: Forest) -> list[int]:
    """Returns the parts that the tile's basins are in."""
    scratch = job["basins"].scratch
    first, last = (scratch.read(f"voted{n}", tile) for n in (0, VOTING_ROUNDS))
    leaves = _clusters(cut, first) != _clusters(cut, last)
    basins, codes = np.unique(np.maximum(first, ~first), return_inverse=True)
    staying = np.bincount(codes, job.owned(tile) * ~leaves)
    rows = staying.clip(max=FEWEST_ROWS).astype(np.uint8)
    parts = dict(positions_of(basins // cut.layout.slot))
    scratch.put(
        f"staying/{tile}",
        {"basins": basins, "codes": codes, "wanted": np.where(leaves, last, basins[codes])},
        *({"basins": basins[at], "rows": rows[at]} for at in parts.values()),
    )
    return list(parts)


def _guard(job: Job, part: int, layout: Layout, inbox: Shares) -> None:
    """Nobody leaves a basin that would be left too small for a cluster."""
    rows = np.zeros(layout.slot, np.int64)
    for share in inbox.records():
        np.add.at(rows, share["basins"] % layout.slot, share["rows"])
    job["basins"].scratch.write("guarded", part, (rows < FEWEST_ROWS).astype(np.int8), layout)


def _move(job: Job, tile: int, layout: Layout) -> None:
    scratch = job["basins"].scratch
    points = scratch.get(f"staying/{tile}")
    basins = points["basins"]
    guarded = scratch.take("guarded", basins, layout)[points["codes"]]
    moved = np.where(guarded, basins[points["codes"]], points["wanted"])
    job["basins"].write("basin", tile, moved, job.tiling.layout.coarse)
