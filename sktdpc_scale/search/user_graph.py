"""A graph that the user gave: bringing its lists from the order of the rows to the tiles."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.given_graph import GivenGraph, GivenLinks
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.search.neighbors import IdLists, no_id_lists
from sktdpc_scale.search.stored_lists import measure_to
from sktdpc_scale.store.folder import positions_of
from sktdpc_scale.tiling import unshuffle
from sktdpc_scale.tiling.job import Job, Stage

Address = tuple[int, int]  # A part of the graph, and a record of its file.
_SAMPLED_VALUES, _MOST_SAMPLED, _FEWEST_SAMPLED = 1 << 20, 2000, 100  # The last two count links.
_STRAY_SHARE = 0.25  # Of links that are longer than one by chance. Between any rows it is a half.
_SKIPPED = {"id": np.array([-1]), "first": np.array([-1])}


class Share(NamedTuple):
    """A tile's part of the graph."""

    addresses: list[Address]
    longest: float | None  # The graph's longest distance, if there are no vectors.


def deal(stage: Stage, graph: GivenGraph) -> list[Share]:
    stage.each_tile("ids", _send_ids)
    unshuffle.to_rows(stage, _SKIPPED, _note_ids)
    parts, sample, draw = [], [], np.random.default_rng(0)
    wanted = min(_MOST_SAMPLED, _SAMPLED_VALUES // len(stage.job.metric.period))
    for part, links in enumerate(graph.checked_again()):
        stage.folder.scratch.put(f"given/{part}", links._asdict())
        parts.append((part,))
        count = draw.binomial(len(links.sources), min(1, wanted / max(1, graph.n_links)))
        at = draw.choice(len(links.sources), count, replace=False)
        sample.append(np.column_stack([links.sources[at], links.targets[at]]))
    if not graph.is_alone and graph.mean_length < stage.job.tiling.sizes.sum() / 10:
        _check_sample(stage.job, graph.name, draw.permutation(np.concatenate(sample)))
    shares = [Share([], graph.longest if graph.is_alone else None) for _ in stage.job.tiling.tiles]
    for part, tiles in enumerate(stage.map("deal", _deal, parts)):
        for index, tile in enumerate(tiles):
            shares[tile].addresses.append((part, index))
    return shares


def _check_sample(job: Job, name: str, rows: Longs) -> None:
    """Refuse links that have little to do with the vectors. `rows` has both ends of some."""
    ids = job["graph"].scratch.take("id", rows.ravel(), job.row_layout).reshape(-1, 2)
    if len(ids := ids[(ids >= 0).all(axis=1)]) < _FEWEST_SAMPLED:
        return
    points, own = job.points_at(ids[:, 0]), np.arange(len(ids))
    linked, by_chance = (measure_to(job, points, own, np.roll(ids[:, 1], by)) for by in (0, 1))
    if (share := np.mean(linked > by_chance)) > _STRAY_SHARE:
        raise InputError(
            f"In {name}, {share:.0%} of the neighbours are farther from their row than a row that "
            "is drawn by chance. It was made from other rows, from another order of them, or with "
            "another metric. Make it again from these vectors, or give the graph alone."
        )


def _send_ids(job: Job, tile: int) -> None:
    values = {"id": job.tiling.ids(tile), "first": job["tile"].read("rows", tile)}
    unshuffle.send_back(job, job["graph"].scratch, unshuffle.TILES, tile, values)


def _note_ids(job: Job, block: int, values: unshuffle.Values) -> None:
    for name, array in values.items():
        job["graph"].scratch.write(name, block, array, job.row_layout)


def _deal(job: Job, part: int) -> list[int]:
    """A point has the list of its lowest row, without its own copies and the skipped rows."""
    scratch, layout = job["graph"].scratch, job.row_layout
    rows, others, values = GivenLinks(**scratch.get(f"given/{part}"))
    sources, targets = scratch.take("id", rows, layout), scratch.take("id", others, layout)
    used = (scratch.take("first", rows, layout) == rows) & (targets >= 0) & (targets != sources)
    links = GivenLinks(sources[used], targets[used], values[used])
    tiles = dict(positions_of(links.sources // job.tiling.layout.slot))
    if tiles:
        shares = (GivenLinks(*(field[at] for field in links))._asdict() for at in tiles.values())
        scratch.put(f"dealt/{part}", *shares)
    return list(tiles)


def read(job: Job, tile: int, share: Share, points: Floats2D, width: int) -> IdLists:
    """The nearest distinct points in each list. A short one is padded with inf and -1."""
    best, first = no_id_lists(len(points), width), job.tiling.first_id(tile)
    if not share.addresses:
        return best
    records = (GivenLinks(**job["graph"].scratch.get(f"dealt/{p}", i)) for p, i in share.addresses)
    sources, ids, values = map(np.concatenate, zip(*records, strict=True))
    order = np.lexsort((values, ids, sources))
    order = order[(np.diff(sources[order], prepend=-1) | np.diff(ids[order], prepend=-1)) != 0]
    sources, ids, values = sources[order] - first, ids[order], values[order]
    if share.longest is None:
        values = measure_to(job, points, sources, ids)
    rows = job.at("tile", "rows", ids)
    order = np.lexsort((rows, values, sources))
    places: Longs = np.arange(len(order)) - np.searchsorted(sources, sources)
    order, at = order[places < width], (sources[places < width], places[places < width])
    best.distances[at], best.ids[at], best.rows[at] = values[order], ids[order], rows[order]
    best.counts[at] = job.counts_at(ids[order])
    return best


def fill(best: IdLists, own: IdLists) -> None:
    """Repeat the last neighbour of each short list. An empty one gets `own`, of one column."""
    for place in range(best.ids.shape[1]):
        absent = best.ids[:, place] < 0
        for field, first in zip(best, own, strict=True):
            field[absent, place] = (field[:, place - 1] if place else first)[absent]
