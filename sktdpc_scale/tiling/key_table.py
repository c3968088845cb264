"""The stored keys of a run with `by`. A group's number is its key's place in their order."""

from typing import Any

import numpy as np

from sktdpc_scale.io import kept
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.store.folder import Array, positions_of
from sktdpc_scale.tiling.groups import by_span, members
from sktdpc_scale.tiling.job import Job


def _part(job: Job, number: int) -> Any:
    return kept.decode(job["keys"].get(f"table/{number}")["keys"])


def keys_of(job: Job, groups: Longs) -> Any:
    """An Arrow table with a row for each."""
    import pyarrow as pa

    firsts = job.summary("keys")["firsts"]
    parts = dict(positions_of(np.searchsorted(firsts, groups, "right") - 1)) or {0: groups}
    tables = [_part(job, part).take(groups[at] - firsts[part]) for part, at in parts.items()]
    return pa.concat_tables(tables).take(np.argsort(np.concatenate(list(parts.values()))))


def spellings(job: Job) -> list[Any]:
    """Of the dates in each column, if they came as text."""
    return [spelling for _, spelling in job.summary("keys")["readings"]]


def groups_of(job: Job, table: Any, spelled: list[Any] | None = None) -> Longs:
    """For each row of a table of keys; -1 for one that is unknown."""
    from sktdpc_scale.io import keys

    firsts, bounds = job.summary("keys")["firsts"], kept.decode(job["keys"].get("bounds")["keys"])
    schema = keys.common_schema(bounds.schema, table.schema)
    table, groups = keys.conformed(table, schema, spellings(job)), np.full(len(table), -1)
    asked = np.flatnonzero(keys.present(table).all(axis=0))
    parts = dict.fromkeys(range(len(firsts) - 1), asked)
    if schema == bounds.schema:  # Or else the stored order says nothing.
        parts = {
            p: asked[at] for p, at in positions_of(np.add(*keys.search(bounds, table.take(asked))))
        }
    for part, at in parts.items():
        among = keys.conformed(_part(job, part), schema, spelled or spellings(job))
        places = keys.places_in(among, table.take(at))
        groups[at[places >= 0]] = firsts[part] + places[places >= 0]
    return groups


def have_points(job: Job, groups: Longs) -> Array:
    """A group may have a key and no usable row."""
    found = np.zeros(len(groups), bool)
    for _, at, _ in by_span(job, groups):
        found[at] = True
    return found


def of_tile(job: Job, tile: int, other: Job) -> Longs | None:
    """For each point of a tile, its group as `translated` gives it. None without `by`."""
    if not job.is_grouped:
        return None
    own = members(job, tile)
    return translated(job, own.groups, other).repeat(own.sizes)


def translated(job: Job, groups: Longs, other: Job) -> Longs:
    """The numbers that some groups have in another job; -1 where it lacks the key."""
    some, places = np.unique(groups, return_inverse=True)
    return groups_of(other, keys_of(job, some), spellings(job))[places]
