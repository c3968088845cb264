"""The two functions that users call."""

import dataclasses
import json
import os
import warnings
from typing import Any, Literal, Unpack, overload

from sktdpc_scale.engine import cuts, given, identity, session
from sktdpc_scale.engine.budget import check_disk
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.plan import first_plan
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.io.targets import check_apart
from sktdpc_scale.keywords import ClusterKeywords
from sktdpc_scale.query.delivery import check_outputs, wants_map
from sktdpc_scale.query.maps import check_mappable
from sktdpc_scale.result import Result, from_entry, publish
from sktdpc_scale.settings import is_given, load
from sktdpc_scale.signatures import showing
from sktdpc_scale.store import workspace
from sktdpc_scale.store.backends import LocalBackend, TemporaryBackend, open_backend
from sktdpc_scale.store.manifest import find_entry, read_manifest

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
    """Cluster the rows of an array, a Dask or Zarr array, a data frame, or files at a path.

    `X` can be None if `graph` gives the neighbours and their distances.

    `store` is a folder or URL that keeps the result; the same call resumes an unfinished run.
    Without one, the result lives in memory or in a temporary folder until `Result.save`.

    With `dry_run=True`, the plan is printed and returned as a dict, and nothing is written.

    Raises `InputError`, a `ValueError`, for input or settings that cannot be used.
    """
    settings = load({"store": store, "dry_run": dry_run, **options})
    graph = settings.graph if isinstance(settings.graph, tuple) else [settings.graph]
    inputs = [X, *graph] if settings.is_graph_given else [X]
    check_outputs(settings, *inputs, settings.store)
    progress, backend, manifest = Progress(settings.quiet), None, None
    if settings.store is not None:
        backend = open_backend(settings.store, settings.storage_options)
        manifest = read_manifest(backend)
        check_apart(settings.store, inputs, settings.storage_options)
    has_vectors = X is not None
    X, settings = given.open_graph(X, settings, is_given("n_neighbors", options))
    source = identity.source_for(X, identity.selection_of(settings), settings)
    given.check_rows(settings, source.name, source.n_rows)
    cuts.check_summaries(settings, source.keep)
    if settings.factors:  # By the names that the source has.
        factors = dict(zip(source.scaled, settings.factors.values(), strict=True))
        settings = dataclasses.replace(settings, scale=factors)
    if wants_map(settings):
        check_mappable(source.columns * has_vectors, source.times, settings.metric, settings.pca)
    if has_vectors:
        progress.note(str(source))
    else:
        source.name = settings.graph.name
    if source.in_degrees and not is_given("metric", options):
        warnings.warn(
            f"{source.name} is in degrees, which are no unit of distance. Pass --metric haversine "
            "to measure in metres, or --metric euclidean to go on as it is.",
            stacklevel=2,
        )
    with executing(settings, progress) as executor:
        if backend is None and executor.client is not None:
            backend = TemporaryBackend()
            executor.reach(backend)  # Before the plan, which depends on where the run takes place.
        plan = first_plan(source, settings, executor.resources)
        executor.n_jobs = plan.n_jobs
        if not settings.dry_run:
            workspace.sweep()
        if isinstance(backend, LocalBackend) and not manifest:
            check_disk(backend.root, plan.disk)
        if settings.dry_run:
            print(json.dumps(plan.as_dict()) if settings.json else f"Plan: {plan}.")
            return plan.as_dict()
        size = plan.disk + round(plan.n_rows * source.kept_bytes)
        backend = backend or cuts.unsaved_backend(size, executor)
        with session.drafting(X, source, plan, settings, backend, executor) as draft:
            return publish(draft, settings)


def open_result(
    store: Path, cut: str | None = None, *, storage_options: dict[str, Any] | None = None
) -> Result:
    """Open a store's own result, or the cut that `recut` kept under a name."""
    backend = open_backend(store, storage_options)
    return from_entry(backend, *find_entry(backend, cut))
