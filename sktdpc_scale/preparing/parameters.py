"""Every constant of preparing a table, with its reason.

A change to those of the fit needs a new version of the stage `transform`.
"""

MOST_COLUMNS = 1000  # The fit holds a matrix of all pairs of columns and values.
MOST_VALUES = 1000  # Of all categories together. The rarest say nothing.

# The sample.
SAMPLED_ROWS, SAMPLED_VALUES = 1 << 15, 1 << 19
HEAVIEST = 0.01  # Of its rows, for one pile of copies, which may be in it by luck.

# Which columns are categories.
REPEATS = 3  # The mean rows of each value, at least.
RATING_VALUES, RATED_SHARE = 10, 0.98  # Numbers count as one if so few values hold this share,
VALLEY_GAP = 3  # unless a gap between several is so many times the rest of their range.
EXCLUSIVE = 3  # Two flags are of one category if no row has both, where chance would give so many.
RARE_SHARE, RARE_ROWS = 0.002, 2  # A rarer value says nothing.

# Which numbers share a scale. By the ratio of their deviations,
SAME_SPREAD = 2  # up to this they need no scaling, wherever they lie,
LIKE_SPREAD, LIKE_PLACE = 10, 6  # and up to this if their means lie within so many of the widest.
SWAMPED = 3  # A deviation of so many times the range of the middle 90% comes from wild values.
COMPONENTS, NEAR_ZERO = 32, 0.02  # So many columns are tested for being principal components.

# A number's scale.
WILD_SHARE, WILD_ROWS, MOST_WILD = 0.005, 3, 0.02  # At each end: a share, or a few rows.
FENCE = 10  # Also wild: what lies beyond the middle 90% by so many times its range.
QUANTILES = 256
LOG_GAIN = 0.05  # In the log likelihood of a row under a Gaussian, for a log scale to be taken.
LOG_UNITS = 2.0**-3, 2.0**-2, 0.5, 1, 2, 4, 8  # Where it bends, over the median from the end.

# What the columns say of each other.
LEAST_WEIGHT = 0.5  # Of a number that shares nothing with the others, and has no valley.
VALLEY_GAIN = 0.1  # For a full weight. Two equal Gaussians have it at about four deviations apart.
RIDGE = 0.05
SURE = 2.0  # Standard errors over the highest correlation that chance gives.
CATEGORY_WEIGHT = 2.0  # A flag that the others foretell in full then spreads as a number does.
LEAST_VARIANCE = 0.01  # Of an axis of the offsets,
MORE_AXES = 4  # of which there are at most so many more than categories.
