"""The steps that a column was rounded to, as far as a sample shows them.

A step shows where its multiples are far more common than the values next to them. A column can have
several, as when some fixes have two decimals and others five.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Floats3D, Longs, inline, kernel

# Of a step. EXCESS counts the rows rounded to it, and SHARE is their part of all that lie on it.
SIZE, ORIGIN, SHARE, EXCESS = FIELDS = range(4)
MOST_STEPS = 8
_ROUND = [float(f"{m}e{e}") for e in range(-12, 16) for m in (1, 2, 2.5, 5)]
_HALVES = [2.0**-e for e in range(3, 15)]  # Of float16, and of sensors.
_USUAL = np.array(sorted([*_ROUND, *_HALVES, 1 / 3600, 1 / 60, 1 / 12, 60, 300, 900, 3600, 86_400]))
_Pair = tuple[float, float]
_Tally = tuple[float, float, int, float, float]
_ALIKE, _SAME = 1.01, 1.25  # Two steps, or two counts of rows, are one within these factors.
_ASIDE = 0.37  # Of a step: a shift that leads to no round value.


class Values(NamedTuple):
    """The distinct values of one column, rising, case after case."""

    starts: Longs
    values: Floats
    rows: Floats  # How many of all rows have it.
    evidence: Floats  # As `rows`, but only of the sample, and a pile counts for less.
    totals: Floats  # By case: the sum of the evidence,
    squares: Floats  # and that of each point's square.


@inline
def _is_on(value: float, size: float, origin: float) -> bool:
    inverse = 1 / size
    place = (value - origin) * inverse
    # Values are often kept as float32, or with just enough decimals.
    slack = min(0.05, max(p.STEP_SLACK, 1.2e-7 * abs(value) * inverse))
    return bool(abs(place - np.rint(place)) <= slack)


@inline
def _tally(own: Values, case: int, size: float, origin: float, spared: float) -> _Tally:
    """The rows and the evidence on a step's multiples, how many have any, and the commonest.

    Last come the rows that only lie near one. The multiple `spared` is left out. At each, one value
    must stand out from those that lie within the slack too, or else they are a tight cluster. The
    second may be the same, in other last bits.
    """
    rows, evidence, count, top_rows, top, near = 0.0, 0.0, 0, 0.0, np.inf, 0.0
    i, stop = own.starts[case], own.starts[case + 1]
    while i < stop:
        first, second, third, shown, start = 0.0, 0.0, 0.0, 0.0, own.values[i]
        while i < stop and _is_on(own.values[i], size, origin) and own.values[i] - start < size / 2:
            more = own.rows[i]
            shown = own.evidence[i] if more > first else shown
            third, second = max(third, min(second, more)), max(second, min(first, more))
            first, near, i = max(first, more), near + more, i + 1
        near -= first + second
        if first > p.STANDS_OUT * third and abs(start - spared) > size / 2:
            excess, shown = first - third, shown * (1 - third / first)
            rows, evidence, count = rows + excess, evidence + shown, count + 1
            if excess > top_rows:
                top_rows, top = excess, start
        i += first == 0
    return rows, evidence, count, top, near


@inline
def _beside(own: Values, case: int, size: float, origin: float, top: float, by: float) -> _Pair:
    below = _tally(own, case, size, origin - by, top - by)
    above = _tally(own, case, size, origin + by, top + by)
    return (below[0] + above[0]) / 2, (below[1] + above[1]) / 2


@inline
def _share(own: Values, case: int, size: float, origin: float, finer: Floats2D) -> _Pair:
    """And the excess. Both are 0 if the step does not show without its commonest multiple."""
    total, top = own.totals[case], np.inf
    for _ in range(2):
        rows, evidence, count, commonest, others = _tally(own, case, size, origin, top)
        top = commonest if top == np.inf else top
        if count < 2 or evidence < p.LEAST_ROUNDED * total or others > rows:
            return 0.0, 0.0
    usual_rows, usual = _beside(own, case, size, origin, top, _ASIDE * size)
    for step in finer[:, SIZE]:
        if 3 * p.STEP_SLACK * size < step < size / _ALIKE:
            near = _beside(own, case, size, origin, top, step)
            far = _beside(own, case, size, origin, top, 2 * step)[0]
            # A narrow peak on a round value is no heap, since its slopes lead up to it.
            rise = max(1, near[0] / max(1, far)) ** (1 / 3) if size > 3.5 * step else 1.0
            usual_rows, usual = max(usual_rows, near[0] * rise), max(usual, near[1] * rise)
    noise = math.sqrt(max(usual / total, 2 * p.STEP_SLACK) * own.squares[case])
    shows = rows > p.HEAPED * usual_rows and evidence - usual > p.SURE_STEP * noise
    return (1 - usual_rows / rows, rows - usual_rows) if shows else (0.0, 0.0)


@inline
def _commonest_gap(own: Values, case: int) -> _Pair:
    """A step of any size, with its origin. It starts from the third commonest value."""
    first = second = third = -1
    for i in range(own.starts[case], own.starts[case + 1]):
        if first < 0 or own.rows[i] > own.rows[first]:
            first, second, third = i, first, second
        elif second < 0 or own.rows[i] > own.rows[second]:
            second, third = i, second
        elif third < 0 or own.rows[i] > own.rows[third]:
            third = i
    gap = np.inf
    for i in range(own.starts[case], own.starts[case + 1] if third >= 0 else 0):
        if i != third and 3 * own.rows[i] >= own.rows[third]:
            gap = min(gap, abs(own.values[i] - own.values[third]))
    return gap, own.values[third]


@inline
def _try(own: Values, case: int, size: float, origin: float, found: Floats2D) -> None:
    share, excess = _share(own, case, size, origin, found)
    if not share or (size < _ALIKE * found[0, SIZE] and excess <= found[0, EXCESS]):
        return
    # A step's halves and fifths show too, by the same rows. They make room for it.
    moving, place = (size, origin, share, excess), 0
    for step in found:
        finer = step[SIZE], step[ORIGIN], step[SHARE], step[EXCESS]
        step[:] = 0
        is_part = size < _ALIKE * finer[SIZE] or _is_on(size, finer[SIZE], 0.0)
        if not (is_part and finer[EXCESS] < _SAME * excess):
            for field in range(len(moving)):
                found[place, field] = moving[field]
            moving, place = finer, place + 1
    if place < len(found):
        for field in range(len(moving)):
            found[place, field] = moving[field]


@kernel
def _find(own: Values, usual: Floats, least: Floats, most: Floats, out: Floats3D) -> None:
    for case in range(len(least)):
        gap, origin = _commonest_gap(own, case)
        for size in usual:
            if gap <= size and least[case] <= gap <= most[case]:
                _try(own, case, gap, origin, out[case])
                gap = np.inf
            if least[case] <= size <= most[case]:
                _try(own, case, size, 0.0, out[case])


def steps_of(own: Values, least: Floats) -> Floats3D:
    """(cases, MOST_STEPS, FIELDS), from coarse to fine and not under `least`. Size 0 is none."""
    out = np.zeros((len(least), MOST_STEPS, len(FIELDS)))
    low, high = (each.reduceat(own.values, own.starts[:-1]) for each in (np.minimum, np.maximum))
    _find(own, _USUAL, least, (high - low) / 1.99, out)
    return out


@kernel
def _widths(steps: Floats3D, cases: Longs, values: Floats, lots: Floats, out: Floats) -> None:
    for i, value in enumerate(values):
        lot = lots[i]
        for step in steps[cases[i]]:
            if step[SIZE] and _is_on(value, step[SIZE], step[ORIGIN]):
                out[i] = step[SIZE]
                if lot < step[SHARE]:
                    break
                lot = (lot - step[SHARE]) / (1 - step[SHARE])


def widths(steps: Floats3D, cases: Longs, values: Floats, lots: Floats) -> Floats:
    """The step of each value, or 0. Of several that it lies on, its lot from 0 to 1 picks one."""
    out = np.zeros(len(values))
    _widths(np.ascontiguousarray(steps), cases, np.ascontiguousarray(values), lots, out)
    return out


def are_discrete(sizes: Floats2D, deviations: Floats2D) -> Flags:
    """By case and column: whether a step is large beside the columns that are much finer."""
    is_finer = 2 * sizes[:, None, :] < sizes[:, :, None]
    others = (deviations[:, None, :] * is_finer).max(axis=2)
    return (others > 0) & (sizes > p.DISCRETE * others)
