"""Scenes whose classes are known because we placed them. Class 0 is the background."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from scripts.fit.layouts import (
    cigars,
    contrast,
    crowd,
    hooked,
    hotspots,
    lifted,
    mixed,
    necks,
    nested,
    parallel,
    peaks,
    single,
    slab,
    solids,
    spirals,
    topics,
    twins,
    wide,
)
from scripts.fit.shapes import between, rotation


class Scene(NamedTuple):
    kind: str
    X: np.ndarray
    classes: np.ndarray
    k: int


# How often each kind is drawn: among small scenes, and among large ones.
KINDS = {
    mixed: (13, 2),
    peaks: (10, 1),
    solids: (11, 2),
    twins: (12, 1),
    crowd: (16, 8),
    cigars: (6, 0),
    wide: (12, 1),
    lifted: (4, 0),
    topics: (2, 1),
    nested: (5, 1),
    spirals: (6, 0),
    parallel: (3, 0),
    hooked: (7, 1),
    contrast: (4, 0),
    necks: (3, 0),
    single: (11, 3),
    slab: (3, 1),
    hotspots: (3, 2),
}


def background(rng: Generator, X: np.ndarray, count: int) -> np.ndarray:
    lo, hi = np.quantile(X, [0.002, 0.998], axis=0)
    pad = (hi - lo) * rng.uniform(0.02, 0.3)
    at = rng.random((count, X.shape[1]))
    if rng.random() < 0.25:
        at[:, 0] = np.log1p(at[:, 0] * (slope := rng.uniform(1, 5))) / np.log1p(slope)
    return lo - pad + at * (hi - lo + 2 * pad)


def _streaks(rng: Generator, X: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Thin lines across the scene, such as roads, that are less dense than the clusters."""
    members, (lo, hi) = X[classes > 0], np.quantile(X, [0, 1], axis=0)
    spacing = (
        np.median(KDTree(members).query(members[:: 1 + len(members) // 300], 17)[0][:, -1]) / 16
    )
    lines = []
    for _ in range(rng.integers(1, 7)):
        ends = rng.uniform(lo, hi, (2, 2))
        at = rng.random(
            (
                min(
                    len(X) // 12,
                    int(np.linalg.norm(ends[1] - ends[0]) / spacing / between(rng, 2.6, 7)),
                ),
                1,
            )
        )
        lines.append(
            ends[0]
            + at * (ends[1] - ends[0])
            + rng.normal(size=(len(at), 2)) * spacing * between(rng, 0.3, 2)
        )
    return np.vstack(lines)


def scene(seed: int, large: bool = False) -> Scene:
    """30 to 20,000 points, or if `large` from there to a million."""
    rng = np.random.default_rng([seed, large])
    odds = np.array(list(KINDS.values()))[:, int(large)]
    make = list(KINDS)[rng.choice(len(KINDS), p=odds / odds.sum())]
    spans = (
        [(20_000, 150_000), (150_000, 1_000_000)]
        if large
        else [(30, 300), (200, 6000), (3000, 20_000)]
    )
    n = int(between(rng, *rng.choice(spans, p=[0.7, 0.3] if large else [0.17, 0.68, 0.15])))
    parts = make(
        rng, min(n, int(between(rng, 10_000, 40_000))) if make in (wide, topics, slab) else n
    )
    X, classes = np.vstack(parts), np.repeat(np.arange(1, len(parts) + 1), list(map(len, parts)))
    d, draw = X.shape[1], rng.random()
    share = (
        between(rng, 0.3, 4)
        if make is hotspots
        else between(rng, 0.02, 0.3) * (draw < (0.55 if make is solids else 0.25))
    )
    extra = int(len(X) * share) or int(rng.integers(1, 8)) * (draw > 0.9)
    if extra and make is not topics:
        X = np.vstack([X, background(rng, X, extra)])
        classes = np.r_[classes, np.zeros(extra, int)]
    if d == 2 and share and make in (solids, mixed) and len(X) > 1000 and rng.random() < 0.6:
        streaks = _streaks(rng, X, classes)
        X, classes = np.vstack([X, streaks]), np.r_[classes, np.zeros(len(streaks), int)]
    if d <= 3 and rng.random() < (0.5 if make in (hooked, nested, single) else 0.2):
        X = X @ (rotation(rng, d) if rng.random() < 0.5 else np.eye(d))
        X = X * between(rng, 1, 2.2) ** rng.permutation(np.linspace(0, 1, d))
    draw = rng.random()
    if draw < 0.1 and d <= 8:  # Rounded, from finely to a few steps across a cluster.
        size = np.median(
            [
                np.linalg.svd(p - p.mean(axis=0), compute_uv=False)[-1] / len(p) ** 0.5
                for p in parts
                if len(p)
            ]
        )
        step = size * between(
            rng, 0.03, 0.3 if make in (nested, spirals, parallel, hooked, mixed) else 0.7
        )
        X = np.round(X / step) * step if step else X
    elif draw < 0.16:
        copies = (
            rng.geometric(between(rng, 0.3, 0.9), len(X))
            if rng.random() < 0.6
            else rng.zipf(2.5, len(X)).clip(max=200)
        )
        X, classes = X.repeat(copies, axis=0), classes.repeat(copies)
    return Scene(
        make.__name__, X, classes, 16 if rng.random() < 0.7 else round(between(rng, 8, 64))
    )
