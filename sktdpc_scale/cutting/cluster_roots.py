"""Each point's root in a cut of the merge tree, and the tally of the points into atoms."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting.atoms import Atoms
from sktdpc_scale.cutting.in_memory import MergeTree, with_parts
from sktdpc_scale.cutting.tallies import Peaks, tally
from sktdpc_scale.jit.compile import Flags, Floats, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Folder, Layout, Record
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.tiling.pooling import end_to_end


class Noise(NamedTuple):
    background: bool = False
    max_distance: float | None = None

    def of(self, job: Job, tile: int) -> Flags:
        noise = np.zeros(job.tiling.sizes[tile], bool)
        if self.background:
            noise |= job["background"].read("noise", tile) > 0
        if self.max_distance is not None:
            noise |= derived.radius(job, tile) > self.max_distance
        return noise


def noise_under(job: Job, settings: Settings) -> Noise:
    """With no vectors, a row with no neighbours belongs nowhere. Its radius is inf."""
    if settings.max_distance is None and not job.has_vectors:
        return Noise(settings.noise, sys.float_info.max)
    return Noise(settings.noise, settings.max_distance)


def cut_basins(
    stage: Stage, least: float, n_basins: int, layout: Layout, tree: Folder, name: str = "cut"
) -> Forest:
    """Each basin's way to the basin that heads it once the merges under `least` are made."""
    forest = Forest(stage.folder.scratch, name, layout)
    parts = range(math.ceil(n_basins / layout.slot))
    return forest.resolve(
        stage, stage.map(name, _cut_part, [(p, forest, least, tree) for p in parts])
    )


def cut_tree(stage: Stage, least: float, target: Folder) -> None:
    """Write each point's `root`: the basin that heads it in that cut."""
    basins = stage.job.summary("basins")
    forest = cut_basins(
        stage, least, basins["n_basins"], Layout(*basins["layout"]), stage.job["basins"]
    )
    stage.each_tile("roots", _roots_of_basins, forest, target)


def _cut_part(_: Job, part: int, forest: Forest, least: float, tree: Folder) -> int:
    into, prominence = tree.read("into", part), tree.read("prominence", part)
    ids = part * forest.layout.slot + np.arange(len(into))
    return forest.plant(part, np.where(prominence < least, into, ~ids))


def _roots_of_basins(job: Job, tile: int, forest: Forest, target: Folder) -> None:
    basins, codes = distinct(job["basins"].read("basin", tile))
    target.write("root", tile, forest.ends_at(basins)[codes], job.tiling.layout.coarse)


def _source(job: Job, cut: Settings) -> Folder:
    return job["centers" if cut.max_gap is None else "pieces"]


def tally_tile(job: Job, tile: int, cut: Settings) -> tuple[Record, Longs]:
    """A tile's share of the atoms, and each point's place in it.

    An atom's key is its root, or for noise the complement of its leaf.
    """
    root = _source(job, cut).read("root", tile)
    if cut.max_gap is None and (noise := noise_under(job, cut)) != Noise():
        root = np.where(noise.of(job, tile), ~root, root)
    keys, codes = distinct(root)
    counts, rows = job.counts(tile), job["tile"].read("rows", tile)
    points = Peaks(counts, job["graph"].look("rho", tile), rows, job.tiling.ids(tile))
    return {"keys": keys, **tally(codes, len(keys), points)._asdict()}, codes


def pooled(shares: Iterator[Record]) -> Record:
    joined = end_to_end(shares)
    keys, places = np.unique(joined.pop("keys"), return_inverse=True)
    return {"keys": keys, **tally(places, len(keys), Peaks(**joined))._asdict()}


def atoms_of(job: Job, tallied: Record, cut: Settings, fewest: int) -> Atoms:
    keys, peaks = tallied.pop("keys"), Peaks(**tallied)
    parent = job.at("parents", "parent", peaks.ids)
    held = _source(job, cut).take("root", parent[parent >= 0], job.tiling.layout)
    parent[parent >= 0] = np.searchsorted(keys, np.where(np.isin(held, keys), held, ~held))
    leaves, steps = np.where(keys < 0, ~keys, keys), np.empty((2, 0), np.int64)
    if cut.max_gap is not None:
        leaves = job.at("centers", "root", peaks.ids)
        steps = np.searchsorted(keys, job["pieces"].get("steps")["steps"].T)
    are_parts = job.summary("centers").get("parts_basins", False)
    nodes = job.at("basins", "basin", peaks.ids) if are_parts else leaves
    roots, leaf = np.unique(nodes, return_inverse=True)
    into, prominence = _tree_of(job, roots) if cut.cuts_tree else (keys[:0], np.empty(0))
    if are_parts:
        into, prominence, leaf = with_parts(MergeTree(into, prominence, leaf), leaves)
    return Atoms(
        *(keys, *peaks, np.zeros(len(keys), np.int64), parent),
        delta=derived.delta_at(job, peaks.ids),
        spread=derived.spread(job, derived.at(job, peaks.ids)),
        noise=keys < 0,
        leaf=leaf,
        into=into,
        prominence=prominence,
        steps=steps,
        fewest=np.array([fewest]),
        finest=job.summary("centers").get("finest", 0.0),
    )


def _tree_of(job: Job, roots: Longs) -> tuple[Longs, Floats]:
    layout = Layout(*job.summary("basins")["layout"])
    into, prominence = (job["basins"].take(name, roots, layout) for name in ("into", "prominence"))
    # A merge names a basin, which may itself have merged below the cut.
    while len(inner := np.flatnonzero((into >= 0) & ~np.isin(into, roots))):
        into[inner] = job["basins"].take("into", into[inner], layout)
    return np.where(into < 0, -1, np.searchsorted(roots, into)), prominence
