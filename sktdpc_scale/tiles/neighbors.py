"""Reading the graph.

In `neighbors`, a value below the tile's size is a position in the tile. The values from there on
are positions in the tile's *halo*, the list of ids that it uses from other tiles.
"""

import numpy as np

from sktdpc_scale.kernels.jit import Ints2D, Longs
from sktdpc_scale.tiles.job import Job


def read_neighbors(job: Job, tile: int) -> tuple[Ints2D, Longs]:
    """A tile's neighbours and its halo."""
    halo = job["graph"].get(f"halo/{tile}")["ids"]
    if not job.summary("graph")["width"]:
        return np.empty((1, 0), np.int32), halo
    return job["graph"].read("neighbors", tile, ndim=2), halo
