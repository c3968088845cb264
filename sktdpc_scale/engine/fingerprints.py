"""The folder of a stage, named for all that its output follows from.

A stage that format 1 could have built gets the name that it had there, `<stage>-<fingerprint>`.
Any other gets `<stage>-<fingerprint>-v<version>`.
"""

import hashlib
import json
from typing import Any

from sktdpc_scale.engine.table import STAGES
from sktdpc_scale.errors import DamagedStoreError
from sktdpc_scale.io.sources.base import Source
from sktdpc_scale.settings import NARROW, Settings
from sktdpc_scale.stages.transform import factors
from sktdpc_scale.store import ledger
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.manifest import Run
from sktdpc_scale.tiles.job import Job

# The keys of format 1, which never change. A name stands for a stage's path, a setting or a fact
# about the input, and a set for a table of them.
_RULE = ["sensitivity", "n_clusters", "rho_min", "delta_min"]
_FORMAT_1: dict[str, Any] = {
    "ingest": ["used", "weighed_by", "kept", {"columns", "weights", "keep", "missing"}],
    "transform": ["points_digest", "n_columns", ["metric", "period", "scale", "pca"]],
    "tile": ["transform", "tile_size"],
    "graph": ["tile", "n_neighbors"],
    "parents": "graph",
    "basins": "graph",
    "export": "graph",
    "centers": ["graph", ["rule", *_RULE]],
    "labels": ["centers", {*_RULE, "center_rule", "min_cluster_size", "noise", "max_distance"}],
}
_DEFAULTS = Settings()


def version_of(path: str) -> int:
    _, _, *suffix = path.rsplit("/", 1)[-1].split("-")
    return int(suffix[0][1:]) if suffix else 1


def ingest_path(run: Run, source: Source, settings: Settings) -> str:
    facts = {"used": source.columns, "weighed_by": source.weight, "kept": source.keep}
    newer = {"passing": True} if _points_are_values(run, source, settings) else {}
    return _path(run, "ingest", STAGES["ingest"].version, settings, facts, newer)


def _points_are_values(run: Run, source: Source, settings: Settings) -> bool:
    """Whether the tiles' points give back every narrow row."""
    if not run.lean or len(source.columns) > NARROW or source.weight or settings.missing == "skip":
        return False
    names = STAGES["transform"].settings.split()
    return all(getattr(settings, name) == getattr(_DEFAULTS, name) for name in names)


def values_pass(run: Run, source: Source, settings: Settings) -> bool:
    """Whether the tiles hold the only lasting copy of the values."""
    is_wide = run.one_copy and len(source.columns) > NARROW
    return is_wide or _points_are_values(run, source, settings)


def stage_path(run: Run, name: str, job: Job, settings: Settings) -> str:
    """The folder that a stage has, or will have. An earlier one with the same values may serve."""
    step, home = STAGES[name], job["ingest"].backend
    paths = [path_at(v, run, name, job, settings) for v in (step.version, *step.same_values)]
    if run.lean or len(paths) == 1:
        return paths[0]
    return next((path for path in paths if "seal" in home.children(f"{path}/private")), paths[0])


def path_at(version: int, run: Run, name: str, job: Job, settings: Settings) -> str:
    """`job` must have the stages that this one reads, of which only ingest must be finished."""
    content, paths = job.summary("ingest"), {n: folder.path for n, folder in job.folders.items()}
    facts = {"points_digest": content["points_digest"], "n_columns": len(content["columns"])}
    # Format 1's key implies the stages that it could have built. The others are added by name.
    reads = STAGES[name].reads(settings)
    newer: dict[str, Any] = {
        n: paths[n]
        for n in reads
        if n != "ingest" and (_is_newer(paths[n]) or name not in _FORMAT_1)
    }
    # Ingest counts by its numbers, so a kept column costs a new search only if it shortens blocks.
    blocks = version_of(paths["ingest"]), job.row_layout.slot
    if "ingest" in reads and blocks != (1, run.block_rows):
        newer["ingest"] = blocks
    if name == "summaries":
        newer["kept"] = paths["ingest"]
    if name == "transform" and settings.factors:
        # Up to format 3, the key gave the factors by name alone, and names can trade places.
        earlier = _path(run, name, version, settings, paths | facts, newer)
        newer["factors"] = factors(job, settings)
        if (
            run.format < 4
            and _factors_in(Folder(job["ingest"].backend, earlier)) == newer["factors"]
        ):
            return earlier
    return _path(run, name, version, settings, paths | facts, newer)


def _factors_in(folder: Folder) -> list[float] | None:
    try:
        return list(ledger.read_summary(folder)["factor"])
    except DamagedStoreError:
        return None


def _is_newer(path: str) -> bool:
    return path.rsplit("-", 1)[-1].startswith("v")


def _path(
    run: Run, name: str, version: int, settings: Settings, facts: Record, newer: Record
) -> str:
    step, covered = STAGES[name], set()
    given = settings.of("input", "fit", "cut", "describe", "run")
    values = given | {"rule": settings.rule} | facts

    def filled(template: Any) -> Any:
        if isinstance(template, str):
            covered.update([template, "center_rule"] if template == "rule" else [template])
            return values[template]
        if isinstance(template, set):
            return {each: filled(each) for each in template}
        return [filled(each) for each in template]

    key = filled(_FORMAT_1.get(name, []))
    added = {
        each: given[each]
        for each in step.settings.split()
        if each not in covered and given[each] != getattr(_DEFAULTS, each)
    }
    suffix = ""
    if version > 1 or newer or added or name not in _FORMAT_1:
        key, suffix = [key, version, newer, added], f"-v{version}"
    fingerprint = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
    return f"{run.path}/{name}-{fingerprint}{suffix}"
