"""The folder of a stage, `<stage>-<fingerprint>-v<version>`, named for all that it follows from."""

import hashlib
import json
import math
from typing import Any, NamedTuple

from sktdpc_scale.engine.stage_table import STAGES
from sktdpc_scale.io.source import Source
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.stages.tile import most_pieces
from sktdpc_scale.stages.transform import factors, has_many_sums
from sktdpc_scale.store import earlier_formats
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.tiling.job import Job

_TOPICS = "input", "fit", "cut", "describe", "run"
_DEFAULTS = Settings(metric="euclidean", scale="none").of(*_TOPICS)  # As `open_input` settles them.


class Basis(NamedTuple):
    stage: str
    version: int
    stages: dict[str, str]  # The folders that it reads. Ingest counts by its `facts`.
    settings: Record  # Those that it reads, unless they are at their defaults.
    facts: Record


def _chosen(stage: str, settings: Settings) -> Record:
    values = settings.of(*_TOPICS)
    return {n: values[n] for n in STAGES[stage].settings if values[n] != _DEFAULTS[n]}


def values_pass(source: Source, settings: Settings) -> bool:
    """Whether the tiles hold the only lasting copy of the values.

    They do for wide rows, and for narrow ones that their points give back.
    """
    is_wide = len(source.columns) > NARROW
    differ = source.choice.weight or points_differ(settings)
    needs_blocks = source.choice.by or settings.scale == "prepare"  # For a group, or for profiles.
    return (is_wide or not differ) and not needs_blocks


def points_differ(settings: Settings) -> bool:
    """Whether the points may not give the rows back."""
    return settings.missing == "skip" or bool(_chosen("transform", settings))


def ingest_path(run: Run, source: Source, settings: Settings) -> str:
    facts: Record = {
        "used": source.columns,
        "weighed_by": source.choice.weight,
        "kept": source.choice.keep,
    }
    facts["passing"] = len(source.columns) <= NARROW and values_pass(source, settings)
    facts |= {"row_index": source.kept.row_index} if source.kept.row_index else {}
    facts |= {"categories": source.choice.categories} if source.choice.categories else {}
    facts |= {"domain": source.domain} if source.domain else {}
    basis = Basis("ingest", STAGES["ingest"].version, {}, _chosen("ingest", settings), facts)
    return _path(run, basis)


def stage_path(run: Run, stage: str, job: Job, settings: Settings, outside: Any = None) -> str:
    """`job` must have the stages that this one reads, of which only ingest must be finished."""
    paths = {name: job[name].path for name in STAGES[stage].reads(settings, job)}
    facts: Record = {} if outside is None else {"outside": str(outside)}
    if ingest := paths.pop("ingest", None):
        # By its numbers, so a kept column costs a new search only if it shortens the blocks.
        content = job.summary("ingest")
        facts |= {"points_digest": content["points_digest"], "n_columns": len(content["columns"])}
        facts["blocks"] = earlier_formats.version_of(ingest), job.row_layout.slot
        if "by" in content:  # A row that lacks a key is skipped, and so changes every stage.
            facts |= {"by": [(name, *how) for name, _, *how in content["by"]]}
            facts |= {"keys_digest": content["keys_digest"]}
    if stage == "transform" and settings.factors:
        facts["factors"] = factors(job, settings)
    if stage == "transform" and "categories" in content:
        facts["categories"] = list(map(content["columns"].index, content["categories"]))
    if (stage == "transform" and has_many_sums(job, settings)) or (
        stage == "tile" and most_pieces(job) < math.inf
    ):
        facts["in_more_tasks"] = True  # Which changes some bits.
    if stage == "summaries":
        facts["kept"] = ingest
    return _path(run, Basis(stage, STAGES[stage].version, paths, _chosen(stage, settings), facts))


def _path(run: Run, basis: Basis) -> str:
    fingerprint = hashlib.sha256(json.dumps(basis, sort_keys=True).encode()).hexdigest()[:16]
    return f"{run.path}/{basis.stage}-{fingerprint}-v{basis.version}"
