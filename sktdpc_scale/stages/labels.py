"""Labels: mark the noise, number the clusters, and give every row its label.

Reads each point's root. Writes `point_labels` in tile order, `labels` in input order, and a record
with the table of clusters.
"""

import numpy as np

from sktdpc_scale.kernels.center_rules import gamma_order
from sktdpc_scale.kernels.clusters import Peaks, absorb_small, tally, tops
from sktdpc_scale.kernels.density import UNIT
from sktdpc_scale.kernels.jit import Floats, Longs
from sktdpc_scale.kernels.partition import distinct
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Layout, Record
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiles import overview, unshuffle
from sktdpc_scale.tiles.job import Job, Stage

# A point is background if its density is this many e-folds below its cluster's geometric mean.
_NOISE_DEPTH = 0.8
_ROOTS, _WHOLE, _CLEAN, _CODES = range(4)  # The records of a tile's tally.


def run(stage: Stage, settings: Settings) -> Labelled:
    job, tiles = stage.job, stage.job.tiling.tiles
    floors = _noise_floors(stage) if settings.noise else [None for _ in tiles]
    stage.map("tally", _tally, [(tile, floors[tile], settings.max_distance) for tile in tiles])
    roots, places = _all_roots(job, "tally")
    whole, clean = (
        tally(np.concatenate(places), len(roots), Peaks(**_joined(job, "tally", index)))
        for index in (_WHOLE, _CLEAN)
    )
    links = _tree_links if settings.rule == "auto" else _parent_links
    into, prominence, order = links(job, roots, whole)
    owners = absorb_small(order, into, clean.sizes, settings.min_cluster_size or 1)
    labels, table = _number(job, tally(owners, len(owners), clean), owners, into, prominence)
    stage.folder.put("clusters", table)
    stage.map("label", _label, [(tile, labels[places[tile]]) for tile in tiles])
    stage.folder.put("overview", overview.gather(job, stage.folder))
    unlabelled = sum(unshuffle.to_rows(stage, {"labels": np.array([-1], np.int32)}, _block))
    n_skipped = job.summary("ingest")["n_rows"] - job.summary("ingest")["n_used"]
    return {"n_clusters": len(table["size"]), "n_noise": unlabelled - n_skipped}


def _joined(job: Job, wave: str, index: int) -> Record:
    records = [job["labels"].scratch.get(f"{wave}/{tile}", index) for tile in job.tiling.tiles]
    return {name: np.concatenate([record[name] for record in records]) for name in records[0]}


def _all_roots(job: Job, wave: str) -> tuple[Longs, list[Longs]]:
    """Every root, rising, and for each tile the places of its own among them."""
    seen = [
        job["labels"].scratch.get(f"{wave}/{tile}", _ROOTS)["roots"] for tile in job.tiling.tiles
    ]
    roots = np.unique(np.concatenate(seen))
    return roots, [np.searchsorted(roots, own) for own in seen]


def _noise_floors(stage: Stage) -> list[Floats]:
    stage.each_tile("levels", _sum_levels)
    roots, places = _all_roots(stage.job, "levels")
    sums = np.zeros((len(roots), 2), np.int64)
    np.add.at(sums, np.concatenate(places), _joined(stage.job, "levels", 1)["sums"])
    floors = sums[:, 0] / sums[:, 1] - _NOISE_DEPTH * UNIT
    return [floors[own] for own in places]


def _sum_levels(job: Job, tile: int) -> None:
    roots, codes = distinct(job["centers"].read("root", tile))
    levels = np.zeros(len(roots), np.int64)
    np.add.at(levels, codes, job["basins"].read("level", tile))
    sums = np.column_stack([levels, np.bincount(codes)])
    job["labels"].scratch.put(f"levels/{tile}", {"roots": roots}, {"sums": sums})


def _tally(job: Job, tile: int, floors: Floats | None, max_distance: float | None) -> None:
    roots, codes = distinct(job["centers"].read("root", tile))
    counts, rows = job["tile"].read("counts", tile), job["tile"].read("rows", tile)
    points = Peaks(counts, job["graph"].read("rho", tile), rows, job.tiling.ids(tile))
    whole = clean = tally(codes, len(roots), points)
    noise = np.zeros(len(codes), bool)
    if floors is not None:
        noise |= job["basins"].read("level", tile) < floors[codes]
    if max_distance is not None:
        noise |= job["graph"].read("radius", tile) > max_distance
    if noise.any():
        clean = tally(codes, len(roots), points._replace(sizes=counts * ~noise))
        codes[noise] = -1
    records = {"roots": roots}, whole._asdict(), clean._asdict(), {"codes": codes}
    job["labels"].scratch.put(f"tally/{tile}", *records)


def _holding_parent(job: Job, roots: Longs, points: Longs) -> Longs:
    """The cluster that holds each point's parent; -1 for the densest point."""
    into = job.at("parents", "parent", points)
    into[into >= 0] = np.searchsorted(roots, job.at("centers", "root", into[into >= 0]))
    return into


def _parent_links(job: Job, roots: Longs, peaks: Peaks) -> tuple[Longs, Floats, Longs]:
    """The cluster that each would merge into, its prominence, and the order of the merges."""
    delta, spread = job.at("parents", "delta", roots), job.at("graph", "spread", roots)
    order = gamma_order(peaks.rho, delta, peaks.rows)[::-1].copy()
    return _holding_parent(job, roots, roots), delta / spread, order


def _tree_links(job: Job, roots: Longs, peaks: Peaks) -> tuple[Longs, Floats, Longs]:
    layout = Layout(*job.summary("basins")["layout"])
    into, prominence = (job["basins"].take(name, roots, layout) for name in ("into", "prominence"))
    # A merge names a basin, which may itself have merged below the cut.
    while len(inner := np.flatnonzero((into >= 0) & ~np.isin(into, roots))):
        into[inner] = job["basins"].take("into", into[inner], layout)
    into[into >= 0] = np.searchsorted(roots, into[into >= 0])
    # Where the tree ends, nothing touches. The parent of the densest point there leads onward.
    ends = np.flatnonzero(into < 0)
    densest = tally(tops(into), len(into), peaks).ids[ends]
    into[ends] = _holding_parent(job, roots, densest)
    gaps = np.zeros(len(into))
    gaps[ends] = job.at("parents", "delta", densest)
    return into, prominence, np.lexsort((peaks.rows, gaps, prominence))


def _number(
    job: Job, peaks: Peaks, owners: Longs, into: Longs, prominence: Floats
) -> tuple[Longs, Record]:
    """The label for each root, and the table of the clusters that have rows left."""
    left = np.flatnonzero(peaks.sizes)
    delta = job.at("parents", "delta", peaks.ids[left])
    order = gamma_order(peaks.rho[left], delta, peaks.rows[left])
    left, labels = left[order], np.full(len(owners), -1)
    labels[left] = np.arange(len(left))
    labels = labels[owners]
    merges_into = np.where(into[left] < 0, -1, labels[into[left]])
    return labels, {
        "center_row": peaks.rows[left],
        "center_id": peaks.ids[left],
        "size": peaks.sizes[left],
        "rho": peaks.rho[left],
        "delta": delta[order],
        "prominence": prominence[left],
        "merges_into": np.where(merges_into == np.arange(len(left)), -1, merges_into),
    }


def _label(job: Job, tile: int, of_root: Longs) -> None:
    folder = job["labels"]
    codes = folder.scratch.get(f"tally/{tile}", _CODES)["codes"]
    labels = np.append(of_root, -1).astype(np.int32)[np.asarray(codes)]
    folder.write("point_labels", tile, labels, job.tiling.layout)
    folder.scratch.put(f"overview/{tile}", {"labels": labels[overview.sample_positions(job, tile)]})
    unshuffle.send_back(job, folder.scratch, unshuffle.TILES, tile, {"labels": labels})


def _block(job: Job, block: int, values: unshuffle.Values) -> int:
    job["labels"].write("labels", block, values["labels"].astype(np.int64), job.row_layout)
    return int((values["labels"] < 0).sum())
