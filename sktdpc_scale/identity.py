"""Telling, by content, whether a source is the input that a store was built from."""

from typing import Any

from sktdpc_scale import pipeline
from sktdpc_scale.errors import InputError
from sktdpc_scale.executor import Executor
from sktdpc_scale.runner import stage_path
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import ingest
from sktdpc_scale.storage import store
from sktdpc_scale.storage.sources import open_source
from sktdpc_scale.storage.sources.base import Request, Source
from sktdpc_scale.storage.store import Run, Writer


def selection_of(settings: Settings) -> dict[str, Any]:
    """The settings that decide what is read, as the manifest holds them."""
    selection = {**settings.of("input"), "haversine": settings.metric == "haversine"}
    return {
        name: list(each) if isinstance(each, tuple) else each for name, each in selection.items()
    }


def source_for(data: Any, selection: dict[str, Any], settings: Settings) -> Source:
    weights = settings.weights if selection["weights"] is True else selection["weights"]
    request = Request(**selection, storage_options=settings.storage_options)
    return open_source(data, request._replace(weights=weights))


def ingest_path(run: Run, source: Source, settings: Settings) -> str:
    return stage_path(run.path, "ingest", pipeline.choice_of_columns(source, settings))


def find_run(
    writer: Writer,
    data: Any,
    source: Source,
    block_rows: int,
    settings: Settings,
    executor: Executor,
) -> Run:
    """The store's run on this input, or a new one where that is allowed."""
    manifest = writer.manifest
    current, pending = manifest.run, manifest.pending
    for run in (current, pending if settings.overwrite or not current else None):
        if run and run.digests and _is_same_input(run, data, source, settings, executor):
            return run
    if not settings.overwrite and (
        current or (pending and pending.digests and not pending.refused)
    ):
        raise InputError(
            f"{writer.backend.name} was built from data that differs from {source.name}. Pass "
            "--overwrite to replace it once the new run succeeds, or choose another store."
        )
    # Blocks of an input that was never read to its end are compared one by one, and kept if equal.
    chosen = block_rows, selection_of(settings)
    if not pending or pending.digests or (pending.block_rows, pending.selection) != chosen:
        pending = manifest.pending = store.new_run(*chosen)
    return pending


def _is_same_input(
    run: Run, data: Any, source: Source, settings: Settings, executor: Executor
) -> bool:
    if source.n_rows not in (None, run.n_rows):
        return False
    with executor.progress.stage("compare"):
        if known := run.digests.get(ingest_path(run, source, settings)):
            return ingest.digest(executor, source, run.block_rows) == known
        # These columns are new to the store, so the ones that it first had are read again.
        try:
            first = source_for(data, run.selection, settings)
            return ingest.digest(executor, first, run.block_rows) == next(
                iter(run.digests.values())
            )
        except InputError:
            return False
