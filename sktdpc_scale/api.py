"""The two functions that users call."""

import json
import os
from typing import Any, Literal, Unpack, overload

from sktdpc_scale.engine import cuts, preparing, search_time, session
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.inputs import Input, open_input
from sktdpc_scale.engine.needs import Store, needs_to_read
from sktdpc_scale.engine.plan import first_plan
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.io.files import opening_by
from sktdpc_scale.io.outputs.targets import check_apart
from sktdpc_scale.query import delivery, maps
from sktdpc_scale.result import Result, from_entry, publish
from sktdpc_scale.settings import Settings, is_given, load
from sktdpc_scale.settings.keywords import ClusterKeywords
from sktdpc_scale.settings.signatures import showing
from sktdpc_scale.stages.summaries import wanted
from sktdpc_scale.store import workspace
from sktdpc_scale.store.activity import recording_warnings
from sktdpc_scale.store.backends import LocalBackend, TemporaryBackend
from sktdpc_scale.store.manifest import find_entry, read_manifest
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.tiling import disk
from sktdpc_scale.tracking.chains import followed

Path = str | os.PathLike[str]


@overload
def cluster(
    X: Any,
    store: Path | None = None,
    *,
    dry_run: Literal[False] | None = None,
    **options: Unpack[ClusterKeywords],
) -> Result: ...
@overload
def cluster(
    X: Any, store: Path | None = None, *, dry_run: Literal[True], **options: Unpack[ClusterKeywords]
) -> dict[str, Any]: ...
@overload
def cluster(
    X: Any, store: Path | None = None, *, dry_run: bool, **options: Unpack[ClusterKeywords]
) -> Result | dict[str, Any]: ...
@showing
def cluster(
    X: Any,
    store: Path | None = None,
    *,
    dry_run: bool | None = None,
    **options: Unpack[ClusterKeywords],
) -> Result | dict[str, Any]:
    """Cluster the rows of an array, a sparse matrix, a data frame or files, or a raster's cells.

    Parameters
    ----------
    X
        The rows. None if `graph` gives the neighbours and their distances.
    store
        A folder or URL that keeps the result. The same call resumes an unfinished run. Without
        one, the result lives in memory or in a temporary folder until `Result.save`.
    dry_run
        Print the plan and return it as a dict, and write nothing.

    Raises
    ------
    InputError
        A `ValueError`, for input or settings that cannot be used.
    """
    settings = load({"store": store, "dry_run": dry_run, **options})
    with recording_warnings():
        return _cluster(X, settings, is_given("n_neighbors", options))


def _check_input(given: Input) -> None:
    """Refuse what the settings ask for and this input cannot give."""
    source, settings = given.source, given.settings
    wanted(settings.summarize, source.choice.keep, given.columns)
    delivery.cloud_files(given.recorded, settings)
    delivery.check_grid(source.grid, settings)
    if delivery.wants_map(settings):
        is_mixed = bool(settings.pca) or settings.scale == "prepare"
        maps.check_mappable(given.columns, source.choice.times, settings.metric, is_mixed)
        maps.check_system(settings, maps.crs_under(settings.metric, source.crs))


def _cluster(X: Any, settings: Settings, k_is_given: bool) -> Result | dict[str, Any]:
    spared = [X, *settings.graph_parts]
    delivery.check_outputs(settings, *spared, settings.store)
    progress, backend, manifest = Progress(settings.quiet), None, None
    if settings.store is not None:
        backend = open_backend(settings.store, settings.storage_options)
        manifest = read_manifest(backend)
        check_apart(settings.store, spared, settings.storage_options)
    with executing(settings, progress) as executor, opening_by(executor.on_workers):
        if backend is None and executor.cluster:  # Before the plan, which depends on the place.
            backend = TemporaryBackend()
            executor.require()
            advice = "To use the workers, give a store that they see."
            executor.require(Store(backend, "", "this machine's temporary folder"), or_here=advice)
        elif hasattr(X, "dask"):
            executor.require()
        given = open_input(X, settings, k_is_given, followed(settings, manifest))
        _check_input(given)
        executor.require(*needs_to_read(given.source))
        given = preparing.settled(given, executor)
        source, settings = given.source, given.settings
        if given.columns:
            progress.note(str(given))
        plan = first_plan(given, executor.resources)
        executor.n_jobs = plan.n_jobs
        plan = search_time.estimated(plan, given, executor)
        if not settings.dry_run:
            workspace.sweep()
        if isinstance(backend, LocalBackend) and not manifest:
            disk.check(backend.root, plan.disk)
        if settings.dry_run:
            print(json.dumps(plan.as_dict()) if settings.json else f"Plan: {plan}.")
            return plan.as_dict()
        size = plan.usual_disk + round(plan.n_rows * source.kept.row_bytes)
        backend = backend or cuts.unsaved_backend(size, executor)
        with session.drafting(given, plan, backend, executor) as draft:
            return publish(draft, settings)


def open_result(
    store: Path, cut: str | None = None, *, storage_options: dict[str, Any] | None = None
) -> Result:
    """Open a result that a store holds.

    Parameters
    ----------
    store
        Its folder or URL.
    cut
        The name under which `Result.recut` kept a cut. Default: the store's own result.
    storage_options
        Options for fsspec, such as an S3 endpoint and keys.
    """
    backend = open_backend(store, storage_options)
    return from_entry(backend, *find_entry(backend, cut))
