"""A k-d tree that is implied by the order of its points.

Each run of 32 points is a leaf, and each aligned run of a power of two is a subtree. So a chunk
of a tile is a tree of its own, and building one takes a single pass. Any order gives right
answers; k-d order gives fast ones.

The 32 nodes five levels *under* a node follow each other, so a search can test them at once.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.metric import Metric, boxes_square, nodes_squares, square_limit
from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Floats3D, Longs, U, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

STACK = 8 * WIDTH  # Enough for the nodes under one node of every fifth level.
_LEVELS = WIDTH.bit_length() - 1


class KdTree(NamedTuple):
    points: Floats2D  # (n, columns)
    leaves: Floats3D  # (ceil(n / 32), columns, 32), padded with NaN
    lo: Floats2D  # (nodes, columns). The root is node 1, and node i has children 2i and 2i + 1.
    hi: Floats2D  # Leaves are the second half. An empty node has lo = inf and hi = -inf.
    sides: Floats3D  # (2, columns, nodes + 32): lo and hi again. Levels that are passed are empty.


@inline
def first_under(tree: KdTree, node: int) -> int:
    """Node 0 stands for the whole. Fewer may be under it, so that no step passes the leaves."""
    depth = simd.lowest(len(tree.lo) // 2)
    return node * WIDTH if node else 1 << min(depth, (depth + _LEVELS - 1) % _LEVELS + 1)


@kernel
def _fill(tree: KdTree) -> None:
    n, columns = tree.points.shape
    first_leaf = len(tree.lo) // 2
    for leaf in range(first_leaf):
        size = min(WIDTH, n - leaf * WIDTH)
        for column in range(columns):
            lo, hi = np.inf, -np.inf
            if size > 0:
                for lane in range(U(size)):
                    value = tree.points[U(leaf * WIDTH) + lane, U(column)]
                    tree.leaves[U(leaf), U(column), lane] = value
                values = simd.load(tree.leaves, (leaf * columns + column) * WIDTH)
                lo, hi = simd.least(values, np.inf), 0.0 - simd.least(0.0 - values, np.inf)
            tree.lo[first_leaf + leaf, column], tree.hi[first_leaf + leaf, column] = lo, hi
    for node in range(first_leaf - 1, 0, -1):
        for column in range(columns):
            tree.lo[node, column] = min(tree.lo[2 * node, column], tree.lo[2 * node + 1, column])
            tree.hi[node, column] = max(tree.hi[2 * node, column], tree.hi[2 * node + 1, column])
    for column in range(U(columns)):
        for node in range(U(min(len(tree.lo), 2 * WIDTH) + WIDTH)):
            tree.sides[0, column, node], tree.sides[1, column, node] = np.inf, -np.inf
        first = first_under(tree, 0)
        while first <= first_leaf:
            for node in range(U(first), U(2 * first)):
                tree.sides[0, column, node] = tree.lo[node, column]
                tree.sides[1, column, node] = tree.hi[node, column]
            first *= WIDTH


def build_tree(points: Floats2D) -> KdTree:
    """The tree over one or more points, in the order given."""
    n, columns = points.shape
    n_leaves = -(-n // WIDTH)
    nodes = 2 << (n_leaves - 1).bit_length()
    leaves = simd.aligned((n_leaves, columns, WIDTH), np.float64)
    leaves[-1] = np.nan
    sides = np.empty((2, columns, nodes + WIDTH))
    tree = KdTree(points, leaves, np.empty((nodes, columns)), np.empty((nodes, columns)), sides)
    _fill(tree)
    return tree


def column_ranges(points: Floats2D) -> tuple[Floats, Floats]:
    """The least and greatest of each column; inf and -inf if there are no points."""
    n, columns = points.shape
    # NumPy is slow down the columns of a narrow array, so many rows are laid side by side first.
    whole = n - n % 256
    wide = points[:whole].reshape(-1, 256 * columns)
    lo = wide.min(axis=0, initial=np.inf).reshape(-1, columns)
    hi = wide.max(axis=0, initial=-np.inf).reshape(-1, columns)
    return np.vstack([lo, points[whole:]]).min(axis=0), np.vstack([hi, points[whole:]]).max(axis=0)


def run_boxes(tree: KdTree, size: int) -> tuple[Floats2D, Floats2D]:
    """The box of each run of `size` points; `size` is 32 times a power of two."""
    first = max(1, len(tree.lo) // 2 * WIDTH // size)
    runs = slice(first, first - (-len(tree.points) // size))
    return tree.lo[runs], tree.hi[runs]


@kernel
def _fill_maxima(values: Floats, maxima: Floats) -> None:
    first_leaf = len(maxima) // 2
    for leaf in range(first_leaf):
        top = -np.inf
        if (leaf + 1) * WIDTH <= len(values):
            top = 0.0 - simd.least(0.0 - simd.load(values, leaf * WIDTH), np.inf)
        else:
            for i in range(leaf * WIDTH, len(values)):
                top = max(top, values[i])
        maxima[first_leaf + leaf] = top
    for node in range(first_leaf - 1, 0, -1):
        maxima[node] = max(maxima[2 * node], maxima[2 * node + 1])


def node_maxima(tree: KdTree, values: Floats) -> Floats:
    """The highest of the points' values under each node; -inf under an empty one."""
    maxima = np.empty(len(tree.lo))
    _fill_maxima(values, maxima)
    return maxima


@kernel
def _mark_reach(
    metric: Metric,
    tree: KdTree,
    radii: Floats,
    widest: Floats,
    lo: Floats2D,
    hi: Floats2D,
    needed: Floats,
    offered: Floats,
    point_reaches: Flags,
    box_reached: Flags,
    stack: Longs,
) -> None:
    first_leaf = len(tree.lo) // 2
    for box in range(len(lo)):
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            bound = boxes_square(metric, tree.lo, tree.hi, node, lo, hi, box)
            if widest[node] < 0 or bound > square_limit(metric, widest[node]):
                continue
            if node < first_leaf:
                stack[top], stack[top + 1] = 2 * node, 2 * node + 1
                top += 2
                continue
            start = (node - first_leaf) * WIDTH
            for i in range(start, min(len(radii), start + WIDTH)):
                if len(needed) and needed[i] > offered[box]:
                    continue
                if radii[i] >= 0 and not (point_reaches[i] and box_reached[box]):
                    bound = boxes_square(metric, tree.points, tree.points, i, lo, hi, box)
                    if bound <= square_limit(metric, radii[i]):
                        point_reaches[i] = box_reached[box] = True


def reach(
    metric: Metric,
    tree: KdTree,
    radii: Floats,
    lo: Floats2D,
    hi: Floats2D,
    heights: tuple[Floats, Floats] | None = None,
) -> tuple[Longs, Longs]:
    """The points whose ball touches a box, and the boxes touched. A negative radius is no ball.

    With `heights`, of the points and of the boxes, a box that is lower than a point does not count.
    """
    points, boxes = np.zeros(len(radii), bool), np.zeros(len(lo), bool)
    widest, stack = node_maxima(tree, radii), np.empty(STACK, np.int64)
    needed, offered = heights or (radii[:0], radii[:0])
    _mark_reach(metric, tree, radii, widest, lo, hi, needed, offered, points, boxes, stack)
    return np.flatnonzero(points), np.flatnonzero(boxes)


@inline
def push_near(
    metric: Metric,
    tree: KdTree,
    node: int,
    lo: Floats2D,
    hi: Floats2D,
    box: int,
    limit: float,
    stack: Longs,
    top: int,
) -> int:
    """Stack those under a node that are within a finite limit of a box. Returns the new top."""
    first = first_under(tree, node)
    hits = simd.at_most(nodes_squares(metric, tree.sides, first, lo, hi, box), limit)
    while hits:
        stack[U(top)] = first + simd.lowest(hits)
        hits &= hits - 1
        top += 1
    return top


@inline
def push_children(
    tree: KdTree, node: int, lo: Floats2D, hi: Floats2D, box: int, stack: Longs, top: int
) -> None:
    """Stack a node's two children, with the one nearer to the middle of a box on top."""
    lead = 0.0
    for column in range(lo.shape[1]):
        middle = (lo[box, column] + hi[box, column]) / 2
        a = max(tree.lo[2 * node, column] - middle, middle - tree.hi[2 * node, column], 0.0)
        b = max(tree.lo[2 * node + 1, column] - middle, middle - tree.hi[2 * node + 1, column], 0.0)
        lead += a * a - b * b
    nearer = 2 * node + (lead > 0)
    stack[top], stack[top + 1] = nearer ^ 1, nearer


@inline
def stack_relatives(tree: KdTree, home: int, stack: Longs) -> int:
    """A leaf on top, and under it the subtrees that make up the rest, nearest first."""
    first_leaf = len(tree.lo) // 2
    node, top = first_leaf + home, simd.lowest(first_leaf) + 1
    stack[top - 1] = node
    for depth in range(top - 2, -1, -1):
        stack[depth] = node ^ 1
        node //= 2
    return top
