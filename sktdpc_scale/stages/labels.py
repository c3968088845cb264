"""Labels: leave out the noise, merge small clusters, number them, and give every row its label.

Reads each point's root. Writes `point_labels` in tile order, `labels` in input order, and a record
with the table of clusters.
"""

import numpy as np

from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.cutting.center_rules import gamma_order
from sktdpc_scale.cutting.tallies import Peaks, absorb_small, tally
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.job import Job, Stage


def run(stage: Stage, settings: Settings) -> Labelled:
    job, least = stage.job, settings.min_cluster_size or 1
    if settings.max_gap is not None:  # The pieces have no noise left, and none is too small.
        found = cluster_roots.count(stage, job["pieces"], cluster_roots.Noise())
        (into, prominence, _) = cluster_roots.parent_links(job, found)
        owners = np.arange(len(found.roots))
    else:
        found = cluster_roots.count(stage, job["centers"], cluster_roots.noise_under(job, settings))
        links = cluster_roots.tree_links if settings.cuts_tree else cluster_roots.parent_links
        into, prominence, order = links(job, found)
        owners = absorb_small(order, into, found.clean.sizes, least, not settings.cuts_tree)
    labels, table = _number(job, tally(owners, len(owners), found.clean), owners, into, prominence)
    stage.folder.put("clusters", table)
    stage.map("label", _label, [(tile, labels[at]) for tile, at in enumerate(found.places)])
    unlabelled = sum(unshuffle.to_rows(stage, {"labels": np.array([-1], np.int32)}, _block))
    n_skipped = job.summary("ingest")["n_rows"] - job.summary("ingest")["n_used"]
    return {"n_clusters": len(table["size"]), "n_noise": unlabelled - n_skipped}


def _number(
    job: Job, peaks: Peaks, owners: Longs, into: Longs, prominence: Floats
) -> tuple[Longs, Record]:
    """The label for each root, and the table of the clusters that have rows left."""
    left = np.flatnonzero(peaks.sizes)
    delta = derived.delta_at(job, peaks.ids[left])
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
    labels = cluster_roots.spread_out(folder.scratch, tile, of_root.astype(np.int32))
    folder.write("point_labels", tile, labels, job.tiling.layout.coarse)
    unshuffle.send_back(job, folder.scratch, unshuffle.TILES, tile, {"labels": labels})


def _block(job: Job, block: int, values: unshuffle.Values) -> int:
    job["labels"].write("labels", block, values["labels"].astype(np.int64), job.row_layout.coarse)
    return int((values["labels"] < 0).sum())
