"""Further scenes for the test of a background alone. They would mislead the merge test."""

import numpy as np
from numpy.random import Generator

from scripts.fit.scenes import Scene, background
from scripts.fit.shapes import between


def _bells(rng: Generator, sizes: np.ndarray, d: int) -> np.ndarray:
    """Each around the origin, with a sigma of 1 and sometimes heavy tails."""
    n, freedom = sizes.sum(), rng.choice([1000, 1000, between(rng, 3, 10)])
    return rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom)


def faint(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Small clumps in a background that holds most of the rows, and may be rounded coarsely."""
    d, count = int(rng.choice([2, 2, 2, 3, 3, 4, 6])), int(between(rng, 1, 60))
    n = int(between(rng, 2000, 100_000 if d > 3 or rng.random() < 0.85 else 1_000_000))
    usual = between(rng, 30, max(31, n / count))
    sizes = (usual * np.exp(rng.normal(size=count) * rng.choice([0, 0.5]))).clip(25).astype(int)
    contrast = between(rng, 1.5 * d, rng.choice([8, 500]) * d)
    sigmas = (sizes / n / contrast) ** (1 / d) / np.sqrt(2 * np.pi)
    sigmas *= np.exp(rng.normal(size=count) * rng.choice([0, 0.2]))
    classes = np.repeat(np.arange(count), sizes)
    X = rng.uniform(0.1, 0.9, (count, d))[classes] + sigmas[classes, None] * _bells(rng, sizes, d)
    X = np.vstack([X, background(rng, np.array([[0.1] * d, [0.9] * d]), n)])
    if d <= 3 and rng.random() < 0.4:
        X = np.round(X / (np.median(sigmas) * between(rng, 0.5, 2.5)))
    return X, np.r_[classes + 1, np.zeros(n, int)]


def stays(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A few tight places of very unequal size, and rows on the ways between them."""
    d, count, n = int(rng.choice([2, 2, 3])), int(rng.integers(2, 10)), int(between(rng, 20, 3000))
    sizes = rng.multinomial(n, rng.dirichlet(np.full(count, between(rng, 0.5, 3))))
    places, classes = (
        rng.normal(size=(count, d)) * between(rng, 30, 1000),
        np.repeat(np.arange(count), sizes),
    )
    ends, along = (
        rng.integers(count, size=(2, extra := int(n * between(rng, 0.03, 0.5)))),
        rng.random((extra, 1)),
    )
    ends[1] = (ends[0] + rng.integers(1, count, extra)) % count
    ways = places[ends[0]] * along + places[ends[1]] * (1 - along) + rng.normal(size=(extra, d))
    return np.vstack([places[classes] + _bells(rng, sizes, d), ways]), np.r_[
        classes + 1, np.zeros(extra, int)
    ]


def clean(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """No background, but much that a histogram could take for one: rounding, copies, long tails."""
    d, count, n = (
        int(rng.choice([1, 2, 2, 2, 3])),
        int(between(rng, 1, 50)),
        int(between(rng, 3000, 150_000)),
    )
    sizes = rng.multinomial(n, rng.dirichlet(np.full(count, between(rng, 1, 30))))
    classes, draw = np.repeat(np.arange(count), sizes), rng.random()
    X = rng.random((count, d))[classes] * between(rng, 5, 30) * count ** (1 / d) + _bells(
        rng, sizes, d
    )
    if draw < 0.6:
        return np.round(X / between(rng, 0.03, 1.5)), classes + 1
    if draw < 0.75:
        copies = int(between(rng, 2, 40))
        return X[::copies].repeat(copies, axis=0), classes[::copies].repeat(copies) + 1
    lumps = rng.normal(size=(count, int(between(rng, 2, 30)), d)) * between(rng, 1, 3)
    return X + lumps[classes, rng.integers(lumps.shape[1], size=n)], classes + 1


def scene(seed: int) -> Scene:
    rng = np.random.default_rng([seed, 2])
    make = (faint, faint, stays, clean)[seed % 4]
    return Scene(
        make.__name__, *make(rng), 16 if rng.random() < 0.7 else round(between(rng, 8, 64))
    )
