"""Tile: distinct points in k-d order, or in the order of their cells, split into tiles.

Reads the ingested blocks. Writes `points`, `rows` and `counts`, a box for each chunk, and the row
map that `unshuffle` follows back. Of wide rows it writes the `values`, and `points` only after PCA.

The shuffle has tiers. A *bucket* that is too large for a tile gets splits from a sample; each
task then sorts some of the bucket's entries into one *run* file, with a segment for each child.
Few children keep the reads linear in the tiles, and a child that is still too large is split again.

Under `by`, a point's group is its first coordinate in the shuffle. A bucket is split between its
groups until it has only one, and the tiles also get each point's `ranks`: its row in its group.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree, run_boxes
from sktdpc_scale.geometry.transform import apply
from sktdpc_scale.jit.compile import Floats2D, Longs
from sktdpc_scale.search.by_cells import cells, probing
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Array, Layout, Record
from sktdpc_scale.store.schema import Tiled
from sktdpc_scale.tiling import groups, partition
from sktdpc_scale.tiling.blocks import (
    is_wide,
    mass_parts,
    read_block,
    read_masses,
    read_sample,
    sample_positions,
    sampled_share,
    to_points,
)
from sktdpc_scale.tiling.job import Job, Stage, layout_for, padded
from sktdpc_scale.tiling.partition import Entries
from sktdpc_scale.tiling.pooling import FAN_IN, left_by
from sktdpc_scale.tiling.unshuffle import TILES, node_name

FILL = 0.85  # Of a tile, which leaves room for the error of a sample.
_MOST_CHILDREN, _MOST_PIECES = 64, 192
_SAMPLE_PER_CHILD, _SAMPLE_PER_TILE = 2048, 400
_SAMPLED_PLACES, _SAMPLED_PIECES = 1 << 15, 1024
_SHORTER = 2  # So that a cell is read with few points of others.
_BLOCKS = -1  # The tier of the ingested blocks.


class _Piece(NamedTuple):
    tier: int
    run: int
    segment: int
    size: int


_Wanted = list[tuple[_Piece, int]]  # With the size of each one's sample.


class _Load(NamedTuple):
    """Where there are cells, the entries' points are `cells.keys`, and true points are carried."""

    entries: Entries
    carried: dict[str, Array]  # What the entries do not hold of `_stored`, and the `masses`.


class _Bucket(NamedTuple):
    path: tuple[int, ...]
    pieces: list[_Piece]
    groups: tuple[float, float] = (0, 1)  # The first that it may have, and the end.

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


def run(stage: Stage, settings: Settings) -> Tiled:
    job, tile_size = stage.job, settings.tile_size
    assert tile_size is not None
    blocks = [_Piece(_BLOCKS, i, 0, int(n)) for i, n in enumerate(job.summary("ingest")["used"])]
    n_keys = int(job.summary("keys")["firsts"][-1]) if job.is_grouped else 1
    buckets, tiles = [_Bucket((), blocks, (0, n_keys))], list[_Bucket]()
    links, tier = list[tuple[int, ...]](), 0
    while buckets:
        children = _split(stage, tier, buckets, tile_size, links)
        most = most_pieces(job) + 4 * tile_size / job.row_layout.slot
        fit = [each.size <= tile_size and len(each.pieces) <= most for each in children]
        tiles += itertools.compress(children, fit)
        buckets = [child for child, fits in zip(children, fit, strict=True) if not fits]
        tier += 1
    tiles.sort()
    for number, tile in enumerate(tiles):
        links += _links(tile.pieces, TILES, number)
    columns = len(job.summary("ingest")["columns"] if is_wide(job) else job.metric.period)
    most = max(tile.size for tile in tiles)
    layout = vectors = padded(layout_for(most, columns))
    if "cells" in job.folders:  # No box ties the chunks of the other arrays to the vectors'.
        layout = layout_for(most, 1)
        vectors = layout._replace(chunk=layout_for(most, _SHORTER * columns).chunk)
    items = [(i, tile.pieces, layout, vectors) for i, tile in enumerate(tiles)]
    sorted_tiles = stage.map("sort", _sort, items)
    stage.folder.put("rowmap/links", {"links": np.array(sorted(links))}, squeeze=True)
    sizes, lo, hi = (np.array([tile[n] for tile in sorted_tiles]) for n in ("size", "lo", "hi"))
    tiled: Tiled = {"layout": layout, "sizes": sizes, "lo": lo, "hi": hi}
    tiled["is_single"] = bool(sizes.sum() == job.summary("ingest")["weight"])
    if "cells" in job.folders:
        tiled["runs"] = left_by(stage, "runs", len(tiles)).pooled()["runs"]
        tiled["vector_chunk"] = vectors.chunk
    if _stored(job) != ["points"]:
        tiled["stored"] = _stored(job)
    if "heaviest" in job.summary("ingest"):
        tiled["has_masses"] = True
    if job.is_grouped:
        firsts, counts, weights = np.array([tile["groups"] for tile in sorted_tiles]).T.copy()
        tiled["first_groups"] = firsts
        tiled["n_groups"] = int(counts.sum() - (np.diff(firsts) == 0).sum())
        groups.describe_large(stage.folder, job.summary("ingest"), tiled, weights)
    return tiled


def most_pieces(job: Job) -> float:
    """That a task reads. A rare part of the space has a tiny piece in each of many blocks."""
    return _MOST_PIECES if len(job.summary("ingest")["used"]) > _MOST_PIECES else math.inf


def _stored(job: Job) -> list[str]:
    if job.is_grouped and not job.transform.is_identity:  # A span's rows lie in every block.
        return ["values", "points"]
    if not is_wide(job):
        return ["points"]
    return ["values", "points"] if job.transform.is_mixed else ["values"]


def _split(
    stage: Stage, tier: int, buckets: list[_Bucket], tile_size: int, links: list[tuple[int, ...]]
) -> list[_Bucket]:
    splits = _splits_of(stage, tier, buckets, tile_size)
    most = stage.job.row_layout.slot, most_pieces(stage.job)
    runs = [(b, some) for b, bucket in enumerate(buckets) for some in _shares(bucket.pieces, *most)]
    items = [(tier, number, some, splits[b], tile_size) for number, (b, some) in enumerate(runs)]
    children: dict[tuple[int, int], list[_Piece]] = {}
    for number, sizes in enumerate(stage.map(f"route{tier}", _route, items)):
        b, some = runs[number]
        links += _links(some, tier, number)
        for segment, size in enumerate(sizes):
            if size:
                children.setdefault((b, segment), []).append(_Piece(tier, number, segment, size))

    def child(b: int, segment: int) -> _Bucket:
        path, _, (first, end) = buckets[b]
        if bounds := splits[b].get("bounds"):
            first, end = [first, *bounds, end][segment : segment + 2]
        return _Bucket((*path, segment), children[b, segment], (first, end))

    return [child(*each) for each in sorted(children)]


def _children(size: int, tile_size: int) -> int:
    if size <= tile_size:
        return 1
    tiles = max(2, math.ceil(size / (FILL * tile_size)))
    return math.ceil(tiles ** (1 / math.ceil(math.log(tiles, _MOST_CHILDREN))))


def _shares(pieces: list[_Piece], most: int, count: float) -> list[list[_Piece]]:
    """The pieces for each task. A block is alone in its share, so that its run has its number."""
    shares: list[list[_Piece]] = []
    total = 0
    for piece in pieces:
        if (
            not shares
            or piece.tier == _BLOCKS
            or total + piece.size > most
            or len(shares[-1]) >= count
        ):
            shares.append([])
            total = 0
        shares[-1].append(piece)
        total += piece.size
    return shares


def _links(pieces: list[_Piece], tier: int, number: int) -> list[tuple[int, ...]]:
    return [(*p[:3], tier, number, place) for place, p in enumerate(pieces) if p.tier != _BLOCKS]


def _splits_of(stage: Stage, tier: int, buckets: list[_Bucket], tile_size: int) -> list[Record]:
    """A bucket's sample comes from many pieces, so several tasks may have to draw it."""
    draws, items = list[tuple[str, _Wanted]](), []
    for bucket in buckets:
        children = _children(bucket.size, tile_size)
        wanted, names = _wanted(stage.job, bucket.pieces, children) if children > 1 else [], []
        for at in range(FAN_IN, len(wanted), FAN_IN):
            names.append(f"drawn{tier}/{len(draws)}")
            draws.append((names[-1], wanted[at : at + FAN_IN]))
        items.append((wanted[:FAN_IN], names, children, bucket.groups[1] - bucket.groups[0] > 1))
    stage.map(f"draw{tier}", _draw, draws)
    return stage.map(f"splits{tier}", _choose_splits, items)


def _wanted(job: Job, pieces: list[_Piece], children: int) -> _Wanted:
    if len(pieces) > _SAMPLED_PIECES:
        weights = np.cumsum([piece.size for piece in pieces])
        marks = np.linspace(0, weights[-1], _SAMPLED_PIECES, endpoint=False)
        pieces = [pieces[i] for i in np.unique(np.searchsorted(weights, marks, "right"))]
    total = sum(piece.size for piece in pieces)
    room = _SAMPLED_PLACES if "cells" in job.folders else max(job.row_layout.slot, 4096)
    most = min(children * _SAMPLE_PER_CHILD, room)
    return [(piece, max(2, math.ceil(most * piece.size / total))) for piece in pieces]


def _sample_of(job: Job, piece: _Piece, count: int) -> Floats2D:
    """Of a block, it has no keys of cells yet."""
    if piece.tier != _BLOCKS:
        name = node_name(piece.tier, piece.run)
        return job["tile"].scratch.get(name, 2 * piece.segment + 1)["points"][:count].copy()
    sample = read_sample(job, piece.run)
    return _points_of(job, piece.run, sample["values"][:count], sample["rows"][:count])


def _drawn(job: Job, wanted: _Wanted) -> Floats2D:
    points = np.concatenate(
        list(job["tile"].backend.each(functools.partial(_sample_of, job), wanted))
    )
    has_keys = "cells" in job.folders and wanted[0][0].tier == _BLOCKS
    return cells.keys(probing.centroids(job), points) if has_keys else points


def _draw(job: Job, name: str, wanted: _Wanted) -> None:
    job["tile"].scratch.put(name, {"points": _drawn(job, wanted)})


def _choose_splits(
    job: Job, wanted: _Wanted, drawn: list[str], children: int, by_group: bool
) -> Record:
    """Also whether the sample has `copies`. If not, they are few, and are left to the tiles."""
    if children == 1:
        return {"splits": [[], [], []], "copies": False}
    more = job["tile"].scratch.get_each((name, 0) for name in drawn)
    points = np.concatenate([_drawn(job, wanted), *(each["points"] for each in more)])
    # Copies take no room in a tile, so they get no say in the splits.
    distinct, _ = partition.collapse(Entries(points, *np.zeros((2, len(points)), np.int64)))
    children = max(2, math.ceil(children * len(distinct.rows) / len(points)))
    bounds = groups.bounds_between(distinct.points[:, 0], children) if by_group else []
    splits = (
        partition.splits_at(bounds)
        if bounds
        else partition.choose_splits(distinct.points, children)
    )
    copies = len(distinct.rows) < max(2, len(points))
    return {"splits": [field.tolist() for field in splits], "copies": copies, "bounds": bounds}


def _by_key(job: Job, name: str, block: int, rows: Longs) -> Longs:
    return job["keys"].read(name, block)[rows - block * job.row_layout.slot]


def _points_of(job: Job, block: int, values: Floats2D, rows: Longs) -> Floats2D:
    points = to_points(job.transform, values, rows)
    return (
        np.column_stack([_by_key(job, "group", block, rows), points]) if job.is_grouped else points
    )


def _of_rows(job: Job, block: int, values: Floats2D, rows: Longs, weights: Longs) -> _Load:
    points, carried = _points_of(job, block, values, rows), {}
    if "values" in _stored(job):
        carried["values"] = values.astype(job.summary("ingest").get("passing", float), copy=False)
    if "cells" in job.folders:
        if "points" in _stored(job):
            carried["points"] = points
        points = cells.keys(probing.centroids(job), points)
    return _Load(Entries(points, rows, weights), carried)


def _read(job: Job, pieces: list[_Piece]) -> _Load:
    if pieces[0].tier == _BLOCKS:
        block = pieces[0].run
        load = _of_rows(job, block, *read_block(job, block, as_stored=True))
        (_, rows, counts), carried = load
        if job.is_grouped:
            narrow = np.min_scalar_type(job.summary("ingest")["n_rows"])
            carried["ranks"] = _by_key(job, "rank", block, rows).astype(narrow)
        if "heaviest" in job.summary("ingest"):
            masses = (
                _by_key(job, "mass", block, rows) if job.is_grouped else read_masses(job, block)
            )
            carried["masses"] = masses * counts
        return load
    addresses = ((node_name(piece.tier, piece.run), 2 * piece.segment) for piece in pieces)
    records = list(job["tile"].scratch.get_each(addresses))
    rows, counts = (
        np.concatenate([r.pop(name) for r in records], dtype=np.int64, casting="unsafe")
        for name in ("rows", "counts")
    )
    arrays = {name: np.concatenate([r.pop(name) for r in records]) for name in list(records[0])}
    name = "keys" if "keys" in arrays else "points"
    points = arrays.pop(name) if name in arrays else apply(job.transform, arrays["values"])
    return _Load(Entries(points, rows, counts), arrays)


def _distinct(load: _Load) -> tuple[_Load, Array | None]:
    """The distinct points, and where each entry went, if any were equal."""
    given, carried = load
    entries, went = partition.collapse(given)
    if entries is given:
        return load, None
    if carried:  # Other values may give the same point.
        lowest = np.flatnonzero(given.rows == entries.rows[went])
        lowest = lowest[np.argsort(went[lowest])]
        masses, carried = carried.get("masses"), {n: array[lowest] for n, array in carried.items()}
        if masses is not None:
            carried["masses"][:] = 0
            np.add.at(carried["masses"], went, masses)
    return _Load(entries, carried), went


def _note(job: Job, node: str, pieces: list[_Piece], **where: Array) -> None:
    """Note where each entry of the pieces ends up."""
    record = {**where, "sizes": [piece.size for piece in pieces]}
    job["tile"].put(f"rowmap/{node}", record, squeeze=True, fixed=True)


def _followed(places: Longs, went: Array | None) -> Array:
    return (places if went is None else places.take(went)).astype(np.int32)


def _arrays(job: Job, load: _Load, order: Array) -> dict[str, Array]:
    arrays = load.entries._asdict()
    if "cells" in job.folders:
        arrays["keys"] = arrays.pop("points")
    elif "points" not in _stored(job):
        del arrays["points"]
    arrays |= load.carried
    is_even = arrays["counts"].max(initial=1) == 1  # Then their order is any.
    return {
        name: array if name == "counts" and is_even else partition.in_order(array, order)
        for name, array in arrays.items()
    }


def _route(
    job: Job, tier: int, number: int, pieces: list[_Piece], plan: Record, tile_size: int
) -> list[int]:
    load, went, node = _read(job, pieces), None, node_name(tier, number)
    if plan["copies"]:
        load, went = _distinct(load)
    points, splits = load.entries.points, partition.as_splits(*plan["splits"])
    segments, ends = (
        partition.segments_of(points, splits),
        np.zeros(len(splits.columns) + 1, np.int64),
    )
    places = partition.places_by(segments, ends)
    if went is None:
        _note(job, node, pieces, segments=segments)
    else:
        _note(job, node, pieces, places=_followed(places, went))
    order, records = partition.inverse(places), []
    narrow = (field.astype(np.min_scalar_type(field.max(initial=0))) for field in load.entries[1:])
    arrays = _arrays(job, load._replace(entries=Entries(points, *narrow)), order)
    share = max(sampled_share(job.row_layout.slot, points.shape[1]), _SAMPLE_PER_TILE / tile_size)
    draw = np.random.default_rng(len(order))
    for start, stop in itertools.pairwise([0, *ends.tolist()]):
        chosen = sample_positions(stop - start, share, draw)
        records.append({name: array[start:stop] for name, array in arrays.items()})
        records.append({"points": points.take(order[start + chosen], axis=0)})
    job["tile"].scratch.put(node, *records, fixed=True)
    return np.diff(ends, prepend=0).tolist()


def _sort(job: Job, number: int, pieces: list[_Piece], layout: Layout, vectors: Layout) -> Record:
    """Returns the tile's size and box."""
    load, went, folder = _read(job, pieces), None, job["tile"]
    if partition.has_copies(load.entries.points):
        load, went = _distinct(load)
    points, by_cell = load.entries.points, "cells" in job.folders
    summary: Record = {"size": len(points), "lo": [], "hi": []}
    if job.is_grouped:
        load = load._replace(entries=load.entries._replace(points=points[:, 1:].copy()))
        order, members = groups.sorted_by_group(
            points[:, 0], load.entries.points, load.entries.counts
        )
        folder.put(f"groups/{number}", members._asdict(), squeeze=True)
        summary["groups"] = int(members.groups[0]), len(members.groups), int(members.weights.sum())
    else:
        order = np.argsort(points[:, 0]) if by_cell else kd_order(points).astype(np.intp)
    _note(job, node_name(TILES, number), pieces, places=_followed(partition.inverse(order), went))
    arrays = _arrays(job, load, order)
    if by_cell:
        cell = arrays.pop("keys")[:, 0].astype(np.int64)
        runs = probing.runs_of(cell, number * layout.slot, len(job.metric.period))
        folder.scratch.put(f"runs/{number}", {"runs": runs})
    else:
        points = arrays["points"] if "points" in arrays else points.take(order, axis=0)
        lo, hi = run_boxes(build_tree(points), layout.chunk)
        folder.put(f"boxes/{number}", {"lo": lo, "hi": hi})
        summary |= {"lo": lo.min(axis=0).tolist(), "hi": hi.max(axis=0).tolist()}
    if "masses" in arrays:
        arrays["masses"] = arrays["masses"] / (arrays["counts"] * mass_parts(job))
    narrow = np.min_scalar_type(job.summary("ingest")["n_rows"])
    for name in ("rows", "ranks")[: 1 + job.is_grouped]:
        folder.write(name, number, arrays.pop(name).astype(np.int64, copy=False), layout, narrow)
    folder.write("counts", number, arrays.pop("counts"), layout.coarse)
    for name, array in arrays.items():
        folder.write(name, number, array, vectors if array.ndim == 2 else layout)
    return summary
