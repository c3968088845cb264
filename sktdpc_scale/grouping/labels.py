"""The clusters of each group, with labels that count on through the groups.

Each span writes its part of the table of clusters: the table, with each cluster's `group`; the two
columns that are looked up by label; and each group's weight and count of clusters.
"""

import numpy as np

from sktdpc_scale.autorule.in_memory import fewest_rows
from sktdpc_scale.cutting import in_memory as cuts
from sktdpc_scale.cutting import tallies
from sktdpc_scale.cutting.table import part_name
from sktdpc_scale.grouping.batches import Batch, Tile
from sktdpc_scale.grouping.rule import tree_of
from sktdpc_scale.jit.compile import Longs
from sktdpc_scale.search.in_memory import measured_again
from sktdpc_scale.settings import Settings, names_in
from sktdpc_scale.stages.labels import keep_labels, to_rows
from sktdpc_scale.store.folder import Record
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiling import groups
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import inverse


def run(stage: Stage, settings: Settings) -> Labelled:
    spans = groups.spans(stage.job)
    cut = Settings(**{n: getattr(settings, n) for n in names_in("cut")})
    firsts = np.cumsum([0, *stage.map("cut", _cut, [(*each, cut) for each in enumerate(spans)])])
    items = [(tile, int(firsts[i])) for i, tiles in enumerate(spans) for tile in tiles]
    stage.map("label", _label, items)
    return to_rows(stage, int(firsts[-1])) | {"firsts": firsts}


def _cut(job: Job, number: int, tiles: range, cut: Settings) -> int:
    table = _of_small(Tile(job, tiles.start), cut) if len(tiles) == 1 else _of_large(job, tiles)
    members = [groups.members(job, tile) for tile in tiles]
    own, weights = members[0].groups, sum(each.weights for each in members)
    counts = np.bincount(np.searchsorted(own, table["group"]), minlength=len(own))
    table["center_row"] = job.at("tile", "rows", table["center_id"])
    by_label = {"center_row": table["center_row"], "core": table.pop("core")}
    by_group = {"group": own, "rows": weights, "clusters": counts}
    job["labels"].put(part_name("clusters", number), table, by_label, by_group, squeeze=True)
    return len(table["size"])


def _of_large(job: Job, tiles: range) -> Record:
    inner = groups.job_of_group(job, tiles)
    table, most = inner["labels"].get("clusters"), tallies.core_points(job.summary("graph")["k"])
    densest = np.empty(0, np.int64), np.empty(0)
    for tile in inner.tiling.tiles:
        labels, rho = inner["labels"].read("point_labels", tile), inner["graph"].read("rho", tile)
        more = np.append(densest[0], labels[labels >= 0]), np.append(densest[1], rho[labels >= 0])
        densest = tallies.highest(*more, most)
    table["center_id"] += job.tiling.first_id(tiles.start)
    group = groups.members(job, tiles.start).groups.repeat(len(table["size"]))
    return table | {"group": group, "core": tallies.medians(*densest, len(group))}


def _of_small(tile: Tile, cut: Settings) -> Record:
    """The labels, counted from 0, go to the scratch folder."""
    job, tables, count = tile.job, [], 0
    for batch in tile.batches():
        labels, table = _cut_batch(tile, batch, cut)
        table["group"] = tile.members.groups[batch.members[batch.cases[table["center_id"]]]]
        table["center_id"] = tile.first_id + batch.at[table["center_id"]]
        table["merges_into"][table["merges_into"] >= 0] += count
        tile.fill(batch, labels=np.where(labels < 0, -1, labels + count))
        tables.append(table)
        count += len(table["size"])
    order = np.argsort(np.concatenate([each["group"] for each in tables]), kind="stable")
    table = {name: np.concatenate([each[name] for each in tables])[order] for name in tables[0]}
    places = np.append(inverse(order), -1)
    labels, table["merges_into"] = places[tile.filled["labels"]], places[table["merges_into"]]
    job["labels"].scratch.put(f"labels/{tile.number}", {"labels": labels.astype(np.int32)})
    clustered = labels[labels >= 0], tile.read("graph", "rho")[labels >= 0]
    densest = tallies.highest(*clustered, tallies.core_points(tile.k))
    return table | {"core": tallies.medians(*densest, count)}


def _cut_batch(tile: Tile, batch: Batch, cut: Settings) -> tuple[Longs, Record]:
    fit, least = tile.fitted(batch), cut.min_cluster_size or 1
    noise = np.zeros(len(batch.at), bool)
    if cut.noise:
        noise |= tile.read("background", "noise")[batch.at] > 0
    if cut.max_distance is not None:
        noise |= tile.read("graph", "radius")[batch.at] > cut.max_distance
    if tree := tree_of(tile, batch) if cut.cuts_tree else None:
        fewest = fewest_rows(tile.members.weights[batch.members])
        roots = cuts.roots_of_tree(fit, tree, fewest, cut.sensitivity, cut.n_clusters)
    else:
        roots = cuts.roots_of_centers(fit, _centers(fit, cut))
    if cut.max_gap is not None:
        lengths, targets = measured_again(tile.cases(batch), tile.neighbors(batch))
        near = lengths <= cut.max_gap
        steps = fit.own.ids.repeat(near.sum(axis=1)), targets[near].astype(np.int64)
        roots = cuts.pieces(fit, np.where(noise, -1, roots), steps, cut.max_gap, least)
        noise, tree, least = roots < 0, None, 0  # No piece is merged.
    found = cuts.clusters_of(fit, roots)
    links = cuts.tree_links(fit, tree, found) if tree else cuts.parent_links(fit, found)
    return cuts.numbered(fit, found, noise, links, least, upward=not tree)


def _centers(fit: cuts.Fitted, cut: Settings) -> Longs:
    if cut.n_clusters is not None:
        return cuts.highest_gammas(fit, cut.n_clusters)
    if cut.rule == "paper":
        return cuts.paper_centers(fit)
    return np.flatnonzero((fit.own.rho >= (cut.rho_min or 0)) & (fit.delta >= (cut.delta_min or 0)))


def _label(job: Job, tile: int, first: int) -> None:
    if large := groups.within_large(job, tile):
        labels = large[0]["labels"].read("point_labels", large[1])
    else:
        labels = job["labels"].scratch.get(f"labels/{tile}")["labels"]
    labels[labels >= 0] += first
    keep_labels(job, tile, labels)
