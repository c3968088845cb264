"""Tile: distinct points in k-d order, or in the order of their cells, split into tiles.

Reads the ingested blocks. Writes `points`, `rows` and `counts`, a box for each chunk, and the row
map that `unshuffle` follows back. Of wide rows it writes the `values`, and `points` only after PCA.

The shuffle has levels. A *bucket* that is too large for a tile gets splits from a sample; each
task then sorts some of the bucket's entries into one *run* file, with a segment for each child.
Few children keep the reads linear in the tiles, and a child that is still too large is split again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sktdpc_scale.kernels import cells
from sktdpc_scale.kernels.jit import Floats2D, Longs
from sktdpc_scale.kernels.partition import Entries, as_splits, choose_splits, collapse, route
from sktdpc_scale.kernels.transform import apply
from sktdpc_scale.kernels.tree import build_tree, kd_order, run_boxes
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Layout
from sktdpc_scale.store.schema import Tiled
from sktdpc_scale.tiles import probing
from sktdpc_scale.tiles.blocks import (
    is_passing,
    mass_parts,
    read_block,
    read_masses,
    read_sample,
    sample_positions,
)
from sktdpc_scale.tiles.job import Job, Stage, layout_for
from sktdpc_scale.tiles.points import to_points
from sktdpc_scale.tiles.unshuffle import TILES, node_name

FILL = 0.85  # Of a tile, which leaves room for the error of a sample.
_MOST_CHILDREN = 64
_SAMPLE_PER_CHILD = 2048
_SAMPLED_PLACES = 1 << 15
_SHORTER = 2  # So that a cell is read with few points of others.
_BLOCKS = -1  # The level of the ingested blocks.


class _Piece(NamedTuple):
    level: int
    run: int
    segment: int
    size: int


class _Load(NamedTuple):
    """Where there are cells, the entries' points are `cells.keys`, and true points are carried."""

    entries: Entries
    carried: dict[str, Array]  # What the entries do not hold of `_stored`, and the `masses`.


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
    columns = len(job.summary("ingest")["columns"] if is_passing(job) else job.metric.period)
    most = max(tile.size for tile in tiles)
    layout = vectors = layout_for(most, columns)
    if "cells" in job.folders:  # No box ties the chunks of the other arrays to the vectors'.
        layout = layout_for(most, 1)
        vectors = layout._replace(chunk=layout_for(most, _SHORTER * columns).chunk)
    items = [(i, tile.pieces, layout, vectors) for i, tile in enumerate(tiles)]
    sizes = stage.map("sort", _sort, items)
    stage.folder.put("rowmap/links", {"links": np.array(sorted(links))})
    numbers, nothing = range(len(tiles)), np.empty((len(tiles), 0))
    tiled: Tiled = {"layout": layout, "sizes": np.array(sizes), "lo": nothing, "hi": nothing}
    if "cells" in job.folders:
        runs = [stage.folder.scratch.get(f"runs/{number}")["runs"] for number in numbers]
        tiled["runs"], tiled["vector_chunk"] = np.concatenate(runs), vectors.chunk
    else:
        boxes = (stage.folder.get(f"boxes/{number}") for number in numbers)
        bounds = [(box["lo"].min(axis=0), box["hi"].max(axis=0)) for box in boxes]
        tiled["lo"], tiled["hi"] = map(np.array, zip(*bounds, strict=True))
    if is_passing(job):
        tiled["stored"] = _stored(job)
    if "heaviest" in job.summary("ingest"):
        tiled["has_masses"] = True
    return tiled


def _stored(job: Job) -> list[str]:
    if not is_passing(job):
        return ["points"]
    return ["values", "points"] if len(job.transform.mean) else ["values"]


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
    room = _SAMPLED_PLACES if "cells" in job.folders else max(job.row_layout.slot, 4096)
    most = min(children * _SAMPLE_PER_CHILD, room)
    samples = []
    for piece in pieces:
        share = max(2, math.ceil(most * piece.size / total))
        if piece.level == _BLOCKS:
            sample = read_sample(job, piece.run)
            values, rows = sample["values"][:share], sample["rows"][:share]
            samples.append(_of_rows(job, values, rows, rows).entries.points)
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


def _of_rows(job: Job, values: Floats2D, rows: Longs, weights: Longs) -> _Load:
    points, carried = to_points(job.transform, values, rows), {}
    if is_passing(job):
        carried["values"] = values.astype(job.summary("ingest")["passing"])
    if "cells" in job.folders:
        if "points" in _stored(job):
            carried["points"] = points
        points = cells.keys(probing.centroids(job), points)
    return _Load(Entries(points, rows, weights), carried)


def _read(job: Job, pieces: list[_Piece]) -> _Load:
    if pieces[0].level == _BLOCKS:
        load = _of_rows(job, *read_block(job, pieces[0].run))
        if "heaviest" in job.summary("ingest"):
            load.carried["masses"] = read_masses(job, pieces[0].run) * load.entries.counts
        return load
    records = [job["tile"].scratch.get(node_name(p.level, p.run), 2 * p.segment) for p in pieces]
    rows, counts = (
        np.concatenate([r.pop(name) for r in records], dtype=np.int64, casting="unsafe")
        for name in ("rows", "counts")
    )
    arrays = {name: np.concatenate([r.pop(name) for r in records]) for name in list(records[0])}
    name = "keys" if "keys" in arrays else "points"
    points = arrays.pop(name) if name in arrays else apply(job.transform, arrays["values"])
    return _Load(Entries(points, rows, counts), arrays)


def _distinct(job: Job, pieces: list[_Piece]) -> tuple[_Load, Array]:
    """The distinct points of some pieces, and where each entry went."""
    given, carried = _read(job, pieces)
    entries, went = collapse(given)
    if carried and entries is not given:  # Other values may give the same point.
        lowest = np.flatnonzero(given.rows == entries.rows[went])
        lowest = lowest[np.argsort(went[lowest])]
        masses, carried = carried.get("masses"), {n: array[lowest] for n, array in carried.items()}
        if masses is not None:
            carried["masses"][:] = 0
            np.add.at(carried["masses"], went, masses)
    return _Load(entries, carried), went


def _note_order(job: Job, node: str, pieces: list[_Piece], went: Array, order: Array) -> None:
    """Note where each entry of the pieces ends up."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    record = {"places": places.take(went), "sizes": [piece.size for piece in pieces]}
    job["tile"].put(f"rowmap/{node}", record)


def _arrays(job: Job, load: _Load, order: Array) -> dict[str, Array]:
    arrays = load.entries._asdict()
    if "cells" in job.folders:
        arrays["keys"] = arrays.pop("points")
    elif "points" not in _stored(job):
        del arrays["points"]
    arrays |= load.carried
    return {name: array.take(order, axis=0) for name, array in arrays.items()}


def _route(job: Job, level: int, number: int, pieces: list[_Piece], splits: list[Any]) -> list[int]:
    load, went = _distinct(job, pieces)
    order, ends = route(load.entries.points, as_splits(*splits))
    _note_order(job, node_name(level, number), pieces, went, order)
    arrays, records = _arrays(job, load, order), []
    for name in ("rows", "counts"):
        arrays[name] = arrays[name].astype(np.min_scalar_type(arrays[name].max(initial=0)))
    for start, stop in zip([0, *ends[:-1]], ends, strict=True):
        chosen = sample_positions(
            int(stop - start), job.row_layout.slot, load.entries.points.shape[1]
        )
        records.append({name: array[start:stop] for name, array in arrays.items()})
        records.append({"points": load.entries.points[order[start + chosen]]})
    job["tile"].scratch.put(node_name(level, number), *records)
    return list(map(int, np.diff(ends, prepend=0)))


def _sort(job: Job, number: int, pieces: list[_Piece], layout: Layout, vectors: Layout) -> int:
    (load, went), folder = _distinct(job, pieces), job["tile"]
    points, by_cell = load.entries.points, "cells" in job.folders
    order = np.argsort(points[:, 0]).astype(np.int32) if by_cell else kd_order(points)
    _note_order(job, node_name(TILES, number), pieces, went, order)
    arrays = _arrays(job, load, order)
    if by_cell:
        cell = arrays.pop("keys")[:, 0].astype(np.int64)
        runs = probing.runs_of(cell, number * layout.slot, len(job.metric.period))
        folder.scratch.put(f"runs/{number}", {"runs": runs})
    else:
        points = arrays["points"] if "points" in arrays else points.take(order, axis=0)
        lo, hi = run_boxes(build_tree(points), layout.chunk)
        folder.put(f"boxes/{number}", {"lo": lo, "hi": hi})
    if "masses" in arrays:
        arrays["masses"] = arrays["masses"] / (arrays["counts"] * mass_parts(job))
    for name, array in arrays.items():
        folder.write(name, number, array, vectors if array.ndim == 2 else layout)
    return len(order)
