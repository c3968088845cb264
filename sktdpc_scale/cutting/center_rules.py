"""Choosing centers by gamma."""

from typing import NamedTuple

import numpy as np

from sktdpc_scale.jit.compile import Floats, Longs


class Candidates(NamedTuple):
    rho: Floats
    delta: Floats
    rows: Longs
    counts: Longs
    ids: Longs


def gamma_order(rho: Floats, delta: Floats, rows: Longs) -> Longs:
    """By falling gamma; equal gammas denser first."""
    return np.lexsort((rows, -rho, -(rho * delta)))


def highest_gamma(points: Candidates, count: int) -> Candidates:
    """Up to `count` points, in gamma order."""
    gamma = points.rho * points.delta
    at = np.flatnonzero(gamma >= (np.partition(gamma, -count)[-count] if len(gamma) > count else 0))
    at = at[gamma_order(points.rho[at], points.delta[at], points.rows[at])[:count]]
    return Candidates(*(field[at] for field in points))


def paper_rule(top: Candidates, m: int) -> Longs:
    """The paper's centers, as places among the top m = floor(sqrt(rows)) in gamma order."""
    rho, delta = top.rho, top.delta
    if len(rho) < m:  # The places that are left go to later copies, whose delta is 0.
        densest = np.argsort(-rho)
        taken = np.diff(np.cumsum(top.counts[densest] - 1).clip(max=m - len(rho)), prepend=0)
        rho = np.concatenate([rho, np.repeat(rho[densest], taken)])
        delta = np.pad(delta, (0, m - len(delta)))
    gamma, last = rho * delta, 1
    if m >= 4 and gamma[1] != gamma[m - 1]:
        mu = gamma[:-1] - gamma[1:]
        xi, i = (mu[:-1] - mu[1:])[1:], np.arange(2, m - 1)
        score = ((i + 1) / i) ** 2 * xi / (gamma[1] - gamma[m - 1])
        last = int(i[score == score.max()][-1])
    return np.flatnonzero((rho[:last] > rho.mean()) & (delta[:last] > delta.mean()))
