"""The stored table of clusters. It has a part for each span of tiles, so only one without `by`."""

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.store.folder import Array, Record, positions_of
from sktdpc_scale.tiling.job import Job

MOST_WHOLE = 5_000_000  # Clusters of a run with `by` that are read at once.


def part_name(name: str, number: int) -> str:
    return f"{name}-{number}" if number else name


def firsts(job: Job) -> Longs:
    """The first label of each part, and the end."""
    summary = job.summary("labels")
    return summary.get("firsts", np.array([0, summary["n_clusters"]]))


def parts(job: Job) -> range:
    return range(len(firsts(job)) - 1)


def part(job: Job, number: int) -> Record:
    table, first = job["labels"].get(part_name("clusters", number)), firsts(job)[number]
    table["merges_into"][table["merges_into"] >= 0] += first
    if "stability" in job.folders:
        table |= job["stability"].get(part_name("stability", number))
    return table | {"label": first + np.arange(len(table["size"]))}


def by_group(job: Job, number: int) -> Record:
    """For each `group` of a part, its `rows` and its count of `clusters`."""
    return job["labels"].get(part_name("clusters", number), 2)


def check_count(job: Job, what: str, most: int = MOST_WHOLE) -> None:
    if job.is_grouped and (count := job.summary("labels")["n_clusters"]) > most:
        raise InputError(
            f"There are {count:,} clusters, and {what} takes up to {most:,} under by. The output "
            "clusters writes any number to a file, and Result.group gives those of one group."
        )


def whole(job: Job, *names: str) -> Record:
    """With only some columns, if any are named."""
    check_count(job, "a table in memory")
    tables = [{n: each[n] for n in names or each} for each in (part(job, i) for i in parts(job))]
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def sizes(job: Job) -> Longs:
    return np.asarray(whole(job, "size")["size"])


def at(job: Job, name: str, labels: Longs) -> Array:
    """The `center_row` of some clusters, or under `by` their `core`: the rho of full strength."""
    starts, found = firsts(job), None
    for number, where in positions_of(np.searchsorted(starts, labels, "right") - 1):
        column = job["labels"].get(part_name("clusters", number), int(job.is_grouped))[name]
        found = np.empty(len(labels), column.dtype) if found is None else found
        found[where] = column[labels[where] - starts[number]]
    return np.empty(0, np.int64) if found is None else found


def largest(job: Job, count: int) -> Record:
    """The lines of the largest clusters, by falling size."""
    best: Record = {}
    for number in parts(job):
        table = part(job, number)
        table = {name: np.append(best.get(name, each[:0]), each) for name, each in table.items()}
        order = np.argsort(-table["size"], kind="stable")[:count]
        best = {name: each[order] for name, each in table.items()}
    return best
