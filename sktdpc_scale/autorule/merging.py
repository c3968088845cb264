"""The merge tree: the rounds of `rounds`, on a table that may not fit in memory.

A round is defined on the whole table, so it gives the same result whether the table is in parts
in the store or, once it has shrunk, in one task's memory.

Writes, for each basin, the basin that it merged `into` (-1 if none) and at what `prominence`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule import border_table, rounds
from sktdpc_scale.autorule.border_table import ID, REGION_COLUMNS, A, B, Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.autorule.parameters import LADDER
from sktdpc_scale.autorule.rounds import Merges
from sktdpc_scale.jit.compile import Floats, Longs, Longs2D
from sktdpc_scale.store import activity
from sktdpc_scale.store.folder import Folder, Layout, Record, positions_of
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage, layout_for
from sktdpc_scale.tiling.pooling import Address, Shares, fewer

FEWEST_TABLE_ROWS = 1 << 16
_FEWEST_SHARED = 448  # Borders that are worth another thread.
_SHARES_EACH = 4  # For a helper, who may come late.


class _Round(NamedTuple):
    number: int
    rungs: Longs  # One, for all cases start alike, and only a single one is ever in parts.
    layout: Layout  # Of basin ids.
    context: Context

    def name(self, kind: str, part: int) -> str:
        return f"{kind}{self.number}/{part}"

    def ids(self, part: int) -> Longs:
        stop = min(int(self.context.n_basins.sum()), (part + 1) * self.layout.slot)
        return np.arange(part * self.layout.slot, stop)

    def following(self) -> "_Round":
        return self._replace(number=self.number + 1)


def table_rows(job: Job) -> int:
    """How many rows of the table one task may hold. It follows from the recorded tiling alone."""
    return max(FEWEST_TABLE_ROWS, 2 * job.tiling.layout.slot)


def leave_share(job: Job, tile: int, table: Table) -> int:
    job["basins"].scratch.put(f"share/{tile}", table._asdict(), squeeze=True, fixed=True)
    return sum(map(len, table))


def build_tree(stage: Stage, context: Context, share_rows: list[int], target: Folder) -> Layout:
    """Merge the tiles' shares of the table. Returns the layout of the tree's arrays."""
    limit, rows = table_rows(stage.job), sum(share_rows)
    limit = limit if len(context.n_basins) == 1 else rows  # Many cases are in memory anyway.
    n_parts = 1 if rows <= limit else 2 * math.ceil(rows / limit)
    n_basins, scratch = int(context.n_basins.sum()), stage.folder.scratch
    now = _Round(0, np.zeros(1, np.int64), layout_for(math.ceil(n_basins / n_parts), 1), context)
    parts = range(math.ceil(n_basins / now.layout.slot))
    pending: list[Address] = [(f"share/{tile}", 0) for tile in range(len(share_rows))]
    gone = np.zeros((1, len(LADDER) + 2), np.int64)  # The census of regions that touch nothing.
    if rows > limit:
        sent = stage.each_tile("deal", _deal, now)
        stage.free([scratch.record_key("share")])
    while rows > limit:
        inboxes: list[list[Address]] = [[] for _ in parts]
        for sender, receivers in enumerate(sent):
            for index, part in enumerate(receivers["parts"]):
                inboxes[part].append((now.name("sent", sender), index))
        shares = fewer(stage, f"inbox{now.number}", inboxes)
        pooled = stage.map(f"pool{now.number}", _pool, [(now, p, shares[p]) for p in parts])
        gone = gone + np.sum(pooled, axis=0)
        stage.free([scratch.record_key(f"sent{now.number}")])
        counts = np.sum(
            stage.map(f"choose{now.number}", _choose, [(now, p) for p in parts]), axis=0
        )
        if not counts[0, len(LADDER) - 1]:
            pending = []
            break
        context, rungs = rounds.after(now.context, now.rungs, counts + gone)
        now = now._replace(context=context, rungs=rungs)
        forest = Forest(scratch, f"merged{now.number}", now.layout)
        exits = stage.map(f"link{now.number}", _link, [(now, p, forest) for p in parts])
        forest = forest.resolve(stage, exits)
        sent = stage.map(f"forward{now.number}", _forward, [(now, p, forest) for p in parts])
        arrays = (f"{scratch.path}/{name}{now.number}" for name in ("regions", "wishes"))
        stage.free([scratch.record_key(f"table{now.number}"), *arrays])
        now, rows = now.following(), sum(each["rows"] for each in sent)
        pending = [(now.name("sent", p), i) for p in parts for i in range(len(sent[p]["parts"]))]
    (rest,) = fewer(stage, "rest", [pending])
    stage.map("finish", _finish, [(now, rest, gone, len(parts))])
    stage.map("tree", _write_tree, [(now, part, target) for part in parts])
    return now.layout


def _gather(shares: Shares, copies: bool) -> Table:
    """Whole regions from their shares. With `copies`, also the borders that another part owns."""
    regions, borders = ([rows] for rows in border_table.no_table())
    for record in shares.records():
        regions.append(record["regions"])
        borders += [record["borders"], record["copies"]] if copies else [record["borders"]]
    table = Table(np.concatenate(regions), np.concatenate(borders))
    del regions, borders
    return border_table.combine(table)


def _send(scratch: Folder, to: _Round, sender: int, table: Table) -> Record:
    """A region goes to the part of its id. A border goes to A's part, and a copy to B's."""
    a, b = (table.borders[:, side] // to.layout.slot for side in (A, B))
    owners = {"regions": table.regions[:, ID] // to.layout.slot, "borders": a, "copies": b[a != b]}
    sources = {"regions": table.regions, "borders": table.borders, "copies": table.borders[a != b]}
    records: dict[int, Record] = {}
    for name, rows in sources.items():
        for part, where in positions_of(owners[name]):
            empty = {each: array[:0] for each, array in sources.items()}
            records.setdefault(part, empty)[name] = rows.take(where, axis=0)
    if records:
        scratch.put(to.name("sent", sender), *records.values(), squeeze=True, fixed=True)
    return {"parts": list(records), "rows": sum(map(len, table))}


def _deal(job: Job, tile: int, first: _Round) -> Record:
    scratch = job["basins"].scratch
    return _send(scratch, first, tile, Table(**scratch.get(f"share/{tile}")))


def _places(now: _Round, part: int, regions: Longs2D, ids: Longs) -> Longs:
    """Where some ids are among a part's regions; -1 for those of other parts."""
    first, places = part * now.layout.slot, np.full(now.layout.slot + 2, -1)
    places[regions[:, ID] - first + 1] = np.arange(len(regions))
    return places[(ids - first + 1).clip(0, now.layout.slot + 1)]


def _pool(job: Job, now: _Round, part: int, inbox: Shares) -> list[list[int]]:
    """Put a part's regions together, for other parts to look up.

    Those that touch nothing leave the table. Returns their census.
    """
    scratch = job["basins"].scratch
    regions, borders = table = _gather(inbox, copies=True)
    rounds.refresh(table, *(_places(now, part, regions, borders[:, side]) for side in (A, B)))
    by_id = np.zeros((len(now.ids(part)), REGION_COLUMNS), np.int64)
    by_id[regions[:, ID] - part * now.layout.slot] = regions
    scratch.write(f"regions{now.number}", part, by_id, now.layout)
    touching = rounds.touching(regions)
    scratch.put(now.name("table", part), Table(regions[touching], borders)._asdict(), squeeze=True)
    return rounds.census(rounds.no_wishes(regions[~touching])).tolist()


def _choose(job: Job, now: _Round, part: int) -> list[list[int]]:
    scratch, first = job["basins"].scratch, part * now.layout.slot
    own, borders = Table(**scratch.get(now.name("table", part)))
    places = _places(now, part, own, borders[:, :2])
    others, numbers = np.unique(borders[:, :2][places < 0], return_inverse=True)
    places[places < 0] = len(own) + numbers
    borders[:, :2] = places
    regions = np.concatenate(
        [own, scratch.take(f"regions{now.number}", others, now.layout, ndim=2)]
    )
    wished = rounds.wishes(now.context, Table(regions, borders), len(own))
    by_id = rounds.no_wishes(np.zeros((len(now.ids(part)), REGION_COLUMNS), np.int64))
    by_id[own[:, ID] - first] = wished
    scratch.write(f"wishes{now.number}", part, by_id, now.layout)
    return rounds.census(wished).tolist()


def _link(job: Job, now: _Round, part: int, forest: Forest) -> int:
    scratch, name, ids = job["basins"].scratch, f"wishes{now.number}", now.ids(part)
    wished = scratch.read(name, part, ndim=2)
    weak = rounds.under_threshold(wished, now.rungs)
    theirs = scratch.take(name, wished[weak, rounds.TARGET], now.layout, ndim=2)
    weak = weak[rounds.joining(now.context, ids[weak], wished[weak], theirs)]
    merged = rounds.merges(ids[weak], wished[weak], now.rungs)
    scratch.put(now.name("merges", part), merged._asdict())
    pointers = ~ids
    pointers[weak] = merged.into
    return forest.plant(part, pointers)


def _forward(job: Job, now: _Round, part: int, forest: Forest) -> Record:
    scratch, first = job["basins"].scratch, part * now.layout.slot
    (regions, borders), ends = Table(**scratch.get(now.name("table", part))), forest.ends(part)
    borders = borders[borders[:, A] >= first]
    far = borders[:, B] - first
    b = ends[far.clip(max=len(ends) - 1)]
    b[far >= len(ends)] = forest.ends_at(first + far[far >= len(ends)])
    table = border_table.renamed(
        Table(regions, borders), ends[regions[:, ID] - first], ends[borders[:, A] - first], b
    )
    return _send(scratch, now.following(), part, border_table.combine(table))


def _judge_together(context: Context, table: Table, tested: Longs) -> Floats:
    count = min(_SHARES_EACH * activity.threads() - _SHARES_EACH, len(tested) // _FEWEST_SHARED)
    judge = functools.partial(rounds.judge, context, table)
    return np.concatenate(activity.shared(judge, np.array_split(tested, max(1, count))))


def _finish(job: Job, now: _Round, rest: Shares, gone: Longs2D, n_parts: int) -> None:
    """The remaining rounds, in memory."""
    scratch = job["basins"].scratch
    found = [Merges(np.empty(0, int), np.empty(0, int), np.empty(0))]
    start = now.context, _gather(rest, copies=False), int(now.rungs[0]), gone
    for merged in rounds.remaining_rounds(*start, _judge_together):
        activity.raise_if_stopped()
        found.append(merged)
    joined = Merges(*map(np.concatenate, zip(*found, strict=True)))
    by_part = dict(positions_of(joined.ids // now.layout.slot))
    places = (by_part.get(part, slice(0)) for part in range(n_parts))
    scratch.put("last", *(Merges(*(field[at] for field in joined))._asdict() for at in places))


def _write_tree(job: Job, last: _Round, part: int, target: Folder) -> None:
    folder, ids = job["basins"], last.ids(part)
    tree = {"into": np.full(len(ids), -1), "prominence": np.full(len(ids), np.inf)}
    earlier = [(last._replace(number=n).name("merges", part), 0) for n in range(last.number)]
    for merges in folder.scratch.get_each([*earlier, ("last", part)]):
        for name, array in tree.items():
            array[merges["ids"] - ids[0]] = merges[name]
    for name, array in tree.items():
        target.write(name, part, array, last.layout)
