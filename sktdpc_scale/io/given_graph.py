"""A neighbour graph that the user brings. The driver reads it, a few rows at a time."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.graph_files import Pair, Sparse, open_graph
from sktdpc_scale.io.source import Request
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.settings import MAX_NEIGHBORS
from sktdpc_scale.store.urls import reaching, recorded

_Array = NDArray[Any]
_PART_LINKS = 1 << 20
_ROUNDING = 1e-5  # A cosine distance in float32 can be this far under 0.
_FARTHEST = 1e140
_TELLING_LINKS = 50  # Fewer may be equal, or fall, by chance.


class GivenLinks(NamedTuple):
    sources: _Array
    targets: _Array
    values: _Array


class GivenGraph:
    """Opening it reads it once: for its faults, its fingerprint and the length of its lists."""

    missing = np.empty(0, np.int64)  # Rows that are to be skipped.

    def __init__(self, given: Any, is_alone: bool, request: Request) -> None:
        self.name = "the graph"
        if isinstance(given, str | os.PathLike):
            self.name += f" {os.path.basename(without_secrets(os.fspath(given)))}"
        with reaching(self.name):
            self.lists, self.is_alone = open_graph(given, self.name, request), is_alone
        parts = given if isinstance(given, tuple) else [given]
        self.paths = [recorded(os.fspath(p)) for p in parts if isinstance(p, str | os.PathLike)]
        self.n_rows, self.longest = self.lists.n_rows, 0.0
        if is_alone and self.lists.distances is None:
            raise InputError(f"Without the vectors, {self.name} needs its distances.")
        lengths, state, copies = np.zeros(MAX_NEIGHBORS + 1, np.int64), xxhash.xxh3_64(), []
        steps, shortest = np.zeros(2, int), np.inf  # Along the lists: how many fall, and rise.
        for links in self._parts():
            _note(state, links)
            along = np.diff(links.values)[np.diff(links.sources) == 0]
            steps += (along < 0).sum(), (along > 0).sum()
            shortest = min(shortest, links.values.min(initial=np.inf))
            lengths += self._lengths(links)
            self.longest = max(self.longest, links.values.max(initial=0))
            if is_alone:
                copies.append(
                    _to_lowest(GivenLinks(*(field[links.values == 0] for field in links)))
                )
        if not lengths.any() and self.n_rows > 1:
            raise InputError(f"In {self.name}, no row has a neighbour.")
        self.n_links = int(lengths @ np.arange(len(lengths)))
        if is_alone and self.n_links >= _TELLING_LINKS:
            self._check_distances(shortest, *steps)
        self.digest = state.hexdigest()
        self.copies = np.concatenate([*copies, np.empty((0, 2), int)])
        self.usual_length = max(
            1, int(np.searchsorted(lengths.cumsum(), lengths.sum() / 2, "right"))
        )
        self.mean_length = self.n_links / self.n_rows
        self.longest = self.longest or 1.0

    def __str__(self) -> str:
        return f"{'alone' if self.is_alone else 'given'}-{self.digest}"

    def checked_again(self) -> Iterator[GivenLinks]:
        """Its links. With no vectors, those between copies are left out."""
        state = xxhash.xxh3_64()
        for links in self._parts():
            _note(state, links)
            yield (
                GivenLinks(*(field[links.values > 0] for field in links))
                if self.is_alone
                else links
            )
        if state.hexdigest() != self.digest:
            raise InputError(f"{self.name} changed while it was being read. Run the command again.")

    def _check_distances(self, shortest: float, falling: int, rising: int) -> None:
        if shortest == self.longest > 0:
            raise InputError(
                f"In {self.name}, every value is {shortest:g}, so it has links and no distances. "
                'Give distances (mode="distance" in scikit-learn), or the vectors too.'
            )
        if falling >= max(_TELLING_LINKS, 20 * rising):
            raise InputError(
                f"In {self.name}, the values fall along the lists, so they look like "
                "similarities. Give distances with the nearest first, or the vectors too."
            )

    def _lengths(self, links: GivenLinks) -> _Array:
        """How many rows have each number of neighbours."""
        rows, counts = np.unique(links.sources, return_counts=True)
        if counts.max(initial=0) > MAX_NEIGHBORS:
            raise InputError(
                f"In {self.name}, row {rows[counts.argmax()]} has {counts.max():,} neighbours, "
                f"and the limit is {MAX_NEIGHBORS:,}."
            )
        return np.bincount(counts, minlength=MAX_NEIGHBORS + 1)

    def _parts(self) -> Iterator[GivenLinks]:
        """Without padding and a row's own index. With the vectors, every value is 0."""
        step = max(1, _PART_LINKS // max(1, self.lists.n_links // self.n_rows))
        for start in range(0, self.n_rows, step):
            rows, others, values = self._read(start, min(self.n_rows, start + step))
            # SciPy's trees pad with the number of rows.
            used = (others != -1) & ~(
                np.isposinf(values) & (self.is_alone | (others == self.n_rows))
            )
            links = GivenLinks(rows[used], others[used], values[used])
            self._check(links)
            rows, others, values = (field[links.sources != links.targets] for field in links)
            values = values.clip(0) * 1.0 if self.is_alone else np.zeros(len(rows))
            yield GivenLinks(rows, others.astype(np.int64), values)

    def _read(self, start: int, stop: int) -> GivenLinks:
        lists: Pair | Sparse = self.lists
        with reaching(self.name):
            counts, others, values = lists.read(start, stop)
        values = np.zeros(len(others)) if values is None else values.astype(np.float64)
        others = others.astype(np.int64) if others.dtype.kind in "iu" else others
        return GivenLinks(np.arange(start, stop).repeat(counts), others, values)

    def _check(self, links: GivenLinks) -> None:
        rows, others, values = links
        with np.errstate(invalid="ignore"):
            faults = {
                "the index {other}, which is no whole number": others % 1 != 0,
                f"the index {{other}}, and the rows go from 0 to {self.n_rows - 1}": (others < 0)
                | (others >= self.n_rows),
                "the distance NaN to row {other}": np.isnan(values),
                "the distance {value:g} to row {other}. Without the vectors, distances from 0 to "
                f"{_FARTHEST:g} are needed": ((values < -_ROUNDING) | (values > _FARTHEST))
                & self.is_alone,
            }
        for text, wrong in faults.items():
            if wrong.any():
                at = wrong.argmax()
                fault = text.format(other=others[at], value=values[at])
                raise InputError(f"In {self.name}, row {rows[at]} has {fault}.")
        own = rows == others
        if (
            self.is_alone
            and 0 < own.sum() < len(own)
            and np.median(values[own]) > np.median(values[~own]) + _ROUNDING
        ):
            raise InputError(
                f"In {self.name}, rows are farther from themselves than from others, so its "
                "values look like similarities. Give distances, or the vectors too."
            )


def _note(state: Any, links: GivenLinks) -> None:
    state.update(np.column_stack([*links[:2], links.values.view(np.int64)]).data)


def _to_lowest(links: GivenLinks) -> _Array:
    """A pair for each row that has links: the row, and its lowest target."""
    rows, starts = np.unique(links.sources, return_index=True)
    return np.column_stack([rows, np.minimum.reduceat(links.targets, starts)])


class RowNumbers:
    """Stands in for the vectors of a graph: each row's number, or that of its lowest copy."""

    dtype = np.dtype(np.float64)

    def __init__(self, graph: GivenGraph) -> None:
        from scipy.sparse import coo_array, csgraph

        self.shape, self._missing = (graph.n_rows, 1), graph.missing
        self.rows, pairs = np.unique(graph.copies.ravel(), return_inverse=True)
        linked = coo_array(
            (np.ones(len(pairs) // 2), pairs.reshape(-1, 2).T), (len(self.rows),) * 2
        )
        piles = csgraph.connected_components(linked, directed=False)[1]
        self.lowest = self.rows[np.unique(piles, return_index=True)[1]][piles]

    def __getitem__(self, rows: slice) -> _Array:
        numbers = np.arange(rows.start, rows.stop, dtype=np.float64)
        copies = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        numbers[self.rows[copies] - rows.start] = self.lowest[copies]
        missing = self._missing[slice(*self._missing.searchsorted([rows.start, rows.stop]))]
        numbers[missing - rows.start] = np.nan
        return numbers[:, None]
