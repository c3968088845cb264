"""Finding the earlier result that a cut follows, and building the stages after the labels."""

import dataclasses
import warnings
from typing import Any

from sktdpc_scale.engine import runner
from sktdpc_scale.engine.executor import Executor
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.io.sources.base import listed
from sktdpc_scale.io.targets import is_same_place
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages.summaries import wanted
from sktdpc_scale.store.backends import Backend, open_backend
from sktdpc_scale.store.manifest import Entry, Run, read_manifest
from sktdpc_scale.tiles.job import Job, job_of
from sktdpc_scale.tiles.lasting import Followed


def check_summaries(settings: Settings, kept: list[str]) -> None:
    if settings.summarize and not kept:
        names = dict.fromkeys(each.rpartition(":")[0] for each in settings.summarize)
        raise InputError(f"summarize takes kept columns. Run with --keep {','.join(names)}")
    wanted(settings.summarize or (), kept)


def find(settings: Settings, about: dict[str, Any], cut: str | None = None) -> Followed | None:
    """What `settings.follow` names. `about` has the new `columns`, `metric`, `scale` and `crs`."""
    if settings.follow is None:
        return None
    if isinstance(settings.follow, str):
        backend = open_backend(settings.follow, settings.storage_options)
        manifest = read_manifest(backend)
        if not manifest or not manifest.result:
            if not (
                settings.store
                and is_same_place(settings.follow, settings.store, settings.storage_options)
            ):
                warnings.warn(
                    f"There is no result at {backend.name} to follow, so every id is new.",
                    stacklevel=2,
                )
            return Followed(None, 0)
        if cut is not None and cut not in manifest.cuts:
            warnings.warn(
                f"{backend.name} has no cut named {cut!r}, so its own result is followed.",
                stacklevel=2,
            )
        entry = manifest.cuts.get(cut or "", manifest.result)
        job = job_of(backend, entry.stages)
        used = max(each.next_id for each in (manifest.result, *manifest.cuts.values()))
    else:
        job, entry = settings.follow._job, settings.follow._entry
        used = entry.next_id
    _check_alike(job, entry, about)
    return Followed(job, max(used, job.summary("labels")["n_clusters"]))


def _check_alike(job: Job, entry: Entry, about: dict[str, Any]) -> None:
    if not (job.has_vectors and about["columns"]):
        raise InputError("follow needs the vectors of both results, and not a graph alone.")
    old, new = job.summary("ingest")["columns"], about["columns"]
    units = [
        each["metric"] + f" with scale={each['scale']}" * (each["scale"] in ("minmax", "standard"))
        for each in (entry.settings, about)
    ]
    names = [[name.casefold() for name in each] for each in (old, new)]
    reordered = any(a != b and a in names[1] for a, b in zip(*names, strict=False))
    if len(old) != len(new) or reordered or units[0] != units[1]:
        raise InputError(
            f"The result to follow has the columns {listed(old)} under {units[0]}, and "
            f"this one {listed(new)} under {units[1]}. They must be alike."
        )
    if entry.source.get("crs") and about["crs"]:
        from sktdpc_scale.io.sources.geometry import check_same_crs

        check_same_crs("The input", about["crs"], "the result to follow", entry.source["crs"])


def describe(
    job: Job,
    run: Run,
    settings: Settings,
    followed: Followed | None,
    backend: Backend,
    executor: Executor,
) -> Job:
    """The job with the summaries and the ids that the settings ask for."""
    if settings.summarize:
        job = runner.build(job, "summaries", run, settings, backend, executor)
    if followed is None:
        return job
    old = followed.job
    if old and "ids" in old.folders and runner.faults(executor, old["ids"]):
        warnings.warn(
            "The ids of the result to follow are damaged, so every id is new.", stacklevel=2
        )
        followed = followed._replace(job=None)
    elif (
        old
        and "ids" in old.folders
        and old["labels"].path == job["labels"].path
        and _is_at(old, backend)
    ):
        return job.adding("ids", old["ids"])  # The same command again.
    settings = dataclasses.replace(
        settings, follow=followed, probes=job.summary("graph").get("probes")
    )
    try:
        return runner.build(job, "ids", run, settings, backend, executor)
    except DamagedStoreError as error:
        raise DamagedStoreError(
            f"The result to follow cannot be read. {error} That needs its own input. Or else leave "
            "out follow, and the ids start anew."
        ) from None


def _is_at(job: Job, backend: Backend) -> bool:
    theirs = job["ids"].backend
    return theirs.lasting and getattr(theirs, "root", None) == getattr(backend, "root", "")


def next_id(job: Job) -> int:
    return job.summary("ids")["next_id"] if "ids" in job.folders else 0
