"""Which cases need a view, and what kind. It is decided on a sample that no tiling changes."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule import rounding
from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Longs
from sktdpc_scale.search import derived
from sktdpc_scale.search.stored_lists import Lengths, read_graph
from sktdpc_scale.store.folder import Array
from sktdpc_scale.tiling.blocks import LARGEST_VALUE
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import number_distinct
from sktdpc_scale.tiling.pooling import left_by
from sktdpc_scale.viewing.values import (
    as_lots,
    blur_of,
    can_undo,
    gains,
    keys_of,
    values_of,
    width_of,
)

_SAMPLED_SHARE, _SAMPLED = 1 / 64, (1 << 12, 1 << 14)  # Of the points, and within these bounds.
_COLUMNS, _SAMPLED_LISTS = 16, 512  # With more columns, the sample has no more values.
_ROOMY = 2.0**-32  # Of a usual value. A step that is no smaller holds a million floats.


class View(NamedTuple):
    """Each array has an entry for each case."""

    is_needed: Flags
    k: Longs
    steps: Array  # (cases, columns, ...), as `rounding.steps_of` gives them.
    varies: Flags  # (cases, columns)
    unit: Longs  # The most rows that one spread point stands for,
    shared: Longs  # and that count as one at a point that stays.


class _Sample(NamedTuple):
    cases: Longs
    lots: Floats
    values: Floats2D
    counts: Longs
    rows: Floats  # That it stands for.
    spread: Floats


def choose(stage: Stage) -> View | None:
    """None if no case needs one. Only a prepared table gets one if its graph is not exact."""
    job, graph, cases = stage.job, stage.job.summary("graph"), Cases.of(stage.job)
    is_ours = graph.get("kind", "exact") == "exact" or job.transform.prepared
    if not is_ours or graph["width"] < 2:
        return None
    stage.each_tile("sample", _sample)
    drawn, shape = left_by(stage, "sample").pooled(), (len(cases.n_points), width_of(job.transform))
    jumps, sample = drawn.pop("jumps"), _Sample(**drawn)
    steps = np.zeros((*shape, rounding.MOST_STEPS, len(rounding.FIELDS)))
    varies, usual = np.zeros(shape, bool), np.zeros((2, shape[0]), np.int64)
    unit = -(-cases.n_rows // (p.VIEW_GROWTH * cases.n_points + p.VIEW_POINTS))
    if len(some := _with_repeats(sample, shape[0])):
        steps[some], varies[some], is_free = _steps(job, sample := _of_cases(sample, some))
        usual[:, some] = np.rint(_usual_counts(sample)) * is_free
    varies |= (is_blurred := len(blur_of(job.transform)) > 0)
    is_rounded = steps.any(axis=(1, 2, 3)) | is_blurred
    k = np.where(is_rounded, graph["k"], _k_of_crumbs(jumps, shape[0], graph["k"]))
    is_line = (cases.dimension < p.LINE_DIMENSION) & (cases.n_points > p.LINE_POINTS)
    is_line = np.where(
        is_rounded, (varies.sum(axis=1) == 1) & (cases.n_rows > p.LINE_POINTS), is_line
    )
    k = np.where(is_line & (k == graph["k"]), k.clip(p.LINE_K), k)
    is_copied = (usual[0] >= p.USUAL_COPIES) & (cases.n_points >= p.FEWEST_CRUMBS * graph["k"])
    shared = np.where(is_copied, usual[1], 1)
    view = View(
        is_rounded | is_copied | (k != graph["k"]),
        k,
        steps,
        varies,
        np.maximum(unit, usual[0]),
        shared,
    )
    return view if view.is_needed.any() else None


def _sample(job: Job, tile: int) -> None:
    """Half of the sample is drawn by point, and half by row."""
    cases, points, counts = Cases.of(job), job.points(tile), job.counts(tile)
    transform, k = job.transform, job.summary("graph")["width"]
    is_blurred = len(transform.shift) and can_undo(transform)  # Its sums go by the rows' order.
    lots = as_lots(keys_of(values_of(transform, points) if is_blurred else points))
    size = (cases.n_points * _SAMPLED_SHARE).clip(*_SAMPLED) / max(1, points.shape[1] / _COLUMNS)
    n_points = cases.each_point(cases.n_points)
    by_point, by_row = (cases.each_point(size / 2 / n) for n in (cases.n_points, cases.n_rows))
    chances = by_point + by_row * counts
    at = np.flatnonzero(lots < chances) if can_undo(transform) else np.empty(0, np.int64)
    spread = derived.spread(job, derived.at(job, job.tiling.first_id(tile) + at))
    values, rows = values_of(transform, points[at]) if len(at) else points[:0], counts[at]
    sample = _Sample(cases.at(at), lots[at], values, rows, rows / chances[at].clip(max=1), spread)
    # A jump in most lists would lower the dimension, so other data is spared reading them.
    may_jump = cases.dimension < p.CRUMBS_DIMENSION * width_of(transform)
    may_jump &= (cases.n_points >= p.FEWEST_CRUMBS * k) & (k > p.FEWEST_ROWS)
    at, inside = np.flatnonzero(lots < cases.each_point(may_jump * _SAMPLED_LISTS) / n_points), []
    if len(at):
        lengths, graph = Lengths(job, tile), read_graph(job, tile)
        found = lengths.of(at, graph.ids(job, tile)[graph.neighbors[at]])[:, p.FEWEST_ROWS - 2 :]
        ratios = found[:, 1:] / found[:, :-1]
        inside = (ratios.argmax(axis=1) + p.FEWEST_ROWS) * (ratios.max(axis=1) >= p.CRUMBS_JUMP)
    jumps = np.column_stack([cases.at(at), inside]).astype(np.int64)
    job["basins"].scratch.put(f"sample/{tile}", sample._asdict() | {"jumps": jumps})


def _k_of_crumbs(jumps: Array, n_cases: int, k: int) -> Longs:
    """`jumps` has a case, and the points before the jump in a list or else 0."""
    cases, inside = jumps.T
    seen, jumping, points = (np.bincount(cases, n, n_cases) for n in (None, inside > 0, inside))
    fitting = np.rint(p.CRUMBS_K * points / jumping.clip(1)).clip(p.FEWEST_ROWS - 1, k)
    return np.where(2 * jumping > seen, fitting, k).astype(np.int64)


def _distinct(sample: _Sample, column: int) -> tuple[Array, Array]:
    keys = np.column_stack([sample.cases, sample.values[:, column].view(np.int64)])
    return number_distinct(keys, 2)


def _with_repeats(sample: _Sample, n_cases: int) -> Longs:
    """The cases in which some values of a column come more than once."""
    most = np.zeros(n_cases)
    for column in range(sample.values.shape[1] if len(sample.lots) else 0):
        firsts, numbers = _distinct(sample, column)
        repeated = firsts[np.bincount(numbers, sample.counts) > 1]
        most = np.maximum(most, np.bincount(sample.cases[repeated], minlength=n_cases))
    return np.flatnonzero(most >= 3)


def _of_cases(sample: _Sample, some: Longs) -> _Sample:
    """With the cases numbered anew, and in an order that no tiling changes."""
    at = np.flatnonzero(np.isin(sample.cases, some))
    at = at[np.lexsort((sample.lots[at], sample.cases[at]))]
    own = _Sample(*(field[at] for field in sample))
    return own._replace(cases=np.searchsorted(some, own.cases))


def _usual_counts(sample: _Sample) -> tuple[Floats, Floats]:
    """Of a point, and of the point that a row lies at, as far as the logs of the counts tell.

    Beside an unrounded column, so many are true copies.
    """
    points, logs = sample.rows / sample.counts, np.log(sample.counts)
    total, *sums = (np.bincount(sample.cases, points * logs**power) for power in range(3))
    mean, square = np.array(sums) / total
    return np.exp(mean), np.exp(np.minimum(mean + 1.5 * (square - mean**2), 40))


def _holds_all(sample: _Sample, steps: Array) -> Flags:
    """By case and column: whether nearly all rows lie on a step, so that it leaves gaps."""
    cases, lots = sample.cases, np.zeros(len(sample.cases))
    each = zip(steps.swapaxes(0, 1), sample.values.T, strict=True)
    on = [sample.rows * (rounding.widths(own, cases, values, lots) > 0) for own, values in each]
    shares = np.array([np.bincount(cases, rows) for rows in on]) / np.bincount(cases, sample.rows)
    return shares.T >= p.NEARLY_ALL


def _steps(job: Job, sample: _Sample) -> tuple[Array, Flags, Flags]:
    """Those to spread over, which columns vary, and whether one has many values and no step."""
    cases, values, gain = sample.cases, sample.values, gains(job.transform, sample.values)
    firsts, sizes = np.flatnonzero(np.diff(cases, prepend=-1)), np.bincount(cases)[:, None]
    usual_gain = np.add.reduceat(gain, firsts) / sizes
    offsets = ((values - values[firsts][cases]) * usual_gain[cases]).clip(
        -LARGEST_VALUE, LARGEST_VALUE
    )
    mean, square = (np.add.reduceat(each, firsts) / sizes for each in (offsets, offsets**2))
    least = np.minimum.reduceat(sample.spread, firsts)[:, None] / usual_gain * p.FINEST_STEP
    usual_size = np.exp2(
        np.add.reduceat(np.log2(np.maximum(abs(values), least[cases])), firsts) / sizes
    )
    least = np.maximum(least, usual_size * _ROOMY)
    evidence = np.sqrt(sample.counts.clip(max=p.MOST_EVIDENCE))
    steps = np.zeros((*least.shape, rounding.MOST_STEPS, len(rounding.FIELDS)))
    totals = np.bincount(cases, evidence), np.bincount(cases, evidence**2)
    is_free = np.zeros(len(firsts), bool)
    for column in range(values.shape[1] - len(blur_of(job.transform))):
        at, numbers = _distinct(sample, column)
        order = np.lexsort((values[at, column], cases[at]))
        starts = np.searchsorted(cases[at], np.arange(len(firsts) + 1))
        rows, shown = (np.bincount(numbers, each)[order] for each in (sample.rows, evidence))
        own = rounding.Values(starts, values[at[order], column], rows, shown, *totals)
        steps[:, column] = rounding.steps_of(own, least[:, column].copy())
        is_free |= (np.diff(starts) ** 2 > sizes[:, 0]) & ~steps[:, column].any(axis=(1, 2))
    deviations = np.sqrt((square - mean**2).clip(0))
    if not job.transform.prepared:  # There the unit of a step says nothing.
        sizes_of_all = steps[:, :, 0, rounding.SIZE] * _holds_all(sample, steps[:, :, :1])
        steps[rounding.are_discrete(sizes_of_all * usual_gain, deviations)] = 0
    # A step misleads where it makes stripes, whose points lie nearer than that, or piles.
    is_pile = sample.counts >= p.MISLEADING_PILE
    misled, lots = np.zeros(len(cases), bool), np.full(len(cases), 0.5)
    for column in np.flatnonzero(steps.any(axis=(0, 2, 3))).tolist():
        width = rounding.widths(steps[:, column], cases, values[:, column], lots)
        misled |= (width * gain[:, column] > sample.spread) | ((width > 0) & is_pile)
    fewest = np.maximum(p.FEWEST_MISLED, p.MISLED_SHARE * np.bincount(cases, sample.rows))
    steps[
        (np.bincount(cases, sample.rows * misled) < fewest) | (sizes[:, 0] < p.LATTICE_POINTS)
    ] = 0
    return steps, square > 0, is_free
