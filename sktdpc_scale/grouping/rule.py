"""The merge tree and the noise of each small group. A large group keeps its own."""

import numpy as np

from sktdpc_scale.cutting.in_memory import MergeTree
from sktdpc_scale.grouping import batch_job
from sktdpc_scale.grouping.batches import GroupBatch, GroupTile, write
from sktdpc_scale.search.in_memory import measured_again
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import background as background_stage
from sktdpc_scale.stages import basins as basins_stage
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage, layout_for

_BY_POINT = "smooth", "apart", "basin"


def _small_tiles(job: Job) -> list[range]:
    return [tiles for tiles in groups.spans(job) if len(tiles) == 1]


def basins(stage: Stage, _: Settings) -> Empty:
    stage.map("tile", _basins, _small_tiles(stage.job))
    return {}


def _basins(job: Job, number: int) -> None:
    tile, trees = GroupTile(job, number), list[Record]()
    origins = np.empty(len(tile.members.groups))
    for batch in tile.batches():
        packed, fit = tile.packed(batch), tile.fitted(batch)
        found = measured_again(packed, tile.neighbors(batch))
        inner = batch_job.fitted(packed, found, fit.parent, fit.delta)
        folder = batch_job.run(inner, "basins", basins_stage.run)
        tile.fill(batch, level=basins_stage.heights_of(inner, 0))
        tile.fill(batch, **{name: folder.read(name, 0) for name in _BY_POINT})
        trees.append({name: folder.read(name, 0) for name in ("into", "prominence")})
        origins[batch.members] = inner.summary("basins")["origin"]
    job["basins"].put(f"trees/{number}", {"origins": origins}, *trees)
    write(job, "basins", number, tile.filled)


def tree_of(tile: GroupTile, batch: GroupBatch) -> MergeTree:
    record = tile.job["basins"].get(f"trees/{tile.number}", 1 + batch.number)
    return MergeTree(**record, basin=tile.read("basins", "basin")[batch.at])


def background(stage: Stage, _: Settings) -> Empty:
    stage.map("tile", _background, _small_tiles(stage.job))
    return {}


def _background(job: Job, number: int) -> None:
    tile, dimensions = GroupTile(job, number), job["graph"].get(f"lists/{number}")["dimensions"]
    for batch in tile.batches():
        graph = {"width": batch.width, "dimension": dimensions[batch.members]}
        counts, (into, prominence, _) = tile.read("tile", "counts")[batch.at], tree_of(tile, batch)
        inner = batch_job.of_points(counts, np.diff(batch.starts), graph)
        arrays = {name: tile.read("basins", name)[batch.at] for name in ("level", *_BY_POINT)}
        tree = {"n_basins": len(into), "layout": layout_for(len(into), 1)}
        batch_job.hold(inner, "basins", tree, **arrays, into=into, prominence=prominence)
        folder = batch_job.run(inner, "background", background_stage.run)
        tile.fill(batch, noise=folder.read("noise", 0), floor=folder.read("floor", 0))
    write(job, "background", number, tile.filled)


def nothing(_: Stage, __: Settings) -> Empty:
    """For the centers and the pieces, which `labels` finds itself in a small group."""
    return {}
