"""The merge tree and the noise of each small group. A large group keeps its own."""

import numpy as np

from sktdpc_scale.cutting.in_memory import MergeTree
from sktdpc_scale.grouping import batch_job, batch_views
from sktdpc_scale.grouping.batches import GroupBatch, GroupTile, write
from sktdpc_scale.search.in_memory import measured_again
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import background as background_stage
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Array, Folder, Record
from sktdpc_scale.store.schema import Basined, Empty
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage, layout_for

_BY_POINT = "smooth", "apart", "basin"


def _small_tiles(job: Job) -> list[range]:
    return [tiles for tiles in groups.spans(job) if len(tiles) == 1]


def basins(stage: Stage, _: Settings) -> Basined:
    stage.map("tile", _basins, _small_tiles(stage.job))
    return {"has_loads": stage.job.has_masses}


def _basins(job: Job, number: int) -> None:
    tile, trees, by_group = GroupTile(job, number), list[Record](), dict[str, Array]()
    for batch in tile.batches():
        packed, fit = tile.packed(batch), tile.fitted(batch)
        inner = batch_job.fitted(
            packed, measured_again(packed, tile.neighbors(batch)), fit.parent, fit.delta
        )
        inner.folders["transform"] = job["transform"]
        home = Folder(
            job["basins"].backend, f"{job['basins'].scratch.path}/{number}-{batch.number}"
        )
        with activity.journal():  # What it writes is not the calling task's.
            found = batch_views.grown(inner, home, int(job.tiling.layout.slot))
        tile.fill(batch, **found.by_point)
        trees.append(found.tree)
        for name, array in found.by_case.items():
            by_group.setdefault(name, np.empty(len(tile.members.groups), array.dtype))
            by_group[name][batch.members] = array
    job["basins"].put(f"trees/{number}", by_group, *trees)
    write(job, "basins", number, tile.filled)


def tree_of(tile: GroupTile, batch: GroupBatch) -> MergeTree:
    record = tile.job["basins"].get(f"trees/{tile.number}", 1 + batch.number)
    return MergeTree(**record, basin=tile.read("basins", "basin")[batch.at])


def background(stage: Stage, _: Settings) -> Empty:
    stage.map("tile", _background, _small_tiles(stage.job))
    return {}


def _background(job: Job, number: int) -> None:
    tile, known = GroupTile(job, number), job["basins"].get(f"trees/{number}")
    for batch in tile.batches():
        graph = {"width": batch.width, "dimension": known["dimensions"][batch.members]}
        counts, (into, prominence, _) = tile.read("tile", "counts")[batch.at], tree_of(tile, batch)
        inner = batch_job.of_points(counts, np.diff(batch.starts), graph)
        arrays = {name: tile.read("basins", name)[batch.at] for name in ("level", *_BY_POINT)}
        tree = {"n_basins": len(into), "layout": layout_for(len(into), 1)}
        tree["shared"] = known["shared"][batch.members]
        batch_job.hold(inner, "basins", tree, **arrays, into=into, prominence=prominence)
        folder = batch_job.run(inner, "background", background_stage.run)
        tile.fill(batch, noise=folder.read("noise", 0), floor=folder.read("floor", 0))
    write(job, "background", number, tile.filled)


def nothing(_: Stage, __: Settings) -> Empty:
    """For the centers and the pieces, which `labels` finds itself in a small group."""
    return {}
