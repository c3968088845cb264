"""Checking rows of a large Euclidean result, with no copies, against a streamed brute force."""

from pathlib import Path
from typing import Any

import numpy as np

from sktdpc_scale import open_result
from sktdpc_scale.search.stored_lists import read_neighbors

_STEP = 1 << 18


def choose_rows(store: Path, each: int = 100) -> dict[int, np.ndarray]:
    """The neighbours of random rows, fallback rows, and rows whose parent is in another tile."""
    job, rng = open_result(store)._job, np.random.default_rng(0)
    chosen = {}
    tiles = rng.choice(job.tiling.tiles, 20)
    for tile in tiles:
        neighbors, halo = read_neighbors(job, tile)
        rows = job.with_halo("tile", "rows", tile, halo)
        ids = np.concatenate([job.tiling.ids(tile), halo])
        parent = job["parents"].read("parent", tile)
        fallback = (ids[neighbors] != parent[:, None]).all(axis=1)
        for kind in (parent >= 0, fallback, parent // job.tiling.layout.slot != tile):
            fresh = np.flatnonzero(kind & ~np.isin(rows[: len(kind)], list(chosen)))
            chosen |= {
                rows[i]: rows[neighbors[i]]
                for i in rng.choice(fresh, min(len(fresh), each // len(tiles)), replace=False)
            }
    return chosen


def spot_check(X: Any, store: Path) -> int:
    """Raises unless neighbours, rho, parent and delta are exact. Returns the rows checked."""
    result, chosen = open_result(store), choose_rows(store)
    rows = np.array(sorted(chosen))
    points, k = np.array([np.asarray(X[row], float) for row in rows]), len(chosen[rows[0]])
    rho, delta, parent = (
        getattr(result, name)[rows].compute() for name in ("rho", "delta", "parent")
    )
    nearest = [[(np.inf, -1)] * (k + 1) for _ in rows]
    denser = [(np.inf, -1) for _ in rows]
    for start in range(0, X.shape[0], _STEP):
        columns = np.asarray(X[start : start + _STEP], float).T.copy()
        theirs = result.rho[start : start + _STEP].compute()
        for i, point in enumerate(points):
            # A row that is farther than both bounds in its first column alone cannot matter.
            at = np.flatnonzero(abs(columns[0] - point[0]) <= max(nearest[i][-1][0], denser[i][0]))
            distances = np.sqrt(
                sum((column[at] - x) ** 2 for column, x in zip(columns, point, strict=True))
            )
            close = np.flatnonzero(distances <= nearest[i][-1][0])
            close = close[np.argsort(distances[close], kind="stable")[: k + 1]]
            nearest[i] = sorted(
                [*nearest[i], *zip(distances[close], start + at[close], strict=True)]
            )[: k + 1]
            above = (theirs[at] > rho[i]) | ((theirs[at] == rho[i]) & (start + at < rows[i]))
            if above.any():
                best = np.where(above, distances, np.inf).argmin()
                denser[i] = min(denser[i], (distances[best], start + at[best]))
    for i, row in enumerate(rows):
        distances, neighbors = zip(*nearest[i][1:], strict=True)
        assert list(neighbors) == list(chosen[row]), f"the neighbours of row {row}"
        assert 1 / np.cumsum(distances)[-1] == rho[i], f"the rho of row {row}"
        assert parent[i] == denser[i][1], f"the parent of row {row}"
        assert parent[i] < 0 or delta[i] == denser[i][0], f"the delta of row {row}"
    return len(rows)
