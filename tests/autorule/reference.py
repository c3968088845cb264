"""The automatic rule in memory, from docs/rule.md. It shares only the weights.

Where the package pools sums across tiles and rounds, this measures every group from its points.
"""

import collections
import math

import numpy as np

from tests.helpers import ROOT
from tests.reference import brute_force, euclidean

UNIT = 4096
LADDER = [-3, -2, -1, 0, 1, 2, 4, 8, math.inf]
WEIGHTS = np.load(ROOT / "sktdpc_scale" / "autorule" / "weights.npz")
LO, HI, FIRST, SECOND, LAST = (
    WEIGHTS[f"merge.{part}"].astype(float) for part in ("lo", "hi", "first", "second", "last")
)


def network(inputs):
    values = np.clip(inputs, LO, HI)
    for layer in (FIRST, SECOND):
        values = np.maximum(0, values @ layer[:-1] + layer[-1])
    return (values @ LAST[:-1] + LAST[-1]).item()


def soft(units):
    return math.copysign(math.sqrt(abs(units) / UNIT + 0.25) - 0.5, units)


def tie_break(a, b):
    value = (int(a) * 0x9E3779B97F4A7C15 % 2**64) ^ int(b)
    return ((value ^ value >> 31) * 0xBF58476D1CE4E5B9 % 2**64) >> 2


class Rule:
    """For 100 to 4,000 distinct points and k of at least 4, where no far group has strays."""

    def __init__(self, X, k):
        _, firsts, inverse, counts = np.unique(
            X, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        order = np.argsort(firsts)
        self.rows = firsts[order]
        self.counts = counts[order]
        self.point = np.argsort(order)[inverse]
        points, self.n, self.k = X[self.rows], len(firsts), min(k, len(firsts) - 1)
        between = np.array([euclidean(points, point) for point in points])
        self.lists = np.argsort(between, axis=1, kind="stable")[:, 1 : self.k + 1]
        self.distances = np.take_along_axis(between, self.lists, axis=1)
        ratios = (self.distances / self.distances[:, -1:]).clip(1e-6)
        self.flatness = np.rint(-UNIT * np.log(ratios).sum(axis=1) / (self.k - 1))
        self.d = np.clip(UNIT / self.flatness.mean(), 1, 2 * X.shape[1])
        self.spread = self.distances.cumsum(axis=1)[:, -1] / self.k
        exact = brute_force(X, k)
        rho, self.delta = exact.rho[self.rows], exact.delta[self.rows]
        self.parent = np.where(exact.parent[self.rows] < 0, -1, self.point[exact.parent[self.rows]])
        self.rank = np.argsort(np.lexsort((-self.rows, rho)))
        crowding = np.array([self.crowding(i, rho[i]) for i in range(self.n)])
        logs = np.array([math.log(k + 1) - self.d * math.log(s) for s in self.spread])
        logs += np.log(crowding)
        self.height = np.rint((logs - logs[rho.argmax()]) * UNIT)
        mean = np.floor((self.height + self.height[self.lists].sum(axis=1)) * (1 / (self.k + 1)))
        self.smooth = self.height + np.rint((mean - self.height) / crowding)
        self.roughness = abs(self.height - mean).mean()
        self.link_share = np.interp(self.d, (5, 6.5), (0, 1))
        self.climb()
        self.merges = list(self.rounds())

    def crowding(self, i, rho):
        copies, k, spread = self.counts[i], self.k, self.spread[i]
        if copies > k or (mass := copies + self.counts[self.lists[i]].sum()) == k + 1:
            return copies
        jittered = (1 / rho + (copies - 1) * spread / k ** (1 / self.d)) / k
        return np.clip((spread / jittered) ** self.d, 1, mass)

    def is_certain(self, surprise):
        return surprise > min(9 + math.log(self.n), 2.5 * math.log(self.n))

    def jump(self, i):
        """The set that a point sees before a jump, and how surprising that is."""
        found = []
        for m in range(1, self.k):
            members = {i, *self.lists[i, :m]}
            ratio = self.distances[i, m] / self.distances[i, m - 1]
            if ratio >= 4 and self.counts[list(members)].sum() >= 5:
                found.append((members, m * self.d * math.log(ratio)))
        certain = [each for each in found if self.is_certain(each[1])]
        return certain[0] if certain else max(found, key=lambda each: each[1], default=({i}, 0))

    def climb(self):
        sets, surprise = zip(*map(self.jump, range(self.n)), strict=True)
        spacing = [
            self.distances[i, len(sets[i]) - 2] if self.is_certain(surprise[i]) else self.spread[i]
            for i in range(self.n)
        ]
        reach = math.ceil(3 * self.k / 8)
        self.basin, self.far = np.arange(self.n), set()
        for i in np.argsort(-self.rank):
            parent = self.parent[i]
            steps = parent in self.lists[i, :reach] or parent in sets[i]
            closed = len(sets[i]) > 1 and all(sets[j] == sets[i] for j in sets[i])
            inside = len(sets[i]) - 1 if closed else 0
            if closed:
                factor = 2 if surprise[i] > 9 else 20
                candidate = parent not in sets[i]
            else:
                factor = 5 if self.counts[i] >= 5 * self.counts[self.lists[i, 0]] else 20
                candidate = self.counts[i] >= 5
            if candidate and self.distances[i, inside] > factor * min(
                spacing[j] for j in self.lists[i, inside:]
            ):
                self.far.add(i)
            elif steps:
                self.basin[i] = self.basin[parent]

    def inputs(self, sides, links, members, core, touching, settled):
        """`links` has (from, to, weight), and `touching` the links of each border of a group."""
        k, height, smooth, mean_height = self.k, self.height, self.smooth, self.height.mean()
        i, j, weights = links.T
        low = np.minimum(height[i], height[j])
        smooth_low = np.minimum(smooth[i], smooth[j])
        weight = weights.sum()
        border = low @ weights / weight
        smooth_border = smooth_low @ weights / weight
        saddle = smooth_low.max()
        whole, near = k * (k + 1) / 2, (4 * (k - weights) < k).sum()
        width, tops = math.log(weight / whole), [smooth[members[g]].max() for g in sides]
        out = [
            math.log(self.n),
            math.log(k),
            math.log(self.d),
            math.log(self.n / len(set(self.basin)) / k),
        ]
        out += [
            soft(self.roughness),
            width,
            weights.mean() / k,
            math.sqrt(near / len(links)),
        ]
        out += [weights.max() / k, np.isin(i, members[sides[0]]).mean(), soft(low.max() - border)]
        out += [
            soft(saddle - smooth_border),
            soft(smooth_border - border),
            soft(border - mean_height),
        ]
        out += [
            soft(core[sides[0]] - core[sides[1]]),
            soft(min(tops) - saddle),
            math.log((near + 0.5) / k),
        ]
        out += [self.flatness[i] @ weights / weight / UNIT * self.d]
        usual = np.rint(np.log(settled) * UNIT) @ settled / sum(settled) if settled else None

        def unusual(size):
            return soft(math.log(size) * UNIT - usual) if settled else 0

        out.insert(5, math.sqrt(sum(settled) / self.n))
        out += [unusual(sum(len(members[g]) for g in sides))]
        for g, top in zip(sides, tops, strict=True):
            own, n, (a, b, outer) = height[members[g]], len(members[g]), np.vstack(touching[g]).T
            mean, flat, size = own.mean(), self.flatness[members[g]].mean() / UNIT, math.log(n / k)
            variance = ((np.floor(own / 128 + 0.5) * 128) ** 2).mean() - mean**2
            highest = np.minimum(smooth[a], smooth[b]).max()
            out += [size, math.log(n / k / len(set(self.basin[members[g]]))), math.sqrt(n / self.n)]
            out += map(
                soft, [mean - border, own.max() - border, top - smooth_border, core[g] - border]
            )
            out += map(
                soft,
                [
                    core[g] - saddle,
                    math.sqrt(max(0, variance)),
                    abs(own - smooth[members[g]]).mean(),
                ],
            )
            out += [
                math.sqrt(flat),
                math.sqrt(weight / outer.sum()),
                math.log(outer.sum() / n / whole),
            ]
            out += [width - size * (1 - min(1, flat)), soft(top - mean)]
            out += [
                soft((core[g] - border) / math.sqrt(k / n + whole / weight)),
                soft(top - highest),
            ]
            out += [
                soft(highest - saddle),
                soft(border - np.minimum(height[a], height[b]) @ outer / outer.sum()),
            ]
            out += [unusual(n)]
        return out

    def lumpiness(self):
        rough, coarse = self.roughness / UNIT, np.floor(self.height / 128 + 0.5) * 128
        excess = math.sqrt(max(0, rough**2 - 0.14**2 * 16 / self.k * self.d / 2))
        spread = math.sqrt(((coarse**2).mean() - self.height.mean() ** 2) / max(1, self.d / 2))
        return (
            np.interp(excess, (0.15, 0.18), (0, 1))
            * np.interp(spread / UNIT, (1.15, 1.4), (0, 1))
            * np.interp(self.d, (2.2, 2.7), (1, 0))
            * np.interp(self.n, (1000, 4500), (0, 1))
        )

    def saddle(self, links):
        return max(min(self.smooth[i], self.smooth[j]) for i, j, _ in links)

    def guarded(self, margin, sides, links, members, touching, widest):
        small, large = (len(members[g]) for g in sides)
        width = sum(link[2] for link in links) / math.comb(self.k + 1, 2)
        margin -= 2 * max(0, math.log(0.12 * (small + large) / small))
        more = np.interp((small + large) / self.n, (0.7, 0.9), (1, 2.5))
        lengths = [len(members[g]) / self.k / widest[g] ** 2 * more for g in sides]
        lengths += [len(set(self.basin[members[g]])) / 3 for g in sides]
        length = max(0, math.log(min(lengths)))
        margin -= 3 * length
        allowed = min(3 * large / self.n + 0.02, 2 * (self.k / small) ** (1 / self.d))
        by_links = 2 * math.log(allowed / (width / small))
        margin += self.link_share * (min(by_links, margin + 0.6 * min(by_links, 5)) - margin)
        top, highest = min(
            (self.smooth[members[g]].max(), max(map(self.saddle, touching[g]))) for g in sides
        )
        depth = (top - self.saddle(links)) / UNIT
        noise = 0.26 * max(4 / math.sqrt(self.k), self.roughness / UNIT / 0.14)
        plain = noise * math.sqrt(2 * math.log(max(2, self.n / self.k))) + 0.3
        plain *= np.interp(self.d, (1, 1.8), (1.4, 1)) * (
            1 + np.interp(self.d, (1, 1.8), (0, 0.4)) * min(1, length)
        )
        wanted = 1.2 * max(1, 4 / math.sqrt(self.k), self.roughness / UNIT / 0.32) + 0.1 * math.log(
            width
        )
        margin += self.lumpiness() * (2 * (depth - wanted) - margin)
        if depth > plain:
            margin = max(margin, 2 * (depth - plain))
        below = (highest - self.saddle(links)) * (1 - self.link_share)
        return max(margin, -self.roughness / below) if below else margin

    def rounds(self):
        group, core, rung = self.basin.copy(), collections.defaultdict(lambda: -math.inf), 0
        settled, widest = [], collections.defaultdict(float)
        while True:
            members = {g: np.flatnonzero(group == g) for g in set(group)}
            order = {
                g: (len(at), self.flatness[at].sum(), self.height[at].sum(), -self.rows[at].min())
                for g, at in members.items()
            }
            borders, touching = collections.defaultdict(list), collections.defaultdict(list)
            for (i, place), j in np.ndenumerate(self.lists):
                if group[i] != group[j] and not {group[i], group[j]} & self.far:
                    borders[tuple(sorted((group[i], group[j]), key=order.get))].append(
                        (i, j, self.k - place)
                    )
            if not borders:
                return
            for g, some in members.items():
                core[g] = max(
                    core[g], math.floor(self.height[some].mean() - 2 * UNIT / math.sqrt(len(some)))
                )
            for sides, links in borders.items():
                for g in sides:
                    touching[g].append(links)
                    width = sum(link[2] for link in links) / math.comb(self.k + 1, 2)
                    widest[g] = max(widest[g], width)
            picks = {}
            for sides, links in borders.items():
                inputs = self.inputs(sides, np.array(links), members, core, touching, settled)
                margin = self.guarded(network(inputs), sides, links, members, touching, widest)
                i, j, weights = np.array(links).T
                low = np.minimum(self.height[i], self.height[j])
                tie = max(map(tie_break, self.rows[i], self.rows[j]))
                width = weights.sum(), weights @ self.flatness[i], weights @ low, tie
                for g, other in (sides, sides[::-1]):
                    tiny = self.counts[members[g]].sum() < 5
                    pick = (-margin, width, other, -math.inf if tiny else margin)
                    picks[g] = max(picks.get(g, pick), pick)
            settled = [len(members[g]) for g in members if g not in picks or picks[g][-1] >= 0]
            margins = np.array([pick[-1] for pick in picks.values()])
            while (margins < LADDER[rung]).sum() < (len(picks) / 16 if LADDER[rung] < -1 else 1):
                rung += 1
            joins, later = {}, {g: (pick[-1] > -math.inf, order[g]) for g, pick in picks.items()}
            for g, (_, _, other, margin) in picks.items():
                is_lower = self.smooth[members[g]].max() <= self.smooth[members[other]].max()
                is_slight = is_lower and 8 * order[g][0] <= order[other][0]
                free = picks[other][2] == g or is_slight or margin == -math.inf
                if margin < LADDER[rung] and later[g] < later[other] and free:
                    floor = LADDER[rung - 1] if rung and margin > -math.inf else -math.inf
                    joins[g] = other
                    yield (
                        g,
                        other,
                        math.exp(
                            (floor + 1e-3 / (1 + floor - margin) if margin < floor else margin) / 2
                        ),
                    )
            for g in sorted(joins, key=later.get):
                group[group == g], core[joins[g]] = joins[g], max(core[g], core[joins[g]])
                widest[joins[g]] = max(widest[g], widest[joins[g]])

    def cut(self, basins, sensitivity=1):
        into = {g: other for g, other, prominence in self.merges if prominence < 1 / sensitivity}
        while any(g in into for g in basins):
            basins = np.array([into.get(g, g) for g in basins])
        return basins

    def voted(self):
        basins, far = self.basin, np.isin(self.basin, list(self.far))
        for _ in range(5):
            clusters, before, basins = self.cut(basins), basins, basins.copy()
            for i in np.flatnonzero(~far):
                voters = [j for j in self.lists[i] if not far[j]]
                votes = collections.Counter(clusters[voters])
                votes[clusters[i]] += round((1 - self.link_share) * self.k)
                basins[i] = before[max([i, *voters], key=lambda j: votes[clusters[j]])]
        stays = self.cut(basins) == self.cut(self.basin)
        guarded = np.bincount(self.basin, self.counts * stays)[self.basin] < 5
        return np.where(stays | guarded, self.basin, basins)

    def labels(self, sensitivity=1):
        return self.cut(self.voted() if self.link_share else self.basin, sensitivity)[self.point]
