"""Telling a background from a tail, by how many rows there are at each height.

A tail thins out smoothly. A background is a plateau: many rows at one low height, and usually at
that height around other clusters too. A network reads this off the histograms of the heights.
"""

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.histograms import BIN, ROWS, Histograms, Shapes
from sktdpc_scale.autorule.network import Network, log_odds
from sktdpc_scale.autorule.noise_features import describe
from sktdpc_scale.jit.compile import Flags, Floats, Ints, Longs, Longs2D
from sktdpc_scale.search.density import UNIT, Each

NO_FLOOR, ALL_NOISE = -(2**30), 2**30  # Floors below and above every bin.


def _bin_width(dimension: Each) -> Each:
    return np.maximum(1.0, dimension / 2) / p.BINS_PER_LOG


def bins(height: Ints, smooth: Ints, dimension: Each) -> Longs:
    """Midway between the height, which is noisy, and the smoothed one, which blurs edges."""
    return np.floor((height + smooth) / (2 * UNIT * _bin_width(dimension))).astype(np.int64)


def is_noise(height: Ints, smooth: Ints, floor: Longs, dimension: Each) -> Flags:
    """Whether a point lies under its floor, or far from all but a very few others."""
    is_stray = smooth - height > p.STRAY_POINT * dimension * UNIT
    return (bins(height, smooth, dimension) < floor) | is_stray


def _by_network(histograms: Histograms, shapes: Shapes, net: Network) -> Longs:
    """For each cluster, the bin under which to call its rows background, for fewest errors."""
    (cells, cluster, starts, _), firsts = histograms, histograms.starts[:-1]
    odds = np.concatenate([log_odds(net, inputs) for inputs in describe(histograms, shapes)])
    # What calling a cell noise gains, in whole numbers so that no order of clusters matters.
    gains = np.rint(cells[:, ROWS] * np.tanh(odds / 2) * 256).astype(np.int64)
    sums = np.append(0, gains.cumsum())
    so_far = sums[1:] - sums[starts[cluster]]
    gain = np.maximum.reduceat(so_far, firsts)
    best = np.minimum.reduceat(np.where(so_far == gain[cluster], cells[:, BIN], ALL_NOISE), firsts)
    floor = np.where(gain > 0, best + 1, cells[firsts, BIN])
    # An even cluster has no tail. In a background, it ends where its density has about halved.
    least, low, median, high = map(histograms.quantile, (0.01, 0.25, 0.5, 0.9))
    has_background = (gain > 0) | (median - least > p.DEEP_BINS)
    even = has_background & (high - low <= p.EVEN_BINS) & (high > low)  # A pile is not even.
    return np.where(even, np.maximum(floor, median - p.EDGE_BINS), floor)


def _of_a_field(histograms: Histograms, shapes: Shapes, prominence: Floats) -> Longs:
    """A *field* is a broad, heavy-tailed cluster of nearly all rows, with compact ones in it.

    It is their background, and keeps only a core of as many rows as they have. They lose what
    lies beyond a Gaussian's tail.
    """
    sizes, cases = histograms.sizes, histograms.cases
    low, median = map(histograms.quantile, (0.05, 0.5))
    extent = np.log(sizes) - median * _bin_width(shapes.dimension[cases])
    # For each cluster, the largest of its case and the second largest.
    order, last = np.lexsort((extent, sizes, cases)), np.searchsorted(cases, cases, "right") - 1
    field, guest = order[last], order[np.maximum(last - 1, np.searchsorted(cases, cases))]
    share = sizes[field] / np.bincount(cases, sizes)[cases]
    sureness = (
        np.interp(share, p.FIELD_SHARE, (0, 1))
        * np.interp(median[field] - low[field], p.FIELD_TAIL_BINS, (0, 1))
        * np.interp(extent[field] - extent[guest], np.log(p.FIELD_EXTENT), (0, 1))
        * np.interp(sizes[guest] / shapes.k, p.FIELD_GUEST, (0, 1))
        * np.interp(np.log(prominence[guest]), p.FIELD_VALLEY[::-1], (1, 0))
    )
    tail = p.FIELD_TAIL_BINS[0] / sureness.clip(p.FIELD_TAIL_BINS[0] / (ALL_NOISE / 2))
    core = histograms.quantile(sureness * (2 - 1 / share))
    floor = np.where(field == np.arange(len(field)), core, median - tail.astype(np.int64))
    return np.where(sureness > 0, floor, NO_FLOOR)


def floors(cells: Longs2D, cases: Longs, prominence: Floats, shapes: Shapes, net: Network) -> Longs:
    """For each cluster of some pooled cells, the bin under which its rows are noise.

    `cases` and `prominence` have an entry for each cluster.
    """
    floor, histograms = np.full(len(cases), NO_FLOOR), Histograms.of(cells, cases)
    shows_density = shapes.n_points[cases] > shapes.k + 1  # Or else all lists hold the same points.
    if shows_density.any():
        in_field = _of_a_field(histograms, shapes, prominence)
        found = np.maximum(_by_network(histograms, shapes, net), in_field)
        floor[shows_density] = found[shows_density]
    n_rows = shapes.n_rows[cases]
    floor[(n_rows > p.FEWEST_ROWS) & (histograms.sizes < p.fewest_rows(n_rows))] = ALL_NOISE
    return floor
