"""Kinds of scene. Each places about n points, and returns those of each class."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from scripts.fit import shapes
from scripts.fit.shapes import Shape, along, arc_path, between, directions, rotation

Parts = list[np.ndarray]


def _count(rng: Generator, n: int, most: int, least_size: int = 20) -> int:
    return int(np.clip(between(rng, 2, most + 1), 2, max(2, n // least_size)))


def _sizes(rng: Generator, n: int, count: int) -> np.ndarray:
    shares = np.exp(rng.normal(size=count) * rng.choice([0, 0.2, 0.5, 1.0]))
    return np.maximum(10, n * shares / shares.sum()).astype(int)


def _packed(rng: Generator, parts: list[Shape], gap: float, turned: bool = True) -> Parts:
    """Each shape moves out from one of the others until it clears them all."""
    placed: list[Shape] = []
    trees, d = [], parts[0].points.shape[1]
    for shape in parts:
        turn = rotation(rng, d) if turned else np.eye(d)
        points, body = shape.points @ turn, shape.body @ turn
        shift, room = np.zeros(d), gap * between(rng, 0.85, 1.4)
        if placed:
            shift = placed[rng.integers(len(placed))].body.mean(axis=0)
            heading = directions(rng, 1, d)[0]
            radius = np.linalg.norm(body.std(axis=0))
            shift = shift + heading * radius * rng.random()
            while True:
                short = max(
                    max(
                        room * (shape.margin + other.margin)
                        - tree.query(body[::2] + shift)[0].min(),
                        0,
                    )
                    for other, tree in zip(placed, trees, strict=True)
                )
                if not short:
                    break
                shift = shift + heading * max(short, shape.margin / 10)
        placed.append(Shape(points + shift, body + shift, shape.margin))
        trees.append(
            KDTree(np.vstack([body, body.mean(axis=0)] if len(body) == 100 else [body]) + shift)
        )
    return [shape.points for shape in placed]


def _of_shapes(rng: Generator, n: int, makers: list[Callable[..., Shape]], most: int) -> Parts:
    d, even = int(rng.choice([2, 2, 2, 3])), rng.random() < 0.3
    variety, equal_density, parts = rng.choice([0, 0.25, 0.5]), rng.random() < 0.4, []
    for size in _sizes(rng, n, _count(rng, n, most, 30)):
        points, body, margin = makers[rng.integers(len(makers))](rng, int(size), d, even)
        scale = np.exp(rng.normal() * variety) * (size ** (1 / d) if equal_density else 1)
        parts.append(Shape(points * scale, body * scale, margin * scale))
    gap = between(rng, 0.7, 2) if rng.random() < 0.8 else between(rng, 2, 6)
    return _packed(rng, parts, gap)


def mixed(rng: Generator, n: int) -> Parts:
    return _of_shapes(rng, n, shapes.PEAKED + shapes.SOLID + shapes.THIN, 16)


def peaks(rng: Generator, n: int) -> Parts:
    return _of_shapes(rng, n, shapes.PEAKED, 12)


def solids(rng: Generator, n: int) -> Parts:
    return _of_shapes(rng, n, shapes.SOLID, 10)


def twins(rng: Generator, n: int) -> Parts:
    """Clusters of one shape and size, which all but touch."""
    d, even, count = int(rng.choice([2, 2, 2, 3])), rng.random() < 0.15, _count(rng, n, 16, 40)
    size = n // count
    if rng.random() < 0.45:  # Balls, whose rims may meet.
        d = int(rng.choice([2, 2, 2, 3, 3, 4, 6, 10, 20]))
        apart = between(rng, 0.92, 1.2) * min(2, 5.5 / (d + 2) ** 0.5)
        balls = (directions(rng, size, d) * rng.random((size, 1)) ** (1 / d) for _ in range(count))
        return [
            center + ball
            for center, ball in zip(_centers(rng, np.ones(count), d, apart), balls, strict=True)
        ]
    make = rng.choice([shapes.box, shapes.box, shapes.arc, shapes.ring, shapes.cigar])
    points, body, margin = make(rng, size * count, d, even)
    margin = make(rng, size, d, even).margin if make is shapes.box else max(margin, 2 / size)
    parts = [Shape(some, body, margin) for some in np.array_split(rng.permutation(points), count)]
    return _packed(rng, parts, between(rng, 0.8, 1.6), rng.random() < 0.5)


def _centers(rng: Generator, sigmas: np.ndarray, d: int, apart: float) -> np.ndarray:
    """Each lies `apart` mean sigmas, or a little more, from one before it, and no nearer to any."""
    centers = np.zeros((len(sigmas), d))
    for i in range(1, len(sigmas)):
        needed, pull = apart * (sigmas[:i] + sigmas[i]) / 2, 1.0
        while True:
            j = rng.integers(i)
            centers[i] = (
                centers[j] + directions(rng, 1, d)[0] * needed[j] * between(rng, 1, 1.35) * pull
            )
            if (np.linalg.norm(centers[:i] - centers[i], axis=1) >= needed).all():
                break
            pull *= 1.002
    return centers


def crowd(rng: Generator, n: int) -> Parts:
    """Up to a hundred bells: packed, on a lattice or in a row."""
    d, count = int(rng.choice([1, 2, 2, 2, 2, 2, 2, 3, 3, 4])), _count(rng, n, 100)
    if rng.random() < 0.4:
        count = int(np.clip(rng.integers(10, 101), 2, max(2, n // 40)))
    sigmas = np.exp(rng.normal(size=count) * rng.choice([0, 0, 0.15, 0.4]))
    apart = between(rng, 2.7, 6)
    centers, layout = _centers(rng, sigmas, d, apart), rng.random()
    if layout < 0.35:
        side = count if layout < 0.05 else int(np.ceil(count ** (1 / d)))
        centers = (
            np.column_stack([np.arange(count) // side**axis % side for axis in range(d)])
            * apart
            * 1.1
        )
        sigmas = sigmas.clip(max=1.1)
    stretch, tails = rng.choice([0, 0, 0.2, 0.35]), rng.choice([1000, 1000, 1000, 8, 4])
    parts, other = [], d > 1 and rng.choice([shapes.cusp, shapes.lumpy, None], p=[0.12, 0.06, 0.82])
    for center, sigma, size in zip(centers, sigmas, _sizes(rng, n, count), strict=True):
        points = rng.normal(size=(size, d)) * np.exp(rng.normal(size=d) * stretch - stretch / 2)
        points /= np.sqrt(rng.chisquare(tails, (size, 1)) / (tails - 1))
        if other:
            points = 4 * other(rng, size, d, False).points
        parts.append(center + sigma * points @ rotation(rng, d))
    return parts


def _cloud(rng: Generator, n: int, d: int, decay: float) -> np.ndarray:
    """A cluster in many columns, whose axes shrink as a power of their rank."""
    kind, points = rng.random(), rng.normal(size=(n, d))
    if kind < 0.25:
        freedom = between(rng, 4, 30)
        points /= np.sqrt(rng.chisquare(freedom, (n, 1)) / (freedom - 2))
    elif kind < 0.4:
        points = rng.uniform(-1.7, 1.7, (n, d))
    elif kind < 0.55:
        order = between(rng, 1.5, 8)
        points = (rng.gamma(order, size=(n, d)) - order) / order**0.5
    axes = np.arange(1, d + 1) ** -decay
    if rng.random() < 0.25:
        points[:, 1] = 0.7 * points[:, 1] + 0.5 * (points[:, 0].clip(-3, 3) ** 2 - 1)
    return points * axes / np.mean(axes[:4] ** 2) ** 0.5 @ rotation(rng, d)


def wide(rng: Generator, n: int) -> Parts:
    d, count = int(between(rng, 4, 65)), _count(rng, n, 20 if rng.random() < 0.8 else 100)
    decay = rng.choice([0, 0.2, 0.5, 0.8])
    sigmas = np.exp(rng.normal(size=count) * rng.choice([0, 0.15, 0.35]))
    apart = between(rng, 2.5, 6.5) * (1 - decay / 2) * (d / 4) ** (0.15 * (decay < 0.3))
    span = d if rng.random() < 0.6 else int(rng.integers(2, d))
    centers = _centers(rng, sigmas, span, apart) @ rotation(rng, d)[:span]
    sizes = _sizes(rng, n, count)
    return [
        c + s * _cloud(rng, size, d, decay)
        for c, s, size in zip(centers, sigmas, sizes, strict=True)
    ]


def lifted(rng: Generator, n: int) -> Parts:
    """Shapes of two or three dimensions, with noise in further columns."""
    parts, d = mixed(rng, n), int(between(rng, 4, 33))
    scale = np.median([part.std(axis=0).min() for part in parts]) * between(rng, 0.05, 0.8) / d**0.3
    return [np.column_stack([p, rng.normal(size=(len(p), d - p.shape[1])) * scale]) for p in parts]


def topics(rng: Generator, n: int) -> Parts:
    """Unit vectors: classes in families, each of them lumpy and of low rank."""
    d, count = int(between(rng, 24, 100)), _count(rng, n, 100, 60)
    families = rng.normal(size=(max(1, count // 5), d)) * rng.uniform(0, 0.8)
    apart = between(rng, 0.5, 1.3)
    parts, rank, lumps = [], int(between(rng, 5, 24)), rng.uniform(0, 0.8)
    for size in _sizes(rng, n, count):
        kinds = rng.normal(size=(max(2, int(size**0.5)), rank)) * lumps
        latent = kinds[rng.integers(len(kinds), size=size)] + rng.normal(size=(size, rank)) * 0.7
        latent *= np.arange(1, rank + 1) ** -0.4 * np.exp(rng.normal(size=(size, 1)) * 0.25)
        spread = (
            latent @ rng.normal(size=(rank, d)) / rank**0.25 / 1.3
            + rng.normal(size=(size, d)) * 0.3
        )
        center = families[rng.integers(len(families))] + rng.normal(size=d) * apart * 0.7
        points = center + spread * between(rng, 0.8, 1.25)
        parts.append(points / np.linalg.norm(points, axis=1, keepdims=True))
    return parts


def _strokes(rng: Generator, n: int, paths: list[np.ndarray], gap: float) -> Parts:
    """Tubes around paths that lie `gap` apart."""
    lengths = np.array([np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths])
    shares = lengths ** rng.choice([0, 1]) * np.exp(
        rng.normal(size=len(paths)) * rng.choice([0, 0.4])
    )
    even, flat = rng.random() < 0.5, rng.random() < 0.25
    width = gap / (between(rng, 4.5, 12) if rng.random() < 0.75 else between(rng, 12, 100))
    # Points must lie closer along a path than the paths lie to each other.
    sizes = np.maximum(n * shares / shares.sum(), lengths / gap * (4 if even else 10)).astype(int)
    return [
        along(rng, path, size, width, even, flat).points
        for path, size in zip(paths, sizes, strict=True)
    ]


def nested(rng: Generator, n: int) -> Parts:
    """Rings, arcs or shells around each other, and sometimes a core."""
    count, first = int(rng.integers(1, 5)), between(rng, 0.7, 3)
    if rng.random() < 0.2:
        width, sizes = 1 / between(rng, 5, 15), _sizes(rng, max(n, 200 * count), count)
        parts = [
            directions(rng, size, 3) * (first + i + width * rng.normal(size=(size, 1)))
            for i, size in enumerate(sizes)
        ]
    else:
        stop = 2 * np.pi if rng.random() < 0.7 else rng.uniform(2.5, 5.5)
        parts = _strokes(rng, n, [arc_path(2, 0, stop, first + i) for i in range(count)], 1)
    if count == 1 or rng.random() < 0.4:
        size, d = max(15, int(len(parts[0]) * between(rng, 0.3, 2))), parts[0].shape[1]
        cores = rng.normal(size=(size, d)) * first / between(rng, 4, 10)
        parts.append(cores)
    return parts


def spirals(rng: Generator, n: int) -> Parts:
    arms, turns = int(rng.integers(2, 5)), rng.uniform(0.7, 2.5)
    if rng.random() < 0.5:  # Fine arms that are drawn angle by angle, and so thin out.
        size = int(max(n / arms, (turns + 0.4) * turns * arms * between(rng, 15, 40)))
        at = np.linspace(rng.uniform(0.1, 0.5), turns + 0.4, size)
        noise, parts = between(rng, 0.003, 0.1), []
        for arm in range(arms):
            points = arms * at * np.exp(2j * np.pi * (at + arm / arms))
            parts.append(rng.normal(np.column_stack([points.real, points.imag]), noise))
        return parts
    angles = np.linspace(rng.uniform(0.2, 0.5), turns + 0.4, 400) * 2 * np.pi
    radii = angles / (2 * np.pi) * arms
    turned = [angles + 2 * np.pi * arm / arms for arm in range(arms)]
    return _strokes(
        rng, n, [np.column_stack([np.cos(a), np.sin(a)]) * radii[:, None] for a in turned], 0.95
    )


def parallel(rng: Generator, n: int) -> Parts:
    length, wave = between(rng, 3, 30), rng.uniform(0, 0.8) * (rng.random() < 0.5)
    x, period, paths = np.linspace(0, length, 300), between(rng, 0.5, 3), []
    for i in range(rng.integers(2, 7)):
        part = slice(rng.integers(60), 300 - rng.integers(60))
        paths.append(
            np.column_stack([x, i * (1 + wave**2) ** 0.5 + wave * period * np.sin(x / period)])[
                part
            ]
        )
    return _strokes(rng, n, paths, 1)


def hooked(rng: Generator, n: int) -> Parts:
    """Arcs that reach into each other, or the links of a chain."""
    count = int(rng.choice([2, 2, 2, 3, 4]))
    if rng.random() < 0.25:
        link = arc_path(3, 0, 2 * np.pi, 1)
        paths = [
            link[:, [0, 1, 2] if i % 2 else [0, 2, 1]] + [i * 1.35, 0, 0] for i in range(count)
        ]
    else:
        shift, lift, short = rng.uniform(0.8, 1.3), rng.uniform(0, 0.65), rng.uniform(0, 0.4)
        bow = arc_path(2, short, np.pi - short, 1)
        paths = [
            bow * [1, (-1) ** i] + [(i + i // 2 * 0.6) * shift, lift * (i % 2)]
            for i in range(count)
        ]
    gap = min(KDTree(a).query(b)[0].min() for i, a in enumerate(paths) for b in paths[:i])
    return _strokes(rng, n, paths, gap) if gap > 0.15 else hooked(rng, n)


def cigars(rng: Generator, n: int) -> Parts:
    """Bells that one shear has drawn out side by side."""
    d, count = int(rng.choice([2, 2, 2, 3])), _count(rng, n, 8, 40)
    centers = _centers(rng, np.ones(count), d, between(rng, 4, 10))
    shear = np.diag(between(rng, 2, 8) ** np.linspace(0, 1, d))
    return [
        (c + rng.normal(size=(size, d))) @ shear
        for c, size in zip(centers, _sizes(rng, n, count), strict=True)
    ]


def contrast(rng: Generator, n: int) -> Parts:
    """Dense clusters on the rim of a wide, thin one."""
    flat, count = rng.random() < 0.5, int(rng.integers(1, 4))
    sizes = _sizes(rng, n, count + 1)
    broad = (
        shapes.ball(rng, sizes[0], 2, rng.random() < 0.3).points * 4
        if flat
        else rng.normal(size=(sizes[0], 2))
    )
    parts, start = [broad], rng.uniform(0, 2 * np.pi)
    for i, size in enumerate(sizes[1:]):
        sigma, angle = between(rng, 0.12, 0.55), start + i * rng.uniform(1.5, 2.1)
        reach = 2 + sigma * rng.uniform(1.3, 3.5)
        parts.append(
            reach * np.array([np.cos(angle), np.sin(angle)]) + sigma * rng.normal(size=(size, 2))
        )
    return parts


def necks(rng: Generator, n: int) -> Parts:
    """Solid shapes that touch at a corner or a rim, or through a narrow bridge."""
    count, even, norm = int(rng.integers(2, 6)), rng.random() < 0.6, rng.choice([1, 2, 2])
    radii = np.exp(rng.normal(size=count) * rng.choice([0, 0.3]))
    gap = rng.uniform(-0.04, 0.02) if rng.random() < 0.5 else rng.uniform(0.05, 0.4)
    ends = np.cumsum(2 * radii + gap)
    middles, top = ends - radii - gap, radii.max()
    side = ends[-1]
    points = shapes.cube(
        rng, int(min(2e6, n * side**2 / (2.6 * (radii**2).sum()))), 2, even
    ) * side - [0, top]
    depth = np.array(
        [
            np.linalg.norm(points - [m, 0], norm, axis=1) - r
            for m, r in zip(middles, radii, strict=True)
        ]
    )
    bridge = (abs(points[:, 1]) < radii.min() * rng.uniform(0.02, 0.1)) & (gap > 0.03)
    inside = (depth.min(axis=0) < 0) | bridge & (middles[0] < points[:, 0]) & (
        points[:, 0] < middles[-1]
    )
    return [points[inside & (depth.argmin(axis=0) == i)] for i in range(count)]


def single(rng: Generator, n: int) -> Parts:
    """No structure at all."""
    kind = rng.random()
    if kind < 0.2:
        return [
            _cloud(rng, n, int(between(rng, 4, 65) if n < 20_000 else 4), rng.choice([0, 0.3, 0.7]))
        ]
    if kind < 0.55:
        d = int(rng.choice([1, 2, 2, 2, 2, 3]))
        return [rng.random((n, d)) if rng.random() < 0.6 else rng.normal(size=(n, d))]
    makers = shapes.PEAKED + 2 * shapes.SOLID + shapes.THIN
    return [
        makers[rng.integers(len(makers))](
            rng, n, int(rng.choice([2, 2, 3])), rng.random() < 0.2
        ).points
    ]


def slab(rng: Generator, n: int) -> Parts:
    """One broad cluster, or two side by side, with scatter in a few narrow columns."""
    d, narrow, parts = int(rng.integers(1, 5)), int(rng.integers(1, 7)), []
    width, freedom = between(rng, 0.01, 0.15), rng.choice([1000, between(rng, 1.5, 6)])
    for i, size in enumerate(
        _sizes(rng, max(n, int(between(rng, 300, 12_000))), 1 + (rng.random() < 0.25))
    ):
        broad = rng.random((size, d)) if rng.random() < 0.7 else rng.normal(0.5, 0.2, (size, d))
        broad[:, 0] += i * between(rng, 1.15, 1.6)
        scatter = rng.normal(size=(size, narrow)) / np.sqrt(
            rng.chisquare(freedom, (size, 1)) / freedom
        )
        parts.append(np.column_stack([broad, width * scatter]))
    return parts


def hotspots(rng: Generator, n: int) -> Parts:
    """Small bells, far apart, that `scene` puts on a heavy background."""
    count = _count(rng, n, 80, 100)
    sigmas = np.exp(rng.uniform(-0.6, 0.6, count))
    centers = _centers(rng, np.ones(count), int(rng.choice([2, 2, 2, 3])), between(rng, 7, 40))
    sizes = _sizes(rng, n // 2, count).clip(25)
    return [
        c + s * rng.normal(size=(size, len(c)))
        for c, s, size in zip(centers, sigmas, sizes, strict=True)
    ]
