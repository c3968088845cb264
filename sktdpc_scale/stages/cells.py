"""Cells: centroids of k-means for an approximate search, fitted on a sample in two levels.

Reads the ingested values, and writes the record `centroids`. The sample follows from the numbers
of the rows, so no tiling changes it.
"""

import math

import numpy as np

from sktdpc_scale.jit.compile import Floats2D
from sktdpc_scale.search.by_cells import cells
from sktdpc_scale.search.by_cells.candidates import asking
from sktdpc_scale.search.by_cells.cells import Centroids
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record, positions_of
from sktdpc_scale.store.schema import Celled
from sktdpc_scale.tiling.blocks import lots, read_block, to_points
from sktdpc_scale.tiling.job import Job, Stage

_PER_CENTROID = 48  # Sampled points.
_TASK_VALUES = 1 << 21  # Sampled by one task, and at most fitted by one.
_GROUPS_PER_TASK = 4


def run(stage: Stage, _: Settings) -> Celled:
    job, scratch, content = stage.job, stage.folder.scratch, stage.job.summary("ingest")
    n_rows, columns, n_blocks = content["n_used"], len(job.metric.period), len(content["used"])
    n_cells = cells.cell_count(n_rows, columns)
    share = min(1.0, n_cells * _PER_CENTROID / n_rows)
    step = max(1, int(_TASK_VALUES / (share * job.row_layout.slot * columns)))
    spans = [range(start, min(n_blocks, start + step)) for start in range(0, n_blocks, step)]
    parts = range(len(spans))
    stage.map("sample", _sample, [(part, spans[part], share) for part in parts])
    n_groups = stage.map("groups", _fit_groups, [(parts, cells.group_count(n_cells))])[0]
    sizes = np.sum(stage.map("deal", _deal, [(part,) for part in parts]), axis=0)
    batches = [
        [(group, int(sizes[group])) for group in some.tolist()]
        for some in np.array_split(np.arange(n_groups), math.ceil(n_groups / _GROUPS_PER_TASK))
    ]
    stage.map("fit", _fit_cells, [(parts, batch) for batch in batches])
    filled = np.flatnonzero(sizes)
    fitted = [scratch.get(f"cells/{group}")["cells"] for group in filled]
    firsts = np.cumsum([0, *map(len, fitted)])
    centroids = Centroids(scratch.get("groups")["groups"][filled], np.concatenate(fitted), firsts)
    stage.folder.put("centroids", centroids._asdict())
    return {"n_cells": int(firsts[-1])}


def _sample(job: Job, part: int, blocks: range, share: float) -> None:
    first, drawn = np.flatnonzero(job.summary("ingest")["used"])[0], []
    for number in blocks:
        values, rows, _ = read_block(job, number, as_stored=True)
        chosen = lots(rows) < share
        chosen[:1] |= number == first  # So that the sample cannot be empty.
        drawn.append((to_points(job.transform, values[chosen], rows[chosen]), rows[chosen]))
    points, rows = map(np.concatenate, zip(*drawn, strict=True))
    job["cells"].scratch.put(f"sample/{part}", {"points": points, "rows": rows})


def _lowest_lots(job: Job, addresses: list[tuple[str, int]], count: int) -> Floats2D:
    """Up to `count` of the points in some records, by their lots and in that order."""
    held: Record = {"points": np.empty((0, len(job.metric.period))), "rows": np.empty(0, np.int64)}
    for address in addresses:
        more = job["cells"].scratch.get(*address)
        if len(held["rows"]) == count:
            low = lots(more["rows"]) <= lots(held["rows"][-1:])
            more = {name: array[low] for name, array in more.items()}
        held = {name: np.concatenate([array, more[name]]) for name, array in held.items()}
        order = np.lexsort((held["rows"], lots(held["rows"])))[:count]
        held = {name: array[order] for name, array in held.items()}
    return held["points"]


def _most_fitted(job: Job) -> int:
    return 2 * _TASK_VALUES // len(job.metric.period)


def _fit_groups(job: Job, parts: range, count: int) -> int:
    from scipy.cluster.hierarchy import leaves_list, linkage

    size = min(count * _PER_CENTROID, _most_fitted(job))
    sample = _lowest_lots(job, [(f"sample/{part}", 0) for part in parts], size)
    groups = cells.kmeans(sample, max(1, len(sample) / count))
    if len(groups) > 2:  # Groups that follow each other share a tile, so they should be near.
        groups = groups[leaves_list(linkage(groups / abs(groups).max(), "average"))]
    job["cells"].scratch.put("groups", {"groups": groups})
    return len(groups)


def _deal(job: Job, part: int) -> list[int]:
    scratch = job["cells"].scratch
    sample, groups = scratch.get(f"sample/{part}"), scratch.get("groups")["groups"]
    found = dict(positions_of(cells.nearest(asking(sample["points"]), groups, 1).ravel()))
    members = [found.get(group, np.empty(0, int)) for group in range(len(groups))]
    scratch.put(f"dealt/{part}", *({n: a[at] for n, a in sample.items()} for at in members))
    return list(map(len, members))


def _fit_cells(job: Job, parts: range, groups: list[tuple[int, int]]) -> None:
    for group, size in groups:
        if size:
            sample = _lowest_lots(job, [(f"dealt/{p}", group) for p in parts], _most_fitted(job))
            fitted = cells.kmeans(sample, max(2, _PER_CENTROID * len(sample) / size))
            job["cells"].scratch.put(f"cells/{group}", {"cells": fitted})
