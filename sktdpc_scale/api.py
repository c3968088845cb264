"""The two functions that users call."""

import json
import os
from typing import Any, Literal, overload

from sktdpc_scale import identity, session
from sktdpc_scale.executor import executing
from sktdpc_scale.plan import check_disk
from sktdpc_scale.progress import Progress
from sktdpc_scale.result import Result, check_outputs, deliver, from_entry
from sktdpc_scale.settings import load
from sktdpc_scale.storage.backends import LocalBackend, open_backend
from sktdpc_scale.storage.outputs import check_apart
from sktdpc_scale.storage.store import find_entry, read_manifest

Path = str | os.PathLike[str]


@overload
def cluster(
    X: Any, store: Path | None = None, *, dry_run: Literal[True], **options: Any
) -> dict[str, Any]: ...
@overload
def cluster(X: Any, store: Path | None = None, **options: Any) -> Result: ...
def cluster(X: Any, store: Path | None = None, **options: Any) -> Result | dict[str, Any]:
    """Cluster the rows of an array, a Dask or Zarr array, a data frame, or files at a path.

    `store` is a folder or URL that keeps the result; the same call resumes an unfinished run.
    Without one, the result lives in memory or in a temporary folder until `Result.save`.

    Every flag of `sktdpc run` is a keyword here, as in `n_neighbors=16`, `metric="haversine"`,
    `n_clusters=12`, `noise=True` or `memory_limit="2GB"`. `config` names a TOML file of more.
    With `dry_run=True`, the plan is printed and returned as a dict, and nothing is written.

    Raises `InputError`, a `ValueError`, for input or settings that cannot be used.
    """
    settings = load({"store": store, **options})
    check_outputs(settings, X, settings.store)
    progress = Progress(settings.quiet)
    backend = (
        None if settings.store is None else open_backend(settings.store, settings.storage_options)
    )
    manifest = backend and read_manifest(backend)
    if settings.store is not None:
        check_apart(settings.store, [X], settings.storage_options)
    source = identity.source_for(X, identity.selection_of(settings), settings)
    session.describe(source, progress)
    with executing(settings, progress) as executor:
        plan = session.first_plan(source, settings, executor)
        if isinstance(backend, LocalBackend) and not manifest:
            check_disk(backend.root, plan.disk)
        if settings.dry_run:
            print(json.dumps(plan.as_dict()) if settings.json else f"Plan: {plan}.")
            return plan.as_dict()
        backend = backend or session.unsaved_backend(plan.disk, executor)
        result = Result(*session.run_on_store(X, source, plan, settings, backend, executor))
    return deliver(result, settings)


def open_result(
    store: Path, cut: str | None = None, *, storage_options: dict[str, Any] | None = None
) -> Result:
    """Open a store's own result, or the cut that `recut` kept under a name."""
    backend = open_backend(os.path.expanduser(os.fspath(store)), storage_options)
    return from_entry(backend, *find_entry(backend, cut))
