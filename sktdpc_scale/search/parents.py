"""The nearest denser point: among the neighbours if one is there, or else by a search."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_tree import STACK, KdTree, node_maxima, push_children, stack_relatives
from sktdpc_scale.geometry.metric import (
    Metric,
    boxes_square,
    distance_of,
    leaf_squares,
    pair_square,
    square_limit,
    to_distances,
)
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, Ints2D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH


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


@kernel
def _descend(
    metric: Metric,
    tree: KdTree,
    peaks: Floats,
    targets: Points,
    queries: Points,
    asked: Longs,
    own: bool,
    best: Nearest,
    squares: Floats,
    stack: Longs,
) -> None:
    first_leaf, at = len(tree.lo) // 2, queries.coordinates
    for q in asked:
        limit = square_limit(metric, best.delta[q])
        stack[0], top = 1, 1
        if own:
            top = stack_relatives(tree, q // WIDTH, stack)
        while top:
            top -= 1
            node = stack[top]
            # A box at exactly the best distance may still hold a lower row, so it is not skipped.
            if peaks[node] < queries.rho[q]:
                continue
            if boxes_square(metric, at, at, q, tree.lo, tree.hi, node) > limit:
                continue
            if node < first_leaf:
                push_children(tree, node, at, at, q, stack, top)
                top += 2
                continue
            leaf = leaf_squares(metric, tree.leaves, node - first_leaf, at, q)
            simd.store(squares, leaf)
            hits, first = simd.at_most(leaf, limit), (node - first_leaf) * WIDTH
            if first + WIDTH <= len(targets.rho):
                hits &= simd.at_most(0.0 - simd.load(targets.rho, first), -queries.rho[q])
            while hits:
                lane = simd.lowest(hits)
                hits &= hits - 1
                j = first + lane
                row = targets.rows[j]
                if is_denser(targets.rho[j], row, queries.rho[q], queries.rows[q]):
                    distance = distance_of(metric, squares[lane])
                    if distance < best.delta[q] or (
                        distance == best.delta[q] and row < best.rows[q]
                    ):
                        best.delta[q], best.rows[q], best.ids[q] = distance, row, targets.ids[j]
                        limit = square_limit(metric, distance)


def nearest_denser(
    metric: Metric, tree: KdTree, targets: Points, queries: Points, asked: Longs, best: Nearest
) -> None:
    """Lower `best` at `asked` wherever the tree of `targets` holds a nearer, denser point."""
    scratch = np.empty(WIDTH), np.empty(STACK, np.int64)
    peaks, own = node_maxima(tree, targets.rho), queries is targets
    _descend(metric, tree, peaks, targets, queries, asked, own, best, *scratch)
