"""A look at all rows of a table: which of its text is categories, and whether it shares a scale."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.io import categories
from sktdpc_scale.io.categories import Words
from sktdpc_scale.io.source import Batch, Choice, quoted
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs, Longs2D
from sktdpc_scale.preparing import parameters as p
from sktdpc_scale.preparing.scales import is_rating


class Survey(NamedTuple):
    n_rows: int
    means: Floats
    deviations: Floats
    correlations: Floats2D  # Of the first columns.
    values: list[Floats]  # Of each column, as far as they are few.
    tallies: list[Longs2D]  # Of each column: its values' first 16 bits as float32, with counts.
    words: tuple[Words, ...]
    weight: float


def _tally(keys: Longs, counts: Longs | None = None) -> Longs2D:
    totals = np.bincount(keys, counts).astype(np.int64)
    return np.array([at := np.flatnonzero(totals), totals[at]])


def _tamed(survey: Survey, column: int) -> tuple[float, float]:
    """A column's mean and deviation, or else those of its middle, if wild values swamp them."""
    keys, counts = survey.tallies[column]
    ends = np.sort((np.uint32(keys + np.array([[0], [1]])) << 16).view(np.float32), axis=0)
    order = np.argsort(ends[0])
    first, last = order[
        np.searchsorted(counts[order].cumsum(), np.array([0.05, 0.95]) * counts.sum())
    ]
    low, high = float(ends[0, first]), float(ends[1, last])
    if first != last and survey.deviations[column] > p.SWAMPED * (high - low):
        return (low + high) / 2, (high - low) / 3.3
    return survey.means[column], survey.deviations[column]


def of_block(choice: Choice, step: int, number: int, batch: Batch) -> Survey:
    """Of the numbers in the rows that count. Only one block of each `step` is tallied."""
    counts = np.isfinite(batch.values).all(axis=1)
    if choice.weight is not None:
        counts &= batch.values[:, -1] != 0
    own = [i for i, name in enumerate(choice.columns) if name not in choice.categories]
    columns = (batch.values if counts.all() else batch.values[counts]).T[own]
    few = [np.unique(each[:1000]) for each in columns]
    few = [
        np.unique(a) if len(b) <= p.RATING_VALUES else b for a, b in zip(columns, few, strict=True)
    ]
    few, n = [each[: p.RATING_VALUES + 1].copy() for each in few], max(1, columns.shape[1])
    with np.errstate(over="ignore"):
        tallied = columns[:, : 1 if number % step else None].astype(np.float32)
    tallies = [_tally(each.view(np.uint32) >> 16) for each in tallied]
    weight = batch.values[counts, -1].sum() if choice.weight is not None else n
    means = (columns / n).sum(axis=1)
    columns -= means[:, None]
    unit = abs(columns).max(axis=1, initial=1e-300)  # So that no square overflows.
    columns /= unit[:, None]
    deviations = np.sqrt(np.einsum("ij,ij->i", columns, columns) / n)
    first = (columns / deviations.clip(1e-300)[:, None])[: p.COMPONENTS]
    return Survey(
        int(counts.sum()),
        means,
        deviations * unit,
        first @ first.T / n,
        few,
        tallies,
        batch.words,
        weight,
    )


def pooled(blocks: list[Survey]) -> Survey:
    counts, means, deviations, correlations, values, tallies, words, weights = zip(
        *blocks, strict=True
    )
    shares = np.array(counts) / max(1, sum(counts))
    offsets = np.array(means) - (mean := shares @ np.array(means))
    deviation = np.hypot.reduce(np.hypot(offsets, deviations) * np.sqrt(shares)[:, None], axis=0)
    within, between = (
        (np.array(each) / deviation.clip(1e-300))[:, : p.COMPONENTS]
        for each in (deviations, offsets)
    )
    correlation = np.einsum("b,bi,bj,bij->ij", shares, within, within, correlations)
    return Survey(
        sum(counts),
        mean,
        deviation,
        correlation + between.T * shares @ between,
        [np.unique(np.concatenate(each)) for each in zip(*values, strict=True)],
        [_tally(*np.hstack(each)) for each in zip(*tallies, strict=True)],
        tuple(map(categories.pooled, zip(*words, strict=True))),
        sum(weights),
    )


def true_categories(survey: Survey, choice: Choice, are_named: bool) -> list[str]:
    """Those of the candidates that have a few values, which come again and again."""
    most = min(categories.MOST if are_named else categories.MOST_UNASKED, survey.weight / p.REPEATS)
    each = zip(choice.categories, survey.words, strict=True)
    return [name for name, words in each if 2 - are_named <= len(words) <= most]


def why_to_prepare(survey: Survey, choice: Choice) -> str:
    """For its numbers alone. Empty if they are plain measurements on one scale."""
    names = [name for name in choice.columns if name not in choice.categories]
    varies = np.flatnonzero([len(values) > 1 for values in survey.values])
    if len(varies) < 2:
        return ""
    for name, values in zip(names, survey.values, strict=True):
        if (
            is_rating(values)
            and not (values % 0.5).any()
            and survey.n_rows >= p.REPEATS * p.RATING_VALUES
        ):
            return f"{quoted(name)} is a flag or a rating"
    means, deviations = np.array([_tamed(survey, column) for column in varies.tolist()]).T
    first = varies[varies < p.COMPONENTS]
    mutual = survey.correlations[np.ix_(first, first)] - np.eye(len(first))
    are_components = max(abs(mutual).max(initial=0), abs(means / deviations).max()) < p.NEAR_ZERO
    lie_alike = np.ptp(means / p.LIKE_PLACE) <= deviations.max()
    if deviations.max() / (p.LIKE_SPREAD if lie_alike else p.SAME_SPREAD) <= deviations.min():
        return ""
    if are_components and len(varies) > 2 and (np.diff(deviations) <= 0).all():
        return ""
    wide, narrow = (quoted(names[varies[i]]) for i in (deviations.argmax(), deviations.argmin()))
    return f"{wide} and {narrow} hardly have one unit"
