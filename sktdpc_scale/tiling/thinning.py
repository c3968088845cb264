"""A job without a tenth of its rows, in the same tiles. No tiling changes which rows those are."""

import numpy as np

from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree, run_boxes
from sktdpc_scale.jit.compile import Longs, Longs2D
from sktdpc_scale.store.folder import Folder, Record
from sktdpc_scale.store.schema import Tiled
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.blocks import lots
from sktdpc_scale.tiling.job import Job, Stage

LEFT_OUT = 0.1
_FIRST_DRAW = 100  # Lower ones serve other samples.


def thinned(stage: Stage, home: Folder, repeat: int) -> tuple[Job, list[int]] | None:
    """The job up to its tiles, and the tile that each of those came from. None if no row is left.

    A tile's record `source` has the position that each point had.
    """
    job, sources, tiles = stage.job, list(stage.job.tiling.tiles), list[Record]()
    for attempt in range(2):  # A tile that has lost all its points gets no number.
        folder = Folder(home.backend, f"{home.path}/{attempt}/tile")
        stage = Stage(job.adding("thin", folder), "thin", stage.execute, {})
        items = [(folder, repeat, *each) for each in enumerate(sources)]
        if all(tiles := stage.map("thin", _thin, items)):
            break
        sources = [source for source, tile in zip(sources, tiles, strict=True) if tile]
    if not sources:
        return None
    about = {name: np.array([tile[name] for tile in tiles]) for name in tiles[0] if name != "runs"}
    weight, tiled = int(about["weight"].sum()), Tiled(**job.summary("tile"))
    tiled.update({"sizes": about["size"], "lo": about["lo"], "hi": about["hi"]})
    tiled["is_single"] = bool(about["size"].sum() == weight)
    if "runs" in tiled:
        tiled["runs"] = np.concatenate([tile["runs"] for tile in tiles])
    content = {"columns": job.summary("ingest")["columns"], "weight": weight}
    if job.is_grouped:
        tiled["first_groups"] = about["first_group"]
        groups.describe_large(folder, job.summary("ingest"), tiled, about["weight"])
    folder.put("seal", dict(tiled))
    (ingest := Folder(home.backend, f"{home.path}/ingest")).put("seal", content)
    shared = job.only(["transform", "keys", "cells"]).folders
    return job.inner(shared | {"ingest": ingest, "tile": folder}), sources


def counts_left(counts: Longs, rows: Longs, repeat: int) -> Longs:
    lot = lots(rows, _FIRST_DRAW + repeat)
    left = (lot >= LEFT_OUT).astype(np.int64)
    if len(piles := np.flatnonzero(counts > 1)):
        from scipy.stats import binom

        left[piles] = binom.ppf(lot[piles], counts[piles], 1 - LEFT_OUT).clip(0)
    return left


def _thin(job: Job, folder: Folder, repeat: int, number: int, tile: int) -> Record:
    old, tiled, layout = job["tile"], job.summary("tile"), job.tiling.layout
    arrays = {name: old.read(name, tile) for name in ("rows", "ranks")[: 1 + job.is_grouped]}
    counts = counts_left(job.counts(tile), arrays.get("ranks", arrays["rows"]), repeat)
    if not len(at := np.flatnonzero(counts)):
        return {}
    about: Record = {"size": len(at), "weight": int(counts.sum()), "lo": [], "hi": []}
    vectors = {name: old.read(name, tile, ndim=2) for name in tiled.get("stored", ["points"])[-1:]}
    if "runs" in tiled:
        about["runs"] = _runs_left(job, tile, at, number * layout.slot).tolist()
    else:
        points = (vectors["points"] if "points" in vectors else job.points(tile)).take(at, axis=0)
        if job.is_grouped:
            own = groups.members(job, tile)
            order, left = groups.sorted_by_group(
                own.groups.repeat(own.sizes)[at], points, counts[at]
            )
            folder.put(f"groups/{number}", left._asdict())
            about["first_group"] = int(left.groups[0])
        else:
            order = kd_order(points).astype(np.intp)
        at, (lo, hi) = at[order], run_boxes(build_tree(points.take(order, axis=0)), layout.chunk)
        folder.put(f"boxes/{number}", {"lo": lo, "hi": hi})
        about |= {"lo": lo.min(axis=0).tolist(), "hi": hi.max(axis=0).tolist()}
    narrow = np.min_scalar_type(job.summary("ingest")["n_rows"])
    for name, array in arrays.items():
        folder.write(name, number, array[at], layout, narrow)
    for name, array in vectors.items():
        folder.write(name, number, array.take(at, axis=0), job.tiling.vector_layout)
    if job.has_masses:
        folder.write("masses", number, old.read("masses", tile)[at], layout)
    folder.write("counts", number, counts[at], layout.coarse)
    folder.put(f"source/{number}", {"positions": at.astype(np.int32)})
    return about


def _runs_left(job: Job, tile: int, at: Longs, first_id: int) -> Longs2D:
    runs = job.summary("tile")["runs"]
    cells, ids, lengths = runs[runs[:, 1] // job.tiling.layout.slot == tile].T
    starts, stops = np.searchsorted(at, np.array([ids, ids + lengths]) - job.tiling.first_id(tile))
    return np.column_stack([cells, first_id + starts, stops - starts])[stops > starts]


def source(thin: Job, tile: int) -> Longs:
    return np.asarray(thin["tile"].get(f"source/{tile}")["positions"], np.intp)
