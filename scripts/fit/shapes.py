"""Single clusters of many shapes, about one unit across."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.stats import qmc


class Shape(NamedTuple):
    points: np.ndarray
    body: np.ndarray  # Points that outline where it is dense.
    margin: float  # How far from the body a valley can first show.


def between(rng: Generator, lo: float, hi: float) -> float:
    """Even on a log scale."""
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def rotation(rng: Generator, d: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(d, d)))[0]


def directions(rng: Generator, n: int, d: int) -> np.ndarray:
    points = rng.normal(size=(n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def cube(rng: Generator, n: int, d: int, even: bool) -> np.ndarray:
    """About n points in the unit cube: at random, or spaced as a hand or a grid spaces them."""
    if not even:
        return rng.random((n, d))
    if d > 3 or rng.random() < 0.4:
        return qmc.Halton(d, seed=rng).random(n)
    side = max(2, round(n ** (1 / d)))
    grid = np.indices([side] * d).reshape(d, -1).T + 0.5
    return (grid + rng.normal(size=grid.shape) * between(rng, 0.02, 0.4)) / side


def _peaked(rng: Generator, points: np.ndarray, stretch: float) -> Shape:
    d = points.shape[1]
    axes = stretch ** -np.r_[0, rng.uniform(0.6, 1, d - 1)] / 4
    return Shape(
        points * axes, directions(rng, 100, d) * axes, float(axes.min() ** 0.7 * axes.max() ** 0.3)
    )


def gaussian(rng: Generator, n: int, d: int, even: bool) -> Shape:
    return _peaked(rng, rng.normal(size=(n, d)), between(rng, 1, 1.8))


def cigar(rng: Generator, n: int, d: int, even: bool) -> Shape:
    return _peaked(rng, rng.normal(size=(n, d)), between(rng, 2, 12))


def heavy(rng: Generator, n: int, d: int, even: bool) -> Shape:
    freedom = between(rng, 2.5, 10)
    points = rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom)
    return _peaked(rng, points, between(rng, 1, 2.5))


def skewed(rng: Generator, n: int, d: int, even: bool) -> Shape:
    order = between(rng, 1.5, 8)
    points = (rng.gamma(order, size=(n, d)) - order) / order**0.5
    return _peaked(rng, points, between(rng, 1, 3))


def cusp(rng: Generator, n: int, d: int, even: bool) -> Shape:
    """A sharp summit in a wide skirt."""
    if rng.random() < 0.5:
        points = rng.normal(size=(n, d)) * np.where(
            rng.random((n, 1)) < rng.uniform(0.15, 0.5), between(rng, 0.1, 0.5), 1.1
        )
    else:
        points = directions(rng, n, d) * abs(rng.normal(size=(n, 1))) * 1.3 * d**0.25
    return _peaked(rng, points, between(rng, 1, 4))


def lumpy(rng: Generator, n: int, d: int, even: bool) -> Shape:
    """A bell of small clumps, as real clusters often are."""
    clumps = rng.normal(size=(max(4, int(n / between(rng, 2, 12))), d))
    points = clumps[rng.integers(len(clumps), size=n)] + rng.normal(size=(n, d)) * between(
        rng, 1.5, 3
    ) * len(clumps) ** (-1 / d)
    return _peaked(rng, points / points.std(), between(rng, 1, 3))


def banana(rng: Generator, n: int, d: int, even: bool) -> Shape:
    points, body, margin = _peaked(rng, rng.normal(size=(n, d)), between(rng, 2, 8))
    bend = rng.uniform(0.5, 2.5)
    for each in (points, body):
        each[:, -1] += bend * each[:, 0] ** 2
    return Shape(points, body, margin)


def _solid(
    rng: Generator, n: int, d: int, even: bool, inside: Callable[[np.ndarray], np.ndarray]
) -> Shape:
    """Points of the cube around 0 that `inside` accepts; sometimes blurred, or on a slope."""
    share = max(0.02, inside(rng.random((500, d)) - 0.5).mean())
    points = cube(rng, int(n / share) + 8, d, even) - 0.5
    points = points[inside(points) | (np.arange(len(points)) == len(points) // 2)]
    spacing = (share / n) ** (1 / d)
    if not even and rng.random() < 0.15:
        odds = np.exp(rng.uniform(1, 2.5) * (points[:, 0] - 0.5))
        points = points[rng.random(len(points)) <= odds / odds.max()]
    blur = between(rng, 0.01, 0.06) * (not even and rng.random() < 0.3)
    body = rng.permutation(points)[:1000]
    return Shape(
        points + blur * rng.normal(size=points.shape), body, blur + spacing * (0.6 if even else 0.9)
    )


def ball(rng: Generator, n: int, d: int, even: bool) -> Shape:
    axes = between(rng, 1, 2) ** rng.random(d)
    return _solid(rng, n, d, even, lambda p: np.linalg.norm(p * axes, axis=1) < 0.5)


def box(rng: Generator, n: int, d: int, even: bool) -> Shape:
    sides = between(rng, 1, 8) ** -np.r_[0, rng.uniform(0.5, 1, d - 1)] / 2
    return _solid(rng, n, d, even, lambda p: (abs(p) < sides).all(axis=1))


def wedge(rng: Generator, n: int, d: int, even: bool) -> Shape:
    slope = rng.uniform(0.2, 0.6)
    return _solid(rng, n, d, even, lambda p: abs(p[:, -1]) < slope * (p[:, 0] + 0.5))


def glyph(rng: Generator, n: int, d: int, even: bool) -> Shape:
    """Thick strokes that meet, as in a letter."""
    corners = [rng.uniform(-0.4, 0.4, d)]
    strokes = []
    for _ in range(rng.integers(2, 6)):
        start = corners[rng.integers(len(corners))] if rng.random() < 0.4 else corners[-1]
        corners.append(rng.uniform(-0.4, 0.4, d))
        strokes.append(np.linspace(start, corners[-1], 60))
    tree = KDTree(np.vstack(strokes))
    width = np.clip(rng.uniform(0.03, 0.1) * (d - 1), 1.3 * n ** (-1 / d) / 2, 0.3)
    return _solid(rng, n, d, even, lambda p: tree.query(p)[0] < width)


def frame(rng: Generator, n: int, d: int, even: bool) -> Shape:
    """A thick ring or frame, with a sharp edge."""
    axes, norm = between(rng, 1, 2.5) ** rng.random(d), rng.choice([2, 2, np.inf])
    hole = rng.uniform(0.25, 0.42) * min(1, (n / 400) ** 0.5)
    return _solid(
        rng,
        n,
        d,
        even,
        lambda p: abs(np.linalg.norm(p * axes, norm, axis=1) - (0.5 + hole) / 2) < (0.5 - hole) / 2,
    )


def maze(rng: Generator, n: int, d: int, even: bool) -> Shape:
    """Corridors that branch and loop, on a grid: frames, combs and crosses."""
    side = int(np.clip(rng.integers(2, 7), 2, max(2, (n / 40) ** 0.5)))
    cells, seen = np.zeros((2 * side + 1, 2 * side + 1), bool), [np.array([1, 1])]
    at = seen[0]
    for _ in range(rng.integers(2, 2 * side + 2)):
        at = seen[rng.integers(len(seen))] if rng.random() < 0.4 else at
        step = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])[rng.integers(4)]
        for _ in range(2 * rng.integers(1, side + 1)):
            cells[tuple(at)] = True
            at = (at + step).clip(1, 2 * side - 1)
            cells[tuple(at)] = True
        seen.append(at)
    slab = 1.01 / len(cells) / 2

    def inside(p: np.ndarray) -> np.ndarray:
        x, y = ((p[:, :2] + 0.5) * len(cells)).astype(int).clip(0, len(cells) - 1).T
        return cells[x, y] & (abs(p[:, 2:]) < slab).all(axis=1)

    return _solid(rng, n, d, even, inside)


def along(rng: Generator, path: np.ndarray, n: int, width: float, even: bool, flat: bool) -> Shape:
    """Points around a path, with a cross-section that is flat or bell-shaped."""
    d, steps = path.shape[1], np.linalg.norm(np.diff(path, axis=0), axis=1)
    lengths = np.r_[0, steps.cumsum()]
    at = np.linspace(0, 1, n) if even else rng.random(n)
    if rng.random() < 0.25:
        at = at ** between(rng, 0.7, 1.5)
    spine = np.column_stack([np.interp(at * lengths[-1], lengths, column) for column in path.T])
    offsets = rng.normal(size=(n, d))
    if flat:
        offsets = directions(rng, n, d) * rng.random((n, 1)) ** (1 / d) * 2
    spacing = lengths[-1] / n * (1.2 if even else 2.5)
    return Shape(spine + width * offsets, path, max(1.9 * width, spacing))


def arc_path(d: int, start: float, stop: float, radius: float = 0.5) -> np.ndarray:
    angles = np.linspace(start, stop, 200)
    return np.column_stack([np.cos(angles), np.sin(angles), np.zeros((200, d - 2))]) * radius


def _tube(rng: Generator, path: np.ndarray, n: int, even: bool) -> Shape:
    width = between(rng, 0.002, 0.02) if rng.random() < 0.3 else between(rng, 0.015, 0.07)
    return along(rng, path, n, width, even or rng.random() < 0.2, rng.random() < 0.3)


def ring(rng: Generator, n: int, d: int, even: bool) -> Shape:
    return _tube(rng, arc_path(d, 0, 2 * np.pi), n, even)


def arc(rng: Generator, n: int, d: int, even: bool) -> Shape:
    return _tube(rng, arc_path(d, 0, rng.uniform(1.5, 5)), n, even)


def curve(rng: Generator, n: int, d: int, even: bool) -> Shape:
    knots = rng.normal(size=(rng.integers(2, 7), d)) * rng.uniform(0.05, 0.25)
    knots[:, 0] = np.linspace(-0.7, 0.7, len(knots))
    return _tube(rng, CubicSpline(knots[:, 0], knots)(np.linspace(-0.7, 0.7, 200)), n, even)


PEAKED = [gaussian, gaussian, gaussian, cigar, heavy, skewed, banana, cusp, lumpy]
SOLID = [ball, ball, frame, box, box, wedge, glyph, glyph, maze, maze]
THIN = [ring, arc, curve, curve]
