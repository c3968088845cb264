"""The stage `basins` of a run or a large group: on its own points, or on a view in tiles."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sktdpc_scale.autorule.parameters import FORCED
from sktdpc_scale.cutting import cluster_roots
from sktdpc_scale.geometry.kd_order import kd_order
from sktdpc_scale.geometry.kd_tree import build_tree, run_boxes
from sktdpc_scale.search.list_codes import codes_pay
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import basins, graph, parents
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store.folder import Array, Folder, Layout, Record
from sktdpc_scale.store.schema import Basined
from sktdpc_scale.tiling import disk
from sktdpc_scale.tiling.forest import Forest
from sktdpc_scale.tiling.job import Job, Stage, layout_for, padded
from sktdpc_scale.tiling.partition import distinct
from sktdpc_scale.viewing import choice
from sktdpc_scale.viewing.choice import View
from sktdpc_scale.viewing.spreading import Points, copies_of, counts_of, spread

_SMALLEST_TILE = 1 << 14


def run(stage: Stage, settings: Settings) -> Basined:
    view = choice.choose(stage)
    return on_view(stage, view, stage.folder.scratch) if view else basins.run(stage, settings)


def on_view(stage: Stage, view: View, home: Folder) -> Basined:
    """Of one case. The view's stages get their folders in `home`."""
    job, tiles = _tiled(stage, view, home)
    settings = Settings(n_neighbors=min(int(view.k[0]), job.summary("tile")["view_rows"] - 1))
    steps: dict[str, Callable[..., Mapping[str, Any]]]
    steps = {"graph": graph.run, "parents": parents.run, "basins": basins.run}
    for name, work in steps.items():
        job = job.adding(name, _folder(home, name))
        inner = Stage(job, name, stage.execute, {})
        job[name].put("seal", dict(work(inner, settings)))
    found = job.summary("basins")
    layout = Layout(*found["layout"])
    forest = cluster_roots.cut_basins(
        inner, FORCED, found["n_basins"], layout, inner.folder, "kept"
    )
    stage.map("places", _take_places, [(*each, job, forest) for each in enumerate(tiles)])
    parts = range(math.ceil(found["n_basins"] / layout.slot))
    stage.map("copy", _copy_tree, [(part, job) for part in parts])
    fitted = {name: job.summary("graph")[name] for name in ("width", "dimension")}
    found["shared"] = view.shared
    return found | {"derived": [], "view": fitted, "has_loads": stage.job.has_masses}


def _folder(home: Folder, name: str) -> Folder:
    return Folder(home.backend, f"{home.path}/{name}").scratch  # It needs no files if it is held.


def _tiled(stage: Stage, view: View, home: Folder) -> tuple[Job, list[range]]:
    """The view up to its tiles, and which of those each tile of the job gave."""
    job, spans = stage.job, list[tuple[int, range]]()
    longer = max(1, int(view.k[0]) / job.summary("graph").get("k", math.inf))
    most, firsts = max(job.tiling.layout.slot / longer, _SMALLEST_TILE), [0]
    sizes, have_masses = zip(*stage.each_tile("size", _size, view), strict=True)
    _check_disk(home, sum(sizes), len(job.metric.period), int(view.k[0]))
    for tile, size in enumerate(sizes):
        bounds = np.linspace(0, size, 1 + math.ceil(size / most)).astype(int).tolist()
        spans += [(tile, range(*each)) for each in itertools.pairwise(bounds)]
        firsts.append(len(spans))
    layout = padded(layout_for(max(len(span) for _, span in spans), len(job.metric.period)))
    folder, ingest = _folder(home, "tile"), _folder(home, "ingest")
    shared, has_masses = (view, folder, layout), any(have_masses)
    items = [(*each, number, *shared, has_masses) for number, each in enumerate(spans)]
    tiles = Stage(job.adding("view", folder), "view", stage.execute, {}).map("tile", _tile, items)
    tiled: Record = {name: np.array([tile[name] for tile in tiles]) for name in tiles[0]}
    tiled["view_rows"] = weight = int(tiled.pop("weight").sum())
    tiled |= {"layout": layout, "is_single": weight == sum(sizes), "has_masses": has_masses}
    folder.put("seal", tiled)
    ingest.put("seal", {"weight": int(np.sum(job.summary("ingest")["weight"]))})
    folders = job.only(["transform"]).folders | {"ingest": ingest, "tile": folder}
    return job.inner(folders), list(itertools.starmap(range, itertools.pairwise(firsts)))


def _check_disk(home: Folder, n_points: int, columns: int, k: int) -> None:
    """No plan can know that a view will be needed, so it is counted before it is written."""
    if isinstance(backend := home.backend, LocalBackend):
        each = disk.usual_bytes(columns, k, codes_pay(columns, k)) + disk.border_bytes(columns, k)
        why = " beside what it has written, to look past the rounding or the copies in its rows"
        disk.check(backend.root, n_points * each, lambda: backend.size(home.path), why)


def _size(job: Job, tile: int, view: View) -> tuple[int, bool]:
    """Returns the points that a tile gives, and whether they have masses."""
    copies = copies_of(view, job.transform, given := Points.of(job, tile))
    has_masses = job.has_masses or (counts_of(view, given, copies) < given.counts).any()
    return int(copies.clip(1).sum()), bool(has_masses)


def _tile(
    job: Job,
    tile: int,
    span: range,
    number: int,
    view: View,
    folder: Folder,
    layout: Layout,
    has_masses: bool,
) -> Record:
    given = Points.of(job, tile)
    found = spread(view, job.transform, given, copies_of(view, job.transform, given), span)
    own, source, owned = found.at(kd_order(found.own.points).astype(np.int64))
    arrays = {"points": own.points, "rows": own.rows, "counts": own.counts, "owned": owned}
    for name, array in (arrays | ({"masses": own.masses} if has_masses else {})).items():
        folder.write(name, number, array, layout)
    lo, hi = run_boxes(build_tree(own.points), layout.chunk)
    folder.put(f"boxes/{number}", {"lo": lo, "hi": hi})
    places = np.flatnonzero(owned)
    folder.put(f"places/{number}", {"places": np.int32(places), "source": np.int32(source[places])})
    box = {"lo": lo.min(axis=0).tolist(), "hi": hi.max(axis=0).tolist()}
    return {"sizes": len(owned), "weight": int(own.counts.sum()), **box}


def _take_places(job: Job, tile: int, tiles: range, view: Job, forced: Forest) -> None:
    """A point gets the basin that its place is forced into, so every leaf has some point."""
    out: dict[str, Array] = {}
    for each in tiles:
        places, source = view["tile"].get(f"places/{each}").values()
        for name, array in basins.by_point(view, each, job.has_masses).items():
            out.setdefault(name, np.empty(job.tiling.sizes[tile], array.dtype))[source] = array[
                places
            ]
    some, codes = distinct(out["basin"])
    for name, array in (out | {"basin": forced.ends_at(some)[codes]}).items():
        job["basins"].write(name, tile, array, job.tiling.layout.coarse)


def _copy_tree(job: Job, part: int, view: Job) -> None:
    layout = Layout(*view.summary("basins")["layout"])
    for name in ("into", "prominence"):
        job["basins"].write(name, part, view["basins"].read(name, part), layout)
