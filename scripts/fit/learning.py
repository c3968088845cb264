"""Fitting a network to weighted examples whose targets are probabilities."""

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from sktdpc_scale.autorule.network import Network


class Examples(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def joined(some: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(field, dtype=np.float32) for field in zip(*some, strict=True)))


def fit(examples: Examples, hidden: tuple[int, int], epochs: int, seed: int) -> Network:
    inputs, targets, weights = examples
    lo, hi = np.quantile(inputs[:: 1 + len(inputs) // 200_000], [1e-4, 1 - 1e-4], axis=0)
    mean, scale = inputs.mean(axis=0, dtype=float), inputs.std(axis=0, dtype=float) + 1e-6
    # A target between 0 and 1 becomes one example of each class.
    shares = np.r_[targets, 1 - targets]
    kept = np.flatnonzero(shares > 0.01)
    rows = kept % len(inputs)
    X = ((inputs.clip(lo, hi) - mean) / scale).astype(np.float32)[rows]
    model = MLPClassifier(
        hidden, alpha=0.01, batch_size=1024, random_state=seed, warm_start=True, tol=0
    )
    for rate, share in (3e-3, 0.5), (1e-3, 0.25), (2e-4, 0.25):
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
