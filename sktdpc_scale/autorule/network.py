"""Small neural networks, in plain float64 arithmetic: a row's answer depends on that row alone."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Floats, Floats2D, U, inline, kernel
from sktdpc_scale.jit.simd import LANES, WIDTH

_TOGETHER = LANES // 8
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
def _layer(inputs: Floats2D, weights: Floats2D, floor: float, out: Floats2D) -> None:
    """For 32 rows, which lie side by side. Two units share what they load, if registers allow."""
    n, units = len(weights) - 1, weights.shape[1]
    for unit in range(0, units, _TOGETHER):
        other = min(unit + 1, units - 1)
        one, two = simd.larger(weights[n, unit], -np.inf), simd.larger(weights[n, other], -np.inf)
        for i in range(U(n)):
            values = simd.load(inputs, i * U(WIDTH))
            one = one + values * weights[i, U(unit)]
            two = two + values * weights[i, U(other)]
        simd.store(out[unit], simd.larger(one, floor))
        if _TOGETHER > 1:
            simd.store(out[other], simd.larger(two, floor))


@kernel
def _apply(net: Network, inputs: Floats2D, one: Floats2D, two: Floats2D, out: Floats) -> None:
    for start in range(0, len(inputs), WIDTH):
        for lane in range(U(min(WIDTH, len(inputs) - start))):
            for i in range(U(inputs.shape[1])):
                two[i, lane] = inputs[U(start) + lane, i]
        for i in range(inputs.shape[1]):
            within = simd.smaller(net.hi[i], simd.larger(net.lo[i], simd.load(two, i * WIDTH)))
            simd.store(two[i], within)
        _layer(two, net.first, 0.0, one)
        _layer(one, net.second, 0.0, two)
        _layer(two, net.last, -np.inf, one)
        simd.store(out[start:], simd.load(one, 0))


def log_odds(net: Network, inputs: Floats2D) -> Floats:
    out, room = np.empty(len(inputs) + WIDTH), max(*net.first.shape, *net.second.shape)
    one, two = simd.aligned((2, room, WIDTH), np.float64)
    two[:] = 0
    _apply(net, inputs, one, two, out)
    return out[: len(inputs)]
