"""What the user gives to be clustered: rows, a graph of them, or both."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from sktdpc_scale.engine.budget import reading_room
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.given_graph import GivenGraph, RowNumbers
from sktdpc_scale.io.opening import open_source
from sktdpc_scale.io.source import Request, Source
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.activity import warn

_OF_VECTORS = ("columns", "keep", "follow", "period", "scale", "pca", "probes")
_RECORDED = (
    *("name", "path", "files", "chosen", "in_order", "weight", "mass", "scaled", "day_first"),
    *("left_out", "crs", "geometry"),
)


@dataclass
class Input:
    data: Any
    settings: Settings  # They name a given graph by its fingerprint, as the manifest does.
    graph: GivenGraph | None = None

    @property
    def selection(self) -> dict[str, Any]:
        """The settings that decide what is read, as the manifest holds them."""
        chosen = self.settings.of("input") | {"haversine": self.settings.metric == "haversine"}
        chosen |= {"scaled": list(self.settings.factors)} if self.settings.factors else {}
        return {n: list(each) if isinstance(each, tuple) else each for n, each in chosen.items()}

    def source_for(self, selection: dict[str, Any]) -> Source:
        given = self.settings
        arrays = {n: getattr(given, n) for n in ("weights", "mass") if selection.get(n) is True}
        more: dict[str, Any] = {
            "storage_options": given.storage_options,
            "room": reading_room(given),
        }
        return open_source(self.data, Request(**selection | arrays | more))

    @functools.cached_property
    def source(self) -> Source:
        source = self.source_for(self.selection)
        if self.graph and self.graph.is_alone:
            source.name = self.graph.name
        return source

    @property
    def columns(self) -> list[str]:
        """Of the vectors. A graph alone has none."""
        return [] if self.graph and self.graph.is_alone else self.source.columns

    @property
    def links(self) -> float | None:
        """The mean length of a list, if the graph is given."""
        return self.graph.mean_length if self.graph else None

    @property
    def recorded(self) -> dict[str, Any]:
        """What the manifest says of the source."""
        about = {name: getattr(self.source, name) for name in _RECORDED}
        return about | ({"graph_paths": self.graph.paths} if self.graph else {})

    def check_rows(self, n_rows: int | None) -> None:
        if self.graph and n_rows not in (None, self.graph.n_rows):
            raise InputError(
                f"There are {self.graph.n_rows:,} rows in {self.graph.name}, and {n_rows:,} in "
                f"{self.source.name}. Give a list of neighbours for each row."
            )


def open_input(data: Any, settings: Settings, k_is_given: bool) -> Input:
    if settings.is_graph_given:
        given = _with_graph(data, settings, k_is_given)
    elif data is None:
        raise InputError("There is nothing to cluster. Give the rows, or a graph of them.")
    else:
        given = Input(data, settings)
    given.check_rows(given.source.n_rows)
    if settings.factors:  # By the names that the source has.
        factors = dict(zip(given.source.scaled, settings.factors.values(), strict=True))
        given.settings = dataclasses.replace(given.settings, scale=factors)
    return given


def _with_graph(data: Any, settings: Settings, k_is_given: bool) -> Input:
    if data is None:
        if used := [n for n in _OF_VECTORS if getattr(settings, n) not in (None, "none")]:
            raise InputError(f"{used[0]} needs the vectors, and only a graph was given.")
        settings = dataclasses.replace(without_delta(settings), metric="euclidean")
    request = Request(storage_options=settings.storage_options, room=reading_room(settings))
    graph = GivenGraph(settings.graph, data is None, request)
    k = min(settings.n_neighbors, graph.usual_length)
    if k_is_given and k < settings.n_neighbors:
        warn(
            f"Most rows of {graph.name} have {k} neighbours or fewer, so n_neighbors is lowered "
            f"from {settings.n_neighbors} to {k}."
        )
    settings = dataclasses.replace(settings, graph=str(graph), n_neighbors=k)
    return Input(RowNumbers(graph) if data is None else data, settings, graph)


def without_delta(settings: Settings) -> Settings:
    """For a graph with no vectors, whose local peaks have no delta to be ranked by."""
    if settings.rule in ("paper", "thresholds"):
        raise InputError(
            "Without the vectors, local peaks have no delta, and this center rule needs it. Use "
            "sensitivity or n_clusters, or give the vectors too."
        )
    is_count = settings.rule == "count"
    return dataclasses.replace(settings, center_rule="tree") if is_count else settings
