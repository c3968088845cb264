"""Brute force, written from docs/method.md. It shares no code with the package."""

import math
from typing import NamedTuple

import numpy as np

RADIUS = 6_371_008.8


class Reference(NamedTuple):
    rho: np.ndarray
    delta: np.ndarray
    parent: np.ndarray
    radius: np.ndarray  # The distance to the k-th neighbour.

    def by_gamma(self):
        gamma = self.rho * self.delta
        return sorted(range(len(gamma)), key=lambda i: (-gamma[i], -self.rho[i], i))

    def can_be_center(self, row):
        return self.delta[row] > 0 or self.parent[row] < 0

    def top(self, count):
        return self.by_gamma()[:count]

    def above(self, rho_min, delta_min):
        def picked(i):
            return self.rho[i] >= rho_min and self.delta[i] >= delta_min and self.can_be_center(i)

        return [i for i in self.by_gamma() if self.parent[i] < 0 or picked(i)]

    def paper(self):
        m = math.isqrt(len(self.rho))
        top = self.by_gamma()[:m]
        g = [None, *(self.rho[i] * self.delta[i] for i in top)]
        last, best = 1, -math.inf
        if m >= 4 and g[2] != g[m]:
            for i in range(2, m - 1):
                xi = (g[i] - g[i + 1]) - (g[i + 1] - g[i + 2])
                if (score := ((i + 1) / i) ** 2 * xi / (g[2] - g[m])) >= best:
                    last, best = i, score
        rho, delta = self.rho[top].mean(), self.delta[top].mean()
        return [
            i
            for i in top[:last]
            if self.parent[i] < 0 or (self.rho[i] > rho and self.delta[i] > delta)
        ]

    def labels(self, centers):
        labels = np.full(len(self.rho), -1)
        labels[centers] = np.arange(len(centers))
        for i in sorted(range(len(labels)), key=lambda i: (-self.rho[i], i)):
            if labels[i] < 0:
                labels[i] = labels[self.parent[i]]
        return labels


def euclidean(X, point, period=None):
    total = np.zeros(len(X))
    for column in range(X.shape[1]):
        gap = abs(X[:, column] - point[column])
        if period is not None and period[column]:
            gap = gap % period[column]
            gap = np.minimum(gap, period[column] - gap)
        total += gap * gap
    return np.sqrt(total)


def haversine(X, point):
    (lat, lon), (lat0, lon0) = np.radians(X).T, np.radians(point)
    h = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
    return 2 * RADIUS * np.arcsin(np.sqrt(h.clip(max=1)))


def unit_vectors(X):
    return X / euclidean(X, np.zeros(X.shape[1]))[:, None]


def brute_force(X, k, distance=euclidean):
    X = np.asarray(X, np.float64).reshape(len(X), -1)
    n, k = len(X), min(k, len(X) - 1)
    rho, delta, parent, radius = np.ones(n), np.zeros(n), np.full(n, -1), np.zeros(n)
    for i in range(n):
        distances = distance(X, X[i])
        nearest = np.sort(distances)[1 : k + 1]
        total = 0.0
        for value in nearest:
            total += value
        if total:
            rho[i], radius[i] = 1 / total, nearest[-1]
        elif distances.any():
            rho[i] = (distances == 0).sum() / k / distances[distances > 0].min()
    for i in range(n):
        distances = distance(X, X[i])
        denser = (rho > rho[i]) | ((rho == rho[i]) & (np.arange(n) < i))
        if denser.any():
            parent[i] = np.where(denser, distances, np.inf).argmin()
        delta[i] = distances[parent[i]] if denser.any() else distances.max()
    return Reference(rho, delta, parent, radius)
