"""A table's preparation, from a sample of its rows."""

from collections.abc import Container

import numpy as np

from sktdpc_scale.geometry.prepared import Preparation, Scale
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.preparing import parameters as p
from sktdpc_scale.preparing import relations, scales
from sktdpc_scale.preparing.sample import Sample
from sktdpc_scale.tiling.partition import hashes

_BATCH_VALUES = 1 << 20


def fitted(sample: Sample, categories: Container[int]) -> tuple[Preparation, list[str]]:
    """Also says in words what is done to each column. Flags and ratings count as categories."""
    values, (shares, n_rows) = sample.values, sample.evidence()
    notes, numbers = ["unused, as constant"] * values.shape[1], dict[int, tuple[Scale, float]]()
    levels, lots = [np.empty((0, 3))], np.ldexp(hashes(sample.lots[:, None].copy()) >> 10, -53)
    for column, own in enumerate(values.T):
        distinct, codes = np.unique(own, return_inverse=True)
        lines = np.column_stack(
            [np.full(len(distinct), column), distinct, np.bincount(codes, shares)]
        )
        _, usual, parts = _commonest(lines, n_rows).T
        is_rated = parts.sum() >= p.RATED_SHARE and n_rows >= p.REPEATS * len(distinct)
        if len(distinct) > 1 and (column in categories or (is_rated and scales.is_rating(usual))):
            levels.append(lines)
            notes[column] = "unused, as unrelated to the rest"
        elif len(distinct) > 1:
            numbers[column] = scales.fitted(own, shares, lots)
    columns, codes, common = _commonest(np.concatenate(levels), n_rows).T
    owners = np.array([*numbers, *columns], np.int64)
    each = {column: scale for column, (scale, _) in numbers.items()}
    covariance = _covariance(values, shares, each, owners[len(each) :], codes)
    owners[len(each) :] = _joined(
        owners[len(each) :], codes, common, covariance[len(each) :, len(each) :], n_rows
    )
    table = relations.Table(covariance, owners, len(numbers), n_rows)
    found = relations.related(table, np.array([valley for _, valley in numbers.values()]))
    for (column, scale), weight in zip(each.items(), found.weights, strict=True):
        notes[column] = "on a log scale" if scale.is_log else "standardised"
        notes[column] += ", with less weight" * bool(weight < (1 + p.LEAST_WEIGHT) / 2)
    at = found.lines[len(numbers) :] - len(numbers)
    for column in np.unique(columns[at]).astype(int).tolist():
        notes[column] = "as a category"
        own = np.flatnonzero(columns[at] == column)
        found.offsets[own] -= common[at][own] @ found.offsets[own]  # So that 0 says nothing.
    fields = np.reshape(list(each.values()), (len(each), len(Scale._fields)))
    by_value = columns[at].astype(np.int64), codes[at], found.offsets, found.blur
    return Preparation(owners[: len(each)], fields, found.mix, *by_value), notes


def _commonest(levels: Floats2D, n_rows: float) -> Floats2D:
    """Each line has a column, one of its values, and the share of that."""
    shares = levels[:, 2]
    least = max(p.RARE_SHARE, (p.RARE_ROWS - 0.5) / n_rows, *np.sort(shares)[: -p.MOST_VALUES][-1:])
    return levels[shares > least]


def _joined(
    columns: Longs, codes: Floats, shares: Floats, covariance: Floats2D, n_rows: float
) -> Longs:
    """Flags that exclude each other are one category, which was spelled out in several columns."""
    is_flag = np.isin(columns, columns[codes == 0]) & (np.bincount(columns)[columns] == 2)
    ons, joined = np.flatnonzero(is_flag & (codes == 1)), columns.copy()
    by_chance = np.outer(shares, shares)
    never_both = (covariance + by_chance < 1e-12) & (by_chance * n_rows >= p.EXCLUSIVE)
    sets: list[list[int]] = []
    for line in ons[np.argsort(-shares[ons], kind="stable")].tolist():
        if not (own := next((each for each in sets if never_both[line, each].all()), [])):
            sets.append(own)
        own.append(line)
        joined[columns == columns[line]] = columns[own[0]]
    return joined


def _covariance(
    values: Floats2D, shares: Floats, numbers: dict[int, Scale], columns: Longs, codes: Floats
) -> Floats2D:
    """Of the scores, with none wild, and of a 0 or 1 for each of the categories' values."""
    width = len(numbers) + len(columns)
    products, means = np.zeros((width, width)), np.zeros(width)
    for start in range(0, len(values), step := _BATCH_VALUES // max(1, width)):
        rows, weights = values[start : start + step], shares[start : start + step]
        scores = (each.scores(rows[:, i]).clip(each.low, each.high) for i, each in numbers.items())
        lines = np.column_stack([*scores, rows[:, columns] == codes]).astype(np.float64)
        products, means = products + lines.T * weights @ lines, means + weights @ lines
    return products - np.outer(means, means)
