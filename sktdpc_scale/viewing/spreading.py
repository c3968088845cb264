"""The points of a view. A rounded pile becomes many, and the first of them is its *place*."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import rounding
from sktdpc_scale.autorule.parameters import SOFT_EDGE
from sktdpc_scale.geometry.transform import Transform
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Longs
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tiling.partition import hashes
from sktdpc_scale.viewing.choice import View
from sktdpc_scale.viewing.values import as_lots, blur_of, keys_of, points_of, values_of

_ROW_BITS, _MOST_COPIES = 42, 1 << 20


class Points(NamedTuple):
    points: Floats2D
    rows: Longs
    counts: Longs
    masses: Floats
    cases: Longs

    @classmethod
    def of(cls, job: Job, tile: int, cases: Longs | None = None) -> "Points":
        rows = job["tile"].read("rows", tile)
        masses = job["tile"].read("masses", tile) if job.has_masses else np.ones(len(rows))
        cases = np.zeros(len(rows), np.int64) if cases is None else cases
        return cls(job.points(tile), rows, job.counts(tile), masses, cases)

    def at(self, positions: Longs) -> "Points":
        return Points(*(field.take(positions, axis=0) for field in self))


class Spread(NamedTuple):
    own: Points
    source: Longs  # The position of the point that each comes from.
    owned: Longs  # The rows whose place it is.

    def at(self, positions: Longs) -> "Spread":
        return Spread(self.own.at(positions), self.source[positions], self.owned[positions])


def _rounded_columns(view: View) -> Longs:
    return np.flatnonzero(view.steps.any(axis=(0, 2, 3)))


def copies_of(view: View, transform: Transform, given: Points) -> Longs:
    """How many points each one is spread into; 0 if it stays as it is."""
    moves = np.full(len(given.rows), len(blur_of(transform)) > 0)
    if len(columns := _rounded_columns(view)):
        values, lots = values_of(transform, given.points), np.zeros(len(moves))
        for column in columns:
            moves |= (
                rounding.widths(view.steps[:, column], given.cases, values[:, column], lots) > 0
            )
    return (-(-given.counts // view.unit[given.cases])).clip(max=_MOST_COPIES) * moves


def counts_of(view: View, given: Points, copies: Longs) -> Longs:
    """The rows that each point has in the view. Where they are fewer, they gain mass."""
    shared = view.shared[given.cases]
    return np.where(copies, copies, ((given.counts + shared // 2) // shared).clip(1))


def spread(view: View, transform: Transform, given: Points, copies: Longs, span: range) -> Spread:
    """A span of the view's points."""
    ends, numbers = copies.clip(1).cumsum(), np.arange(span.start, span.stop)
    source = np.searchsorted(ends, numbers, "right")
    own, copy = given.at(source), numbers - (ends - copies.clip(1))[source]
    owned, at = own.counts * (copy == 0), np.flatnonzero(copies[source])
    own.rows[:] |= copy << _ROW_BITS
    counts = counts_of(view, given, copies)[source]
    own.masses[:] *= own.counts / counts
    own.counts[:] = counts // copies[source].clip(1)
    if len(at):
        stays = (copy[at] == 0) & (copies[source[at]] > 1)
        own.points[at] = _moved(view, transform, own.points[at], own.cases[at], copy[at], stays)
    return Spread(own, source, owned)


def _moved(
    view: View, transform: Transform, points: Floats2D, cases: Longs, copy: Longs, stays: Flags
) -> Floats2D:
    """By lots that depend on the values alone, and not on the row or on constant columns.

    The offsets of categories are blurred, but the place of a pile `stays`, to get a sure label.
    """
    from scipy.special import ndtri

    values, varies, keys = values_of(transform, points), view.varies[cases], copy
    for column in np.flatnonzero(view.varies.any(axis=0)):
        mixed = hashes(np.column_stack([keys, keys_of(values[:, column, None])]))
        keys = np.where(varies[:, column], mixed, keys)
    ranks = view.varies.cumsum(axis=1)
    for column in _rounded_columns(view):
        draws = (np.column_stack([keys, 3 * ranks[cases, column] + draw]) for draw in range(3))
        which, where, blur = (as_lots(hashes(each)) for each in draws)
        width = rounding.widths(view.steps[:, column], cases, values[:, column], which)
        values[:, column] += width * (where - 0.5 + SOFT_EDGE * (blur - 0.5))
    lines = blur_of(transform)
    for draw, line in enumerate(lines):
        lots = as_lots(hashes(np.column_stack([keys, np.full(len(keys), ~draw)])))
        values[:, -len(lines) :] += (ndtri(lots.clip(2.0**-53)) * ~stays)[:, None] * line
    return points_of(transform, values)
