"""Where the groups of a run with `by` lie in its tiles.

The tiles are in the order of the groups. A tile holds some *small* groups whole, or a part of one
*large* group. A large group is a job of its own, which goes through the ordinary stages in folders
within the run's. A *span* is a tile of small groups, or all the tiles of a large one.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.jit.compile import Floats, Floats2D, Longs
from sktdpc_scale.store.folder import Folder, Record, positions_of
from sktdpc_scale.store.schema import Ingested, Tiled
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.tiling.partition import gets_a_tree


class Members(NamedTuple):
    """The groups in a tile."""

    groups: Longs
    starts: Longs  # Of each one's points, and the end.
    weights: Longs  # Its rows in the tile, each counted by its weight.

    @property
    def sizes(self) -> Longs:
        return np.diff(self.starts)

    def lists(self, k: int) -> tuple[Longs, Longs]:
        """Each small group's own k, and the width of its lists."""
        own = np.minimum(k, self.weights - 1)
        return own, np.minimum(own, self.sizes - 1)


def members(job: Job, tile: int) -> Members:
    return Members(**job["tile"].get(f"groups/{tile}"))


def _first_tiles(job: Job) -> Longs:
    """Of each span, and the end."""
    if not job.is_grouped:
        return np.array([0, len(job.tiling.sizes)])
    return _firsts(job.summary("tile")["first_groups"])


def _firsts(first_groups: Longs) -> Longs:
    return np.flatnonzero(np.diff(first_groups, prepend=-1, append=-1))


def spans(job: Job) -> list[range]:
    """Without `by`, all tiles are one span."""
    return list(itertools.starmap(range, itertools.pairwise(_first_tiles(job).tolist())))


def span_at(job: Job, tile: int) -> tuple[int, range]:
    """The number of a tile's span, and its tiles."""
    firsts = _first_tiles(job)
    number = int(np.searchsorted(firsts, tile, "right")) - 1
    return number, range(*firsts[number : number + 2].tolist())


def by_span(job: Job, groups: Longs) -> Iterator[tuple[range, Longs, Longs]]:
    """Each span that has some of the groups, their positions, and their places in its members."""
    for tile, at in positions_of(
        np.searchsorted(job.summary("tile")["first_groups"], groups, "right")
    ):
        if tile:
            own = members(job, tile - 1).groups
            places = np.searchsorted(own, groups[at])
            if (is_there := np.append(own, -1)[places] == groups[at]).any():
                yield span_at(job, tile - 1)[1], at[is_there], places[is_there]


def _inside(folder: Folder, tiles: range, name: str = "") -> Folder:
    """It has the stage's own name, which tells the version."""
    name = name or folder.path.rpartition("/")[2]
    return Folder(folder.backend, folder.record_key(f"group{tiles.start}/{name}"))


@dataclass(frozen=True)
class _Tiles(Folder):
    """Some of a run's tiles, counted from 0, with the rows counted within their group."""

    whole: Folder
    first: int

    def array_key(self, name: str, part: int, ndim: int = 1) -> str:
        return self.whole.array_key("ranks" if name == "rows" else name, self.first + part, ndim)

    def record_key(self, name: str) -> str:
        kind, _, tile = name.partition("/")
        if kind == "boxes":
            return self.whole.record_key(f"boxes/{self.first + int(tile)}")
        return super().record_key(name)


def job_of_group(job: Job, tiles: range) -> Job:
    """The job of the large group in these tiles."""
    folders = {n: _inside(each, tiles) for n, each in job.folders.items() if n != "keys"}
    whole = job["tile"]
    folders["tile"] = _Tiles(whole.backend, folders["tile"].path, whole, tiles.start)
    folders |= {"ingest": _inside(whole, tiles, "ingest")} | job.only(["transform"]).folders
    return job.inner(folders)


def within_large(job: Job, tile: int) -> tuple[Job, int] | None:
    """If a tile is part of a large group: that group's job, and the tile's number there."""
    tiles = span_at(job, tile)[1]
    is_large = job.is_grouped and len(tiles) > 1
    return (job_of_group(job, tiles), tile - tiles.start) if is_large else None


def describe_large(folder: Folder, content: Ingested, tiled: Tiled, weights: Longs) -> None:
    """Write what each large group's job knows of its rows and tiles."""
    for start, stop in itertools.pairwise(_firsts(tiled["first_groups"]).tolist()):
        if len(tiles := range(start, stop)) > 1:
            weight, sizes = int(weights[start:stop].sum()), tiled["sizes"][start:stop]
            own: Record = {
                "sizes": sizes,
                "lo": tiled["lo"][start:stop],
                "hi": tiled["hi"][start:stop],
            }
            own |= {"is_single": bool(sizes.sum() == weight), "first_groups": None}
            _inside(folder, tiles).put("seal", {**tiled, **own})
            rows = {"columns": content["columns"], "weight": weight}
            _inside(folder, tiles, "ingest").put("seal", rows)


def bounds_between(sample: Floats, parts: int) -> list[float]:
    """Numbers of groups that share a sample of them out evenly. A heavy group stands alone."""
    sample = np.sort(sample)
    chosen = np.unique(sample[np.arange(1, parts) * len(sample) // parts])
    counts = np.searchsorted(sample, chosen, "right") - np.searchsorted(sample, chosen)
    return list(np.union1d(chosen, chosen[2 * parts * counts >= len(sample)] + 1).tolist())


def sorted_by_group(
    groups: Floats | Longs, points: Floats2D, counts: Longs
) -> tuple[Longs, Members]:
    """The order of a tile's points, which is k-d order within a group that `gets_a_tree`."""
    order = np.lexsort((points[:, 0], groups))
    starts = np.flatnonzero(np.diff(rising := groups[order], prepend=-1, append=-1))
    is_alone = len(starts) == 2  # It may be part of a large group.
    for group in np.flatnonzero(gets_a_tree(np.diff(starts), points.shape[1]) | is_alone):
        own = order[starts[group] : starts[group + 1]]
        own[:] = own[kd_order(points.take(own, axis=0))]
    weights = np.add.reduceat(counts[order], starts[:-1])
    return order, Members(rising[starts[:-1]].astype(np.int64), starts, weights)
