"""One group of a run with `by`, as a result of its own.

Its rows are read from the store and clustered again, under the whole run's transform. That gives
the same values, and the result can do all that any other can.
"""

import csv
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.cutting import table
from sktdpc_scale.engine import cuts, identity
from sktdpc_scale.engine.executor import executing
from sktdpc_scale.engine.fingerprints import stage_path
from sktdpc_scale.engine.plan import block_rows_of, plan_job
from sktdpc_scale.engine.progress import Progress
from sktdpc_scale.engine.runner import Builder, prepare_kernels
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.categories import code_of
from sktdpc_scale.io.kept import as_text, from_objects
from sktdpc_scale.io.source import ONE_GROUP, Batch, Choice, Kept, Key, Part, Source, listed
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.settings import Settings
from sktdpc_scale.store import activity, ledger
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.manifest import Entry, Manifest, Run, new_run
from sktdpc_scale.store.writer import writing
from sktdpc_scale.tiling import blocks, groups, key_table
from sktdpc_scale.tiling.job import Job, job_of
from sktdpc_scale.tracking.stored_ids import changes_of, ids_of

_DISK_BYTES = 200  # For each row, beside its values.


class OneGroup(NamedTuple):
    number: int
    name: str  # As in user=17.
    labels: range  # In the whole result.
    n_rows: int  # Counted by their weights.


def find(job: Job, key: Any) -> OneGroup:
    """A key of several columns is a tuple, or its parts as a line of CSV."""
    import pandas
    import pyarrow as pa

    from sktdpc_scale.io import keys
    from sktdpc_scale.io.formats.arrow_columns import plain

    if not job.is_grouped:
        raise InputError("This result has no groups, since it was made without by.")
    names = [each[0] for each in job.summary("ingest")["by"]]
    parts = list(key) if isinstance(key, tuple | list) else [key]
    if isinstance(key, str) and len(names) > 1:
        parts = next(csv.reader([key], skipinitialspace=True), [])
    if len(parts) != len(names):
        raise InputError(f"A key has a value for each of {listed(names)}, unlike {key!r}.")
    columns = (plain(from_objects(pandas.Series([part]))) for part in parts)
    cleaned = map(keys.cleaned, columns, (Key(name, 0, False, False) for name in names))
    wanted = pa.Table.from_arrays(list(cleaned), names)
    if found := by_number(job, key_table.groups_of(job, wanted)):
        return found
    example = names_of(job, job.summary("tile")["first_groups"][:1])[0]
    raise InputError(f"No usable row has the key {key!r}. The first group is {example}.")


def by_number(job: Job, number: Longs) -> OneGroup | None:
    """For an array of one number."""
    for tiles, _, (place,) in groups.by_span(job, number):
        part = groups.span_at(job, tiles.start)[0]
        counts = table.by_group(job, part)
        first = int(table.firsts(job)[part] + counts["clusters"][:place].sum())
        labels = range(first, first + counts["clusters"][place])
        return OneGroup(
            int(number[0]), names_of(job, number)[0], labels, int(counts["rows"][place])
        )
    return None


def names_of(job: Job, numbers: Longs) -> list[str]:
    found = key_table.keys_of(job, numbers)
    rows = zip(*(as_text(column).to_pylist() for column in found.columns), strict=True)
    return [", ".join(map("{}={}".format, found.column_names, row)) for row in rows]


def rows_of(job: Job, found: OneGroup) -> Longs:
    numbers, slot = range(len(job.summary("ingest")["used"])), job.row_layout.slot
    flags = (job["keys"].read("group", block) == found.number for block in numbers)
    return np.concatenate([i * slot + np.flatnonzero(each) for i, each in enumerate(flags)])


def _read(job: Job, about: Record, number: int) -> Iterator[Batch]:
    import pyarrow as pa

    content = job.summary("ingest")
    words = tuple({code_of(w): w for w in each} for each in content.get("categories", {}).values())
    for block in range(len(content["used"])):
        if not len(at := np.flatnonzero(job["keys"].read("group", block) == number)):
            continue
        values, weights = blocks.read_values(job, block), blocks.read_weights(job, block)
        weights, more = np.ones(len(values), int) if weights is None else weights, []
        if about.get("mass"):
            more.append(np.full(len(values), np.nan))
            more[0][weights > 0] = blocks.real_masses(job, block)
        more += [weights] * bool(about["weight"])
        carried = blocks.read_carried(job, block, typed="decimal" not in content).take(at)
        last = range(carried.num_columns)[carried.num_columns - len(content.get("index", ())) :]
        carried = carried.select([*range(len(content["keep"])), *last])
        if not last:
            carried = carried.append_column("index", pa.array(block * job.row_layout.slot + at))
        yield Batch(
            np.column_stack([values[at], *(each[at] for each in more)]), carried, None, words
        )


def _source(job: Job, about: Record, found: OneGroup) -> Source:
    """Its index is the input's, or else the rows' numbers in the whole input."""
    content, read = job.summary("ingest"), functools.partial(_read, job, about, found.number)
    packed = job["ingest"].backend.size(job["ingest"].record_key("block"))
    choice = Choice(
        content["columns"],
        weight=about["weight"],
        mass=about.get("mass"),
        times=content.get("times", []),
        dates=content.get("dates", []),
        keep=content["keep"],
        categories=list(content.get("categories", ())),
    )
    index = content.get("index") or [None]
    return Source(
        f"the group {found.name}",
        choice,
        lambda _: [Part(0, read)],
        n_rows=None,
        estimated_rows=min(found.n_rows, content["n_rows"]),
        kept=Kept(packed / content["n_rows"], content.get("decimal"), row_index=index),
        named=content["named"],
        format=ONE_GROUP,
    )


def _given(builder: Builder, job: Job, stage: str, summary: Any, **records: list[Record]) -> Job:
    """With a stage whose content is known."""
    path = stage_path(builder.run, stage, job, builder.settings)
    folder = Folder(builder.backend, path)
    with activity.journal() as files:
        for name, each in records.items():
            folder.put(name, *each)
    ledger.write_seal(folder, summary, {}, files)
    return job.adding(stage, folder)


def _with_ids(builder: Builder, job: Job, whole: Job, found: OneGroup) -> Job:
    ids, changes = ids_of(whole)[found.labels], changes_of(whole)._asdict()
    own = np.isin(changes["cluster_id"], ids) | np.isin(changes["other_id"], ids)
    records = [{"ids": ids}, {name: each[own] for name, each in changes.items()}]
    return _given(builder, job, "ids", {"next_id": whole.summary("ids")["next_id"]}, ids=records)


def cluster(whole: Job, entry: Entry, found: OneGroup, given: Settings) -> tuple[Job, Run, Entry]:
    source = _source(whole, entry.source, found)
    own: Record = {"by": None, "memory_limit": given.memory_limit, "quiet": True}
    settings = dataclasses.replace(cuts.settings_of(entry), **own)
    about = {name: each for name, each in entry.source.items() if name not in ("by", "file_rows")}
    about |= {"name": f"{found.name} in {about['name']}", "format": ONE_GROUP}
    with executing(settings, Progress(quiet=True), local=True) as executor:
        prepare_kernels(executor, settings)
        size = source.estimated_rows * (
            _DISK_BYTES + 16 * len(source.columns) + source.kept.row_bytes
        )
        backend = cuts.unsaved_backend(round(size), executor)
        with writing(backend) as writer:
            run = new_run(block_rows_of(source, None), {})
            builder = Builder(run, settings, writer.backend, executor)
            job = identity.read_input(builder, source)
            plan, settings = plan_job(job, run, settings, executor.resources, None)
            builder, executor.n_jobs = builder._replace(settings=settings), plan.n_jobs
            job = _given(builder, job, "transform", whole.summary("transform"))
            job = builder.build(job, "export")
            writer.backend.remove(job["ingest"].passing.path, wait=False)
            fitted = Entry({}, entry.settings | {"by": None}, {}, about)
            job, own_entry = cuts.cut(builder, job, fitted, None)
            if "ids" in whole.folders:
                own_entry.stages = _with_ids(builder, job, whole, found).paths
                own_entry.next_id = entry.next_id
            writer.switch(Manifest(run, own_entry))
    return job_of(backend, own_entry.stages), run, own_entry
