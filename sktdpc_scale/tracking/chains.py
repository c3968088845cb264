"""Chains of ids: which earlier result a cut follows, and whether the cut may take its place."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.errors import DamagedStoreError, InputError
from sktdpc_scale.io.source import listed
from sktdpc_scale.settings import RESCALING, Settings, names_in
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.folder import Folder
from sktdpc_scale.store.manifest import Chain, Entry, Manifest, read_manifest
from sktdpc_scale.store.places import is_same_place
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.store.writer import Writer
from sktdpc_scale.tiling.job import Job, job_of
from sktdpc_scale.tracking.stored_ids import Followed, has_time, is_new_input
from sktdpc_scale.tracking.waiting import cohorts_of

_FEWEST_ROWS = 0.1  # Of the earlier result's.
# Of fewer than five ids, one or two may end by chance, unless those are all.
_FEWEST_IDS, _FEWEST_ENDED = 5, 3
_MOST_IDS = 1_000_000  # Under `by`.
_START_ANEW = "--follow=none ends the old ids and starts new ones"


class Earlier(NamedTuple):
    """What a new cut takes its ids from."""

    job: Job | None  # None where a chain begins.
    entry: Entry | None
    replaced: Entry | None  # What the new cut takes the place of. Mostly that is `entry`.
    next_id: int
    cut: str | None
    ends: bool = False  # Under follow="none".

    @property
    def is_own(self) -> bool:
        return self.entry is not None and self.entry is self.replaced

    @property
    def origin(self) -> str | None:
        """What tells a second run of the same command from a new step of the chain."""
        if self.ends or self.is_own or self.job is None:
            return "none" if self.ends else None
        return self.job.paths.get("ids", self.job.paths["labels"])


def find(settings: Settings, writer: Writer | None, cut: str | None = None) -> Earlier | None:
    """None if the new cut has no ids. `writer` holds the store that it will be kept in, if any."""
    own, follow = writer.manifest if writer else Manifest(), settings.follow
    replaced = own.cuts.get(cut) if cut else own.result
    if follow is None or follow == "none":
        return find_own(writer, cut, follow == "none") if writer and own.has_ids else None
    if not isinstance(follow, str):
        job, entry = follow._job, follow._entry
        theirs = read_manifest(job["graph"].backend) or Manifest()
    else:
        options, home = settings.storage_options, writer and writer.backend
        is_own = home and home.address and is_same_place(follow, home.address, options)
        backend = home if home and is_own else open_backend(follow, options)
        theirs = own if is_own else read_manifest(backend) or Manifest()
        if theirs.result is None and is_own:
            return Earlier(None, None, None, own.next_id, cut)
        if theirs.result is None:
            raise InputError(
                f"There is no result at {backend.name} to follow. Check the name. To start a "
                "chain of ids, let the run follow its own store."
            )
        if cut is not None and cut not in theirs.cuts:
            warn(f"{backend.name} has no cut named {cut!r}, so its own result is followed.")
        entry = theirs.cuts.get(cut or "", theirs.result)
        job = job_of(backend, entry.stages)
    if replaced and replaced.stages == entry.stages:
        entry = replaced
    elif replaced and any(
        first < max(1, entry.next_id) and mark not in dict(_births(entry)).values()
        for first, mark in replaced.chain.births
    ):
        raise InputError(
            "The store has ids of its own, and those of the result to follow name other clusters. "
            "Leave out follow to go on with the store's, or choose a new store."
        )
    return Earlier(job, entry, replaced, max(own.next_id, theirs.next_id, entry.next_id), cut)


def followed(settings: Settings, own: Manifest | None) -> Entry | None:
    """What a run will follow, before anything is written. Refuses a store that has no result."""
    follow, options = settings.follow, settings.storage_options
    is_own = isinstance(follow, str) and is_same_place(follow, settings.store or "none", options)
    if follow == "none" or (follow is None and not (own and own.has_ids)):
        return None
    if follow is None or is_own:
        return own.result if own else None
    earlier = find(settings, None)
    return earlier.entry if earlier else None


def find_own(writer: Writer, cut: str | None, ends: bool = False) -> Earlier:
    """The store's result, or its cut of a name. A name that is new starts a chain of its own."""
    own = writer.manifest
    entry = own.cuts.get(cut) if cut else own.result
    job = job_of(writer.backend, entry.stages) if entry else None
    return Earlier(job, entry, entry, own.next_id, cut, ends)


def _births(entry: Entry) -> list[tuple[int, str]]:
    """A result that has not noted them counts as the start of a chain."""
    start = entry.stages.get("ids", entry.stages["labels"])
    return list(entry.chain.births) or [(0, _mark(start))]


def _mark(path: str) -> str:
    return hashlib.sha256(path.encode()).hexdigest()[:12]


def _mark_of(recorded: dict[str, Any]) -> str:
    """Of the settings that shape the clusters. One at its default does not count."""
    usual = Settings(scale="none").of("input", "fit", "cut")
    names = {*names_in("fit", "cut"), "weights", "mass"} - {"levels", "graph"}
    chosen = {n: recorded[n] for n in names if recorded.get(n) not in (None, usual[n])}
    return _mark(json.dumps(chosen, sort_keys=True))


def check_alike(earlier: Earlier | None, columns: list[str], about: dict[str, Any]) -> None:
    """`about` has the new `metric`, `scale` and `crs`, and the names in `by`."""
    if not (earlier and earlier.job and earlier.entry) or earlier.ends:
        return
    try:
        old = earlier.job.columns
    except DamagedStoreError:  # The run may repair it. If not, `with_ids` refuses it.
        return
    if not (old and columns):
        raise InputError(
            f"Ids need the vectors of both results, and not a graph alone. {_START_ANEW}."
        )
    units = [
        each["metric"] + f" with scale={each['scale']}" * (each["scale"] in RESCALING)
        for each in (earlier.entry.settings, about)
    ]
    names = [[name.casefold() for name in each] for each in (old, columns)]
    reordered = any(a != b and a in names[1] for a, b in zip(*names, strict=False))
    if len(old) != len(columns) or reordered or units[0] != units[1]:
        raise InputError(
            f"The result to follow has the columns {listed(old)} under {units[0]}, and "
            f"this one {listed(columns)} under {units[1]}. They must be alike: see --metric, "
            f"--scale and --columns. Or else {_START_ANEW}."
        )
    was, now = (
        [n.casefold() for n in each.get("by") or ()] for each in (earlier.entry.source, about)
    )
    if len(was) != len(now) or any(a != b and a in now for a, b in zip(was, now, strict=True)):
        raise InputError(
            f"The result to follow is grouped by {listed(was) or 'nothing'}, and this one by "
            f"{listed(now) or 'nothing'}. They must be alike: see --by. Or else {_START_ANEW}."
        )
    if (crs := earlier.entry.source.get("crs")) and about.get("crs"):
        from sktdpc_scale.io.formats.point_geometry import check_same_crs

        check_same_crs("The input", about["crs"], "the result to follow", crs)


def check_rows(earlier: Earlier | None, job: Job, settings: Settings) -> None:
    """Refuse new input that has lost most of its rows."""
    with contextlib.suppress(DamagedStoreError):
        if old := _guarded(earlier, job, settings):
            before, now = (each.summary("ingest")["n_used"] for each in (old, job))
            if now < _FEWEST_ROWS * before:
                raise _refusal(f"has {now:,} usable rows, under a tenth of the earlier {before:,}")


def check_turnover(earlier: Earlier | None, job: Job, settings: Settings) -> None:
    """Refuse new input on which too many ids end. With a time among the columns, they all may."""
    if not (earlier and _guarded(earlier, job, settings)) or has_time(job):
        return
    ended, before = job.summary("ids").get("turnover", (0, 0))
    is_chance = before < _FEWEST_IDS and ended < min(before, _FEWEST_ENDED)
    if ended > settings.max_turnover * before and not is_chance:
        whose = f" of the cut {earlier.cut!r}" if earlier.cut else ""
        raise _refusal(
            f"would end {ended:,} of the {before:,} ids{whose}, and max_turnover is "
            f"{settings.max_turnover:g}"
        )


def _guarded(earlier: Earlier | None, job: Job, settings: Settings) -> Job | None:
    """The earlier result, if the input is new and has to be like it."""
    if not (earlier and earlier.job) or earlier.ends or settings.max_turnover == 1:
        return None
    return earlier.job if is_new_input(job, earlier.job) else None


def _refusal(fault: str) -> InputError:
    return InputError(
        f"The new input {fault}. The earlier result stays as it is. Check the input, and if it "
        "is right, pass --max-turnover=1."
    )


def with_ids(
    job: Job,
    earlier: Earlier,
    settings: Settings,
    recorded: dict[str, Any],
    build: Callable[[Followed], Job],
    faults: Callable[[Folder], list[str]],
) -> tuple[Job, Chain]:
    """The job with the stage `ids`, built unless the store has it, and its place in the chain.

    `recorded` is the settings as its entry will have them.
    """
    replaced, entry, old = earlier.replaced, earlier.entry, earlier.job
    table.check_count(job, "follow", _MOST_IDS)
    mark = _mark_of(recorded)
    to_file = settings.changes is not None or bool(replaced and replaced.chain.goes_to_file)
    if replaced and "ids" in replaced.stages and earlier.origin in (None, replaced.chain.origin):
        held = job_of(job["labels"].backend, replaced.stages)
        if _has_same_clusters(held, job) and not faults(held["ids"]) and not _calls(held, mark):
            chain = dataclasses.replace(replaced.chain, goes_to_file=to_file)
            return job.adding("ids", held["ids"]), chain
    with _reading(earlier):
        next_id = earlier.next_id
        try:
            if old and "ids" not in old.folders:  # Its labels are its ids.
                next_id = max(next_id, len(table.sizes(old)))
            elif old and (found := faults(old["ids"]) or faults(old["labels"])):
                raise DamagedStoreError(found[0])
        except DamagedStoreError:
            if not earlier.ends:
                raise
            old = None
        is_branch = earlier.cut is not None and replaced is None
        is_owed = bool(entry and entry.chain.is_owed) and not is_branch
        marks = _mark_of(entry.settings if entry else recorded), mark
        job = build(Followed(old, next_id, earlier.ends, is_owed, marks))
    births = _births(entry) if entry else []
    births += [(next_id, _mark(job["ids"].path))] * (job.summary("ids")["next_id"] > next_id)
    return job, Chain(births, earlier.origin, True, to_file)


def _calls(held: Job, mark: str) -> bool:
    """Whether ids wait for these settings, which did not make the ids that the store has."""
    is_other = held.summary("ids").get("mark") != mark
    return is_other and any(mark in cohort.marks for cohort in cohorts_of(held))


def _has_same_clusters(old: Job, new: Job) -> bool:
    """As after the same command, or one that only asks for other outputs or tiles."""
    with contextlib.suppress(DamagedStoreError):
        if old["labels"].path.split("/")[0] == new["labels"].path.split("/")[0]:
            a, b = (table.whole(each, "center_row", "size") for each in (old, new))
            return all(np.array_equal(a[name], b[name]) for name in ("center_row", "size"))
    return False


@contextlib.contextmanager
def _reading(earlier: Earlier) -> Iterator[None]:
    try:
        yield
    except DamagedStoreError as error:
        fault = str(error).partition(" Run the clustering again")[0]
        what = f"cut {earlier.cut!r}" if earlier.cut else "result to follow"
        way_out = "sktdpc prune --cut drops it" if earlier.cut else _START_ANEW
        raise InputError(
            f"The {what} is damaged, so its ids cannot be carried over. {fault} Restore it from a "
            f"copy, or else {way_out}."
        ) from None
