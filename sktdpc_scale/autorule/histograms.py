"""How many rows each cluster has at each height. A *cell* is one bin of one cluster."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs, Longs2D
from sktdpc_scale.search.density import Each
from sktdpc_scale.tiling.partition import number_distinct

CLUSTER, BIN, ROWS = range(3)  # The columns of a cell.


class Shapes(NamedTuple):
    """What is known of each case."""

    k: int
    n_points: Longs
    n_rows: Longs
    dimension: Floats


def pooled(cells: Longs2D) -> tuple[Longs2D, Longs]:
    """One row for each cluster and bin, in that order, with the sums of the further columns.

    Also gives the place that each of the given cells has there.
    """
    firsts, numbers = number_distinct(cells, 2)
    out = cells.take(firsts, axis=0)
    for column in range(ROWS, cells.shape[1]):
        out[:, column] = np.bincount(numbers, cells[:, column], len(firsts))
    order, places = np.argsort((out[:, CLUSTER] << 20) + out[:, BIN]), np.empty(len(out), np.int64)
    places[order] = np.arange(len(out))
    return out.take(order, axis=0), places[numbers]


class Histograms(NamedTuple):
    cells: Longs2D  # Pooled.
    cluster: Longs  # Of each cell, numbered from 0.
    starts: Longs  # Of each cluster's cells, and the end.
    cases: Longs  # Of each cluster, rising.

    @classmethod
    def of(cls, cells: Longs2D, cases: Longs) -> "Histograms":
        first = np.diff(cells[:, CLUSTER], prepend=-1) > 0
        return cls(cells, first.cumsum() - 1, np.append(np.flatnonzero(first), len(cells)), cases)

    @property
    def sizes(self) -> Longs:
        return np.add.reduceat(self.cells[:, ROWS], self.starts[:-1])

    def quantile(self, share: Each) -> Longs:
        """For each cluster, the bin that reaches this share of its rows."""
        below = np.append(0, self.cells[:, ROWS].cumsum())
        wanted = below[self.starts[:-1]] + np.ceil(share * self.sizes).astype(np.int64)
        return self.cells[np.searchsorted(below, wanted) - 1, BIN]
