"""Atoms: sets of points that no cut on offer takes apart, and the cuts themselves.

An atom is a *leaf* of the merge tree, or a cluster of another center rule, or the noise in one of
those. Under `max_gap` it is a piece of one. The points are tallied into atoms once. A cut then
treats each atom as a heavy point, and so needs no further pass.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.cutting import in_memory as cuts
from sktdpc_scale.cutting.in_memory import Fitted, MergeTree
from sktdpc_scale.cutting.tallies import Peaks
from sktdpc_scale.jit.compile import Flags, Floats, Longs, Longs2D
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.folder import Record


class Atoms(NamedTuple):
    """Of a span of tiles, group after group. Each has the values of its densest point."""

    keys: Longs  # What the tiles call them.
    sizes: Longs
    rho: Floats
    rows: Longs
    points: Longs  # Ids.
    cases: Longs  # The place of its group in the span.
    parent: Longs  # An atom.
    delta: Floats
    spread: Floats
    noise: Flags
    leaf: Longs
    into: Longs  # By leaf, as is `prominence`. Both are empty if there is no tree.
    prominence: Floats
    steps: Longs2D  # (2, links): the atoms that a step of at most `max_gap` joins.
    fewest: Longs  # By group: the rows of a cluster that touches no other.
    finest: float  # The highest sensitivity that the leaves allow.

    @property
    def fit(self) -> Fitted:
        own = Peaks(self.sizes, self.rho, self.rows, np.arange(len(self.keys)))
        return Fitted(own, self.cases, self.parent, self.delta, self.spread)

    @property
    def tree(self) -> MergeTree:
        return MergeTree(self.into, self.prominence, self.leaf)

    def roots(self, cut: Settings) -> Longs:
        """For each atom, what names its cluster under the center rule alone."""
        if not cut.cuts_tree:
            return self.leaf
        return cuts.roots_of_tree(self.fit, self.tree, self.fewest, cut.sensitivity, cut.n_clusters)

    def labelled(self, cut: Settings, roots: Longs | None = None) -> tuple[Longs, Record]:
        """Each atom's label, and the table of clusters. `cut` has the atoms' own noise and gap."""
        fit, noise, least = self.fit, self.noise, cut.min_cluster_size or 1
        roots, by_tree, tree = self.roots(cut) if roots is None else roots, cut.cuts_tree, self.tree
        if cut.rule == "tree":
            roots, tree = cuts.split_further(fit, tree, roots, cut.n_clusters or 1)
        if cut.max_gap is not None:
            steps = self.steps[0], self.steps[1]
            roots = cuts.pieces(fit, np.where(noise, -1, roots), steps, cut.max_gap, least)
            noise, by_tree, least = roots < 0, False, 0  # No piece is merged.
        found = cuts.clusters_of(fit, roots)
        links = cuts.tree_links(fit, tree, found) if by_tree else cuts.parent_links(fit, found)
        labels, table = cuts.numbered(fit, found, noise, links, least, upward=not by_tree)
        return labels, table | {"center_id": self.points[table["center_id"]]}
