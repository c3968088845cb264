"""Export: `rho`, `delta` and `parent` in input order, with a value for every copy."""

import numpy as np

from sktdpc_scale.search import derived
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.job import Job, Stage

_SKIPPED = {"rho": np.array([np.nan]), "delta": np.array([np.nan]), "parent": np.array([-1])}


def run(stage: Stage, _: Settings) -> Empty:
    job = stage.job
    copies = bool(job.tiling.sizes.sum() < job.summary("ingest")["n_used"])
    stage.each_tile("tile", _tile, copies)
    unshuffle.to_rows(stage, _SKIPPED | ({"first": np.array([-1])} if copies else {}), _block)
    return {}


def _tile(job: Job, tile: int, copies: bool) -> None:
    delta, parent = derived.delta_and_parent_row(job, tile)
    narrow = np.min_scalar_type(-job.summary("ingest")["n_rows"])
    rho = job["graph"].look("rho", tile)
    values = {"rho": rho, "delta": delta, "parent": parent.astype(narrow)}
    if copies:
        values["first"] = job["tile"].read("rows", tile).astype(narrow)
    unshuffle.send_back(job, job["export"].scratch, unshuffle.TILES, tile, values)


def _block(job: Job, block: int, values: unshuffle.Values) -> None:
    if (first := values.pop("first", None)) is not None:
        # The nearest denser row of a later copy is the first copy.
        later = (first >= 0) & (first != block * job.row_layout.slot + np.arange(len(first)))
        values["delta"][later], values["parent"][later] = 0.0, first[later]
    for name in ("rho", "delta"):
        job["export"].write_out(name, block, values[name], job.row_layout)
    job["export"].write_out(
        "parent", block, values["parent"].astype(np.int64), job.row_layout.coarse
    )
