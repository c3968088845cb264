"""The merge tree and the noise of each small group. A large group keeps its own."""

import numpy as np

from sktdpc_scale.autorule import in_memory as rule
from sktdpc_scale.autorule import network
from sktdpc_scale.cutting.in_memory import Tree
from sktdpc_scale.grouping.batches import Batch, Tile, write
from sktdpc_scale.search.in_memory import measured_again
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage


def _small_tiles(job: Job) -> list[range]:
    return [tiles for tiles in groups.spans(job) if len(tiles) == 1]


def basins(stage: Stage, _: Settings) -> Empty:
    stage.map("tile", _basins, _small_tiles(stage.job))
    return {}


def _basins(job: Job, number: int) -> None:
    tile, trees = Tile(job, number), list[Record]()
    origins = np.empty(len(tile.members.groups))
    for batch in tile.batches():
        cases = tile.cases(batch)
        surveyed = rule.survey(cases, measured_again(cases, tile.neighbors(batch)))
        (into, prominence, basin), (level, smooth, roles) = (
            rule.merge_tree(surveyed),
            surveyed.levels,
        )
        tile.fill(batch, level=level, smooth=smooth, apart=roles.astype(np.int8), basin=basin)
        trees.append({"into": into, "prominence": prominence})
        origins[batch.members] = surveyed.origins
    job["basins"].put(f"trees/{number}", {"origins": origins}, *trees)
    write(job, "basins", number, tile.filled)


def tree_of(tile: Tile, batch: Batch) -> Tree:
    record = tile.job["basins"].get(f"trees/{tile.number}", 1 + batch.number)
    return Tree(**record, basin=tile.read("basins", "basin")[batch.at])


def background(stage: Stage, _: Settings) -> Empty:
    stage.map("tile", _background, _small_tiles(stage.job))
    return {}


def _background(job: Job, number: int) -> None:
    tile, dimensions = Tile(job, number), job["graph"].get(f"lists/{number}")["dimensions"]
    for batch in tile.batches():
        fit, heads = tile.fitted(batch), rule.heads_of(tree_of(tile, batch))
        levels = (tile.read("basins", name)[batch.at] for name in ("level", "smooth", "apart"))
        shapes = rule.shapes_of(fit, batch.width, dimensions[batch.members])
        noise, floor = rule.noise_of(
            fit, rule.Levels(*levels), heads, shapes, network.load("noise")
        )
        tile.fill(batch, noise=noise.astype(np.int8), floor=floor.astype(np.int32))
    write(job, "background", number, tile.filled)


def nothing(_: Stage, __: Settings) -> Empty:
    """For the centers and the pieces, which `labels` finds itself in a small group."""
    return {}
