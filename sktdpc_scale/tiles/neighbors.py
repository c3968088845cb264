"""Reading the graph.

In `neighbors`, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import numpy as np

from sktdpc_scale.kernels.jit import Floats2D, Ints2D, Longs, Longs2D
from sktdpc_scale.kernels.metric import distances
from sktdpc_scale.tiles.job import Job

_FEWEST_PAIRS = 1 << 19


def read_neighbors(job: Job, tile: int) -> tuple[Ints2D, Longs]:
    """A tile's neighbours and its halo."""
    halo = job["graph"].get(f"halo/{tile}")["ids"]
    if not job.summary("graph")["width"]:
        return np.empty((1, 0), np.int32), halo
    return job["graph"].read("neighbors", tile, ndim=2), halo


def neighbor_distances(
    job: Job, tile: int, points: Floats2D, positions: Longs, ids: Longs2D
) -> Floats2D:
    """From some of a tile's `points` to the points at a row of `ids` each."""
    out, first, width = np.empty(ids.shape), job.tiling.first_id(tile), ids.shape[1]
    step = max(
        1, max(len(points), _FEWEST_PAIRS // points.shape[1]) // max(1, width)
    )  # A tile's worth.
    for start in range(0, len(ids), step):
        span = slice(start, start + step)
        sources, targets = points[positions[span].repeat(width)], ids[span].ravel() - first
        outside = np.flatnonzero((targets < 0) | (targets >= len(points)))
        found = distances(job.metric, sources, points, targets.clip(0, len(points) - 1))
        if len(outside):
            others = job.at("tile", "points", first + targets[outside], ndim=2)
            found[outside] = distances(
                job.metric, sources[outside], others, np.arange(len(outside))
            )
        out[span] = found.reshape(out[span].shape)
    return out
