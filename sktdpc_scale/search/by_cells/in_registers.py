"""The products of a few queries with some points of a block, summed in the processor's registers.

A *word* is 32 bits of a point: one column in float32, or two in 16-bit whole numbers. A *block* has
the first word of 32 points, then the second, and so on.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktdpc_scale.jit import simd
from sktdpc_scale.jit.compile import Ints2D, kernel
from sktdpc_scale.jit.simd import LANES, WIDTH, pointer

TOGETHER = LANES * 3 // 4  # Queries. Their sums fill three quarters of the registers.
SQUARE = 8  # Points and words that are transposed at one time.
INT32, INT64, SINGLE = ir.IntType(32), ir.IntType(64), ir.FloatType()
SINGLES = ir.VectorType(SINGLE, LANES)


@simd.instruction(types.none)
def _transpose(builder: Any, source: Any, given: Any) -> Any:
    """One square. `given` has the length of the source's rows, and the target's address."""
    length, target = cgutils.unpack_tuple(builder, given)
    kind, half = ir.VectorType(INT32, SQUARE), SQUARE // 2
    starts = (builder.mul(length, INT64(i)) for i in range(SQUARE))
    rows = [builder.load(pointer(builder, source, start, kind), align=4) for start in starts]
    zips = [[first + i // 2 + i % 2 * SQUARE for i in range(SQUARE)] for first in (0, half)]
    for _ in range(half.bit_length()):
        twos = zip(rows[:half], rows[half:], strict=True)
        rows = [builder.shuffle_vector(*two, kind(lanes)) for two in twos for lanes in zips]
    target = builder.inttoptr(target, source.type)
    for i, row in enumerate(rows):
        builder.store(row, pointer(builder, target, INT64(i * WIDTH), kind), align=4)
    return simd.NONE


@kernel
def _deal(words: Ints2D, out: Ints2D) -> None:
    for first in range(0, len(words), SQUARE):
        for word in range(0, words.shape[1], SQUARE):
            target = out[first // WIDTH][word * WIDTH + first % WIDTH :]
            _transpose(words[first][word:], (words.shape[1], np.int64(target.ctypes.data)))


def in_blocks(words: Ints2D) -> Ints2D:
    """A row for each block. The points are padded to whole blocks and squares already."""
    _deal(words, out := simd.aligned((len(words) // WIDTH, WIDTH * words.shape[1]), np.int32))
    return out


def _plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """LLVM knows both kinds as one or two instructions."""
    if a.type == SINGLES:
        return simd.plus_product(builder, total, a, b)
    halves, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    both = builder.mul(*(builder.sext(builder.bitcast(each, halves), wide) for each in (a, b)))
    orders = (a.type(list(range(half, 2 * LANES, 2))) for half in (0, 1))
    return builder.add(total, builder.add(*(builder.shuffle_vector(both, both, o) for o in orders)))


class Emitter:
    """Emits code for some queries. Each has the address of its words, of its step, and a third."""

    def __init__(self, builder: Any, addresses: Any, word: Any) -> None:
        self.builder, self.addresses, self.word = builder, addresses, word

    def of_query(self, i: int, place: int, kind: Any = SINGLE) -> Any:
        address = self.builder.load(self.builder.gep(self.addresses, [INT64(3 * i + place)]))
        return self.builder.inttoptr(address, kind.as_pointer())

    def lanes(self, address: Any, offset: Any, item: Any = SINGLE) -> Any:
        data, kind = self.builder.inttoptr(address, item.as_pointer()), ir.VectorType(item, LANES)
        return self.builder.load(pointer(self.builder, data, offset, kind), align=4)

    def products(self, block: Any, steps: Any, n_words: Any) -> Iterator[tuple[int, Any, Any]]:
        """Each query, the place in the block, and a register of their products in float32."""
        builder = self.builder
        for first in range(0, WIDTH, 2 * LANES):
            places = INT64(first), INT64(first + LANES)
            for i, sums in enumerate(self._sums(block, places, n_words)):
                for place, total in zip(places, map(builder.load, sums), strict=True):
                    if self.word == SINGLE:
                        yield i, place, total
                        continue
                    own = simd.spread(builder, builder.load(self.of_query(i, 1)), LANES)
                    scaled = builder.fmul(builder.sitofp(total, SINGLES), own)
                    yield i, place, builder.fmul(scaled, self.lanes(steps, place))

    def _sums(self, block: Any, places: tuple[Any, Any], n_words: Any) -> list[list[Any]]:
        builder, zeros = self.builder, ir.VectorType(self.word, LANES)(None)
        rows = [self.of_query(i, 0, self.word) for i in range(TOGETHER)]
        totals = [[cgutils.alloca_once_value(builder, zeros) for _ in places] for _ in rows]
        with cgutils.for_range(builder, n_words) as loop:
            line = builder.mul(loop.index, INT64(WIDTH))
            targets = [self.lanes(block, builder.add(line, each), self.word) for each in places]
            for row, sums in zip(rows, totals, strict=True):
                own = simd.spread(builder, builder.load(builder.gep(row, [loop.index])), LANES)
                for total, theirs in zip(sums, targets, strict=True):
                    builder.store(_plus_product(builder, builder.load(total), own, theirs), total)
        return totals
