"""Graph: each point's k nearest other points, and the density that follows from them.

Reads a tile, and the parts of others that its points may find neighbours in. Writes the lists,
`rho`, `flatness` and what `derived` needs. It keeps the `distances` that are costly to measure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktdpc_scale.autorule.parameters import FEWEST_ROWS
from sktdpc_scale.io.given_graph import GivenGraph
from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.search import derived, user_graph
from sktdpc_scale.search.by_cells import probing, recall
from sktdpc_scale.search.by_cells.candidates import asking
from sktdpc_scale.search.density import dimension_of, loads
from sktdpc_scale.search.exact.across_tiles import TileSearch
from sktdpc_scale.search.list_codes import codes_pay
from sktdpc_scale.search.neighbors import IdLists
from sktdpc_scale.search.stored_lists import Lists, write_graph
from sktdpc_scale.search.thinned_lists import ThinnedLists
from sktdpc_scale.search.user_graph import Share
from sktdpc_scale.settings import MAX_COLUMNS, NARROW, PROBES, Settings
from sktdpc_scale.store.activity import warn
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Graphed
from sktdpc_scale.tiling.job import Job, Stage


class _Wanted(NamedTuple):
    k: int
    width: int
    probes: int | None  # If there are cells.
    has_distances: bool
    is_exact: bool
    n_batches: int = 1  # Probes that the plan has no room for take turns.
    is_rated: bool = False  # Whether the recall is measured.


def run(
    stage: Stage, settings: Settings, given: GivenGraph | ThinnedLists | None = None
) -> Graphed:
    job, k = stage.job, settings.n_neighbors
    n_points, columns = int(job.tiling.sizes.sum()), len(job.metric.period)
    width, is_alone = min(k, n_points - 1), given and given.is_alone
    wide = columns > NARROW and "stored" in job.summary("tile")
    has_distances = bool(width and (wide or given or "cells" in job.folders))
    wanted = _Wanted(k, width, settings.probes, has_distances, settings.search == "exact")
    shares: Sequence[Share | ThinnedLists | None] = [None] * len(job.tiling.tiles)
    if isinstance(given, ThinnedLists):
        given.deal(stage)
        shares = [given] * len(shares)
    elif given:
        shares = user_graph.deal(stage, given)
    is_rated = "cells" in job.folders and width > 0 and not wanted.is_exact
    if is_rated:
        recall.prepare(stage, width)
        wanted = wanted._replace(is_rated=True)
    if "cells" in job.folders and wanted.is_exact:
        probing.find_bounds(stage)
    elif "cells" in job.folders and not wanted.probes:
        probes = recall.enough_probes(stage, width) if width else PROBES
        wanted = wanted._replace(probes=probes, n_batches=max(1, probes // PROBES))
    tiles = stage.map("tile", _tile, [(tile, wanted, share) for tile, share in enumerate(shares)])
    flatness = sum(tile["flatness"] for tile in tiles)
    most = MAX_COLUMNS if is_alone else 2 * columns
    summary: Graphed = {
        "k": k,
        "width": width,
        "peaks": np.array([tile["rho"] for tile in tiles]),
        "densest": min(tiles, key=lambda tile: (-tile["rho"], tile["row"]))["id"],
        "dimension": float(dimension_of(flatness, n_points, most)),
        "has_distances": wanted.has_distances,
        "kind": "alone" if is_alone else settings.search,
        "derived": ["spread"] + ["mass"] * job.is_single + ["radius"] * (not wanted.has_distances),
    }
    if wanted.probes:
        summary["probes"] = wanted.probes
        summary["recall"] = recall.share([tile["recall"] for tile in tiles]) if is_rated else 1.0
        if not settings.probes and summary["recall"] < recall.WANTED:
            warn(
                f"With {wanted.probes} probes, the recall is only {summary['recall']:.2f}. Pass "
                "more probes, or take the exact graph."
            )
    return summary


def _tile(job: Job, tile: int, wanted: _Wanted, share: Share | ThinnedLists | None) -> Record:
    folder, layout = job["graph"], job.tiling.layout
    lists = Lists(job, tile, wanted.k, wanted.width, wanted.has_distances)
    if wanted.width:
        if share or wanted.probes:
            _find(job, lists, wanted, share)
        else:
            TileSearch(job, lists).run()
    graph, density, rows = lists.graph(), lists.density, lists.rows
    width = wanted.width
    is_coded = codes_pay(len(job.metric.period), width)
    is_brief = (job.is_view and folder.backend.held) or not folder.backend.needs_files
    write_graph(job, tile, graph, is_coded and not is_brief)
    if lists.distances is not None:
        folder.write("distances", tile, lists.distances, layout)
        folder.write("radius", tile, density.radius, layout)
    if job.has_masses:
        masses = job.with_halo("tile", "masses", tile, graph.halo)
        load = loads(lists.neighbors, job.counts(tile, graph.halo), masses, wanted.k)
        folder.write("load", tile, load, layout)
        density = density._replace(rho=density.rho * load)
    if not job.is_single:
        folder.write("mass", tile, density.nearby, layout.coarse)
    rest = density.spread.view(np.int64) - derived.spread_from(density.rho, width)
    is_tiny = job.is_single and not (job.has_masses or wanted.has_distances)
    folder.write("spread_rest", tile, rest, layout, np.int8 if is_tiny else None)
    folder.write("rho", tile, density.rho, layout)
    folder.write("flatness", tile, density.flatness, layout, np.uint16)
    tied = np.flatnonzero(density.rho == density.rho.max())
    peak = int(tied[rows[tied].argmin()])
    return {
        "rho": float(density.rho[peak]),
        "row": int(rows[peak]),
        "id": job.tiling.first_id(tile) + peak,
        "flatness": int(density.flatness.sum()),
        "recall": recall.count(job, tile, lists.distances)
        if wanted.is_rated and lists.distances is not None
        else None,
    }


def _find(job: Job, lists: Lists, wanted: _Wanted, share: Share | ThinnedLists | None) -> None:
    """Take the given lists that are whole, and search for the others."""
    points, short = job.points(lists.tile), np.arange(lists.n)
    if share:
        if isinstance(share, ThinnedLists):
            best, reach = share.read(job, lists.tile, lists.width)
            longest = reach if share.is_alone else None
        else:
            best = user_graph.read(job, lists.tile, share, points, lists.width)
            longest = None if share.longest is None else np.full(lists.n, share.longest)
        if longest is not None:
            _set_as_given(job, lists, best, longest)
            return
        whole = best.ids[:, -1] >= 0
        lists.set(short[whole], IdLists(*(field[whole] for field in best)))
        short = short[~whole]
    if wanted.probes:
        search = probing.exactly if wanted.is_exact else probing.approximately
        for some in np.array_split(short, wanted.n_batches):
            queries = asking(points if len(some) == lists.n else points[some], lists.rows[some])
            lists.set(some, search(job, queries, lists.width, wanted.probes))
    elif len(short):
        TileSearch(job, lists).search_for(short)


def _set_as_given(job: Job, lists: Lists, best: IdLists, longest: Floats) -> None:
    lonely = (best.ids[:, 0] < 0) & (lists.counts < FEWEST_ROWS)
    own = longest, job.tiling.ids(lists.tile), lists.rows, lists.counts
    user_graph.fill(best, IdLists(*own))
    lists.set(np.arange(lists.n), best)
    lists.density.radius[lonely] = np.inf
