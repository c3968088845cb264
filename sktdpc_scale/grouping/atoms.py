"""The atoms of a tile's small groups, for the stage `labels`."""

import numpy as np

from sktdpc_scale.autorule.parameters import fewest_rows
from sktdpc_scale.cutting import choice_of_levels as levels
from sktdpc_scale.cutting import in_memory as cuts
from sktdpc_scale.cutting.atoms import Atoms
from sktdpc_scale.cutting.tallies import Peaks, tally
from sktdpc_scale.grouping.batches import GroupBatch, GroupTile
from sktdpc_scale.grouping.rule import tree_of
from sktdpc_scale.jit.compile import Longs, Longs2D
from sktdpc_scale.search.in_memory import measured_again
from sktdpc_scale.settings import Settings
from sktdpc_scale.stages import labels
from sktdpc_scale.store.schema import Labelled
from sktdpc_scale.tiling.job import Job, Stage
from sktdpc_scale.tiling.partition import distinct, distinct_pairs


def run(stage: Stage, settings: Settings) -> Labelled:
    return labels.run(stage, settings, _atoms)


def _atoms(job: Job, number: int, cut: Settings) -> tuple[Atoms, Longs]:
    tile, into, prominence = GroupTile(job, number), [np.empty(0, np.int64)], [np.empty(0)]
    noise, steps, n_leaves = np.zeros(tile.size, bool), [np.empty((0, 2), np.int64)], 0
    if cut.noise:
        noise |= tile.read("background", "noise") > 0
    if cut.max_distance is not None:
        noise |= tile.read("graph", "radius") > cut.max_distance
    for batch in tile.batches():
        if cut.cuts_tree:
            tree = tree_of(tile, batch)
            if cut.n_clusters:
                tree = cuts.with_parts(tree, _parts(tile.fitted(batch), tree.basin, cut.n_clusters))
            into.append(np.where(tree.into < 0, -1, n_leaves + tree.into))
            prominence.append(tree.prominence)
            leaf, n_leaves = n_leaves + tree.basin, n_leaves + len(tree.into)
        else:
            leaf = batch.at[cuts.roots_of_centers(fit := tile.fitted(batch), _centers(fit, cut))]
        key = leaf
        if cut.max_gap is not None:
            key, links = _pieces(tile, batch, np.where(noise[batch.at], -1, leaf), cut.max_gap)
            steps.append(links)
        tile.fill(batch, leaf=leaf, key=np.where(noise[batch.at], ~leaf, key))
    keys, codes = distinct(tile.filled["key"])  # In order of appearance, and so of the groups.
    sizes, rows = (tile.read("tile", name) for name in ("counts", "rows"))
    points = Peaks(sizes, tile.read("graph", "rho"), rows, np.arange(tile.size))
    sizes, rho, rows, at = tally(codes, len(keys), points)
    parent, codes = tile.read("parents", "parent")[at], codes.astype(np.int64)
    atoms = Atoms(
        *(np.arange(len(keys)), sizes, rho, rows, tile.first_id + at),
        cases=np.searchsorted(tile.members.starts, at, "right") - 1,
        parent=np.where(parent < 0, -1, codes[(parent - tile.first_id).clip(0)]),
        delta=tile.read("parents", "delta")[at],
        spread=tile.read("graph", "spread")[at],
        noise=keys < 0,
        leaf=tile.filled["leaf"][at],
        into=np.concatenate(into),
        prominence=np.concatenate(prominence),
        steps=codes[np.concatenate(steps)].T.copy(),
        fewest=fewest_rows(tile.members.weights),
        finest=0.0,
    )
    return atoms._replace(finest=levels.finest_of(atoms) if cut.cuts_tree else 0.0), codes


def _parts(fit: cuts.Fitted, basin: Longs, count: int) -> Longs:
    ends = np.flatnonzero(basin[fit.parent] != basin)
    return cuts.roots_of_centers(fit, np.append(ends, cuts.highest_gammas(fit, count)))


def _centers(fit: cuts.Fitted, cut: Settings) -> Longs:
    if cut.n_clusters is not None:
        return cuts.highest_gammas(fit, cut.n_clusters)
    if cut.rule == "paper":
        return cuts.paper_centers(fit)
    return np.flatnonzero((fit.own.rho >= (cut.rho_min or 0)) & (fit.delta >= (cut.delta_min or 0)))


def _pieces(
    tile: GroupTile, batch: GroupBatch, leaf: Longs, max_gap: float
) -> tuple[Longs, Longs2D]:
    """A point of each point's piece, and the pieces that a step joins; as positions in the tile."""
    fit, (lengths, targets) = (
        tile.fitted(batch),
        measured_again(tile.packed(batch), tile.neighbors(batch)),
    )
    near, to_parent = lengths <= max_gap, np.flatnonzero((fit.parent >= 0) & (fit.delta <= max_gap))
    sources = np.append(fit.own.ids.repeat(near.sum(axis=1)), to_parent)
    targets = np.append(targets[near], fit.parent[to_parent])
    piece = cuts.pieces(fit, leaf, (sources, targets), max_gap, 1)
    crossing = leaf[sources] != leaf[targets]
    pairs = np.column_stack([piece[sources[crossing]], piece[targets[crossing]]])
    return batch.at[piece], batch.at[distinct_pairs(pairs[(pairs >= 0).all(axis=1)])]
