"""Labels: leave out the noise, merge small clusters, number them, and give every row its label.

Reads each point's root. Writes `point_labels` in tile order, `labels` in input order, and a record
with the table of clusters.
"""

import numpy as np

from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.cutting.center_rules import gamma_order
from sktdpc_scale.cutting.tallies import absorb_small, table_of, tally
from sktdpc_scale.jit.compile import Ints, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.job import Job, Stage


def run(stage: Stage, settings: Settings) -> Labelled:
    job, least = stage.job, settings.min_cluster_size or 1
    if settings.max_gap is not None:  # The pieces have no noise left, and none is too small.
        found = cluster_roots.count(stage, job["pieces"], cluster_roots.Noise())
        links = cluster_roots.parent_links(job, found)
        owners = np.arange(len(found.roots))
    else:
        found = cluster_roots.count(stage, job["centers"], cluster_roots.noise_under(job, settings))
        link = cluster_roots.tree_links if settings.cuts_tree else cluster_roots.parent_links
        links, upward = link(job, found), not settings.cuts_tree
        owners = absorb_small(links.order, links.into, found.clean.sizes, least, upward)
    peaks = tally(owners, len(owners), found.clean)
    left = np.flatnonzero(peaks.sizes)
    delta = derived.delta_at(job, peaks.ids[left])
    order = gamma_order(peaks.rho[left], delta, peaks.rows[left])
    labels, table = table_of(peaks, left[order], delta[order], owners, links)
    stage.folder.put("clusters", table)
    stage.map("label", _label, [(tile, labels[at]) for tile, at in enumerate(found.places)])
    if job.is_inner:  # Its rows get their labels with those of the other groups.
        return {"n_clusters": len(left), "n_noise": 0}
    return to_rows(stage, len(left))


def to_rows(stage: Stage, n_clusters: int) -> Labelled:
    """After `keep_labels` for every tile."""
    job = stage.job
    unlabelled = sum(unshuffle.to_rows(stage, {"labels": np.array([-1], np.int32)}, _block))
    n_skipped = job.summary("ingest")["n_rows"] - job.summary("ingest")["n_used"]
    return {"n_clusters": n_clusters, "n_noise": unlabelled - n_skipped}


def _label(job: Job, tile: int, of_root: Longs) -> None:
    labels = cluster_roots.spread_out(job["labels"].scratch, tile, of_root.astype(np.int32))
    keep_labels(job, tile, labels)


def keep_labels(job: Job, tile: int, labels: Ints) -> None:
    folder = job["labels"]
    folder.write("point_labels", tile, labels, job.tiling.layout.coarse)
    if not job.is_inner:
        unshuffle.send_back(job, folder.scratch, unshuffle.TILES, tile, {"labels": labels})


def _block(job: Job, block: int, values: unshuffle.Values) -> int:
    job["labels"].write("labels", block, values["labels"].astype(np.int64), job.row_layout.coarse)
    return int((values["labels"] < 0).sum())
