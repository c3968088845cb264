"""The kernels that take shortcuts give what plain NumPy gives."""

import numpy as np
import pytest

from sktdpc_scale.geometry import boxes
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree
from sktdpc_scale.geometry.metric import Metric
from sktdpc_scale.search import list_codes
from sktdpc_scale.search.exact.leaf_search import search_leaves
from sktdpc_scale.search.parents import Nearest, Points, nearest_denser
from sktdpc_scale.tiling.partition import distinct

N = 1500
KINDS = {
    "even": lambda rng, d: rng.random((N, d)),
    "grid": lambda rng, d: rng.integers(0, 1 + 3000 ** (1 / d), (N, d)) * 0.1,
    "nearly a grid": lambda rng, d: KINDS["grid"](rng, d) + rng.normal(size=(N, d)) * 1e-9,
    "far from the origin": lambda rng, d: 1e9 + rng.random((N, d)),
    "huge": lambda rng, d: rng.normal(size=(N, d)) * 1e130,
    "tiny": lambda rng, d: rng.normal(size=(N, d)) * 1e-130,
    "clumps": lambda rng, d: rng.random((70, d))[np.arange(N) % 70] + rng.random((N, d)) * 1e-7,
    "long tails": lambda rng, d: rng.standard_cauchy((N, d)) ** 3,
    "thin": lambda rng, d: rng.random((N, d)) * 1e-4 ** np.arange(d),
}


def flat(columns):
    return Metric(np.full(columns, np.inf), 0.0, False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [1, 2, 3, 4])
def test_the_sieve_finds_exactly_the_nearest(kind, columns):
    rng = np.random.default_rng(columns)
    X = np.unique(KINDS[kind](rng, columns), axis=0)
    X, rows = X[kd_order(X)], rng.permutation(len(X))
    between = np.sqrt(sum((column[:, None] - column) ** 2 for column in X.T))
    np.fill_diagonal(between, np.inf)
    by_row = np.argsort(rows)
    nearest, tree = by_row[between[:, by_row].argsort(kind="stable")], build_tree(X)
    for k in (1, 7, 16, 17):
        found, _ = search_leaves(flat(columns), tree, rows, tree, np.full(len(X), np.inf), k, 0)
        np.testing.assert_array_equal(found.targets, nearest[:, :k])
        np.testing.assert_array_equal(
            found.distances, np.take_along_axis(between, found.targets, 1)
        )


def test_points_of_a_view_may_meet():
    tree, rows = build_tree(np.ones((96, 2))), np.arange(96)[::-1].copy()
    found, _ = search_leaves(flat(2), tree, rows, tree, np.full(96, np.inf), 3, 0)
    assert found.targets[:93].tolist() == [[95, 94, 93]] * 93


@pytest.mark.parametrize("leaves", [1, 2, 32, 33, 64, 1024, 1025])
def test_trees_of_any_depth_give_the_nearest_and_the_nearest_denser(leaves):
    rng = np.random.default_rng(leaves)
    X = rng.normal(size=(n := 32 * leaves - 5, 2))
    X, rows, rho = X[kd_order(X)], np.arange(n), rng.random(n)
    tree, asked, own = build_tree(X), np.argsort(-rho)[1:25], Points(X, rho, rows, rows)
    between = np.sqrt(sum((column[asked, None] - column) ** 2 for column in X.T))
    found, _ = search_leaves(flat(2), tree, rows, tree, np.full(n, np.inf), 16, 0)
    np.testing.assert_array_equal(found.targets[asked], between.argsort()[:, 1:17])
    best = Nearest(np.full(n, np.inf), np.full(n, -1), np.full(n, -1))
    nearest_denser(flat(2), tree, own, own, asked, best)
    denser = np.where(rho > rho[asked, None], between, np.inf)
    np.testing.assert_array_equal(best.ids[asked], denser.argmin(axis=1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [1, 2, 3, 6])
def test_every_subtree_is_cut_cleanly_along_one_column(kind, columns):
    X = KINDS[kind](np.random.default_rng(0), columns)
    order = kd_order(X)
    assert sorted(order) == list(range(N))
    lo, hi = build_tree(X[order])[2:4]
    assert (hi[2::2] <= lo[3::2]).any(axis=1).all()


@pytest.mark.parametrize(
    ("n", "k", "reach"), [(1, 1, 1), (33, 3, 40), (500, 16, 60), (500, 24, 900)]
)
def test_coded_lists_come_back_whole(n, k, reach):
    graph = (np.arange(n)[:, None] + np.random.default_rng(0).integers(0, reach, (n, k))).astype(
        "i4"
    )
    coded = list_codes.encode(graph, n + reach)
    assert bool(len(coded.strays)) == (reach > 240)
    np.testing.assert_array_equal(list_codes.decode(coded, k), graph)


@pytest.mark.parametrize("count", [1, 2, 37])
def test_the_tree_of_boxes_misses_none(count):
    rng = np.random.default_rng(count)
    lo, X = rng.random((count, 2)), rng.normal(size=(200, 2))
    tree = boxes.box_tree(lo, lo + 0.1)
    gaps = np.linalg.norm(X[:, None] - X[:, None].clip(lo, lo + 0.1), axis=2)
    np.testing.assert_array_equal(
        gaps[range(200), boxes.nearest(flat(2), tree, X)], gaps.min(axis=1)
    )
    for point, gap in zip(X, gaps, strict=True):
        found = boxes.within(flat(2), tree, build_tree(point[None]), 0.7)
        np.testing.assert_array_equal(found, np.flatnonzero(gap <= 0.7))


@pytest.mark.parametrize("kinds", [1, 50, 10**9])
def test_distinct_values_are_numbered_as_they_appear(kinds):
    values = np.random.default_rng(0).integers(-kinds, kinds, 50_000)
    found, numbers = distinct(values)
    assert found.tolist() == list(dict.fromkeys(values.tolist()))
    np.testing.assert_array_equal(found[numbers], values)
