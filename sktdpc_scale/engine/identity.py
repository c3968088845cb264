"""The input of a run: telling by content whether a store was built from it, and reading it in."""

import contextlib
import math
from collections.abc import Iterator

from sktdpc_scale.engine import budget, costs, plan, runner
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.engine.fingerprints import ingest_path, values_pass
from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.engine.runner import Builder
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.io.source import BlockTooLargeError, Source
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import ingest
from sktdpc_scale.store import ledger
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Run, new_run
from sktdpc_scale.store.writer import Writer
from sktdpc_scale.tiling.blocks import is_passing
from sktdpc_scale.tiling.job import Job


def find_run(writer: Writer, given: Input, block_rows: int, executor: Executor) -> Run:
    """The store's run on this input, or a new one where that is allowed."""
    source, settings = given.source, given.settings
    manifest = writer.manifest
    current, pending = manifest.run, manifest.pending
    for run in (current, pending if settings.overwrite or not current else None):
        if run and run.digests and _is_same_input(writer, run, given, executor):
            return run
    if not settings.overwrite and (
        current or (pending and pending.digests and not pending.refused)
    ):
        raise InputError(
            f"{writer.backend.name} was built from data that differs from {source.name}. Pass "
            "--overwrite to replace it once the new run succeeds, or choose another store."
        )
    # Blocks of an input that was never read to its end are compared one by one, and kept if equal.
    # Not so where an upload of the earlier run may still be on its way, with other content.
    chosen = block_rows, given.selection
    if (
        not pending
        or pending.digests
        or (pending.block_rows, pending.selection) != chosen
        or not writer.backend.checks_token_atomically
    ):
        pending = manifest.pending = new_run(*chosen)
    return pending


def _is_same_input(writer: Writer, run: Run, given: Input, executor: Executor) -> bool:
    source, settings = given.source, given.settings
    if source.n_rows not in (None, run.n_rows):
        return False
    if (path := ingest_path(run, source, settings)) in run.digests:
        return _has_content(writer, run, path, source, settings, executor)
    # These columns are new to the store, so the ones that it first had are read again.
    path = next(iter(run.digests))
    first = next((e.source for e in writer.manifest.entries if e.stages["ingest"] == path), None)
    try:
        source = given.source_for(run.selection)
        if _has_content(writer, run, path, source, settings, executor):
            return True
        # Another release may have picked other columns by default.
        if first and source.named and source.choice.chosen != first["chosen"]:
            source = given.source_for(run.selection | {"columns": first["chosen"]})
            if _has_content(writer, run, path, source, settings, executor):
                return True
        return _differs_in_its_index(writer, run, path, source, executor)
    except budget.OverBudgetError:
        raise
    except InputError:
        return False


def _differs_in_its_index(
    writer: Writer, run: Run, path: str, source: Source, executor: Executor
) -> bool:
    """Whether a source has the rows of a data frame, without the index that was carried along."""
    try:
        content = ledger.read_summary(Folder(writer.backend, path))
    except DamagedStoreError:
        return False
    if "index" not in content or content["keep"]:
        return False
    numbers = ingest.digest(executor, source, run.block_rows_of(path), None)
    return numbers == content["points_digest"].removesuffix("+mass")


def check_content(writer: Writer, run: Run, path: str, given: Input, executor: Executor) -> None:
    if not _has_content(writer, run, path, given.source, given.settings, executor):
        raise InputError(f"{given.source.name} lacks the values that it was made from.")


def _has_content(
    writer: Writer, run: Run, path: str, source: Source, settings: Settings, executor: Executor
) -> bool:
    """Whether a source is what was read into an ingest folder."""
    block_rows = run.block_rows_of(path)
    most_kept = math.inf if block_rows <= ingest.FEWEST_ROWS else 1.5 * ingest.KEPT_BYTES
    rows, stored = min(block_rows, run.n_rows or block_rows), Folder(writer.backend, path)
    try:
        with reading_blocks(executor, settings, source, rows), executor.progress.stage("compare"):
            found = ingest.digest(executor, source, block_rows, most_kept, stored)
        return found == run.digests[path]
    except BlockTooLargeError:
        return False


@contextlib.contextmanager
def reading_blocks(
    executor: Executor, settings: Settings, source: Source, rows: int
) -> Iterator[None]:
    """With no more tasks at once than the memory limit has room for, each with a block of rows."""
    n_jobs = executor.n_jobs
    if not executor.cluster:
        task = costs.block_bytes(rows, len(source.columns))
        executor.n_jobs = budget.jobs_within(settings, n_jobs, task)
    try:
        yield
    finally:
        executor.n_jobs = n_jobs


def read_input(builder: Builder, source: Source) -> Job:
    """A job with its ingest stage."""
    run, settings, backend, executor, _ = builder
    folder = Folder(backend, ingest_path(run, source, settings))
    if known := folder.path in run.digests:
        block_rows = run.block_rows_of(folder.path)
    else:  # A kill may have come between its seal and the manifest.
        block_rows = min(run.block_rows, plan.block_rows_of(source, None))
        backend.remove(folder.record_key("seal"))
    job = Job({}, settings.index)
    reading = source, block_rows, known, values_pass(source, settings)
    job = runner.finish(job, "ingest", folder, settings, executor, *reading)
    content = job.summary("ingest")
    if run.digests.setdefault(folder.path, content["digest"]) != content["digest"]:
        backend.remove(folder.record_key("seal"))
        raise InputError(f"{source.name} changed while it was being read. Run the command again.")
    if not known:
        run.blocks[folder.path] = job.row_layout.slot
    run.n_rows = content["n_rows"]
    return job


def restore_values(builder: Builder, job: Job, given: Input) -> dict[str, Folder]:
    """Read passing values again, unless the stages that need them are whole. Then gives those."""
    if not is_passing(job):
        return {}
    paths, executor = builder.missing(job, "tile"), builder.executor
    folders = {name: Folder(job["ingest"].backend, path) for name, path in paths.items()}
    with executor.progress.stage("ingest"):
        if not any(runner.faults(executor, folder) for folder in folders.values()):
            return folders
        ingest.restore(job, executor, given.source, builder.settings)
    return {}
