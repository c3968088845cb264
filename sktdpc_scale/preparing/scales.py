"""The scale of one column of numbers. A change of its unit changes no score but for the sign."""

import numpy as np

from sktdpc_scale.geometry.prepared import Scale, damped, damping
from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.preparing import parameters as p

_SHARES = (np.arange(p.QUANTILES) + 0.5) / p.QUANTILES


def is_rating(distinct: Floats) -> bool:
    """Whether a column's rising values are those of a flag, a rating or a few codes."""
    gaps = np.diff(distinct / 16)
    widest = gaps[1:-1].max(initial=0)
    return bool(0 < len(gaps) < p.RATING_VALUES and widest <= p.VALLEY_GAP * (gaps.sum() - widest))


def fitted(values: Floats, shares: Floats, lots: Floats) -> tuple[Scale, float]:
    """Also gives how plain a valley it has, from 0 to 1. `lots` lie between 0 and 1."""
    # A pile of rounded values would pass for a sharp edge.
    spread = values + np.diff(np.unique(values)).min() * (lots - 0.5)
    order = np.argsort(spread, kind="stable")
    rising, below = spread[order], shares[order].cumsum()

    def quantiles(at: Floats) -> Floats:
        return rising[np.searchsorted(below, at).clip(max=len(below) - 1)]

    wild = max(p.WILD_SHARE, min(p.WILD_ROWS * shares.min() * 1.001, p.MOST_WILD))
    low, first, last, high = quantiles(np.array([wild, 0.05, 0.95, 1 - wild]))
    if np.ptp(values[(spread >= low) & (spread <= high)]) == 0:  # Nearly all rows have one value.
        low, high = rising[[0, -1]]
    elif np.ptp(values[(spread >= first) & (spread <= last)]):
        tame = rising[abs(rising - rising.clip(first, last)) <= p.FENCE * (last - first)]
        low, high = max(low, tame[0]), min(high, tame[-1])
    origin, unit, is_log = _bend(quantiles(_SHARES).clip(low, high), low, high)
    scale = Scale(origin, unit, is_log, 0, 1, -np.inf, np.inf)
    tamed = scale.scores(values.clip(low, high))
    center = float(shares @ tamed)
    scale = scale._replace(
        center=center, deviation=float(shares @ (tamed - center) ** 2) ** 0.5 or 1
    )
    low, high = np.sort(scale.scores(np.array([low, high])))
    scale = scale._replace(low=low, high=high)
    return scale, _valley(scale.scores(quantiles(_SHARES)).clip(low, high))


def _bend(even: Floats, low: float, high: float) -> tuple[float, float, bool]:
    """The origin and the unit under which evenly spaced quantiles look most like a Gaussian."""

    def cost(scores: Floats, slopes: Floats) -> float:
        return float(np.log(scores.std()) - np.log(slopes).mean())

    best, span = (low, high - low, False), high - low
    if even[0] < even[-1]:
        least = cost((even - low) / span, np.ones(1)) - p.LOG_GAIN
        for end, sign in (low, 1), (high, -1):
            away = abs(even - end) / span
            for unit in np.median(away[away > 0]) * np.array(p.LOG_UNITS):
                if (found := cost(damped(away / unit), damping(away / unit) / unit)) < least:
                    least, best = found, (end, sign * unit * span, True)
    return best


def _valley(even: Floats) -> float:
    """How much better two Gaussians of one width fit than one, where they are best parted."""
    if not (variance := even.var()):
        return 0.0
    share, sums = np.arange(1, len(even)) / len(even), (even - even.mean()).cumsum()[:-1]
    between = (sums / len(even)) ** 2 / (share * (1 - share)) / variance
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    gains = -np.log((1 - between).clip(1e-9)) / 2 - entropy
    return float(np.clip(gains[(share > 0.05) & (share < 0.95)].max() / p.VALLEY_GAIN, 0, 1))
