"""Small neural networks, in plain float64 arithmetic: a row's answer depends on that row alone."""

import functools
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, inline, kernel
from sktdpc_scale.jit.simd import WIDTH

WEIGHTS = resources.files(__package__) / "weights.npz"


class Network(NamedTuple):
    """Two layers of rectifiers. A layer's last row is its bias."""

    lo: Floats  # Inputs are held to the range that the fit saw.
    hi: Floats
    first: Floats2D
    second: Floats2D
    last: Floats2D


@functools.cache
def load(name: str) -> Network:
    with WEIGHTS.open("rb") as file, np.load(file) as weights:
        return Network(*(weights[f"{name}.{part}"].astype(np.float64) for part in Network._fields))


@inline
def _weighed(inputs: Floats2D, weights: Floats2D, unit: int) -> Any:
    """One unit's sum for 32 rows, which lie side by side in `inputs`."""
    n = len(weights) - 1
    total = simd.larger(weights[n, unit], weights[n, unit])
    for i in range(n):
        total = total + simd.load(inputs, i * WIDTH) * weights[np.uint64(i), np.uint64(unit)]
    return total


@kernel
def _apply(net: Network, inputs: Floats2D, one: Floats2D, two: Floats2D, out: Floats) -> None:
    for start in range(0, len(inputs), WIDTH):
        for lane in range(min(WIDTH, len(inputs) - start)):
            for i in range(inputs.shape[1]):
                two[i, lane] = min(max(inputs[start + lane, i], net.lo[i]), net.hi[i])
        for unit in range(net.first.shape[1]):
            simd.store(one[unit], simd.larger(_weighed(two, net.first, unit), 0.0))
        for unit in range(net.second.shape[1]):
            simd.store(two[unit], simd.larger(_weighed(one, net.second, unit), 0.0))
        simd.store(out[start:], _weighed(two, net.last, 0))


def log_odds(net: Network, inputs: Floats2D) -> Floats:
    out, room = np.empty(len(inputs) + WIDTH), max(*net.first.shape, *net.second.shape)
    _apply(net, inputs, np.zeros((room, WIDTH)), np.zeros((room, WIDTH)), out)
    return out[: len(inputs)]
