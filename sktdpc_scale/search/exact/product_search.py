"""Nearest neighbours in many columns: matrix products rule pairs out, and the rest are measured.

Let q and t be two points, moved to a common origin, scaled by a power of two and rounded to a
type with unit roundoff u, and let S = |q|^2 + |t|^2. Then S - 2 q.t differs from the scaled
square by at most (d + 4) u S to first order: rounding the coordinates gives 4 u S, and a dot
product of d terms, summed in any order, d u |q| |t| <= d u S / 2, which is doubled. The float64
sums add at most 3 (d + 4) 2^-53 S. `error_rate` covers both with room to spare, so a pair that is
ruled out is farther than the k-th neighbour, and the result is exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_tree import KdTree, run_boxes
from sktdpc_scale.geometry.metric import Metric, distance_of, pair_square, square_limit
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Float32s2D, Floats, Floats2D, Longs, inline, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.jit.threads import one_blas_thread
from sktdpc_scale.search.neighbors import Neighbors, insert, no_neighbors

_BLOCK = 1024
UNDERFLOW = 1e-30  # Scaled coordinates are at most 1, so underflow loses far less than this.


class _Block(NamedTuple):
    """Some queries against a run of targets."""

    first_query: int
    first_target: int
    query_norms: Floats  # Scaled squared norms, less their share of the error.
    target_norms: Floats  # Padded with NaN to a whole number of lanes.
    scale: float  # Of squares.
    own: int


def error_rate(columns: int, dtype: Any) -> float:
    return (columns + 8) * (float(np.finfo(dtype).eps) + 2.0**-50)


@inline
def _sift(
    metric: Metric,
    products: Any,
    block: _Block,
    points: Floats2D,
    rows: Longs,
    queries: Floats2D,
    limits: Floats,
    found: Neighbors,
) -> None:
    k, width = found.distances.shape[1], products.shape[1]
    for i in range(len(products)):
        query = block.first_query + i
        for offset in range(0, width, WIDTH):
            least = simd.load(block.target_norms, offset) - 2.0 * simd.load(
                products, i * width + offset
            )
            most = limits[query] * block.scale + UNDERFLOW - block.query_norms[i]
            hits = simd.at_most(least, most)
            while hits:
                target = block.first_target + offset + simd.lowest(hits)
                hits &= hits - 1
                if block.own < 0 or target != block.own + query:
                    square = pair_square(metric, queries, query, points, target)
                    insert(found, query, distance_of(metric, square), target, rows)
                    kth = found.distances[query, k - 1]
                    limits[query] = min(limits[query], square_limit(metric, kth))


@kernel
def _sift_float32(
    metric: Metric,
    products: Float32s2D,
    block: _Block,
    points: Floats2D,
    rows: Longs,
    queries: Floats2D,
    limits: Floats,
    found: Neighbors,
) -> None:
    _sift(metric, products, block, points, rows, queries, limits, found)


@kernel
def _sift_float64(
    metric: Metric,
    products: Floats2D,
    block: _Block,
    points: Floats2D,
    rows: Longs,
    queries: Floats2D,
    limits: Floats,
    found: Neighbors,
) -> None:
    _sift(metric, products, block, points, rows, queries, limits, found)


@kernel
def _as_squares(metric: Metric, radii: Floats, limits: Floats) -> None:
    for i in range(len(radii)):
        limits[i] = square_limit(metric, radii[i])


class _Moved:
    """Points about an origin, in both precisions, with their squared norms."""

    def __init__(self, points: Floats2D, origin: Floats, factor: float) -> None:
        self.in_float64 = (points - origin) * factor
        self.in_float32 = self.in_float64.astype(np.float32)
        self.norms = np.einsum("ij,ij->i", self.in_float64, self.in_float64)


def search_products(
    metric: Metric, tree: KdTree, rows: Longs, queries: KdTree, radii: Floats, k: int, own: int
) -> Neighbors:
    """The answer to `Index.nearest`."""
    n, columns = queries.points.shape
    found, limits = no_neighbors(n, k), np.empty(n)
    _as_squares(metric, radii, limits)
    lo, hi = np.minimum(tree.lo[1], queries.lo[1]), np.maximum(tree.hi[1], queries.hi[1])
    factor = 2.0 ** -max(-480, math.frexp(float((hi - lo).max()))[1])
    origin = queries.points.mean(axis=0).clip(lo, hi)
    moved = _Moved(queries.points, origin, factor)
    query_lo, query_hi = run_boxes(queries, _BLOCK // 4)
    target_lo, target_hi = run_boxes(tree, _BLOCK)
    starts = np.arange(0, n, _BLOCK // 4)
    nearest_first = np.argsort((((target_lo + target_hi) / 2 - origin) ** 2).sum(axis=1))
    with one_blas_thread():
        for run in nearest_first.tolist():
            gaps = np.maximum(query_lo - target_hi[run], target_lo[run] - query_hi).clip(0)
            bounds = np.einsum("ij,ij->i", gaps, gaps) * (1 - 1e-9)
            near = starts[bounds <= np.maximum.reduceat(limits, starts)].tolist()
            if not near:
                continue
            points = tree.points[run * _BLOCK : (run + 1) * _BLOCK]
            padding = -len(points) % WIDTH
            padded = np.pad(points, ((0, padding), (0, 0)), "edge") if padding else points
            targets = _Moved(padded, origin, factor)
            targets.norms[len(points) :] = np.nan
            for start in near:
                span = slice(start, min(n, start + _BLOCK // 4))
                # float32 is twice as fast, but far from the origin its error rules nothing out.
                slack = 4 * error_rate(columns, np.float32) * moved.norms[span].max()
                coarse = slack + UNDERFLOW < 0.02 * limits[span].mean() * factor**2
                keep = 1 - error_rate(columns, np.float32 if coarse else np.float64)
                norms = moved.norms[span] * keep, targets.norms * keep
                block = _Block(start, run * _BLOCK, *norms, factor**2, own)
                rest = block, tree.points, rows, queries.points, limits, found
                if coarse:
                    _sift_float32(metric, moved.in_float32[span] @ targets.in_float32.T, *rest)
                else:
                    _sift_float64(metric, moved.in_float64[span] @ targets.in_float64.T, *rest)
    return found
