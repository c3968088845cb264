"""The cuts that the page's sliders can show, all made from the atoms of one cut.

A *unit* is a set of atoms that every one of those cuts keeps together.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting.atoms import Atoms
from sktdpc_scale.cutting.tallies import tally
from sktdpc_scale.engine import cuts
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Record
from sktdpc_scale.store.manifest import Entry, Run
from sktdpc_scale.tiling.job import Job

MOST_CLUSTERS = 4000
_MOST_UNITS = 30_000
_SENSITIVITIES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0)
_MOST_SIZES = 14


class Stops(NamedTuple):
    job: Job  # It has the atoms.
    sensitivities: list[float]
    sizes: list[int]
    unit_of: Longs  # For each atom.
    units: Record  # As a table of clusters.
    labels: Array  # (sensitivities, sizes, units)
    is_whole: bool  # Whether every sensitivity has few enough clusters.

    def units_at(self, ids: Longs) -> Longs:
        return self.unit_of[self.job.at("labels", "point_atoms", ids)]


def with_tree(job: Job, run: Run, entry: Entry, given: Settings) -> Job:
    """The job itself, or else the automatic rule's cut under its other settings."""
    if "levels" in job.summary("labels"):
        return job
    own = cuts.settings_of(entry).at_sensitivity(1.0).of("cut")
    settings = Settings(**own, memory_limit=given.memory_limit, quiet=True)
    with cuts.recutting(job, run, entry, settings, None) as draft:
        return draft.job


def _sizes(own: Settings, rows: float) -> list[int]:
    """Under `max_gap` the atoms lack the pieces that are too small for the cut itself."""
    least = own.min_cluster_size or 1
    steps = [
        m * 10**power for power in range(1, 13) for m in (1, 2, 5) if m * 10**power <= rows / 3
    ]
    sizes = sorted({1, least, *steps[:: 1 + len(steps) // _MOST_SIZES]})
    return [size for size in sizes if size >= least or own.max_gap is None]


def work_out(job: Job, own: Settings) -> Stops | None:
    """For a job from `with_tree`. None if every sensitivity has too many clusters."""
    atoms, sizes = Atoms(**job["labels"].get("atoms")), _sizes(own, job.summary("ingest")["weight"])
    levels = (sensitivity for sensitivity, _ in job.summary("labels")["levels"])
    wanted = sorted({*(s for s in _SENSITIVITIES if s <= atoms.finest), *levels, own.sensitivity})
    unit_of, found = np.zeros(len(atoms.keys), np.int64), list[Array]()
    for cut in map(own.at_sensitivity, wanted):
        roots, each = atoms.roots(cut), []
        for size in sizes:
            labels = atoms.labelled(dataclasses.replace(cut, min_cluster_size=size), roots)[0]
            if labels.max() >= MOST_CLUSTERS:
                break
            each.append(labels.astype(np.int16))
        finer = unit_of
        for labels in each:
            finer = np.unique(finer * (MOST_CLUSTERS + 1) + labels + 1, return_inverse=True)[1]
        if len(each) < len(sizes) or finer.max() >= _MOST_UNITS:
            break
        unit_of = finer
        found.append(np.array(each))
    if not found:
        return None
    rows_in, rho, rows, at = tally(unit_of, unit_of.max() + 1, atoms.fit.own)
    units = {"size": rows_in, "rho": rho, "delta": atoms.delta[at], "center_row": rows}
    units["center_id"], labels = atoms.points[at], np.array([each[:, at] for each in found])
    return Stops(
        job, wanted[: len(found)], sizes, unit_of, units, labels, len(found) == len(wanted)
    )
