"""A tree over the tiles' boxes, which are in k-d order, so that no search looks at them all."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_tree import STACK, KdTree
from sktdpc_scale.geometry.metric import Metric, boxes_square, square_limit
from sktdpc_scale.jit.compile import Floats2D, Longs, kernel


class Boxes(NamedTuple):
    """Nodes as in a `KdTree`."""

    lo: Floats2D
    hi: Floats2D


def box_tree(lo: Floats2D, hi: Floats2D) -> Boxes:
    first = 1 << (len(lo) - 1).bit_length()
    tree = Boxes(*(np.full((2 * first, lo.shape[1]), end) for end in (np.inf, -np.inf)))
    for nodes, leaves, join in (tree.lo, lo, np.minimum), (tree.hi, hi, np.maximum):
        nodes[first : first + len(leaves)] = leaves
        for start in (first >> up for up in range(first.bit_length() - 1)):
            nodes[start // 2 : start] = join(*(nodes[start + i : 2 * start : 2] for i in (0, 1)))
    return tree


@kernel
def _within(
    metric: Metric, boxes: Boxes, around: Boxes, radius: float, stack: Longs, out: Longs
) -> int:
    first, limit, found = len(boxes.lo) // 2, square_limit(metric, radius), 0
    stack[0], top = 1, 1
    while top:
        top -= 1
        node = stack[top]
        if boxes.lo[node, 0] > boxes.hi[node, 0]:
            continue
        if boxes_square(metric, boxes.lo, boxes.hi, node, around.lo, around.hi, 1) > limit:
            continue
        if node < first:
            stack[top], stack[top + 1] = 2 * node + 1, 2 * node
            top += 2
        else:
            out[found] = node - first
            found += 1
    return found


def within(metric: Metric, boxes: Boxes, queries: KdTree, radius: float) -> Longs:
    """The boxes that come within a radius of the box of all the queries."""
    out, stack = np.empty(len(boxes.lo) // 2, np.int64), np.empty(STACK, np.int64)
    return out[: _within(metric, boxes, Boxes(queries.lo, queries.hi), radius, stack, out)]


@kernel
def _nearest(metric: Metric, boxes: Boxes, points: Floats2D, stack: Longs, out: Longs) -> None:
    first, best = len(boxes.lo) // 2, 0
    for i in range(len(points)):
        least = boxes_square(metric, points, points, i, boxes.lo, boxes.hi, first + best)
        stack[0], top = 1, 1
        while top and least:
            top -= 1
            node = stack[top]
            square = boxes_square(metric, points, points, i, boxes.lo, boxes.hi, node)
            if square >= least or boxes.lo[node, 0] > boxes.hi[node, 0]:
                continue
            if node < first:
                stack[top], stack[top + 1] = 2 * node + 1, 2 * node
                top += 2
            else:
                least, best = square, node - first
        out[i] = best


def nearest(metric: Metric, boxes: Boxes, points: Floats2D) -> Longs:
    out = np.empty(len(points), np.int64)
    _nearest(metric, boxes, points, np.empty(STACK, np.int64), out)
    return out
