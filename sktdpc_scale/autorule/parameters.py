"""Every switch and constant of the automatic rule, with its reason.

A change here changes labels, so it needs a new version of the stage `basins` or `background`. The
networks were fitted with these values, and `python -m scripts.fit` fits them again.
"""

import math
from typing import Any

import numpy as np

FEWEST_ROWS = 5  # Of a cluster. Smaller ones arise by chance in any tail.
FEWEST_FAR_ROWS, ROWS_FOR_ONE = 3, 20  # A tiny input has little tail: there a twentieth will do.

# Steps uphill. Among few points, or in many dimensions, a parent often lies across a gap. Among
# many there are too many basins to test. So the reach of a step grows with the root of their count.
NEAR_SHARE, NEAR_POINTS = 3 / 8, 4000  # Of the k neighbours, with up to this many points.
MOST_GROWTH = 15  # With more, a step would lead out of a faint clump.
MANY_DIMENSIONS = 5.0, 6.5  # Between these, the reach stops growing and the links gain their say.

# Rounds of merging. The threshold climbs, so the surest merges come first and all cuts are nested.
LADDER = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 8.0, math.inf)
HURRIED_RUNGS = -1.0  # A rung below this is left once under one region in so many merges.
FEW_MERGES = 16
NEVER = -50.0  # The margin of a region that is too small to be a cluster.
FORCED = 1e-300  # Only such a region merges at a lower prominence than this.
MUCH_SMALLER = 8  # Such a region need not wait to be picked, as it hardly changes the larger one.
MINOR_SHARE = 1 / 5000  # Of all points. A smaller region tests only passes, to save time.
CORE_CAUTION = 2.0  # Standard errors off a mean height, so that a lucky handful makes no core.

# The guards. A plain peak rises above its valley by more than the highest of N / k chance bumps.
USUAL_K = 16  # The noise of a height falls with the root of k.
HEIGHT_NOISE, CHANCE_DEPTH = 0.26, 0.3  # At the usual k; and what the valley's own noise adds.
SKEW_POINTS, SKEW = 10**6, 0.07  # The very highest bumps outgrow that, by this for each log of N.
THIN_DIMENSIONS, THIN_FACTOR = (1.0, 1.8), 1.4  # On a line, no path leads around a chance dip.
SLIVER_SHARE, SLIVER_PRICE = 0.12, 2.0  # Of two regions together; per log of the shortfall.
TRIALS_POINTS, TRIALS_PRICE = 4000, 1.0  # More points give more borders that can look real.
TRIALS_DIMENSIONS = 8, 14  # Where that price fades: in so many, even real valleys are shallow.

# A long region has many cross-sections, and the deepest chance dip among them looks like a valley.
# Its length is its points over k and the square of its widest border. A round one has under 1.
LENGTH_PRICE = 3.0  # For each log of that.
LONGER_IF_ALL = (0.7, 0.9), (1, 2.5)  # Two regions with this share may be all of one strip.
FEW_BASINS = 3  # No more show no inner border. So the length is at most its basins over this.

# A broad look at each cluster: a sample, whose heights are averaged over about 2 n^0.6 of n points.
BROAD_POINTS = 5000  # The fewest.
BROAD_SHARE, BROAD_SAMPLE = (1 / 16, 1 / 4), (5000, 1 << 14)  # The sample lies within these.
BROAD_FACTOR, BROAD_POWER = 2.0, 0.6
SMOOTH_NOISE = 0.17  # Of one smoothed height.
UNEVEN_FACTOR = 2.0  # On the variance of the heights within an average, whose weights are uneven.
PLATEAU, FEWEST_TRIALS = 7, 4  # Errors under the top. Each area of an average there is a trial.
BROAD_CHANCE = 1.5  # Times the highest chance bump, since the valley has its noise too.
BROAD_DEPTH = 0.12  # No shallower valley is worth a cut.
BLIND_DEPTH = 0.4  # Where chance makes deeper ones, the averages see no more than the network has.
BROAD_SURENESS = 2.0  # A zone's prominence is this power of its depth over what was asked.
# On a ridge no path leads around a dip. From the length of a round cluster to that of a ridge:
RIDGE, RIDGE_FACTOR = (2.3, 2.9), (1, 1.8)

# Lumpy data, on which the network is unsteady. Set on the places and the large benchmark sets.
LUMPY_POINTS = 1000, 4500  # Where the depth of a valley gets no say, and all. Few points are rough.
LUMPY_DIMENSIONS = 2.2, 2.7  # With more, the heights are too noisy to show lumps.
EVEN_ROUGHNESS = 0.14  # That of uniform points in two dimensions, at the usual k.
LUMPY_ROUGHNESS = 0.15, 0.18  # Beyond that of uniform points.
# A crowd of small Gaussians is rough too, but its heights spread by under 1.
LUMPY_SPREAD = 1.15, 1.4
VALLEY_DEPTH = 1.2  # Between two lumpy clusters, in log density. Chance rarely makes one so deep.
ROUGHEST_LUMPS = 0.32  # Rougher heights come from uneven weights, and need deeper valleys.
WIDTH_PRICE = 0.1  # More depth for each log of a border's width.

# Many dimensions, where links say more than the density. Set on three sets of embeddings.
RESOLUTION = 1.5  # A border may have this many times the links that chance would give it.
STRAY_LINKS = 0.02  # Of a region's links, which may cross any border.
MOST_CUTS = 2.0  # But only this many times those of a cut through an even cloud, which are few too.
LINK_SAY, SURE_LINKS = 0.6, 5.0  # Few crossing links raise the network's margin, but only so far.
VOTING_ROUNDS = 5  # A point can only move to a neighbour's cluster, so a border shifts slowly.

# Islets: a few points that lie far from all else.
JUMP = 4.0  # The gap around an islet, over its size. Uniform points hardly ever show that.
UNLIKELY = 9.0  # Minus the log of a chance, beyond which a jump is taken as real.
TINY_ODDS = 2.5  # Among n points, a chance of n to minus this power is small enough too.
# The gap must also be this many times the spacing of the points beyond it: for one that is
# unlikely, for a pile that outnumbers its neighbour, and for any other, as may lie in a tail.
CLEAR, PILE_CLEAR, VERY_CLEAR = 2.0, 5.0, 20.0
FEW_POINTS = 17  # Or fewer show no density, since every list holds them all.
PILED_SHARE = 0.9  # Of their rows. If so many lie in piles, each pile is a cluster.
# Unless they were rounded: one lies midway between two others, and is this much higher than they
# are, or there are enough points for a lattice.
SUMMIT, LATTICE_POINTS = 1.5, 9

# Rounding. A column has a step if far more values lie on its multiples than beside them.
STEP_SLACK = 3e-3  # Of a step. A minute of arc with four decimals is off by two thirds of that.
LEAST_ROUNDED = 0.01  # Of the sample.
HEAPED, SURE_STEP = 1.4, 8.0  # Times the values beside them, and standard errors over those.
STANDS_OUT = 2.0  # Times the values within its slack. Or else they are a tight cluster.
MOST_EVIDENCE = 1024  # A pile counts as the root of its rows, up to so many.
FINEST_STEP = 1 / 16  # Of the least spread. Finer ones cannot matter, and are not looked for.
DISCRETE = 1.5  # A step of more standard deviations of the finer columns parts the rows,
NEARLY_ALL = 0.9  # if this share of them lie on it.
SOFT_EDGE = 0.5  # Of a step. With sharp edges, a coarse lattice would become terraces with cliffs.
MISLEADING_PILE = 8  # Copies. They fill half of a usual list.
FEWEST_MISLED, MISLED_SHARE = 32, 0.005  # Of the rows. Fewer are not worth a second search.
VIEW_GROWTH, VIEW_POINTS = 3, 50_000  # Piles add so many points for each, and so many more.

USUAL_COPIES = 2  # If points have so many rows as a rule, the view takes that many as one.

# Crumbs: clusters of fewer than k points that hold most rows. The view then has shorter lists.
CRUMBS_JUMP = 1.7  # Between two neighbours in a list. In two even dimensions, 2% of lists have one.
CRUMBS_K = 0.6  # Of the points before the jump, so that the lists of the rim stay inside too.
FEWEST_CRUMBS = 8  # Times k points. Fewer are left to the islets.
CRUMBS_DIMENSION = 0.8  # Of the columns.

# On a line, a chance gap that none of 16 links crosses comes once in a million points.
LINE_DIMENSION, LINE_POINTS, LINE_K = 1.1, 20_000, 32  # So the view has longer lists.

# Noise. Heights are counted in bins, and the network sees the rows in windows around each.
BINS_PER_LOG = 8
WINDOW_EDGES = (-24, -12, -6, -3, -1, 2, 4, 7, 11, 17, 25, 40)
NEAR_WINDOWS = 4, 7  # The first that holds rows of about the same density, and the end.
MARKS = 0.05, 0.5, 0.9, 1.0  # The quantiles of a cluster that a bin is compared with.
# An even cluster has no tail, so it ends where its
# density has about halved. Both constants for that were set on the chameleon sets.
EVEN_BINS, EDGE_BINS = 6, 7  # From its lowest quarter to its highest tenth; and below its median.
MOST_COPIES = 20  # For each point, on average. Few scenes have more, so more are scaled down.
DEEP_BINS = 12  # Under a cluster's top, where a background would lie.
# A field: where each sign of one has no say, and all.
FIELD_SHARE = 0.95, 0.98  # Of all rows.
FIELD_TAIL_BINS = 22, 28  # From its lowest twentieth to its median. A Gaussian has up to 19.
FIELD_EXTENT = 5, 15  # Its volume, over that of the second largest cluster.
FIELD_GUEST = 1, 2  # The rows of that second cluster, over k.
FIELD_VALLEY = 10.5, 8.5  # The log of its prominence. Beyond so deep a valley, it lies outside.
STRAY_POINT = 1.35  # In logs of the spacing: four points with outsiders six times as close.


def fewest_rows(n_rows: Any) -> Any:
    """Of a cluster that touches no other."""
    return np.ceil(n_rows / ROWS_FOR_ONE).clip(FEWEST_FAR_ROWS, FEWEST_ROWS).astype(np.int64)
