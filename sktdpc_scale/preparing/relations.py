"""What each column says of the others, from the covariance of scores and of categories' values.

A category counts by what the other columns foretell of it. So one that is independent of them
vanishes, and none makes islands of its own.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.preparing import parameters as p


class Table(NamedTuple):
    covariance: Floats2D  # The numbers come first.
    owners: Longs  # The column of each line.
    n_numbers: int
    n_rows: float

    @property
    def categories(self) -> list[int]:
        return np.unique(self.owners[self.n_numbers :]).tolist()

    def only(self, lines: Longs) -> "Table":
        return self._replace(
            covariance=self.covariance[np.ix_(lines, lines)], owners=self.owners[lines]
        )


class Forecast(NamedTuple):
    weights: Floats2D  # (all lines, the column's own)
    explained: float  # The share of its variance.
    missed: Floats  # The variance that is left, by line.


def _forecasts(table: Table, columns: list[int]) -> dict[int, Forecast]:
    """Ridge regressions of some columns on all others, without what chance would show as well."""
    covariance, count = table.covariance, len(table.covariance)
    ridge = p.RIDGE + count / table.n_rows / 2
    precision = np.linalg.inv(covariance + ridge * np.eye(count))
    freedom, found = max(0, count - ridge * np.trace(precision)), {}
    for column in columns:
        own = np.flatnonzero(table.owners == column)
        within, weights = covariance[np.ix_(own, own)], -precision[:, own]
        weights = weights @ np.linalg.inv(precision[np.ix_(own, own)])
        weights[own] = 0
        variances, axes = np.linalg.eigh(within)
        white = axes[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9])
        shared = white.T @ covariance[own] @ weights @ white
        squares, turn = np.linalg.eigh((shared + shared.T) / 2)  # Of the canonical correlations.
        chance = (np.sqrt(len(squares)) + np.sqrt(freedom) + p.SURE) ** 2 / table.n_rows
        kept = np.sqrt((1 - chance / squares.clip(1e-300)).clip(0))
        weights = weights @ (white @ turn * kept) @ (within @ white @ turn).T
        error = -weights
        error[own] += np.eye(len(own))
        missed = ((covariance @ error) * error).sum(axis=0).clip(0)
        explained = max(0.0, 1 - missed.sum() / max(1e-300, np.trace(within))) * kept.any()
        found[column] = Forecast(weights, explained, missed)
    return found


class Related(NamedTuple):
    lines: Longs  # The numbers', and those of the categories that count.
    weights: Floats  # Of the numbers.
    mix: Floats2D
    offsets: Floats2D  # For each further line.
    blur: Floats2D


def related(table: Table, valleys: Floats) -> Related:
    count, numbers = table.n_numbers, table.owners[: table.n_numbers].tolist()
    found = _forecasts(table, numbers + table.categories)
    evidence = np.maximum(valleys, np.sqrt([found[column].explained for column in numbers]))
    weights = p.LEAST_WEIGHT + (1 - p.LEAST_WEIGHT) * evidence
    telling = numbers + [column for column in table.categories if found[column].explained]
    table = table.only(lines := np.flatnonzero(np.isin(table.owners, telling)))
    if not table.categories:
        return Related(lines, weights, np.diag(weights), np.empty((0, 0)), np.empty((0, 0)))
    each = _forecasts(table, table.categories).values()
    foretold = p.CATEGORY_WEIGHT * np.hstack([forecast.weights for forecast in each])
    # The numbers' part of the forecasts needs no axes of its own: it stretches theirs.
    lengths = np.diag(weights**2) + foretold[:count] @ foretold[:count].T
    mix = np.linalg.cholesky(lengths[::-1, ::-1])[::-1, ::-1]
    rest = foretold[count:]
    variances, axes = np.linalg.eigh(rest.T @ table.covariance[count:, count:] @ rest)
    kept = np.flatnonzero(variances > p.LEAST_VARIANCE)[::-1]
    offsets = rest @ axes[:, kept[: len(each) + p.MORE_AXES]]
    noise = np.empty(len(rest))
    noise[np.argsort(table.owners[count:], kind="stable")] = np.concatenate(
        [f.missed for f in each]
    )
    variances, axes = np.linalg.eigh(offsets.T * noise @ offsets)
    return Related(lines, weights, mix, offsets, (axes * np.sqrt(variances.clip(0))).T)
