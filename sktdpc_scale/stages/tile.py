"""Tile: distinct points in k-d order, split into tiles.

Reads the ingested blocks. Writes `points`, `rows` and `counts`, a box for each chunk, and the row
map that `unshuffle` follows back.

The shuffle has levels. A *bucket* that is too large for a tile gets splits from a sample; each
task then sorts some of the bucket's entries into one *run* file, with a segment for each child.
Few children keep the reads linear in the tiles, and a child that is still too large is split again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.kernels.partition import Entries, as_splits, choose_splits, collapse, route
from sktdpc_scale.kernels.tree import build_tree, kd_order, run_boxes
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Layout
from sktdpc_scale.store.schema import Tiled
from sktdpc_scale.tiles.blocks import read_block, read_sample, sample_positions
from sktdpc_scale.tiles.job import Job, Stage, layout_for
from sktdpc_scale.tiles.points import to_points
from sktdpc_scale.tiles.unshuffle import TILES, node_name

FILL = 0.85  # Of a tile, which leaves room for the error of a sample.
_MOST_CHILDREN = 64
_SAMPLE_PER_CHILD = 2048
_TYPES = {"points": np.float64, "rows": np.int64, "counts": np.int64}
_BLOCKS = -1  # The level of the ingested blocks.


class _Piece(NamedTuple):
    level: int
    run: int
    segment: int
    size: int


class _Bucket(NamedTuple):
    path: tuple[int, ...]
    pieces: list[_Piece]

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


def run(stage: Stage, settings: Settings) -> Tiled:
    job, tile_size = stage.job, settings.tile_size
    assert tile_size is not None
    blocks = [_Piece(_BLOCKS, i, 0, int(n)) for i, n in enumerate(job.summary("ingest")["used"])]
    buckets, tiles, links = [_Bucket((), blocks)], list[_Bucket](), list[tuple[int, ...]]()
    level = 0
    while buckets:
        children = _split(stage, level, buckets, tile_size, links)
        tiles += [child for child in children if child.size <= tile_size]
        buckets = [child for child in children if child.size > tile_size]
        level += 1
    tiles.sort()
    for number, tile in enumerate(tiles):
        links += _links(tile.pieces, TILES, number)
    layout = layout_for(max(tile.size for tile in tiles), len(job.metric.period))
    sizes = stage.map("sort", _sort, [(i, tile.pieces, layout) for i, tile in enumerate(tiles)])
    stage.folder.put("rowmap/links", {"links": np.array(sorted(links))})
    boxes = (stage.folder.get(f"boxes/{number}") for number in range(len(tiles)))
    lo, hi = zip(*((box["lo"].min(axis=0), box["hi"].max(axis=0)) for box in boxes), strict=True)
    return {"layout": layout, "sizes": np.array(sizes), "lo": np.array(lo), "hi": np.array(hi)}


def _split(
    stage: Stage, level: int, buckets: list[_Bucket], tile_size: int, links: list[tuple[int, ...]]
) -> list[_Bucket]:
    wanted = [(bucket.pieces, _children(bucket.size, tile_size)) for bucket in buckets]
    splits = stage.map(f"splits{level}", _choose_splits, wanted)
    most = stage.job.row_layout.slot
    runs = [
        (b, group) for b, bucket in enumerate(buckets) for group in _groups(bucket.pieces, most)
    ]
    items = [(level, number, group, splits[b]) for number, (b, group) in enumerate(runs)]
    children: dict[tuple[int, ...], list[_Piece]] = {}
    for number, sizes in enumerate(stage.map(f"route{level}", _route, items)):
        b, group = runs[number]
        links += _links(group, level, number)
        for segment, size in enumerate(sizes):
            if size:
                piece = _Piece(level, number, segment, size)
                children.setdefault((*buckets[b].path, segment), []).append(piece)
    return [_Bucket(*child) for child in sorted(children.items())]


def _children(size: int, tile_size: int) -> int:
    if size <= tile_size:
        return 1
    tiles = max(2, math.ceil(size / (FILL * tile_size)))
    return math.ceil(tiles ** (1 / math.ceil(math.log(tiles, _MOST_CHILDREN))))


def _groups(pieces: list[_Piece], most: int) -> list[list[_Piece]]:
    """The pieces for each task. A block is alone in its group, so that its run has its number."""
    groups: list[list[_Piece]] = []
    total = 0
    for piece in pieces:
        if not groups or piece.level == _BLOCKS or total + piece.size > most:
            groups.append([])
            total = 0
        groups[-1].append(piece)
        total += piece.size
    return groups


def _links(pieces: list[_Piece], level: int, number: int) -> list[tuple[int, ...]]:
    return [(*p[:3], level, number, place) for place, p in enumerate(pieces) if p.level != _BLOCKS]


def _choose_splits(job: Job, pieces: list[_Piece], children: int) -> list[Any]:
    if children == 1:
        return [[], [], []]
    total = sum(piece.size for piece in pieces)
    most = min(children * _SAMPLE_PER_CHILD, max(job.row_layout.slot, 4096))
    samples = []
    for piece in pieces:
        share = max(2, math.ceil(most * piece.size / total))
        if piece.level == _BLOCKS:
            sample = read_sample(job, piece.run)
            samples.append(
                to_points(job.transform, sample["values"][:share], sample["rows"][:share])
            )
        else:
            record = job["tile"].scratch.get(
                node_name(piece.level, piece.run), 2 * piece.segment + 1
            )
            samples.append(record["points"][:share].copy())
    points = np.concatenate(samples)
    # Copies take no room in a tile, so they get no say in the splits.
    distinct, _ = collapse(Entries(points, *np.zeros((2, len(points)), np.int64)))
    children = max(2, math.ceil(children * len(distinct.rows) / len(points)))
    return [field.tolist() for field in choose_splits(distinct.points, children)]


def _load(job: Job, pieces: list[_Piece]) -> Entries:
    if pieces[0].level == _BLOCKS:
        values, rows, weights = read_block(job, pieces[0].run)
        return Entries(to_points(job.transform, values, rows), rows, weights)
    records = [job["tile"].scratch.get(node_name(p.level, p.run), 2 * p.segment) for p in pieces]
    points, rows, counts = (
        np.concatenate([r[name] for r in records], dtype=kind, casting="unsafe")
        for name, kind in _TYPES.items()
    )
    return Entries(points, rows, counts)


def _arrange(
    job: Job, node: str, pieces: list[_Piece], entries: Entries, went: Any, order: Any
) -> Entries:
    """Put entries in order, and note where each entry of the pieces ended up."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    record = {"places": places.take(went), "sizes": [piece.size for piece in pieces]}
    job["tile"].put(f"rowmap/{node}", record)
    return entries.at(order)


def _route(job: Job, level: int, number: int, pieces: list[_Piece], splits: list[Any]) -> list[int]:
    entries, went = collapse(_load(job, pieces))
    order, ends = route(entries.points, as_splits(*splits))
    points, rows, counts = _arrange(job, node_name(level, number), pieces, entries, went, order)
    rows, counts = (a.astype(np.min_scalar_type(a.max(initial=0))) for a in (rows, counts))
    records = []
    for start, stop in zip([0, *ends[:-1]], ends, strict=True):
        chosen = sample_positions(int(stop - start), job.row_layout.slot, points.shape[1])
        records.append(
            {"points": points[start:stop], "rows": rows[start:stop], "counts": counts[start:stop]}
        )
        records.append({"points": points[start + chosen]})
    job["tile"].scratch.put(node_name(level, number), *records)
    return list(map(int, np.diff(ends, prepend=0)))


def _sort(job: Job, number: int, pieces: list[_Piece], layout: Layout) -> int:
    entries, went = collapse(_load(job, pieces))
    entries = _arrange(
        job, node_name(TILES, number), pieces, entries, went, kd_order(entries.points)
    )
    for name, array in entries._asdict().items():
        job["tile"].write(name, number, array, layout)
    lo, hi = run_boxes(build_tree(entries.points), layout.chunk)
    job["tile"].put(f"boxes/{number}", {"lo": lo, "hi": hi})
    return len(entries.rows)
