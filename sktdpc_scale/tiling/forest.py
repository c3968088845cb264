"""Following pointers to their ends, when they lie in many parts that do not fit in memory together.

Each part first follows the pointers that stay inside it. The distinct pointers that leave it are
its *exits*. An exit leads to an end or to another exit, so the exits form a smaller forest. That
is halved in depth by rounds of pointer jumping, until what is open fits one task.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.store.folder import Folder, Layout
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pointers import compress

FEWEST_TABLE_ROWS = 1 << 17


def table_rows(job: Job) -> int:
    """How many rows of a table one task may hold. It follows from the recorded tiling alone."""
    return max(FEWEST_TABLE_ROWS, 4 * job.tiling.layout.slot)


class Forest(NamedTuple):
    """Entry i of part p has the id p * layout.slot + i. A pointer is an id, or ~value at an end."""

    folder: Folder
    name: str
    layout: Layout
    rounds: int = 0  # Which version of the exits is the last.

    def plant(self, part: int, pointers: Longs) -> int:
        """Store a part's pointers, which are used up, and return how many exits it has."""
        first = part * self.layout.slot
        compress(pointers, first)
        leaving = np.flatnonzero(pointers >= 0)
        exits, numbers = np.unique(pointers[leaving], return_inverse=True)
        pointers[leaving] = first + numbers
        self.folder.write(self.name, part, pointers, self.layout.coarse)
        if len(exits):
            self.folder.put(f"{self.name}-exits/{part}", {"ids": exits})
        return len(exits)

    def resolve(self, stage: Stage, exits: list[int]) -> "Forest":
        """After every part is planted: the forest whose ends can be read."""
        parts = [part for part, count in enumerate(exits) if count]
        forest, items = self, [(self, part) for part in parts]
        still_open = sum(stage.map(f"{self.name}-enter", _enter, items))
        while still_open > table_rows(stage.job):
            forest = forest._replace(rounds=forest.rounds + 1)
            items = [(forest, part) for part in parts]
            still_open = sum(stage.map(f"{self.name}-jump{forest.rounds}", _jump, items))
        if still_open:
            forest = forest._replace(rounds=forest.rounds + 1)
            stage.map(f"{self.name}-finish", _finish, [(forest, parts)])
        return forest

    def ends(self, part: int) -> Longs:
        """The value at the end of each path from a part."""
        return self._through_exits(self.folder.read(self.name, part))

    def ends_at(self, ids: Longs) -> Longs:
        return self._through_exits(self.folder.take(self.name, ids, self.layout))

    def _through_exits(self, pointers: Longs) -> Longs:
        return ~self.follow(self.version(0), pointers)

    def version(self, back: int) -> str:
        return f"{self.name}-{self.rounds - back}"

    def follow(self, array: str, pointers: Longs) -> Longs:
        """Move the open pointers, in place, one step through an array of this forest."""
        if len(moving := np.flatnonzero(pointers >= 0)):
            pointers[moving] = self.folder.take(array, pointers[moving], self.layout)
        return pointers

    def write_exits(self, part: int, pointers: Longs) -> int:
        self.folder.write(self.version(0), part, pointers, self.layout)
        return int((pointers >= 0).sum())


def _enter(_: Job, forest: Forest, part: int) -> int:
    exits = forest.folder.get(f"{forest.name}-exits/{part}")["ids"]
    return forest.write_exits(part, forest.follow(forest.name, exits))


def _jump(_: Job, forest: Forest, part: int) -> int:
    before = forest.version(1)
    return forest.write_exits(part, forest.follow(before, forest.folder.read(before, part)))


def _finish(_: Job, forest: Forest, parts: list[int]) -> None:
    before, ids, targets = forest.version(1), [], []
    for part in parts:
        pointers = forest.folder.read(before, part)
        ids.append(part * forest.layout.slot + np.flatnonzero(pointers >= 0))
        targets.append(pointers[pointers >= 0])
    known, wanted = np.concatenate(ids), np.concatenate(targets)
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    # A target that is not open itself has its end already.
    table = np.where(known[places] == wanted, places, forest.follow(before, wanted.copy()))
    compress(table, 0)
    for part, ends in zip(parts, np.split(table, np.cumsum([*map(len, ids)])[:-1]), strict=True):
        pointers = forest.folder.read(before, part)
        pointers[pointers >= 0] = ends
        forest.write_exits(part, pointers)
