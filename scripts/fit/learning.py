"""Fitting a network to weighted examples whose targets are probabilities."""

import functools
import multiprocessing
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from sktdpc_scale.autorule.network import Network


class Examples(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def joined(some: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(field, dtype=np.float32) for field in zip(*some, strict=True)))


def averaged(a: Network, b: Network) -> Network:
    """One network, twice as wide, for the mean of their log odds. They must share their ranges."""
    second = block_diag(a.second[:-1], b.second[:-1]), np.hstack([a.second[-1], b.second[-1]])
    last = np.vstack([a.last[:-1], b.last[:-1], a.last[-1] + b.last[-1]]) / 2
    return Network(a.lo, a.hi, np.hstack([a.first, b.first]), np.vstack(second), last)


def fit(examples: Examples, hidden: tuple[int, int], epochs: int, seed: int) -> Network:
    inputs, targets, weights = examples
    lo, hi = np.quantile(inputs[:: 1 + len(inputs) // 200_000], [1e-4, 1 - 1e-4], axis=0)
    mean, scale = inputs.mean(axis=0, dtype=float), inputs.std(axis=0, dtype=float) + 1e-6
    # A target between 0 and 1 becomes one example of each class.
    shares = np.r_[targets, 1 - targets]
    kept = np.flatnonzero(shares > 0.01)
    rows = kept % len(inputs)
    X = inputs[rows].clip(np.float32(lo), np.float32(hi))
    X -= np.float32(mean)
    X /= np.float32(scale)
    model = MLPClassifier(
        hidden, alpha=0.01, batch_size=1024, random_state=seed, warm_start=True, tol=0
    )
    for rate, share in zip((3e-3, 1e-3, 2e-4), (0.5, 0.25, 0.25), strict=True):
        model.set_params(learning_rate_init=rate, max_iter=max(1, round(share * epochs)))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(
                X, kept < len(inputs), sample_weight=weights[rows] * shares[kept] / weights.mean()
            )
    first, second, last = (
        np.vstack(layer, dtype=float) for layer in zip(model.coefs_, model.intercepts_, strict=True)
    )
    first[:-1] /= scale[:, None]
    first[-1] -= mean @ first[:-1]
    # Rounded as the file holds them.
    return Network(
        *(part.astype(np.float32).astype(float) for part in (lo, hi, first, second, last))
    )


def fits(
    examples: Examples, hidden: tuple[int, int], epochs: int, seeds: Iterable[int]
) -> list[Network]:
    """One for each seed, side by side."""
    with multiprocessing.get_context("fork").Pool() as pool:
        return pool.map(functools.partial(fit, examples, hidden, epochs), seeds, 1)
