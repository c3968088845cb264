"""The merge tree: basins join across their highest borders, weakest first, until none touch.

In a round, every group whose margin is under the threshold joins the group that it leans on. When
none is, the threshold rises. A round is defined on the whole table, so it gives the same result
whether the table is in parts in the store or, once it has shrunk, in one task's memory.

Writes, for each basin, the basin that it merged `into` (-1 if none) and at what `prominence`.
"""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.kernels import valleys
from sktdpc_scale.kernels.basins import ID, PEAK, TAG, A, B, Table, combine, renamed
from sktdpc_scale.kernels.forest import compress
from sktdpc_scale.kernels.jit import Floats, Longs, Longs2D
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Folder, Layout, Record, group_by
from sktdpc_scale.tiles.forest import Forest, table_rows
from sktdpc_scale.tiles.job import Job, Stage, layout_for

Address = tuple[str, int]  # A file of the scratch folder, and a record in it.


class _Round(NamedTuple):
    number: int
    layout: Layout  # Of basin ids.
    n_basins: int

    def name(self, kind: str, part: int) -> str:
        return f"{kind}{self.number}/{part}"

    def ids(self, part: int) -> Longs:
        return np.arange(part * self.layout.slot, min(self.n_basins, (part + 1) * self.layout.slot))


def leave_share(job: Job, tile: int, table: Table) -> int:
    job["basins"].scratch.put(f"share/{tile}", table._asdict())
    return sum(map(len, table))


def build_tree(stage: Stage, n_basins: int, share_rows: list[int]) -> Layout:
    """Merge the tiles' shares of the table, and return the layout of the tree's arrays."""
    limit, rows = table_rows(stage.job), sum(share_rows)
    n_parts = 1 if rows <= limit else 4 * math.ceil(rows / limit / 2)
    current = _Round(0, layout_for(math.ceil(n_basins / n_parts), 1), n_basins)
    parts = range(math.ceil(n_basins / current.layout.slot))
    pending: list[Address] = [(f"share/{tile}", 0) for tile in range(len(share_rows))]
    threshold = -math.inf
    if rows > limit:
        sent = stage.each_tile("deal", _deal, current)
    while rows > limit:
        inboxes: list[list[Address]] = [[] for _ in parts]
        for sender, receivers in enumerate(sent):
            for index, part in enumerate(receivers["parts"]):
                inboxes[part].append((current.name("sent", sender), index))
        items = [(current, part, inboxes[part]) for part in parts]
        counts = [
            valleys.Census(*each) for each in stage.map(f"choose{current.number}", _choose, items)
        ]
        if not any(each.touching for each in counts):
            pending = []
            break
        threshold = valleys.next_threshold(threshold, counts)
        forest = Forest(stage.folder.scratch, f"merged{current.number}", current.layout)
        exits = stage.map(
            f"link{current.number}", _link, [(current, p, threshold, forest) for p in parts]
        )
        forest = forest.resolve(stage, exits)
        sent = stage.map(
            f"forward{current.number}", _forward, [(current, p, forest) for p in parts]
        )
        current = current._replace(number=current.number + 1)
        rows = sum(each["rows"] for each in sent)
        pending = [
            (current.name("sent", p), i) for p in parts for i in range(len(sent[p]["parts"]))
        ]
    stage.map("finish", _finish, [(current, pending, threshold, len(parts))])
    stage.map("tree", _write_tree, [(current, part) for part in parts])
    return current.layout


def _context(job: Job) -> valleys.Context:
    graph, n_points = job.summary("graph"), int(job.tiling.sizes.sum())
    k = max(1, graph["width"])
    return valleys.Context(k, valleys.border_reach(k), n_points, graph["dimension"])


def _gather(scratch: Folder, addresses: list[Address], copies: bool) -> Table:
    """Whole groups from their shares. With `copies`, also the borders that another part owns."""
    groups, borders = [np.empty((0, 8), np.int64)], [np.empty((0, 7), np.int64)]
    for address in addresses:
        record = scratch.get(*address)
        groups.append(record["groups"])
        borders += [record["borders"], record["copies"]] if copies else [record["borders"]]
    table = Table(np.concatenate(groups), np.concatenate(borders))
    del groups, borders
    return combine(table)


def _send(scratch: Folder, to: _Round, sender: int, table: Table) -> Record:
    """A group goes to the part of its id. A border goes to A's part, and a copy to B's."""
    table = combine(table)
    a, b = (table.borders[:, side] // to.layout.slot for side in (A, B))
    owners = {"groups": table.groups[:, ID] // to.layout.slot, "borders": a, "copies": b[a != b]}
    sources = {"groups": table.groups, "borders": table.borders, "copies": table.borders[a != b]}
    records: dict[int, Record] = {}
    for name, rows in sources.items():
        for part, where in group_by(owners[name]):
            empty = {each: array[:0] for each, array in sources.items()}
            records.setdefault(part, empty)[name] = rows.take(where, axis=0)
    if records:
        scratch.put(to.name("sent", sender), *records.values())
    return {"parts": list(records), "rows": sum(map(len, table))}


def _deal(job: Job, tile: int, first: _Round) -> Record:
    scratch = job["basins"].scratch
    return _send(scratch, first, tile, Table(**scratch.get(f"share/{tile}")))


def _wishes(table: Table, targets: Longs, margins: Floats) -> Longs2D:
    """Each group's target, and what decides which of two leads if they pick each other."""
    return np.column_stack(
        [targets, table.groups[:, PEAK], table.groups[:, TAG], margins.view(np.int64)]
    )


def _joining(ids: Longs, mine: Longs2D, theirs: Longs2D, threshold: float) -> Longs:
    """The weak groups that join their target: all but the higher of two that pick each other."""
    mutual = (theirs[:, 0] == ids) & (theirs[:, 3].view(np.float64) < threshold)
    higher = (mine[:, 1] > theirs[:, 1]) | (
        (mine[:, 1] == theirs[:, 1]) & (mine[:, 2] > theirs[:, 2])
    )
    return np.flatnonzero(~(mutual & higher))


def _merges(ids: Longs, wishes: Longs2D, threshold: float) -> Record:
    prominence = valleys.prominence(wishes[:, 3].view(np.float64), threshold)
    return {"ids": ids, "into": wishes[:, 0].copy(), "prominence": prominence}


def _choose(job: Job, current: _Round, part: int, inbox: list[Address]) -> valleys.Census:
    scratch, first = job["basins"].scratch, part * current.layout.slot
    table, places = _gather(scratch, inbox, copies=True), np.empty_like(current.ids(part))
    targets, margins = valleys.choose(_context(job), table, places, first)
    wishes = np.zeros((len(places), 4), np.int64)
    wishes[:, 3] = np.float64(np.inf).view(np.int64)
    wishes[table.groups[:, ID] - first] = _wishes(table, targets, margins)
    scratch.write(f"wishes{current.number}", part, wishes, current.layout)
    owned = table.borders[table.borders[:, A] >= first]
    scratch.put(current.name("table", part), Table(table.groups[targets >= 0], owned)._asdict())
    return valleys.census(margins)


def _link(job: Job, current: _Round, part: int, threshold: float, forest: Forest) -> int:
    scratch, name, ids = job["basins"].scratch, f"wishes{current.number}", current.ids(part)
    wishes = scratch.read(name, part, ndim=2)
    weak = np.flatnonzero(wishes[:, 3].view(np.float64) < threshold)
    theirs = scratch.take(name, wishes[weak, 0], current.layout, ndim=2)
    weak = weak[_joining(ids[weak], wishes[weak], theirs, threshold)]
    scratch.put(current.name("merges", part), _merges(ids[weak], wishes[weak], threshold))
    pointers = ~ids
    pointers[weak] = wishes[weak, 0]
    return forest.plant(part, pointers)


def _forward(job: Job, current: _Round, part: int, forest: Forest) -> Record:
    scratch, first = job["basins"].scratch, part * current.layout.slot
    table, ends = Table(**scratch.get(current.name("table", part))), forest.ends(part)
    far = table.borders[:, B] - first
    b = ends[far.clip(max=len(ends) - 1)]
    b[far >= len(ends)] = forest.ends_at(first + far[far >= len(ends)])
    table = renamed(table, ends[table.groups[:, ID] - first], ends[table.borders[:, A] - first], b)
    return _send(scratch, current._replace(number=current.number + 1), part, table)


def _finish(
    job: Job, current: _Round, pending: list[Address], threshold: float, n_parts: int
) -> None:
    """The remaining rounds, in memory, with groups named by their place in the table."""
    scratch, context = job["basins"].scratch, _context(job)
    table = _gather(scratch, pending, copies=False)
    table = Table(table.groups[np.argsort(table.groups[:, ID])], table.borders)
    basins, merges = (
        table.groups[:, ID].copy(),
        [_merges(np.empty(0, int), np.empty((0, 4), int), 0)],
    )
    a, b = table.borders[:, A], table.borders[:, B]
    if len(basins) < current.n_basins:
        a, b = np.searchsorted(basins, a), np.searchsorted(basins, b)
    table = renamed(table, np.arange(len(basins)), a, b)
    while len(table.borders):
        activity.raise_if_stopped()
        ids = np.arange(len(basins))
        targets, margins = valleys.choose(context, table, ids.copy(), 0)
        threshold = valleys.next_threshold(threshold, [valleys.census(margins)])
        wishes, weak = _wishes(table, targets, margins), np.flatnonzero(margins < threshold)
        weak = weak[_joining(weak, wishes[weak], wishes[targets[weak]], threshold)]
        merges.append(
            _merges(basins[weak], wishes[weak], threshold) | {"into": basins[targets[weak]]}
        )
        staying = np.delete(ids, weak)
        pointers = np.empty_like(ids)
        pointers[staying], pointers[weak] = ~np.arange(len(staying)), targets[weak]
        compress(pointers, 0)
        ends, basins = ~pointers, basins[staying]
        groups, borders = combine(
            renamed(table, ends, ends[table.borders[:, A]], ends[table.borders[:, B]])
        )
        table = Table(groups[np.argsort(groups[:, ID])], borders)
    joined = {name: np.concatenate([each[name] for each in merges]) for name in merges[0]}
    by_part = dict(group_by(joined["ids"] // current.layout.slot))
    for part in range(n_parts):
        where = by_part.get(part, slice(0))
        scratch.put(
            current.name("merges", part), {name: array[where] for name, array in joined.items()}
        )


def _write_tree(job: Job, last: _Round, part: int) -> None:
    folder, ids = job["basins"], last.ids(part)
    tree = {"into": np.full(len(ids), -1), "prominence": np.full(len(ids), np.inf)}
    for number in range(last.number + 1):
        merges = folder.scratch.get(last._replace(number=number).name("merges", part))
        for name, array in tree.items():
            array[merges["ids"] - ids[0]] = merges[name]
    for name, array in tree.items():
        folder.write(name, part, array, last.layout)
