"""A sample of a table's distinct rows, drawn by their values: no order or tiling changes it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.preparing import parameters as p
from sktdpc_scale.tiling.partition import hashes


class Sample(NamedTuple):
    """The rows of the lowest lots, in that order, each with all its copies."""

    values: Floats2D
    counts: Longs
    lots: Longs

    @classmethod
    def of(cls, values: Floats2D, counts: Longs) -> "Sample":
        values = values + 0.0
        return cls(values, counts, hashes(values.view(np.int64)))

    @property
    def size(self) -> int:
        return min(p.SAMPLED_ROWS, max(2048, p.SAMPLED_VALUES // self.values.shape[1]))

    def evidence(self) -> tuple[Floats, float]:
        """The share of each row, and how many independent rows would show as much."""
        counts, drawn = self.counts.astype(np.float64), 1.0
        if len(counts) == self.size:
            counts, drawn = counts.clip(max=p.HEAVIEST * counts.sum()), self.lots[-1] / 2.0**63
        total = counts.sum()
        return counts / total, total**2 / (total + (1 - drawn) * (counts @ counts - total))


def pooled(samples: Iterable[Sample]) -> Sample:
    held = None
    for each in samples:
        if held:
            last = held.lots[-1] if len(held.lots) == held.size else np.inf
            parts = (field[each.lots <= last] for field in each)
            each = Sample(*map(np.concatenate, zip(held, parts, strict=True)))
        lots, firsts, numbers = np.unique(each.lots, return_index=True, return_inverse=True)
        counts = np.zeros(len(lots), np.int64)
        np.add.at(counts, numbers, each.counts)
        held = Sample(each.values[firsts[: each.size]], counts[: each.size], lots[: each.size])
    assert held is not None
    return held
