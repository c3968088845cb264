"""Every switch and constant of the automatic rule, with its reason.

A change here changes labels, so it needs a new version of the stage `basins` or `background`. The
networks were fitted with these values, and `python -m scripts.fit` fits them again.
"""

import math

FEWEST_ROWS = 5  # Of a cluster. Smaller groups arise by chance in any tail.

# Steps uphill. In a small input, or in many dimensions, a point's parent often lies across a gap.
# There it steps to one of its nearest neighbours.
SMALL_INPUT, MANY_DIMENSIONS = 5000, 5.0
NEAR_SHARE = 3 / 8
# Above this many points there are too many basins to test, so a fallback point is a peak only if
# its parent is this many mean neighbour distances away.
LARGE_INPUT, OUT_OF_SIGHT = 200_000, 3.5

# Rounds of merging. The threshold climbs, so the surest merges come first and all cuts are nested.
LADDER = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 8.0, math.inf)
FEW_MERGES = 16  # Below 0, a rung is left once under one group in this many merges, to save time.
MUCH_SMALLER = 8  # Such a group need not wait to be picked, as it hardly changes the larger one.
THOROUGH_BASINS = 15_000  # With more, further rounds are quick. Each leaves a third of the groups.
PREFER_WIDE = 0.5  # In a quick round, the weight of a border's width: one stray link is no border.
CORE_CAUTION = 2.0  # Standard errors off a mean level, so that a lucky handful makes no core.

# Lumpy data, on which the network is unsteady. Set on the places and the large benchmark sets.
LUMPY_POINTS = 20_000  # With fewer, some small, smooth clusters are just as rough.
LUMPY_DIMENSIONS = 3.0  # With more, the levels are too noisy to show lumps.
EVEN_ROUGHNESS = 0.14  # That of uniform points in two dimensions, at k = 16.
LUMPY_ROUGHNESS = 0.15, 0.18  # Beyond that: where the depth of a valley gets no say, and all.
# A crowd of small Gaussians is rough too, but its levels spread by under 1.
LUMPY_SPREAD = 1.15, 1.4
VALLEY_DEPTH = 1.2  # Between two lumpy clusters, in log density. Chance rarely makes one so deep.

# Many columns, where links say more than the density. Set on three sets of embeddings.
LINK_COLUMNS = 16  # With more than these, the links have a say.
RESOLUTION = 1.5  # A border may have this many times the links that chance would give it.
STRAY_LINKS = 0.02  # Of a group's links, which may cross any border.
LINK_SAY, SURE_LINKS = 0.6, 5.0  # Few crossing links raise the network's margin, but only so far.
VOTING_ROUNDS = 5  # A point can only move to a neighbour's cluster, so a border shifts slowly.

# Small groups that lie far from all else.
JUMP = 4.0  # The gap around a group, over its size. Uniform points hardly ever show that.
UNLIKELY = 9.0  # Minus the log of a chance, beyond which a jump is taken as real.
# The gap must also be this many times the spacing of the points beyond it: for a group that is
# unlikely, for a pile that outnumbers its neighbour, and for any other, as may lie in a tail.
CLEAR, PILE_CLEAR, VERY_CLEAR = 2.0, 5.0, 20.0
FEW_POINTS = 17  # Or fewer show no density, since every list holds them all.

# Noise. Levels are counted in bins of an eighth. An even cluster has no tail, so it ends where its
# density has about halved; those two were set on the chameleon sets.
EVEN_BINS, EDGE_BINS = 4, 7  # Above and below a cluster's median.
DEEP_BINS = 12  # Under a cluster's top, where a background would lie.
STRAY_POINT = 1.35  # In logs of the spacing: a group of four with outsiders six times as close.
