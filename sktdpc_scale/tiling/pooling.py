"""Bringing together what many tasks have left, so that no task has to read from all of them."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.tiling.job import Job, Stage

FAN_IN = 32  # The most records that one task pools.
Address = tuple[str, int]  # A file of the scratch folder, and a record in it.
Pool = Callable[[Iterator[Record]], Record]  # It gives a record like those that it takes.


def end_to_end(records: Iterable[Record]) -> Record:
    shares = list(records)
    return {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}


class Shares(NamedTuple):
    """A few records, which hold what many did, in their order."""

    folder: Folder
    addresses: Sequence[Address]
    pool: Pool

    def records(self) -> Iterator[Record]:
        return self.folder.get_each(self.addresses)

    def pooled(self) -> Record:
        return self.pool(self.records())


def fewer(
    stage: Stage, name: str, lists: Sequence[Sequence[Address]], pool: Pool = end_to_end
) -> list[Shares]:
    """For each list. Rounds of tasks pool its records, until one task can read them all."""
    scratch, lists = stage.folder.scratch, list(lists)
    for number in itertools.count():
        wave, items = f"{name}-pooled{number}", list[tuple[str, Shares]]()
        for place, some in enumerate(lists):
            if len(some) > FAN_IN:
                runs = [some[at : at + FAN_IN] for at in range(0, len(some), FAN_IN)]
                names = [f"{wave}/{len(items) + i}" for i in range(len(runs))]
                items += zip(names, (Shares(scratch, run, pool) for run in runs), strict=True)
                lists[place] = [(each, 0) for each in names]
        if not items:
            break
        stage.map(wave, _pool, items)
    return [Shares(scratch, some, pool) for some in lists]


def left_by(
    stage: Stage, name: str, count: int | None = None, index: int = 0, pool: Pool = end_to_end
) -> Shares:
    """Of the files `<name>/<number>`. By default there is one for each tile."""
    numbers = stage.job.tiling.tiles if count is None else range(count)
    return fewer(stage, f"{name}{index}", [[(f"{name}/{n}", index) for n in numbers]], pool)[0]


def _pool(_: Job, name: str, shares: Shares) -> None:
    shares.folder.put(name, shares.pooled())
