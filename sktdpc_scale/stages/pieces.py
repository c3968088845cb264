"""Pieces: the parts of each cluster, or leaf, that hang together by steps of at most `max_gap`.

Reads each point's root, its neighbours and its parent. Writes a new `root`: the id of a point of
its piece. For noise it is the complement of the old root, and so it is for a piece that is under
`min_cluster_size` in every cut. The record `steps` has the pieces of different roots that touch.

Each tile joins its own points first. One task then joins the pieces that have a link to another
tile or root, which are all that it holds in memory.
"""

from collections.abc import Iterator

import numpy as np

from sktdpc_scale.cutting.cluster_roots import Noise, noise_under
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search import derived
from sktdpc_scale.search.stored_lists import Lengths, read_neighbors
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct_pairs
from sktdpc_scale.tiling.pointers import flatten, unite
from sktdpc_scale.tiling.pooling import Shares, end_to_end, left_by

_BATCH_LINKS = 1 << 19


def run(stage: Stage, settings: Settings) -> Empty:
    stage.each_tile("inside", _inside, noise_under(stage.job, settings), settings.max_gap)
    stage.each_tile("across", _across)
    stage.map("join", _join, [(left_by(stage, "pairs", pool=_pooled),)])
    stage.each_tile("roots", _roots, settings.min_cluster_size or 1)
    return {}


def _inside(job: Job, tile: int, noise: Noise, max_gap: float) -> None:
    (neighbors, halo), first = read_neighbors(job, tile), job.tiling.first_id(tile)
    (n, width), ids = neighbors.shape, np.concatenate([job.tiling.ids(tile), halo])
    root = np.where(noise.of(job, tile), -1, job["centers"].read("root", tile))
    owners, leaving, lengths = np.arange(n), [], Lengths(job, tile)

    def link(sources: Longs, targets: Longs) -> None:
        """From positions to ids."""
        at = targets - first
        inside = (at >= 0) & (at < n)
        theirs = root[at.clip(0, n - 1)]
        same = inside & (theirs == root[sources])
        unite(owners, sources[same], at[same])
        leaves = ~inside | (~same & (theirs >= 0))
        leaving.append((sources[leaves], targets[leaves]))

    members = np.flatnonzero(root >= 0)
    parent, delta = job["parents"].read("parent", tile)[members], derived.delta(job, tile)[members]
    near = (parent >= 0) & (delta <= max_gap)
    link(members[near], parent[near])
    # With no copies around, the radius is the distance to the last neighbour.
    whole = derived.radius(job, tile) <= max_gap
    if not job.is_single:
        whole &= job["graph"].read("mass", tile) == width + 1
    for at in np.array_split(members, 1 + len(members) * width // _BATCH_LINKS):
        targets, unsure = ids[neighbors[at]], ~whole[at]
        near = np.ones(targets.shape, bool)
        near[unsure] = lengths.of(at[unsure], targets[unsure]) <= max_gap
        link(at.repeat(near.sum(axis=1)), targets[near])
    flatten(owners)
    sources, targets = map(np.concatenate, zip(*leaving, strict=True))
    scratch = job["pieces"].scratch
    sizes = np.zeros(n, np.int64)
    np.add.at(sizes, owners, job.counts(tile))
    scratch.write("piece", tile, np.where(root < 0, -1, first + owners), job.tiling.layout)
    scratch.write("size", tile, sizes, job.tiling.layout)
    links = {"pieces": first + owners[sources], "roots": root[sources], "targets": targets}
    scratch.put(f"leaving/{tile}", links)


def _across(job: Job, tile: int) -> None:
    scratch = job["pieces"].scratch
    links = scratch.get(f"leaving/{tile}")
    theirs = scratch.take("piece", links["targets"], job.tiling.layout)
    same = job.at("centers", "root", links["targets"]) == links["roots"]
    pairs = np.column_stack([links["pieces"], theirs])
    kinds = {"pairs": (theirs >= 0) & same, "steps": (theirs >= 0) & ~same}
    found = {name: distinct_pairs(pairs[at]) for name, at in kinds.items()}
    ids = np.union1d(*found.values())
    sizes = scratch.take("size", ids, job.tiling.layout)
    scratch.put(f"pairs/{tile}", found | {"ids": ids, "sizes": sizes})


def _pooled(shares: Iterator[Record]) -> Record:
    """With a pair for each piece and the lowest one that it is joined to."""
    joined = end_to_end(shares)
    ids, firsts = np.unique(joined["ids"], return_index=True)
    owners = np.arange(len(ids))
    unite(owners, *np.searchsorted(ids, joined["pairs"].T.copy()))
    flatten(owners)
    pairs, steps = np.column_stack([ids, ids[owners]]), owners[ids.searchsorted(joined["steps"])]
    sizes = joined["sizes"][firsts]
    return {"pairs": pairs, "steps": ids[distinct_pairs(steps)], "ids": ids, "sizes": sizes}


def _join(job: Job, shares: Shares) -> None:
    scratch, tiles, whole = job["pieces"].scratch, job.tiling.tiles, shares.pooled()
    ids, sizes = whole["ids"], np.zeros_like(whole["sizes"])
    owners, touching = ids.searchsorted(whole["pairs"][:, 1]), ids.searchsorted(whole["steps"])
    np.add.at(sizes, owners, whole["sizes"])
    job["pieces"].put("steps", {"steps": ids[touching]})
    sizes[touching] = np.iinfo(np.int64).max  # They may yet be joined.
    starts = np.searchsorted(ids, [job.tiling.first_id(tile) for tile in (*tiles, len(tiles))])
    spans = map(slice, starts[:-1], starts[1:])
    joined = ({"ids": ids[at], "root": ids[owners[at]], "size": sizes[owners[at]]} for at in spans)
    scratch.put("joined", *joined)


def _roots(job: Job, tile: int, least: int) -> None:
    scratch, first = job["pieces"].scratch, job.tiling.first_id(tile)
    piece = scratch.read("piece", tile)
    sizes = scratch.read("size", tile)
    joined = scratch.get("joined", tile)
    roots = job.tiling.ids(tile)
    roots[joined["ids"] - first], sizes[joined["ids"] - first] = joined["root"], joined["size"]
    roots[sizes < least] = -1
    root = np.where(piece < 0, -1, roots[(piece - first).clip(0)])
    root = np.where(root < 0, ~job["centers"].read("root", tile), root)
    job["pieces"].write("root", tile, root, job.tiling.layout)
