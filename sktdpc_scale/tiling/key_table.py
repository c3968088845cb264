"""The stored keys of a run with `by`. A group's number is its key's place in their order."""

from typing import Any

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.store.folder import group_by
from sktdpc_scale.tiling.groups import members
from sktdpc_scale.tiling.job import Job


def _part(job: Job, number: int) -> Any:
    return kept.decode(job["keys"].get(f"table/{number}")["keys"])


def keys_of(job: Job, groups: Longs) -> Any:
    """An Arrow table with a row for each."""
    import pyarrow as pa

    firsts = job.summary("keys")["firsts"]
    parts = dict(group_by(np.searchsorted(firsts, groups, "right") - 1)) or {0: groups}
    tables = [_part(job, part).take(groups[at] - firsts[part]) for part, at in parts.items()]
    return pa.concat_tables(tables).take(np.argsort(np.concatenate(list(parts.values()))))


def groups_of(job: Job, table: Any) -> Longs:
    """For each row of a table of keys; -1 for one that is unknown."""
    from sktdpc_scale.io import keys

    summary, bounds = job.summary("keys"), kept.decode(job["keys"].get("bounds")["keys"])
    table = keys.conformed(table, bounds.schema, [keys.Reading(*r) for r in summary["readings"]])
    groups, asked = np.full(len(table), -1), np.flatnonzero(keys.present(table).all(axis=0))
    for part, at in group_by(np.add(*keys.search(bounds, table.take(asked)))):
        places, is_there = keys.search(_part(job, part), table.take(asked[at]))
        groups[asked[at[is_there]]] = summary["firsts"][part] + places[is_there]
    return groups


def of_tile(job: Job, tile: int, other: Job) -> Longs | None:
    """For each point of a tile, its group as `translated` gives it. None without `by`."""
    if not job.is_grouped:
        return None
    own = members(job, tile)
    return translated(job, own.groups, other).repeat(own.sizes)


def translated(job: Job, groups: Longs, other: Job) -> Longs:
    """The numbers that some groups have in another job; -1 where it lacks the key."""
    some, places = np.unique(groups, return_inverse=True)
    return groups_of(other, keys_of(job, some))[places]
