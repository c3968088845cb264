"""Products in 16-bit whole numbers, which some processors multiply twice as fast as float32.

Each point is scaled to one length and rounded, which moves it by at most half a step in every
column. The products of what is left are exact, and that length keeps their sums within 32 bits.
"""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from sktdpc_scale.jit import cache, simd
from sktdpc_scale.jit.compile import Ints2D, Longs, Longs2D, Singles2D, U, kernel
from sktdpc_scale.jit.simd import WIDTH
from sktdpc_scale.search.by_cells.singles import Singles
from sktdpc_scale.search.exact.product_search import UNDERFLOW

_Shorts2D = Annotated[NDArray[Any], numba.int16[:, ::1]]
_ARE_FAST = "+avx512vnni" in cache.processor_features()
_FEWEST_COLUMNS = 96
_LENGTH = 32_000  # In steps. The rest of 2^15 is room for the error of a norm.
_TOGETHER = 12  # Queries, whose sums fill 24 registers.
_LANES = 16  # Of a register.
_SQUARE = 8  # Points and pairs that are transposed at one time.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Shorts(NamedTuple):
    """Padded with zeros to whole blocks of 32 points, and to whole squares of pairs."""

    pairs: Ints2D  # Of columns.
    steps: Singles2D  # A line for each block.


def error_rate(columns: int) -> float:
    """What the rounding adds to that of `product_search`."""
    return 1.1 * math.sqrt(columns) / _LENGTH


@kernel
def _round(points: Singles, out: _Shorts2D, steps: Singles2D) -> None:
    for i in range(min(len(points.norms), len(out))):
        step = np.float32(math.sqrt(points.norms[i] + UNDERFLOW) / _LENGTH)
        source, target, scale = points.values[i], out[i], np.float32(1) / step
        steps[i // WIDTH, i % WIDTH] = step
        for column in range(U(len(source))):
            target[column] = np.int32(np.rint(source[column] * scale))


def rounded(points: Singles) -> Shorts:
    """None of them, where float32 is as fast."""
    n, columns = points.values.shape
    blocks = math.ceil(n / WIDTH) if _ARE_FAST and columns >= _FEWEST_COLUMNS else 0
    out = np.empty((blocks * WIDTH, columns + -columns % (2 * _SQUARE)), np.int16)
    out[n:] = out[:, columns:] = 0
    _round(points, out, steps := np.zeros((blocks, WIDTH), np.float32))
    return Shorts(out.view(np.int32), steps)


def _at(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


@simd.instruction(types.none)
def _transpose(builder: Any, source: Any, given: Any) -> Any:
    """One square. `given` has the length of the source's rows, and the target's address."""
    length, target = cgutils.unpack_tuple(builder, given)
    kind, half = ir.VectorType(_INT32, _SQUARE), _SQUARE // 2
    starts = (builder.mul(length, _INT64(i)) for i in range(_SQUARE))
    rows = [builder.load(_at(builder, source, start, kind), align=4) for start in starts]
    zips = [[first + i // 2 + i % 2 * _SQUARE for i in range(_SQUARE)] for first in (0, half)]
    for _ in range(half.bit_length()):
        twos = zip(rows[:half], rows[half:], strict=True)
        rows = [builder.shuffle_vector(*two, kind(lanes)) for two in twos for lanes in zips]
    target = builder.inttoptr(target, source.type)
    for i, row in enumerate(rows):
        builder.store(row, _at(builder, target, _INT64(i * WIDTH), kind), align=4)
    return simd.NONE


@kernel
def _deal(pairs: Ints2D, out: Ints2D) -> None:
    for first in range(0, len(pairs), _SQUARE):
        for pair in range(0, pairs.shape[1], _SQUARE):
            target = out[first // WIDTH][pair * WIDTH + first % WIDTH :]
            _transpose(pairs[first][pair:], (pairs.shape[1], np.int64(target.ctypes.data)))


def in_blocks(points: Singles) -> Shorts:
    """With a row for each block: the first pair of all its points, then the second, and so on."""
    pairs, steps = rounded(points)
    _deal(pairs, out := simd.aligned((len(steps), WIDTH * pairs.shape[1]), np.int32))
    return Shorts(out, steps)


def _sums_of_two(builder: Any, a: Any, b: Any) -> Any:
    """In each lane, the products of both halves, added. LLVM knows this as one instruction."""
    halves, wide = (ir.VectorType(ir.IntType(bits), 2 * _LANES) for bits in (16, 32))
    both = builder.mul(*(builder.sext(builder.bitcast(each, halves), wide) for each in (a, b)))
    orders = (a.type(list(range(half, 2 * _LANES, 2))) for half in (0, 1))
    return builder.add(*(builder.shuffle_vector(both, both, order) for order in orders))


@simd.instruction(types.none)
def _multiply_block(builder: Any, addresses: Any, given: Any) -> Any:
    """`addresses` has those of each query's pairs, step and products.

    `given` has those of a block's pairs and steps, the pairs in a point, and the first target.
    """
    block, steps, n_pairs, first = cgutils.unpack_tuple(builder, given)
    single, offsets = ir.FloatType(), [_INT64(lane) for lane in range(0, WIDTH, _LANES)]
    ints, singles = (ir.VectorType(kind, _LANES) for kind in (_INT32, single))

    def of_query(i: int, place: int, kind: Any) -> Any:
        address = builder.load(builder.gep(addresses, [_INT64(3 * i + place)]))
        return builder.inttoptr(address, kind.as_pointer())

    rows = [of_query(i, 0, _INT32) for i in range(_TOGETHER)]
    totals = [[cgutils.alloca_once_value(builder, ints(None)) for _ in offsets] for _ in rows]
    block = builder.inttoptr(block, _INT32.as_pointer())
    with cgutils.for_range(builder, n_pairs) as loop:
        line = builder.gep(block, [builder.mul(loop.index, _INT64(WIDTH))])
        targets = [builder.load(_at(builder, line, each, ints), align=4) for each in offsets]
        for row, sums in zip(rows, totals, strict=True):
            own = simd.spread(builder, builder.load(builder.gep(row, [loop.index])), _LANES)
            for total, theirs in zip(sums, targets, strict=True):
                more = _sums_of_two(builder, own, theirs)
                builder.store(builder.add(builder.load(total), more), total)
    steps = builder.inttoptr(steps, single.as_pointer())
    for i, sums in enumerate(totals):
        own = simd.spread(builder, builder.load(of_query(i, 1, single)), _LANES)
        out = builder.gep(of_query(i, 2, single), [first])
        for total, offset in zip(sums, offsets, strict=True):
            theirs = builder.load(_at(builder, steps, offset, singles), align=4)
            products = builder.fmul(builder.sitofp(builder.load(total), singles), own)
            builder.store(builder.fmul(products, theirs), _at(builder, out, offset, singles), 4)
    return simd.NONE


@kernel
def _multiply(queries: Shorts, at: Longs, blocks: Shorts, room: Longs2D, out: Singles2D) -> None:
    for first in range(0, len(at), _TOGETHER):
        for i in range(_TOGETHER):
            place = min(first + i, len(at) - 1)
            q = at[place]
            room[i, 0] = np.int64(queries.pairs[q].ctypes.data)
            room[i, 1] = np.int64(queries.steps[q // WIDTH][q % WIDTH :].ctypes.data)
            room[i, 2] = np.int64(out[place].ctypes.data)
        for block in range(len(blocks.pairs)):
            pairs = np.int64(blocks.pairs[block].ctypes.data)
            steps = np.int64(blocks.steps[block].ctypes.data)
            _multiply_block(room, (pairs, steps, queries.pairs.shape[1], block * WIDTH))


def multiply(queries: Shorts, at: Longs, blocks: Shorts, out: Singles2D) -> None:
    """The products of the queries `at` with the points of whole blocks."""
    _multiply(queries, at, blocks, np.empty((_TOGETHER, 3), np.int64), out)
