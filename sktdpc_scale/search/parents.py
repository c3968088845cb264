"""The nearest denser point: among the neighbours if one is there, or else by a search."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_tree import STACK, KdTree, first_under, node_maxima
from sktdpc_scale.geometry.metric import (
    Metric,
    distance_of,
    leaf_squares,
    nodes_squares,
    pair_square,
    square_limit,
    to_distances,
)
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

_LARGEST = float(np.finfo(float).max)


class Points(NamedTuple):
    coordinates: Floats2D
    rho: Floats
    rows: Longs
    ids: Longs

    def at(self, positions: Longs) -> "Points":
        return Points(*(field[positions] for field in self))


class Nearest(NamedTuple):
    """The best parent so far of each query: inf and -1 while there is none."""

    delta: Floats
    rows: Longs
    ids: Longs


@inline
def is_denser(rho: float, row: int, than_rho: float, than_row: int) -> bool:
    return rho > than_rho or (rho == than_rho and row < than_row)


@kernel
def _first_denser(graph: Ints2D, rho: Floats, rows: Longs, out: Longs) -> None:
    early = min(8, graph.shape[1])
    for i in range(len(graph)):
        out[i], high = -1, 1 << early  # The first few are tested with no branch to mispredict.
        for first in range(early):
            high |= int(rho[np.uint32(graph[U(i), U(first)])] >= rho[U(i)]) << first
        for place in range(simd.lowest(high), graph.shape[1]):
            j = graph[i, place]
            if is_denser(rho[j], rows[j], rho[i], rows[i]):
                out[i] = j
                break


def first_denser(graph: Ints2D, rho: Floats, rows: Longs) -> Longs:
    """Each point's first neighbour that is denser; -1 if there is none.

    `graph` is (n, k) and holds positions in the other arrays, whose first n are its own points.
    """
    out = np.empty(len(graph), np.int64)
    _first_denser(graph, rho, rows, out)
    return out


@kernel
def _to_parents(
    metric: Metric, own: Points, parents: Longs, measure: bool, out: Nearest, rest: Longs
) -> int:
    found, at = 0, own.coordinates
    for i in range(U(len(parents))):
        j = U(max(0, parents[i]))
        is_none, is_inside = parents[i] < 0, U(parents[i]) < U(len(parents))
        out.rows[i], out.ids[i] = -1 if is_none else own.rows[j], -1 if is_none else own.ids[j]
        square = pair_square(metric, at, i, at, j if is_inside else i) if measure else 0.0
        out.delta[i], rest[U(found)] = square if is_inside else np.inf, i
        found += not is_inside
    return found


def to_parents(metric: Metric, own: Points, parents: Longs, measure: bool) -> tuple[Nearest, Longs]:
    """From the parents' positions in `own`, whose rows and ids go on to the halo.

    Also gives the points whose parent is not in the tile. Their delta is left at inf.
    """
    out = Nearest(np.empty(len(parents)), np.empty_like(parents), np.empty_like(parents))
    rest = np.empty_like(parents)
    found = _to_parents(metric, own, parents, measure, out, rest)
    to_distances(metric, out.delta)
    return out, rest[:found]


@inline
def _look_in_leaf(
    metric: Metric,
    tree: KdTree,
    leaf: int,
    targets: Points,
    queries: Points,
    q: int,
    best: Nearest,
    limit: float,
    squares: Floats,
) -> float:
    """Returns the new limit."""
    found, first = leaf_squares(metric, tree.leaves, leaf, queries.coordinates, q), leaf * WIDTH
    simd.store(squares, found)
    hits = simd.at_most(found, limit)
    if first + WIDTH <= len(targets.rho):
        hits &= simd.at_most(0.0 - simd.load(targets.rho, first), -queries.rho[q])
    while hits:
        lane = simd.lowest(hits)
        hits &= hits - 1
        j = U(first + lane)
        row = targets.rows[j]
        if squares[lane] <= limit and is_denser(
            targets.rho[j], row, queries.rho[q], queries.rows[q]
        ):
            distance = distance_of(metric, squares[lane])
            if distance < best.delta[q] or (distance == best.delta[q] and row < best.rows[q]):
                best.delta[q], best.rows[q], best.ids[q] = distance, row, targets.ids[j]
                limit = square_limit(metric, distance)
    return limit


@kernel
def _descend(
    metric: Metric,
    tree: KdTree,
    peaks: Floats,
    targets: Points,
    queries: Points,
    asked: Longs,
    best: Nearest,
    bounds: Floats2D,
    firsts: Longs,
) -> None:
    """Nearest node first. Each depth has the `bounds` of 32 nodes, with inf for those done."""
    first_leaf, at = len(tree.lo) // 2, queries.coordinates
    for q in asked:
        limit, depth, node = min(square_limit(metric, best.delta[q]), _LARGEST), 0, 0
        while True:
            if node >= first_leaf:
                leaf = node - first_leaf
                limit = _look_in_leaf(
                    metric, tree, leaf, targets, queries, q, best, limit, bounds[0]
                )
            else:
                depth += 1
                first = firsts[depth] = first_under(tree, node)
                too_low = (queries.rho[q] - simd.load(peaks, first)) * np.inf
                squares = nodes_squares(metric, tree.sides, first, at, at, q)
                simd.store(bounds[depth], simd.larger(too_low, squares))
            # A box at exactly the best distance may still hold a lower row, so it is not skipped.
            while depth and not simd.at_most(simd.load(bounds, depth * WIDTH), limit):
                depth -= 1
            if not depth:
                break
            squares = simd.load(bounds, depth * WIDTH)
            lane = simd.lowest(simd.at_most(squares, simd.least(squares, np.inf)))
            node, bounds[depth, lane] = firsts[depth] + lane, np.inf


def nearest_denser(
    metric: Metric, tree: KdTree, targets: Points, queries: Points, asked: Longs, best: Nearest
) -> None:
    """Lower `best` at `asked` wherever the tree of `targets` holds a nearer, denser point."""
    scratch = simd.aligned((STACK // WIDTH, WIDTH), np.float64), np.empty(STACK // WIDTH, np.int64)
    peaks = np.append(node_maxima(tree, targets.rho), np.zeros(WIDTH))
    _descend(metric, tree, peaks, targets, queries, asked, best, *scratch)
