"""The inputs that a job holds for the rule, which are called *cases*.

A run is one case, in any number of tiles. Under `by`, a batch of small groups is many cases in one
tile, and each gets, bit for bit, what a run on it alone would.
"""

from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.autorule.parameters import fewest_rows
from sktdpc_scale.jit.compile import Floats, Longs
from sktdpc_scale.tiling.job import Job


class Cases(NamedTuple):
    """Each array has an entry for each case."""

    n_points: Longs
    n_rows: Longs
    dimension: Floats

    @classmethod
    def of(cls, job: Job) -> "Cases":
        n_points = job.summary("tile").get("case_sizes", job.tiling.sizes.sum())
        n_rows, dimension = job.summary("ingest")["weight"], job.summary("graph")["dimension"]
        return cls(np.ravel(n_points), np.ravel(n_rows).astype(np.int64), np.ravel(dimension))

    @property
    def fewest(self) -> Longs:
        return fewest_rows(self.n_rows)

    def each_point(self, by_case: Any) -> Any:
        """A single value if there is one case."""
        return by_case[0].item() if len(by_case) == 1 else by_case.repeat(self.n_points)

    def at(self, positions: Longs) -> Longs:
        """The case of some points of a tile."""
        return np.searchsorted(self.n_points[:-1].cumsum(), positions, "right")

    def starts(self, size: int) -> Longs:
        """Of each case in a tile of this size, and the end."""
        return np.append(self.n_points.cumsum() - self.n_points, size)
