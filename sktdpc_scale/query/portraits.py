"""The large clusters of a prepared table, each in a line of words."""

from typing import Any

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.query import profiles
from sktdpc_scale.query.delivery import reading
from sktdpc_scale.query.profiles import Column, Sample, Traits
from sktdpc_scale.settings import Settings
from sktdpc_scale.tiling.job import Job

_MOST_TRAITS, _LEAST_CONTRAST, _LONGEST = 3, 0.2, 40
_ONE_SIDED = 0.6  # Of the contrast. Below that, other rows lie on both sides.
_SAMPLED = 64  # Clusters, so that as long as there are no more, the figures are the profiles'.


def _tidy(text: str) -> str:
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def written(value: Any, digits: int = 3) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.{digits}g}'):,.15g}"
    if value is None or isinstance(value, bool):
        return "blank" if value is None else str(value).lower()
    return _tidy(str(value).removesuffix(" 00:00:00"))


def phrase(column: Column, traits: Traits, place: int) -> str:
    value, share, overall, contrast, side = (field[place] for field in traits)
    name = _tidy(f"column {column.name}" if column.name.isdecimal() else column.name)
    if column.categories is not None:
        category = written(column.categories[int(value)])
        return f"{name} {category} ({share:.0%} against {overall:.0%})"
    pair = column.shown(np.array([value, overall]))
    differing = (n for n in range(3, 16) if written(pair[0], n) != written(pair[1], n))
    digits = next(differing, 3)
    mine, usual = (written(each, digits) for each in pair)
    if abs(side) < _ONE_SIDED * contrast or value == overall or contrast < _LEAST_CONTRAST:
        return f"{name} around {mine}" + f" (against {usual})" * (mine != usual)
    return f"{name} {'high' if value > overall else 'low'} ({mine} against {usual})"


def ranked(job: Job, sample: Sample) -> list[list[tuple[Column, Traits]]]:
    """For each cluster, the clustered columns by falling contrast."""
    columns = [column for column in sample.columns if column.name in job.columns]
    found = [(column, profiles.traits(sample, column)) for column in columns]
    orders = np.argsort([-traits.contrast for _, traits in found], axis=0, kind="stable").T
    return [[found[i] for i in order] for order in orders]


def line(columns: list[tuple[Column, Traits]], place: int) -> str:
    telling = (
        each for each in columns[:_MOST_TRAITS] if each[1].contrast[place] >= _LEAST_CONTRAST
    )
    return "; ".join(phrase(*each, place) for each in telling) or "much like all rows"


def sample_of(job: Job, count: int, executor: Executor) -> Sample:
    """Of the largest clusters."""
    found = table.largest(job, count)
    order = np.argsort(found["label"])
    return profiles.draw(job, found["label"][order], found["size"][order], executor)


def lines(job: Job) -> dict[int, str]:
    """By label, for the largest clusters."""
    with reading(job, Settings(quiet=True)) as executor:
        sample = sample_of(job, _SAMPLED, executor)
    each = zip(sample.labels.tolist(), ranked(job, sample), strict=True)
    return {label: line(columns, place) for place, (label, columns) in enumerate(each)}
