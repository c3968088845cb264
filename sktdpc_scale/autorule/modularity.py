"""What the links alone say of clusters. In many dimensions that is more than the density says."""

import numpy as np

from sktdpc_scale.autorule import border_table as t
from sktdpc_scale.autorule import parameters as p
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.jit.compile import Floats, Ints, Ints2D, Longs, kernel
from sktdpc_scale.search.density import Each


def margins(context: Context, table: Table, tested: Longs, by_density: Floats) -> Floats:
    """Under 0 where more of the smaller region's links cross a border than modularity allows.

    Where few cross, the density must be surer. Or else a large region swallows one after another.
    """
    borders = table.borders[tested]
    sizes = table.regions[:, t.SIZE][borders[:, [t.A, t.B]]]
    cases = table.regions[:, t.CASE][borders[:, t.A]]
    crossing = borders[:, t.WEIGHT] / (sizes.min(axis=1) * (context.k * (context.k + 1) / 2))
    allowed = p.RESOLUTION * 2 * sizes.max(axis=1) / context.n_points[cases] + p.STRAY_LINKS
    of_a_cut = (context.k / sizes.min(axis=1)) ** (1 / context.dimension[cases])
    by_links = 2 * np.log(np.minimum(allowed, p.MOST_CUTS * of_a_cut) / crossing)
    both = np.minimum(by_links, by_density + p.LINK_SAY * by_links.clip(max=p.SURE_LINKS))
    return by_density + context.link_share[cases] * (both - by_density)


@kernel
def _vote(graph: Ints2D, clusters: Ints, lead: Longs, tally: Ints, out: Longs) -> None:
    for i in range(len(graph)):
        out[i] = i
        if clusters[i] >= 0:
            for j in graph[i]:
                tally[clusters[j]] += 1
            tally[clusters[i]] += lead[i]
            for j in graph[i]:
                if clusters[j] >= 0 and tally[clusters[j]] > tally[clusters[out[i]]]:
                    out[i] = j
            for j in graph[i]:
                tally[clusters[j]] = 0
            tally[clusters[i]] = 0


def vote(graph: Ints2D, clusters: Ints, link_share: Each) -> Longs:
    """For each point: itself, or its first neighbour in a cluster that has more of its neighbours.

    `clusters` goes on to the halo. A point of the cluster -1 has no vote, and stays. The less say
    the links have, the more votes it takes to move.
    """
    out = np.empty(len(graph), np.int64)
    lead = np.full(len(graph), np.rint((1 - link_share) * graph.shape[1]), np.int64)
    _vote(graph, clusters, lead, np.zeros(clusters.max() + 2, np.int32), out)
    return out
