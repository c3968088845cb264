"""The merge trees of a batch of small groups, of which some may need a view."""

import math
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule.cases import Cases
from sktdpc_scale.autorule.parameters import FORCED
from sktdpc_scale.cutting.tallies import heads
from sktdpc_scale.grouping import batch_job
from sktdpc_scale.grouping.batches import BATCH_LINKS, in_batches
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search.in_memory import Packed
from sktdpc_scale.stages import basins
from sktdpc_scale.store.folder import Array, Folder
from sktdpc_scale.tiling.groups import sorted_by_group
from sktdpc_scale.tiling.job import Job
from sktdpc_scale.viewing import choice, tiled
from sktdpc_scale.viewing.choice import View
from sktdpc_scale.viewing.spreading import Points, copies_of, counts_of, spread

_TREE = "into", "prominence"


class Grown(NamedTuple):
    by_point: dict[str, Array]
    tree: dict[str, Array]  # By basin, case after case.
    by_case: dict[str, Array]  # The `origins` and `dimensions` of the heights, and of the view.


def grown(job: Job, home: Folder, most: int) -> Grown:
    """A view of over `most` points goes through tiles in `home`.

    Beside a case that needs a view, the others get one that changes nothing.
    """
    if not (view := choice.choose(batch_job.stage_of(job, "basins"))):
        return _plain(job, job.has_masses)
    cases = Cases.of(job)
    given = Points.of(job, 0, np.arange(len(view.k)).repeat(cases.n_points))
    copies = copies_of(view, job.transform, given)
    sizes, weights = (
        np.bincount(given.cases, each).astype(np.int64)
        for each in (copies.clip(1), counts_of(view, given, copies))
    )
    ks, parts = np.minimum(view.k, weights - 1), list[tuple[Longs, Grown]]()
    is_large = sizes > max(most, BATCH_LINKS // 16)
    for some in np.flatnonzero(is_large)[:, None]:
        own = given.at(np.flatnonzero(given.cases == some))
        parts.append((some, _in_tiles(job, View(*(field[some] for field in view)), own, home)))
    small = np.flatnonzero(~is_large)
    for at, k, _ in in_batches(ks[small], np.minimum(ks, sizes - 1)[small], sizes[small]):
        inside = np.flatnonzero(np.isin(given.cases, small[at]))
        parts.append((small[at], _in_memory(job, view, given.at(inside), copies[inside], k)))
    return _joined(parts, given.cases)


def _plain(job: Job, with_load: bool) -> Grown:
    folder = batch_job.run(job, "basins", basins.run)
    dimensions, tree = Cases.of(job).dimension, {name: folder.read(name, 0) for name in _TREE}
    by_case = {"origins": job.summary("basins")["origin"], "dimensions": dimensions}
    by_case["view_widths"] = np.zeros(len(dimensions), np.int64)
    by_case["shared"] = np.ones(len(dimensions), np.int64)
    return Grown(basins.by_point(job, 0, with_load), tree, by_case)


def _in_memory(job: Job, view: View, given: Points, copies: Longs, k: int) -> Grown:
    found = spread(view, job.transform, given, copies, range(copies.clip(1).sum()))
    order, members = sorted_by_group(found.own.cases, found.own.points, found.own.counts)
    own, source, owned = found.at(order)
    masses = own.masses if job.has_masses or (own.masses != 1).any() else None
    packed = Packed(job.metric, own.points, own.rows, own.counts, members.starts, k, masses)
    inner = batch_job.searched(packed, owned)
    by_point, tree, by_case = _plain(inner, job.has_masses)
    by_case["view_widths"] = packed.width * view.is_needed[members.groups]
    by_case["shared"] = view.shared[members.groups]
    firsts = np.minimum.reduceat(by_point["basin"], members.starts[:-1])
    by_case["basins"] = np.diff(firsts, append=len(tree["into"]))
    places = np.flatnonzero(owned)
    places = places[np.argsort(source[places])]
    by_point["basin"] = heads(tree["into"], tree["prominence"], FORCED)[by_point["basin"]]
    return Grown({name: array[places] for name, array in by_point.items()}, tree, by_case)


def _in_tiles(job: Job, view: View, given: Points, home: Folder) -> Grown:
    alone = batch_job.of_points(given.counts, np.array([len(given.rows)]), {}, job.has_masses)
    arrays = {"points": given.points, "rows": given.rows, "masses": given.masses}
    batch_job.hold(alone, "tile", alone.summary("tile"), **arrays)
    alone = alone.adding("transform", job["transform"])
    own = Folder(home.backend, f"{home.path}/{given.cases[0]}")
    found = tiled.on_view(batch_job.stage_of(alone, "basins"), view, own)
    own.backend.remove(own.path)
    folder, parts = alone["basins"], range(math.ceil(found["n_basins"] / found["layout"][0]))
    names = ["level", "smooth", "basin", "apart"] + ["load"] * job.has_masses
    tree = {name: np.concatenate([folder.read(name, part) for part in parts]) for name in _TREE}
    by_case = {"origins": found["origin"], "dimensions": found["view"]["dimension"]}
    by_case |= {"view_widths": found["view"]["width"], "basins": found["n_basins"]}
    by_case["shared"] = view.shared
    by_point = {name: folder.read(name, 0) for name in names}
    return Grown(by_point, tree, {name: np.ravel(each) for name, each in by_case.items()})


def _joined(parts: list[tuple[Longs, Grown]], cases: Longs) -> Grown:
    """Each part has some of the cases. `cases` has that of each point."""
    firsts = np.cumsum([0, *(len(part.tree["into"]) for _, part in parts)])
    for first, (_, part) in zip(firsts, parts, strict=False):
        part.by_point["basin"] += first
        part.tree["into"][part.tree["into"] >= 0] += first
    by_point, tree, by_case = (
        {name: np.concatenate([each[name] for each in field]) for name in field[0]}
        for field in zip(*(part for _, part in parts), strict=True)
    )
    given = np.concatenate([some for some, _ in parts])
    points, nodes = (
        np.argsort(given.repeat(counts), kind="stable")
        for counts in (np.bincount(cases)[given], by_case.pop("basins"))
    )
    names = np.append(np.argsort(nodes), -1)
    by_point["basin"], tree["into"] = names[by_point["basin"]], names[tree["into"]]
    orders = points, nodes, np.argsort(given)
    fields = zip((by_point, tree, by_case), orders, strict=True)
    return Grown(*({name: array[at] for name, array in each.items()} for each, at in fields))
