"""Products in 16-bit whole numbers, which some processors multiply twice as fast as float32.

Each point is scaled to one length and rounded, which moves it by at most half a step in every
column. The products of what is left are exact, and that length keeps their sums within 32 bits.
"""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from sktdpc_scale.jit import cache, simd
from sktdpc_scale.jit.compile import Float32s2D, Ints2D, Longs, Longs2D, U, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells import in_registers
from sktdpc_scale.search.by_cells.in_float32 import UNDERFLOW, Float32Points
from sktdpc_scale.search.by_cells.in_registers import INT32, SINGLES, SQUARE, TOGETHER, Emitter

_Int16s2D = Annotated[NDArray[Any], numba.int16[:, ::1]]
_FEATURES = cache.processor_features()
_ARE_FAST = ("+avx512vnni" if "+avx512f" in _FEATURES else "+avx2") in _FEATURES
_LENGTH = 32_000  # In steps. The rest of 2^15 is room for the error of a norm.


class Int16Points(NamedTuple):
    """Padded with zeros to whole blocks of 32 points, and to whole squares of pairs."""

    pairs: Ints2D  # Of columns.
    steps: Float32s2D  # A line for each block.


def error_rate(columns: int) -> float:
    """What the rounding adds to that of `in_float32`."""
    return 1.1 * math.sqrt(columns) / _LENGTH


@kernel
def _round(points: Float32Points, out: _Int16s2D, steps: Float32s2D) -> None:
    for i in range(min(len(points.norms), len(out))):
        step = np.float32(math.sqrt(points.norms[i] + UNDERFLOW) / _LENGTH)
        source, target, scale = points.values[i], out[i], np.float32(1) / step
        steps[i // WIDTH, i % WIDTH] = step
        for column in range(U(len(source))):
            target[column] = np.int32(np.rint(source[column] * scale))


def rounded(points: Float32Points) -> Int16Points:
    """None of them, where float32 is as fast."""
    n, columns = points.values.shape
    blocks = math.ceil(n / WIDTH) if _ARE_FAST else 0
    out = np.empty((blocks * WIDTH, columns + -columns % (2 * SQUARE)), np.int16)
    out[n:] = out[:, columns:] = 0
    _round(points, out, steps := np.zeros((blocks, WIDTH), np.float32))
    return Int16Points(out.view(np.int32), steps)


def in_blocks(points: Float32Points) -> Int16Points:
    pairs, steps = rounded(points)
    return Int16Points(in_registers.in_blocks(pairs), steps)


@simd.instruction(types.none)
def _multiply_block(builder: Any, addresses: Any, given: Any) -> Any:
    """A query's third address is that of its products.

    `given` has those of a block's pairs and steps, the pairs in a point, and the first target.
    """
    *block, first = cgutils.unpack_tuple(builder, given)
    tile = Emitter(builder, addresses, INT32)
    for i, place, products in tile.products(*block):
        out = simd.pointer(builder, tile.of_query(i, 2), builder.add(first, place), SINGLES)
        builder.store(products, out, align=4)
    return simd.NONE


@kernel
def _multiply(
    queries: Int16Points, at: Longs, blocks: Int16Points, room: Longs2D, out: Float32s2D
) -> None:
    for first in range(0, len(at), TOGETHER):
        for i in range(TOGETHER):
            place = min(first + i, len(at) - 1)
            q = at[place]
            room[i, 0] = np.int64(queries.pairs[q].ctypes.data)
            room[i, 1] = np.int64(queries.steps[q // WIDTH][q % WIDTH :].ctypes.data)
            room[i, 2] = np.int64(out[place].ctypes.data)
        for block in range(len(blocks.pairs)):
            pairs = np.int64(blocks.pairs[block].ctypes.data)
            steps = np.int64(blocks.steps[block].ctypes.data)
            _multiply_block(room, (pairs, steps, queries.pairs.shape[1], block * WIDTH))


def multiply(queries: Int16Points, at: Longs, blocks: Int16Points, out: Float32s2D) -> None:
    """The products of the queries `at` with the points of whole blocks."""
    _multiply(queries, at, blocks, np.empty((TOGETHER, 3), np.int64), out)
