"""Settling whether a table is prepared, where that takes a look at its rows."""

import dataclasses
import functools

from sktdpc_scale.engine import plan
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.identity import reading_blocks
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.source import quoted
from sktdpc_scale.preparing import survey
from sktdpc_scale.preparing.parameters import MOST_COLUMNS
from sktdpc_scale.tiling.reading import each_block

_TALLIED_BLOCKS = 256  # The driver holds their tallies.


def settled(given: Input, executor: Executor) -> Input:
    """With its categories, and a `scale` that is not auto. A dry run reads no rows."""
    settings, choice = given.settings, given.source.choice
    is_open = settings.scale == "auto"
    if settings.dry_run or not isinstance(given.categories, str):
        return _checked(given)
    why, kept, why_not = "", [], "they are numbers on one scale"
    if len(choice.columns) > MOST_COLUMNS:
        why_not = f"over {MOST_COLUMNS:,} cannot be prepared"
    elif is_open or choice.categories:
        found = _survey(given, executor)
        kept = survey.true_categories(found, choice, settings.columns is not None)
        why = f"{quoted(kept[0])} is a category" if kept else survey.why_to_prepare(found, choice)
    scale = "prepare" if why or not is_open else "none"
    settings = dataclasses.replace(settings, scale=scale)
    own = dataclasses.replace(given, settings=settings, categories=kept or None)
    own.why *= scale != "prepare"  # Nobody takes such a table for places.
    own.scale_why = (why or why_not) * is_open
    if kept == choice.categories:
        own.source = given.source
    return _checked(own)


def _survey(given: Input, executor: Executor) -> survey.Survey:
    source, rows = given.source, plan.block_rows_of(given.source, None)
    step = 1 + source.estimated_rows // rows // _TALLIED_BLOCKS
    work = functools.partial(survey.of_block, source.choice, step)
    within_limit = reading_blocks(
        executor, given.settings, source, min(rows, source.estimated_rows)
    )
    with within_limit, executor.progress.stage("survey"):
        return survey.pooled(each_block(executor, source, rows, None, work))


def _checked(given: Input) -> Input:
    if given.settings.scale == "prepare" and len(given.columns) > MOST_COLUMNS:
        raise InputError(
            f"{given.source.name} has {len(given.columns):,} columns, and up to {MOST_COLUMNS:,} "
            "can be prepared. Pass --scale=standard to let each count the same, or --scale=none "
            "to take them as they are."
        )
    return given
