"""Examples for the merge test: the pairs of regions that the rounds meet on a scene."""

import functools

import numpy as np

from scripts.fit import learning
from scripts.fit.learning import Examples, joined
from scripts.fit.survey import Survey
from sktdpc_scale.autorule import border_table, guards, rounds
from sktdpc_scale.autorule.border_table import Table
from sktdpc_scale.autorule.context import Context
from sktdpc_scale.autorule.features import INPUTS, describe
from sktdpc_scale.autorule.network import Network, log_odds
from sktdpc_scale.cutting.tallies import tops
from sktdpc_scale.search.density import UNIT

UNITS = 96, 32
_CAUTION = 0.4  # Off every margin. Real clusters are lumpier than ours, and would be cut up.
_LAST_PROMINENCE = 3.0  # Pairs are recorded some way past the default cut.


def judged_by(net: Network) -> rounds.Judge:
    return functools.partial(_judge, net)


def _judge(net: Network, context: Context, table: Table, tested: np.ndarray) -> np.ndarray:
    return guards.margins(context, table, tested, log_odds(net, describe(context, table, tested)))


def class_counts(surveyed: Survey, point: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(basins, classes): the rows of each class."""
    counts = np.zeros((surveyed.context.n_basins[0], classes.max() + 1), np.float32)
    np.add.at(counts, (surveyed.basin[point], classes), 1)
    return counts


class _Recorder:
    """A judge that notes each new pair. With no network yet, it goes by the classes themselves.

    On half of the scenes it has no guards, so that the network learns to do without them.
    """

    def __init__(self, counts: np.ndarray, net: Network | None, seed: int) -> None:
        self.counts, self.net, self.rng = counts, net, np.random.default_rng(seed)
        self.totals = counts.sum(axis=0)[1:].clip(1)
        self.changed, self.has_guards = np.ones(len(counts), bool), self.rng.random() < 0.5
        # Real clusters differ in size more than ours, so the usual size is often told wrongly.
        self.misled = self.rng.normal() * 1.5 * (self.rng.random() < 0.65) * UNIT
        self.found = [Examples(np.empty((0, INPUTS)), np.empty(0), np.empty(0))]

    def __call__(self, context: Context, table: Table, tested: np.ndarray) -> np.ndarray:
        logs = context.settled_logs + np.rint(self.misled * context.settled).astype(np.int64)
        context = context._replace(settled_logs=logs)
        inputs, sides = describe(context, table, tested), table.borders[tested, :2].T
        apart, weights = self._truth(*self.counts[sides])
        if self.net is None:
            margins = (
                8 * apart
                - 4
                - table.borders[tested, border_table.NEAR] ** 0.2
                + self.rng.normal(size=len(apart))
            )
        else:
            margins = log_odds(self.net, inputs)
        # Most pairs are light and easy. A few of them stand for the rest.
        error = abs(apart - 1 / (1 + np.exp(-margins.clip(-30, 30))))
        chance = np.minimum(1, 5 * weights * (0.1 + error))
        # A pair that has not changed is tested again, and counts for less.
        again = np.where(self.changed[sides].any(axis=0), 1, 0.15)
        kept = self.rng.random(len(chance)) < chance * again
        self.found.append(
            Examples(np.float32(inputs[kept]), apart[kept], weights[kept] / chance[kept])
        )
        return guards.margins(context, table, tested, margins) if self.has_guards else margins

    def _truth(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether two regions are of different classes, and how much that matters."""
        shares, sizes, real = [], [], 1.0
        for counts in (a, b):
            members = counts[:, 1:].sum(axis=1)
            shares.append(counts[:, 1:] / members[:, None].clip(1))
            # A patch of the background is no cluster, and belongs with whatever it touches.
            holds = (counts[:, 1:] / self.totals).max(axis=1)
            real = real * ((members >= counts[:, 0]) | (holds > 0.3))
            sizes.append(np.maximum(holds, counts.sum(axis=1) / self.totals.mean()).clip(max=1))
        # A mixed piece of a valley must join one side, so it is alike with its commonest classes.
        small, large = np.where((a.sum(axis=1) < b.sum(axis=1))[:, None], shares, shares[::-1])
        alike = (small * large).sum(axis=1) / (small.max(axis=1) * large.max(axis=1)).clip(1e-9)
        apart = real * np.clip((0.85 - alike) / 0.7, 0, 1)
        return apart, np.minimum(*sizes) ** 0.6 / len(self.totals) ** 0.6

    def follow(self, ids: np.ndarray, merged: rounds.Merges) -> np.ndarray:
        """Pool the counts as a round pooled the regions, and return the ids that are left."""
        into, gone = np.full(len(ids), -1), np.searchsorted(ids, merged.ids)
        into[gone] = np.searchsorted(ids, merged.into)
        ends = tops(into)[gone]
        np.add.at(self.counts, ends, self.counts[gone])
        self.changed = np.bincount(ends, minlength=len(ids))[into < 0] > 0
        self.counts = self.counts[into < 0]
        return ids[into < 0]


def examples(
    surveyed: Survey, point: np.ndarray, classes: np.ndarray, net: Network | None, seed: int
) -> Examples:
    recorder = _Recorder(class_counts(surveyed, point, classes), net, seed)
    ids = np.arange(surveyed.context.n_basins[0])
    table = Table(*map(np.copy, surveyed.table))
    for merged in rounds.remaining_rounds(surveyed.context, table, judge=recorder):
        if len(merged.ids) and merged.prominence.min() > _LAST_PROMINENCE:
            break
        ids = recorder.follow(ids, merged)
    return joined(recorder.found)


def fit(found: Examples, epochs: int, seed: int) -> Network:
    net = learning.fit(found, UNITS, epochs, seed)
    net.last[-1] -= _CAUTION
    return net
