"""From each point's root to a table with a line for each cluster, and the links between them."""

import math
import sys
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting.tallies import Links, Peaks, linked, tally
from sktdpc_scale.jit.compile import Flags, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Folder, Layout
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct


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


class Tally(NamedTuple):
    source: Folder  # Holds the array `root`.
    roots: Longs  # Rising.
    places: list[Longs]  # For each tile, where its own roots are among them.
    whole: Peaks
    clean: Peaks  # Without the noise.


def cut_basins(stage: Stage, least: float, n_basins: int, layout: Layout) -> Forest:
    """Each basin's way to the basin that heads it once the merges under `least` are made."""
    forest = Forest(stage.folder.scratch, "tree", layout)
    parts = range(math.ceil(n_basins / layout.slot))
    return forest.resolve(stage, stage.map("cut", _cut_part, [(p, forest, least) for p in parts]))


def cut_tree(stage: Stage, least: float, target: Folder) -> None:
    """Write each point's `root`: the basin that heads it in that cut."""
    basins = stage.job.summary("basins")
    forest = cut_basins(stage, least, basins["n_basins"], Layout(*basins["layout"]))
    stage.each_tile("roots", _roots_of_basins, forest, target)


def _cut_part(job: Job, part: int, forest: Forest, least: float) -> int:
    into, prominence = job["basins"].read("into", part), job["basins"].read("prominence", part)
    ids = part * forest.layout.slot + np.arange(len(into))
    return forest.plant(part, np.where(prominence < least, into, ~ids))


def _roots_of_basins(job: Job, tile: int, forest: Forest, target: Folder) -> None:
    basins, codes = distinct(job["basins"].read("basin", tile))
    target.write("root", tile, forest.ends_at(basins)[codes], job.tiling.layout.coarse)


def count(stage: Stage, source: Folder, noise: Noise) -> Tally:
    """A root below 0 is noise too."""
    scratch = stage.folder.scratch
    stage.each_tile("tally", _tally, source, noise, scratch)
    shares = list(stage.job.left_by_tiles(scratch, "tally"))
    roots = np.unique(np.concatenate([share["roots"] for share in shares]))
    places = [roots.searchsorted(np.asarray(share["roots"])) for share in shares]

    def pooled(kind: str) -> Peaks:
        fields = ([share[f"{kind}_{name}"] for share in shares] for name in Peaks._fields)
        return tally(np.concatenate(places), len(roots), Peaks(*map(np.concatenate, fields)))

    return Tally(source, roots, places, pooled("whole"), pooled("clean"))


def _tally(job: Job, tile: int, source: Folder, noise: Noise, scratch: Folder) -> None:
    root = source.read("root", tile)
    roots, codes = distinct(root)
    counts, rows = job.counts(tile), job["tile"].read("rows", tile)
    points = Peaks(counts, job["graph"].read("rho", tile), rows, job.tiling.ids(tile))
    whole = clean = tally(codes, len(roots), points)
    if (left_out := noise.of(job, tile) | (root < 0)).any():
        clean = tally(codes, len(roots), points._replace(sizes=counts * ~left_out))
        codes[left_out] = -1
    share = {"roots": roots}
    for kind, peaks in ("whole", whole), ("clean", clean):
        share |= {f"{kind}_{name}": field for name, field in peaks._asdict().items()}
    codes = codes.astype(np.min_scalar_type(-len(roots)))
    scratch.put(f"tally/{tile}", share, {"codes": codes})


def spread_out(scratch: Folder, tile: int, of_root: Longs) -> Longs:
    """After `count`: a value for each point from one for each of its tile's roots; -1 for noise."""
    codes = scratch.get(f"tally/{tile}", 1)["codes"]
    return np.append(of_root, np.array(-1, of_root.dtype))[np.asarray(codes)]


def _holding_parent(job: Job, found: Tally, points: Longs) -> Longs:
    """The cluster that holds each point's parent; -1 for the densest point."""
    into = job.at("parents", "parent", points)
    into[into >= 0] = np.searchsorted(
        found.roots, found.source.take("root", into[into >= 0], job.tiling.layout)
    )
    return into


def parent_links(job: Job, found: Tally) -> Links:
    """Each cluster leads to that of its center's parent, which comes later in the order."""
    centers = found.whole
    delta = derived.delta_at(job, centers.ids)
    spread = derived.spread(job, derived.at(job, centers.ids))
    order = np.lexsort((-centers.rows, centers.rho))
    return Links(_holding_parent(job, found, centers.ids), delta / spread, order)


def tree_links(job: Job, found: Tally) -> Links:
    roots, peaks, layout = found.roots, found.whole, Layout(*job.summary("basins")["layout"])
    into, prominence = (job["basins"].take(name, roots, layout) for name in ("into", "prominence"))
    # A merge names a basin, which may itself have merged below the cut.
    while len(inner := np.flatnonzero((into >= 0) & ~np.isin(into, roots))):
        into[inner] = job["basins"].take("into", into[inner], layout)
    into[into >= 0] = np.searchsorted(roots, into[into >= 0])
    return linked(
        into,
        prominence,
        peaks,
        lambda ids: (_holding_parent(job, found, ids), derived.delta_at(job, ids)),
    )
