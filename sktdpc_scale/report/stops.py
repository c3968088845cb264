"""The cuts that the page's sliders can show, all worked out from one fine cut of the tree."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import tallies
from sktdpc_scale.cutting.tallies import Peaks, absorb_small, tops
from sktdpc_scale.engine import cuts
from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.earlier_formats import version_of
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.store.manifest import Entry, Run
from sktdpc_scale.tiling.job import Job

MOST_LEAVES = 4000
_SENSITIVITIES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0)
_MOST_SIZES = 14


class Stops(NamedTuple):
    fine: Job  # Its clusters are the leaves.
    sensitivities: list[float]
    sizes: list[int]
    owners: Array  # (sensitivities, sizes, leaves): the leaf that stands for each one's cluster.
    is_whole: bool  # Whether the tree is small enough for every sensitivity.


def work_out(job: Job, run: Run, entry: Entry, given: Settings) -> Stops | None:
    """None if the tree has too many clusters at any sensitivity."""

    def cut(job: Job, sensitivity: float) -> Job:
        settings = Settings(sensitivity=sensitivity, memory_limit=given.memory_limit, quiet=True)
        with cuts.recutting(job, run, entry, settings, None) as draft:
            return draft.job

    own = cuts.settings_of(entry)
    wanted = sorted({*_SENSITIVITIES, own.sensitivity})
    if version_of(job.paths.get("basins", "none-0")) != STAGES["basins"].version:
        job = cut(job, 1.0)  # It builds the tree.
    basins, counts = job.summary("basins"), np.zeros(len(wanted), np.int64)
    for part in range(math.ceil(basins["n_basins"] / basins["layout"][0])):
        prominence = job["basins"].read("prominence", part)
        counts += [(prominence >= 1 / each).sum() for each in wanted]
    if not (fitting := [s for s, n in zip(wanted, counts, strict=True) if n <= MOST_LEAVES]):
        return None
    fine, rows = cut(job, fitting[-1]), job.summary("ingest")["weight"]
    steps = [
        m * 10**power for power in range(1, 13) for m in (1, 2, 5) if m * 10**power <= rows / 3
    ]
    sizes = sorted({1, own.min_cluster_size or 1, *steps[:: 1 + len(steps) // _MOST_SIZES]})
    leaves = fine["labels"].get("clusters")
    owners = np.array([_owners(leaves, each, sizes) for each in fitting], np.uint16)
    return Stops(fine, fitting, sizes, owners, len(fitting) == len(wanted))


def _owners(leaves: Record, sensitivity: float, sizes: list[int]) -> list[Longs]:
    into, prominence, n = leaves["merges_into"], leaves["prominence"], len(leaves["size"])
    peaks = Peaks(leaves["size"], leaves["rho"], leaves["center_row"], np.arange(n))
    tree = np.where(np.isfinite(prominence), into, -1)

    def onward(at: Longs) -> tuple[Longs, Array]:
        return into[tops(tree)[at]], leaves["delta"][at]

    codes, clusters, links = tallies.cut(tree, prominence, peaks, 1 / sensitivity, onward)
    owners = (absorb_small(links.order, links.into, clusters.sizes, least) for least in sizes)
    return [clusters.ids[each[codes]] for each in owners]
