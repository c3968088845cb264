"""From the rows of a prepared table to points, and back. docs/tables.md says why it is done so.

Only square roots and the four basic operations are used. Every processor rounds them alike.
"""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Flags, Floats, Floats2D, Longs

_ROOTS = 4
POWER = 2**_ROOTS


def damped(t: Floats) -> Floats:
    """Nearly log(1 + t), and mirrored below 0."""
    root = 1 + abs(t)
    for _ in range(_ROOTS):
        root = np.sqrt(root)
    return np.copysign(POWER * (root - 1), t)


def _undamped(u: Floats) -> Floats:
    power = 1 + abs(u) / POWER
    for _ in range(_ROOTS):
        power = power * power
    return np.copysign(power - 1, u)


def damping(t: Floats) -> Floats:
    """The slope of `damped`."""
    return np.asarray((1 + abs(damped(t)) / POWER) / (1 + abs(t)))


class Scale(NamedTuple):
    """From a column's values to their *scores*, which have the mean 0 and the deviation 1."""

    origin: float
    unit: float  # Negative where the long tail lies below.
    is_log: float
    center: float
    deviation: float
    low: float  # Scores beyond these are wild, and are drawn in.
    high: float

    def _plain(self, values: Floats) -> Floats:
        t = (values - self.origin) / self.unit
        return ((damped(t) if self.is_log else t) - self.center) / self.deviation

    def scores(self, values: Floats) -> Floats:
        z = self._plain(values)
        edge = z[wild := (z < self.low) | (z > self.high)].clip(self.low, self.high)
        z[wild] = edge + damped(z[wild] - edge)
        return z

    def values(self, scores: Floats) -> Floats:
        """Without the last digits, which the way there and back has blurred."""
        z = scores.copy()
        edge = z[wild := (z < self.low) | (z > self.high)].clip(self.low, self.high)
        z[wild] = edge + _undamped(z[wild] - edge)
        t = z * self.deviation + self.center
        values = self.origin + self.unit * (_undamped(t) if self.is_log else t)
        grain = np.ldexp(1.0, np.frexp(self.unit)[1] - 30)
        return np.asarray(np.rint(values / grain) * grain)

    def slopes(self, values: Floats) -> Floats:
        z, t = self._plain(values), (values - self.origin) / self.unit
        slope = damping(z - z.clip(self.low, self.high)) / abs(self.unit * self.deviation)
        return slope * damping(t) if self.is_log else slope


class Preparation(NamedTuple):
    """A point has an axis for each number, and then those of the categories' offsets."""

    numbers: Longs  # Their columns.
    scales: Floats2D  # A `Scale` for each.
    mix: Floats2D  # (numbers, numbers): from their scores to their axes. It is upper triangular.
    columns: Longs  # Of each category's values, rising.
    codes: Floats  # Rising within a column.
    offsets: Floats2D  # (codes, axes)
    blur: Floats2D  # (axes, axes): from standard normal draws to what chance adds to the offsets.

    @property
    def width(self) -> int:
        return max(1, len(self.numbers) + len(self.blur))

    def scale_of(self, column: int) -> Scale | None:
        at = np.flatnonzero(self.numbers == column)
        return Scale(*self.scales[at[0]].tolist()) if len(at) else None

    @property
    def _each_scale(self) -> list[Scale]:
        return list(map(Scale._make, self.scales.tolist()))

    def beyond(self, rows: Floats2D) -> Floats:
        """For each row: the deviations by which its wildest number was drawn in."""
        found = [np.zeros(len(rows))]
        for column, scale in zip(self.numbers, self._each_scale, strict=True):
            z = scale._plain(rows[:, column])
            found.append(abs(z - z.clip(scale.low, scale.high)))
        return np.max(found, axis=0)

    def points(self, rows: Floats2D) -> Floats2D:
        """A value that the fit has not seen has no offset."""
        offsets = np.zeros((len(rows), len(self.blur)))
        for column in np.unique(self.columns).tolist():
            own = np.flatnonzero(self.columns == column)
            at = own[np.searchsorted(self.codes[own], rows[:, column]).clip(max=len(own) - 1)]
            is_known: Flags = self.codes[at] == rows[:, column]
            offsets += self.offsets[at] * is_known[:, None]
        return self.points_of(np.column_stack([rows[:, self.numbers], offsets]))

    def points_of(self, values: Floats2D) -> Floats2D:
        """From the numbers, followed by the offsets."""
        axes, count = np.zeros((self.width, len(values))), len(self.numbers)
        with np.errstate(over="ignore", invalid="ignore"):
            for i, scale in enumerate(self._each_scale):
                scores = scale.scores(values[:, i].astype(np.float64))
                for j in np.flatnonzero(self.mix[i]).tolist():
                    axes[j] += scores * self.mix[i, j]
        axes[count : values.shape[1]] += values[:, count:].T
        return np.ascontiguousarray(axes.T)

    def values_of(self, points: Floats2D) -> Floats2D:
        """The reverse of `points_of`."""
        axes = points.T.copy()
        for i, scale in enumerate(self._each_scale):
            scores = axes[i] / self.mix[i, i]
            for j in np.flatnonzero(self.mix[i]).tolist():
                axes[j] -= scores * self.mix[i, j]
            axes[i] = scale.values(scores)
        return np.ascontiguousarray(axes.T)

    def gains(self, values: Floats2D) -> Floats2D:
        """How far each point moves for a unit of each of its `values_of`."""
        out, lengths = np.ones(values.shape), np.sqrt((self.mix**2).sum(axis=1))
        for i, scale in enumerate(self._each_scale):
            out[:, i] = scale.slopes(values[:, i]) * lengths[i]
        return out
