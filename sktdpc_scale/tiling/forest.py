"""Following pointers to their ends, when they lie in many parts that do not fit in memory together.

Each part first follows the pointers that stay inside it. The distinct pointers that leave it are
its *exits*. An exit leads to an end or to another exit, so the exits form a smaller forest. Each
round of pointer jumping divides its depth by five, until every exit has its end.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.store.folder import Folder, Layout
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.pointers import compress

_STEPS = 4  # That a task takes in a round. Most paths end within them, and need no further round.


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
            self.folder.write(f"{self.name}-exits", part, exits, self.layout)
        return len(exits)

    def resolve(self, stage: Stage, exits: list[int]) -> "Forest":
        """After every part is planted: the forest whose ends can be read."""
        forest, parts = self, [part for part, count in enumerate(exits) if count]
        still_open = stage.map(f"{self.name}-enter", _enter, [(self, part) for part in parts])
        while any(still_open):
            forest = forest._replace(rounds=forest.rounds + 1)
            items = [(forest, part) for part in parts]
            still_open = stage.map(f"{self.name}-jump{forest.rounds}", _jump, items)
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
    exits = f"{forest.name}-exits"
    pointers = forest.follow(forest.name, forest.folder.read(exits, part))
    for _step in range(_STEPS):
        pointers = forest.follow(forest.name, forest.follow(exits, pointers))
    return forest.write_exits(part, pointers)


def _jump(_: Job, forest: Forest, part: int) -> int:
    before = forest.version(1)
    pointers = forest.folder.read(before, part)
    for _step in range(_STEPS):
        forest.follow(before, pointers)
    return forest.write_exits(part, pointers)
