"""A tile's lists of neighbours in a byte for each link.

In few columns the lists of a leaf's 32 points name points in only a few aligned *runs* of 16. A
code is the number of a run in the leaf's table, and a place in that run. What the table cannot
hold is in a list of *strays*.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Bytes, Ints, Ints2D, U, kernel
from sktdpc_scale.jit.simd import WIDTH

_BITS = 4
_RUNS = 15
_STRAY = _RUNS << _BITS


def codes_pay(columns: int, width: int) -> bool:
    """With more columns or longer lists, too many links are strays."""
    return columns <= 3 and 0 < width <= 24


class CodedLists(NamedTuple):
    codes: Bytes  # (n * k,)
    runs: Ints2D  # (leaves, 15): the first point of each
    strays: Ints


@kernel
def _encode(links: Ints, step: int, numbers: Bytes, out: CodedLists) -> int:
    """`numbers` is 0 for every run, and 1 more than its number while it is in a table."""
    strays = 0
    for leaf in range(U(len(out.runs))):
        used = 0
        for i in range(leaf * U(step), min(U(len(links)), (leaf + U(1)) * U(step))):
            run = np.uint32(links[i] >> _BITS)
            if not numbers[run]:
                if used == _RUNS:
                    out.codes[i], out.strays[strays] = _STRAY, links[i]
                    strays += 1
                    continue
                out.runs[leaf, used] = run << _BITS
                used += 1
                numbers[run] = used
            out.codes[i] = (numbers[run] - 1 << _BITS) + (links[i] & (1 << _BITS) - 1)
        for number in range(used):
            numbers[out.runs[leaf, number] >> _BITS] = 0
    return strays


def encode(graph: Ints2D, n_targets: int) -> CodedLists:
    runs = np.zeros((-(-len(graph) // WIDTH), _RUNS), np.int32)
    out = CodedLists(np.empty(graph.size, np.uint8), runs, np.empty(graph.size, np.int32))
    numbers = np.zeros((n_targets >> _BITS) + 1, np.uint8)
    strays = _encode(graph.reshape(-1), WIDTH * graph.shape[1], numbers, out)
    return out._replace(strays=out.strays[:strays].copy())


@kernel
def _decode(coded: CodedLists, step: int, table: Ints, out: Ints) -> None:
    strays = 0
    for leaf in range(U(len(coded.runs))):
        for number in range(_RUNS):
            for place in range(1 << _BITS):
                table[(number << _BITS) + place] = coded.runs[leaf, number] + place
        links, signs = range(leaf * U(step), min(U(len(out)), (leaf + U(1)) * U(step))), np.int32(0)
        for i in links:
            out[i] = table[coded.codes[i]]
        for i in links:
            signs |= out[i]
        if signs < 0:
            for i in links:
                if out[i] < 0:
                    out[i] = coded.strays[strays]
                    strays += 1


def decode(coded: CodedLists, width: int) -> Ints2D:
    out = np.empty(len(coded.codes), np.int32)
    _decode(coded, WIDTH * width, np.full(256, -1, np.int32), out)
    return out.reshape(-1, width)
